"""Routing of multiplexed rotations as parity networks."""

from qattn.compilation.routing.router import parity_networks

__all__ = ["parity_networks"]
