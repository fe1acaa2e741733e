"""The experiments that measure scores."""
