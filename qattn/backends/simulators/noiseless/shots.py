"""Exact random draws for many groups of shots at once."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from qattn._util.arrays import Array, Floats, Integers
from qattn.experiments.outcomes import draw, rounded_chances

# One reading of a multinomial draw takes about as long as this many shots that are drawn one by one.
_SHOTS_FOR_A_READING = 8
# A lookup table has at least this many slots for each reading.
_SLOTS = 32
_AT_ONCE = 2**16


def draw_coins(shots: Integers, heads: Floats, tails: Floats, rng: np.random.Generator) -> Integers:
    """The number of heads, whose chance is ``heads / (heads + tails)``, rounded as in ``rounded_chances``."""
    return rng.binomial(shots, np.round(heads / np.maximum(heads + tails, 1e-300), 13))


def draw_by_group(
    shots: Integers, which: Integers, chances: Floats, groups: Integers, count: int, rng: np.random.Generator
) -> Integers:
    """``(count, readings)``: how often each reading occurs in each group. The draw is exact.

    Args:
        shots: The shots of each entry.
        which: The row of ``chances`` that each entry's shots follow.
        chances: Probability vectors.
        groups: The group of each entry, in rising order.
        count: The number of groups.
        rng: Draws.
    """
    size = chances.shape[1]
    totals = np.zeros((count, size), dtype=np.int64)
    few = np.where(shots <= _SHOTS_FOR_A_READING * size, shots, 0)
    if np.count_nonzero(few) * _SHOTS_FOR_A_READING > len(chances) * _SLOTS:
        _add_one_by_one(totals, few, which, rounded_chances(chances), groups, rng)
        shots = shots - few
    rest, step = np.flatnonzero(shots), max(_AT_ONCE // size, 1)
    for start in range(0, len(rest), step):
        some = rest[start : start + step]
        firsts = np.flatnonzero(np.diff(groups[some], prepend=-1))
        totals[groups[some[firsts]]] += np.add.reduceat(draw(shots[some], chances[which[some]], rng), firsts)
    return totals


def draw_without_replacement(
    shots: Integers, groups: Integers, wanted: Integers, rng: np.random.Generator
) -> Integers:
    """How many of each entry's shots are among ``wanted[g]`` that are picked at random from each group.

    NumPy's hypergeometric draw stops at 10^9 shots. Here coins pick about the right number, and then put
    the surplus back or make up the shortfall. No shot is favoured at any step, so the draw is exact.
    """
    taken = np.zeros_like(shots)
    while (short := wanted - np.bincount(groups, taken, len(wanted))).any():
        pool = np.where(short[groups] > 0, shots - taken, taken)
        chance = np.abs(short) / np.bincount(groups, pool, len(wanted)).clip(1)
        taken += np.where(short > 0, 1, -1)[groups] * rng.binomial(pool, chance[groups])
    return taken


def _add_one_by_one(
    totals: Integers,
    shots: Integers,
    which: Integers,
    chances: Floats,
    groups: Integers,
    rng: np.random.Generator,
) -> None:
    """Each shot picks a slot of a lookup table, where a reading has the whole slots that its chance fills.

    A shot that picks one of the few slots that are left over is drawn from the fractions that were left over.
    """
    size = chances.shape[1]
    slots = 1 << (_SLOTS * size - 1).bit_length()
    whole = (chances * slots).astype(np.int64)
    filled = np.column_stack([whole, slots - whole.sum(axis=1)])
    readings = np.arange(size + 1, dtype=np.min_scalar_type(size))
    table = np.tile(readings, len(chances)).repeat(filled.ravel())
    # The fractions of all rows on one line, on which row r reaches from r to r + 1.
    line = (chances * slots - whole).cumsum(axis=1)
    line = (line / line[:, -1:].clip(1e-300) + np.arange(len(line))[:, None]).ravel()

    ends = shots.cumsum()
    cuts = np.unique([0, *ends.searchsorted(np.arange(_AT_ONCE, ends[-1], _AT_ONCE)), len(shots)])
    for some in map(slice, cuts[:-1], cuts[1:]):
        slot = (which[some] * slots).repeat(shots[some])
        slot += _random_below(slots, len(slot), rng)
        reading = table.take(slot)
        over = np.flatnonzero(reading == size)
        row = slot[over] // slots
        reading[over] = (line.searchsorted(row + rng.random(len(row)), "right") - row * size).clip(
            max=size - 1
        )
        sums = np.bincount(groups[some] - groups[some.start], shots[some]).astype(np.int64).cumsum().tolist()
        for group, (first, last) in enumerate(pairwise([0, *sums]), groups[some.start]):
            totals[group] += np.bincount(reading[first:last], minlength=size)


def _random_below(bound: int, count: int, rng: np.random.Generator) -> Array:
    """Random numbers below a power of two. Cut from whole words, they cost a third as much as NumPy's own."""
    kind = np.min_scalar_type(bound - 1)
    words = rng.integers(2**64, size=count * kind.itemsize // 8 + 1, dtype=np.uint64)
    return words.view(kind)[:count] & kind.type(bound - 1)
