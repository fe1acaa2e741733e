"""Engines, which turn experiments into outcomes. They know nothing of attention."""
