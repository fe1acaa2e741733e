"""The experiments that measure derivatives."""
