"""The simulator of noisy devices: from a circuit to its timeline, its channels, and their outcomes."""
