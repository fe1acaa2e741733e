"""The experiments that measure attention rows and outputs."""
