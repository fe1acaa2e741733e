"""The states of a search, many at a time, and the record of how each was reached."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from numpy.typing import NDArray

from qattn._util.arrays import Flags, Integers

#: A CX as its control and target wires. A wire paired with itself takes a fresh variable.
Move = tuple[int, int]
_GOAL_MET = -1


@dataclass
class States:
    """States of a search, as arrays that share their first axis."""

    def __len__(self) -> int:
        return len(getattr(self, fields(self)[0].name))

    def __getitem__(self, chosen: Integers | Flags) -> Self:
        return type(self)(*(array[chosen] for array in vars(self).values()))

    @classmethod
    def join(cls, groups: Sequence[Self]) -> Self:
        """The groups one after another."""
        return cls(*map(np.concatenate, zip(*(vars(group).values() for group in groups), strict=True)))


@dataclass
class Pool(States):
    """States between two goals: what each wire holds, the CX gates so far, and a place in the trail."""

    rows: Integers
    cost: Integers
    node: Integers


class Trail:
    """A tree of moves. Each node knows its parent, and the root is -1."""

    def __init__(self) -> None:
        self._parts: list[NDArray[np.int32]] = []
        self._size = 0

    def add(self, parents: Integers, control: Integers | int, target: Integers | int) -> Integers:
        """New nodes, one move after their parents."""
        part = np.empty((3, len(parents)), dtype=np.int32)
        part[0], part[1], part[2] = parents, control, target
        self._parts.append(part)
        self._size += len(parents)
        return np.arange(self._size - len(parents), self._size)

    def close(self, parents: Integers) -> Integers:
        """New nodes that mark the end of a goal."""
        return self.add(parents, _GOAL_MET, _GOAL_MET)

    def moves(self, node: int) -> list[list[Move]]:
        """The moves of each goal on the way to a node that ends one."""
        table = np.concatenate(self._parts, axis=1)
        backwards: list[list[Move]] = []
        while node >= 0:
            node, control, target = table[:, node].tolist()
            if control == _GOAL_MET:
                backwards.append([])
            else:
                backwards[-1].append((control, target))
        return [moves[::-1] for moves in reversed(backwards)]


def scramble(values: Integers) -> Integers:
    """A fixed hash of each integer. Products wrap round."""
    mixed = (values + 1) * 0x2545F4914F6CDD1D
    return (mixed ^ mixed >> 29) * 0x5851F42D4C957F2D


def best_distinct(score: Integers, digest: Integers, count: int) -> Integers:
    """The places of the lowest scores, once for each digest. Digests break ties, alike on any machine."""
    keys = score << 40 | scramble(digest) >> 24 & (1 << 40) - 1
    near = np.arange(len(keys))
    if len(keys) > 3 * count:
        near = np.flatnonzero(keys <= np.partition(keys, 3 * count)[3 * count])
    return near[np.unique(keys[near], return_index=True)[1][:count]]
