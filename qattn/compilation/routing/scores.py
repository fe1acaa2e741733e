"""How a search judges a state. Scores are integers, and lower is better."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qattn._util.arrays import Integers

#: The score of one CX gate, and of one rotation that is still due.
GATE = 32


class Style(NamedTuple):
    """The weights of one beam, against :data:`GATE`. They steer the search, and cannot make it wrong.

    Attributes:
        rim: For each pair of parities that differ in one control, of which just one has been visited.
        own: For each CX that gathering the target on one wire would take.
        mixed: The same for the other variables.
        ahead: For each foreign wire among the controls of the next multiplexer.
        pull: For each CX to the nearest parity that is due, times the gates since the last progress.
        wait: The gates without progress before the pull sets in.
        lenience: The eighths of its lag that a set of wires is forgiven, since it may pay off later.
        salt: Picks the hash that breaks ties.
    """

    rim: int
    own: int
    mixed: int
    ahead: int
    pull: int
    wait: int
    lenience: int
    salt: int = 0


#: No one style is best for full and sparse multiplexers alike, so all of them try each goal.
STYLES = (
    Style(rim=4, own=16, mixed=16, ahead=20, pull=8, wait=3, lenience=5),
    Style(rim=2, own=22, mixed=10, ahead=8, pull=8, wait=0, lenience=0),
    Style(rim=5, own=16, mixed=16, ahead=8, pull=8, wait=1, lenience=0),
    Style(rim=3, own=18, mixed=12, ahead=20, pull=4, wait=2, lenience=4),
)


def forgiven(score: Integers, shape: Integers, lenience: int) -> Integers:
    """The scores, each less some eighths of the best one that has the same label in ``shape``."""
    best = np.full(shape.max(initial=0) + 1, score.max(initial=0))
    np.minimum.at(best, shape, score)
    return score - (best * lenience // 8)[shape]


def sources(rows: Integers, variables: int) -> Integers:
    """For each state and each variable in use, the wires whose rows add up to it: the inverse matrix."""
    index = np.arange(len(rows))
    table = rows | 1 << variables + np.arange(rows.shape[1])
    free = np.ones(rows.shape, dtype=bool)
    pivots = np.zeros((len(rows), variables), dtype=np.int64)
    for place in range(int(rows.max()).bit_length()):
        holds = table >> place & 1 != 0
        pivot = pivots[:, place] = (holds & free).argmax(axis=1)
        holds[index, pivot] = free[index, pivot] = False
        table ^= holds * table[index, pivot][:, None]
    return np.take_along_axis(table, pivots, axis=1) >> variables
