"""Routing: multiplexed rotations as parity networks, and small loads and branches by the cheapest swaps."""

from qattn.compilation.routing.router import route_parts

__all__ = ["route_parts"]
