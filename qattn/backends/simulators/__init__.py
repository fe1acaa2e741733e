"""Everything that simulates circuits on this machine. ``choice.simulator_for`` picks among them."""
