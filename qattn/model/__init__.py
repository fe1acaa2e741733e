"""Layers, their formula and their files; the options of a run; and the checked form of its input."""
