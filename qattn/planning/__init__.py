"""Which experiments come next, given what has been measured. It executes nothing."""
