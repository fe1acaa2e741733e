"""From experiments to the circuits and jobs of a device. It knows nothing of attention."""
