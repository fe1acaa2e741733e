"""The backends "aer" and "numpy", which differ only in the function that applies gates to states."""
