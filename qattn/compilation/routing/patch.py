"""A few connected qubits of a device, with the tables that guide a search on them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from qattn._util.arrays import bit_count

Neighbours = Mapping[int, Sequence[int]]


class Patch:
    """Connected qubits, renumbered as wires from 0. A set of wires is a bit mask.

    Attributes:
        qubits: The physical qubit of each wire.
        control, target: The two wires of every CX that can be applied.
        gaps: For each set of wires, the fewest other wires that connect it.
        gather: For each set of wires, the CX gates that fill its gaps and then shrink it to one wire.
    """

    def __init__(self, qubits: Sequence[int], neighbours: Neighbours) -> None:
        self.qubits = tuple(qubits)
        wire = {qubit: index for index, qubit in enumerate(qubits)}
        pairs = tuple((wire[a], wire[b]) for a in qubits for b in neighbours[a] if b in wire)
        self.control, self.target = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
        self.gaps, self.gather = _tables(len(qubits), pairs)


def without(neighbours: Neighbours, taken: Iterable[int]) -> Neighbours:
    """The coupling map less some qubits."""
    gone = set(taken)
    return {a: [b for b in near if b not in gone] for a, near in neighbours.items() if a not in gone}


def ball(neighbours: Neighbours, centre: int, size: int) -> list[int]:
    """Up to ``size`` qubits, the nearest to ``centre`` first."""
    found = [centre]
    for qubit in found:
        found.extend(other for other in neighbours[qubit] if other not in found)
        if len(found) >= size:
            break
    return found[:size]


def line(neighbours: Neighbours, size: int) -> list[int]:
    """``size`` qubits of which each is coupled to the next, or none if there are no such qubits."""
    paths = [[qubit] for qubit in reversed(list(neighbours))]
    while paths and len(paths[-1]) < size:
        path = paths.pop()
        paths += [[*path, other] for other in neighbours[path[-1]] if other not in path]
    return paths[-1] if paths else []


def roomiest(neighbours: Neighbours, size: int) -> list[int]:
    """The ball of up to ``size`` qubits that is best connected, near its centre above all."""

    def merit(qubits: list[int]) -> tuple[int, list[int]]:
        return len(qubits), [sum(other in qubits for other in neighbours[qubit]) for qubit in qubits]

    return max((ball(neighbours, centre, size) for centre in neighbours), key=merit, default=[])


def outermost(neighbours: Neighbours, size: int) -> list[int]:
    """The ball of up to ``size`` qubits that leaves the largest connected region for others."""

    def merit(qubits: list[int]) -> tuple[int, int]:
        rest = without(neighbours, qubits)
        edge = {other for qubit in qubits for other in neighbours[qubit] if other in rest}
        return len(qubits), max((len(ball(rest, other, len(rest))) for other in edge), default=len(rest))

    return max((ball(neighbours, centre, size) for centre in neighbours), key=merit, default=[])


@lru_cache(maxsize=8)
def _tables(size: int, pairs: tuple[tuple[int, int], ...]) -> tuple[NDArray[np.int8], NDArray[np.int8]]:
    sets = np.arange(1 << size, dtype=np.int32)
    around = np.zeros(1, dtype=np.int32)
    for wire in range(size):
        around = np.concatenate([around, around | sum(1 << b for a, b in pairs if a == wire) | 1 << wire])
    reached = sets & -sets
    while not np.array_equal(reached, grown := around[reached] & sets):
        reached = grown
    count = bit_count(sets).astype(np.int8)
    # The size of the smallest connected superset, which is a minimum over one wire at a time.
    tree = np.where(reached == sets, count, np.int8(size))
    for wire in range(size):
        halves = tree.reshape(-1, 2, 1 << wire)
        np.minimum(halves[:, 0], halves[:, 1], out=halves[:, 0])
    gaps = tree - count
    return gaps, gaps + np.maximum(tree - 1, 0)
