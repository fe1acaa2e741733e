"""What is kept of a shot whose bits are too many to keep: a few small numbers, as histograms."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TypeAlias

import numpy as np
from scipy.sparse import csr_array

from qattn._util.arrays import Array, Floats, Integers
from qattn.experiments.outcomes import Outcomes, Tally, draw

#: How many shots are looked at together.
_BLOCK = 2**12


@dataclass(frozen=True)
class Statistic:
    """Of a shot, how many of some parities of its classical bits are odd.

    Only each statistic's own histogram is kept, and never how two of them go together. So a simulator may
    draw each histogram from its own exact distribution.

    Attributes:
        parities: The bits of each parity, counted through the registers of one copy of the circuit.
        most: Any larger number counts as this.
    """

    parities: tuple[tuple[int, ...], ...]
    most: int


Statistics: TypeAlias = tuple[Statistic, ...]


def histograms(outcomes: Outcomes, statistics: Statistics) -> list[Floats]:
    """For each statistic, ``(bindings, most + 1)``: the count or the probability of each of its values.

    The outcomes are ordinary ones, or those of an experiment with just these statistics.
    """
    edges = cell_edges(statistics)
    if not outcomes.histograms:
        table = _table(
            statistics, _bits(outcomes.outcome), outcomes.weight, outcomes.binding, outcomes.bindings
        )
    elif outcomes.histograms != len(statistics) or outcomes.outcome.max(initial=0) >= edges[-1]:
        raise ValueError("these outcomes hold the histograms of other statistics")
    else:
        cells = outcomes.binding * edges[-1] + outcomes.outcome
        table = np.bincount(cells, outcomes.weight, outcomes.bindings * edges[-1]).astype(float)
    return np.split(table.reshape(outcomes.bindings, -1), edges[1:-1], axis=1)


def cell_edges(statistics: Statistics) -> Integers:
    """With the histograms end to end as one row of cells: where each starts, and where the last ends."""
    return np.cumsum([0, *(one.most + 1 for one in statistics)])


def from_cells(registers: dict[str, int], statistics: Statistics, table: Array) -> Outcomes:
    """The outcomes that have a row of cells for each binding."""
    return replace(Outcomes.from_table(registers, table), histograms=len(statistics))


def drawn_cells(
    statistics: Statistics, chances: Floats, shots: int | Integers, rng: np.random.Generator
) -> Integers:
    """The counts of so many shots for each row of cells."""
    each = np.split(chances, cell_edges(statistics)[1:-1], axis=1)
    return np.hstack([draw(shots, own, rng) for own in each])


def tally_of_bits(statistics: Statistics, bits: Array, weights: Array) -> Tally:
    """The cells that are hit, and their weights. ``bits`` has a row for each weight."""
    (row,) = _table(statistics, bits, weights, np.zeros(len(bits), dtype=np.int64), 1)
    return np.flatnonzero(row), row[row != 0].astype(weights.dtype)


def reduced(statistics: Statistics, tally: Tally) -> Tally:
    """A tally of outcomes as one of cells. Without statistics it stays as it is."""
    return tally_of_bits(statistics, _bits(tally[0]), tally[1]) if statistics else tally


def _bits(outcomes: Integers) -> Array:
    """A row for each outcome, with its bits up to the highest that any has."""
    as_bytes = outcomes.astype("<i8").view(np.uint8).reshape(-1, 8)
    return np.unpackbits(as_bytes, axis=1, count=int(outcomes.max(initial=1)).bit_length(), bitorder="little")


def _table(statistics: Statistics, bits: Array, weights: Array, binding: Integers, bindings: int) -> Floats:
    """``(bindings, cells)``, from entries that each have a row of bits, a weight and a binding."""
    bits_of_parity, parities_of_statistic = _incidence(statistics, bits.shape[1])
    edges = cell_edges(statistics)
    table = np.zeros(bindings * edges[-1])
    for start in range(0, len(bits), _BLOCK):
        block = slice(start, start + _BLOCK)
        odd = (bits_of_parity @ bits[block].T) & 1
        cells = np.minimum(edges[:-1, None] + parities_of_statistic @ odd, edges[1:, None] - 1)
        cells += binding[block] * edges[-1]
        np.add.at(table, cells.ravel(), np.tile(weights[block].astype(float), len(statistics)))
    return table.reshape(bindings, -1)


@lru_cache(64)
def _incidence(statistics: Statistics, width: int) -> tuple[csr_array, csr_array]:
    """Which of the first ``width`` bits each parity has, and which parities each statistic has."""
    parities = [parity for one in statistics for parity in one.parities]
    bits = np.zeros((len(parities), width), dtype=np.uint8)
    for row, parity in zip(bits, parities, strict=True):
        row[[bit for bit in parity if bit < width]] = 1
    owner = np.repeat(np.arange(len(statistics)), [len(one.parities) for one in statistics])
    return csr_array(bits), csr_array(owner == np.arange(len(statistics))[:, None], dtype=np.int32)
