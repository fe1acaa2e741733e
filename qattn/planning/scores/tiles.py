"""Pairs or tokens in tiles, each of which is one binding. An index register picks among a tile's members."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qattn._util.arrays import Array, Flags, Integers
from qattn.circuits.tree import pad, width
from qattn.model.problem import are_circuits


class Tiles(NamedTuple):
    """The tiles that hold anything that is wanted.

    Attributes:
        sequence: The sequence of each tile.
        places: Its place along each axis of tokens, counted in tiles.
        cells: ``(tiles, members along each axis...)``: each member's place in the flattened array, or -1.
    """

    sequence: Integers
    places: list[Integers]
    cells: Integers

    def some(self, chosen: slice) -> Tiles:
        """Only those tiles."""
        return Tiles(self.sequence[chosen], [place[chosen] for place in self.places], self.cells[chosen])


def tiles_of(wanted: Flags, bits: Sequence[int]) -> Tiles:
    """Tiles with ``2^bits`` members along each axis after the first. With no bits, each has one member."""
    sizes = [2**count for count in bits]
    counts = [-(-length // size) for length, size in zip(wanted.shape[1:], sizes, strict=True)]
    numbered = np.arange(1, wanted.size + 1).reshape(wanted.shape) * wanted
    cells = pad(numbered, *np.multiply(counts, sizes)) - 1
    if len(bits) == 2:
        cells = cells.reshape(-1, counts[0], sizes[0], counts[1], sizes[1]).swapaxes(2, 3)
    cells = cells.reshape(-1, *counts, *sizes)
    sequence, *places = np.nonzero((cells >= 0).any(axis=tuple(range(-len(bits), 0))))
    return Tiles(sequence, places, cells[sequence, *places])


def index_bits(states: Sequence[Array], tile_qubits: int) -> list[int]:
    """The widest index registers, one for each axis of states, that keep a circuit within ``tile_qubits``."""
    if are_circuits(states[0]):
        # A circuit costs much more under each control, so those go in twos.
        return [1] * len(states)
    spare, bits = tile_qubits - width(states[0].shape[-1]) - len(states), []
    for number, axis in enumerate(states):
        bits.append(max(1, min(width(axis.shape[1]), spare // (len(states) - number))))
        spare -= bits[-1]
    return bits


def members(states: Array, bits: int) -> Array:
    """States as ``(sequences, tiles, 2^bits, ...)``. The last tile is filled up with the last state."""
    count = states.shape[1]
    return states[:, np.arange(count + -count % 2**bits).clip(max=count - 1).reshape(-1, 2**bits)]
