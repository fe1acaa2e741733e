"""Cutting tokens into tiles, so that an index register in superposition stays narrow."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit.circuit import QuantumCircuit

from qattn.circuits.angles import Angles
from qattn.circuits.tree import width
from qattn.stages.sweep import Each


def tile_qubits(data_qubits: int, ideal: bool) -> int:
    """The width of a tile's circuit whose other registers take ``data_qubits``.

    On "aer" the state should stay near the processor's cache, but wide tokens need more of them in a
    tile to pay for loading the weights. Elsewhere depth is what hurts.
    """
    return min(max(18, data_qubits + 11), max(22, data_qubits + 2)) if ideal else max(12, data_qubits + 2)


@dataclass(frozen=True)
class Tiling:
    """``count`` things in tiles of ``2^bits``. The last tile is filled up with the last thing."""

    count: int
    bits: int

    @classmethod
    def of(cls, things: Sequence[Any] | NDArray[Any], most_bits: int) -> Tiling:
        """The largest tiles that fit. A circuit costs much more under each control, so those go in twos."""
        circuits = isinstance(things[0], QuantumCircuit)
        return cls(len(things), 1 if circuits else max(1, min(width(len(things)), most_bits)))

    @property
    def tiles(self) -> int:
        """The number of tiles."""
        return -(-self.count // 2**self.bits)

    def members(self) -> NDArray[np.int64]:
        """The thing at each place of each tile."""
        return np.arange(self.tiles * 2**self.bits).clip(max=self.count - 1).reshape(self.tiles, -1)

    def loads(
        self, things: Any, angles_of: Callable[[Any], Angles], tiles: Any = slice(None)
    ) -> Angles | Each:
        """The argument that loads the chosen tiles, one for each binding."""
        if isinstance(things, tuple):
            return Each([tuple(things[one] for one in tile) for tile in self.members()[tiles]])
        return angles_of(things[self.members()])[tiles]
