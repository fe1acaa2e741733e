"""From the counts of a device's circuits back to the outcomes of an experiment."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from qattn._util.arrays import Array, Integers
from qattn._util.storage import Document
from qattn.experiments.outcomes import Outcomes, Tally
from qattn.experiments.statistics import Statistic, Statistics, cell_edges, tally_of_bits

VERSION = 1


@dataclass(frozen=True)
class SlotMap:
    """Which binding ran where in an experiment's pubs.

    Attributes:
        registers: The name and width of each classical register of one copy, in order.
        bindings: The number of bindings.
        probes: The number of probes.
        readout: Whether all zeros and all ones are read.
        exact: Whether the weights are probabilities.
        slots: For each pub, each of its rows and each copy, what ran there. Bindings are numbered first,
            then probes, then the two readout calibrations. An unused slot is -1.
        pooled: Whether the counts of all copies are summed, as if there were one.
        statistics: If there are any, a tally holds the cells of their histograms in place of outcomes.
    """

    registers: tuple[tuple[str, int], ...]
    bindings: int
    probes: int
    readout: bool
    exact: bool
    slots: Sequence[Sequence[Sequence[int]]]
    pooled: bool = False
    statistics: Statistics = ()

    @property
    def copies(self) -> int:
        """The number of copies in each circuit."""
        return len(self.slots[0][0])

    @property
    def width(self) -> int:
        """The classical bits of one copy."""
        return sum(width for _, width in self.registers)

    @cached_property
    def possible(self) -> int:
        """How many outcomes or cells a tally can tell apart."""
        return int(cell_edges(self.statistics)[-1]) or 1 << self.width

    def to_dict(self) -> Document:
        """Plain values for JSON."""
        plain = {one.name: getattr(self, one.name) for one in fields(self) if one.name != "statistics"}
        if self.statistics:
            plain["statistics"] = [[list(map(list, one.parities)), one.most] for one in self.statistics]
        return {"version": VERSION, **plain, "registers": [list(entry) for entry in self.registers]}

    @classmethod
    def from_dict(cls, data: Document) -> SlotMap:
        """The map that :meth:`to_dict` described."""
        if data.get("version") != VERSION:
            raise ValueError(
                f"this slot map has version {data.get('version')!r}, but this qattn reads version "
                f"{VERSION}. Use the qattn that submitted the job"
            )
        try:
            registers = tuple((name, width) for name, width in data["registers"])
            bindings, probes, readout = data["bindings"], data["probes"], data["readout"]
            statistics = tuple(
                Statistic(tuple(map(tuple, parities)), most) for parities, most in data.get("statistics", ())
            )
            pooled = bool(data.get("pooled"))
            return cls(registers, bindings, probes, readout, data["exact"], data["slots"], pooled, statistics)
        except KeyError as error:
            raise ValueError(f"this slot map is damaged: it lacks {error}") from error

    def gather(self, tallies: Sequence[Sequence[Sequence[Tally]]]) -> Outcomes:
        """The outcomes, from a tally for each pub, row and copy."""
        got, expected = [len(pub) for pub in tallies], [len(pub) for pub in self.slots]
        if got != expected:
            raise ValueError(f"counts came back for {got} bindings in each pub, but {expected} were sent")
        own: list[list[Tally]] = [[] for _ in range(self.bindings)]
        apart = 1 if self.pooled else self.copies
        known: list[list[list[Tally]]] = [[[] for _ in range(self.probes + 2)] for _ in range(apart)]
        copy = np.zeros(self.bindings, dtype=np.int64)
        for pub_slots, pub in zip(self.slots, tallies, strict=True):
            for row_slots, row in zip(pub_slots, pub, strict=True):
                for place, (slot, tally) in enumerate(zip(row_slots, row, strict=True)):
                    if slot >= self.bindings:
                        known[place % apart][slot - self.bindings].append(tally)
                    elif slot >= 0:
                        own[slot].append(tally)
                        copy[slot] = place
        return replace(
            self._stack(own),
            copy=copy if apart > 1 else None,
            probes=tuple(self._stack(rows[:-2]) for rows in known) if self.probes else (),
            readout=tuple(self._stack(rows[-2:]) for rows in known) if self.readout else (),
        )

    def _stack(self, rows: Sequence[Sequence[Tally]]) -> Outcomes:
        joined = (map(np.concatenate, zip(*row, strict=True)) for row in rows)
        outcomes = Outcomes.stack(dict(self.registers), [self._summed(*columns) for columns in joined])
        outcomes = replace(outcomes, histograms=len(self.statistics))
        return (
            replace(outcomes, weight=outcomes.weight / self.copies)
            if self.exact and self.pooled
            else outcomes
        )

    def _summed(self, outcomes: Integers, weights: Array) -> Tally:
        distinct, where = np.unique(outcomes, return_inverse=True)
        sums = np.bincount(where, weights, len(distinct))
        return distinct[sums > 0], sums[sums > 0].astype(float if self.exact else np.int64)

    def by_copy(self, counts: Mapping[int, int]) -> list[Tally]:
        """Each copy's tally, where ``counts`` maps all bits of a circuit, as an integer, to a count."""
        total = self.copies * self.width
        if counts and (min(counts) < 0 or int(max(counts)) >> total):
            worst = min(counts) if min(counts) < 0 else max(counts)
            raise ValueError(f"the outcome {worst} came back from a circuit of {total} classical bits")
        size = total // 8 + 1
        data = np.frombuffer(b"".join(int(outcome).to_bytes(size, "little") for outcome in counts), np.uint8)
        bits = np.unpackbits(data.reshape(len(counts), size), axis=1, count=total, bitorder="little")
        weights = np.array(list(counts.values()), dtype=float if self.exact else np.int64)
        each = np.split(bits, self.copies, axis=1)
        if self.statistics:
            return [tally_of_bits(self.statistics, own, weights) for own in each]
        return [self._summed(own @ (1 << np.arange(self.width)), weights) for own in each]
