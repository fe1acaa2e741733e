"""The circuits of attention over states, which keep all their gates and may fill most of a device."""
