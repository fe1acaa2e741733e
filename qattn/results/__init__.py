"""The result of a run, with its file, its tables and its plots."""
