"""The options of a run. Nothing here loads Qiskit, so the command line can list them at once."""
