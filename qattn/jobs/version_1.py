"""Decoders for the stages of a version 1 job record, which holds none.

Such a stage does hold the circuits and the bindings that were sent. Simulating them without noise tells what
each probe should have given, and which pair a binding of a later round of scores repeats. The order of the
experiments tells the rest: head after head, its overlaps and then its norms, or its rows.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from qiskit.circuit import QuantumCircuit

from qattn._util.arrays import Floats, shares
from qattn.backends.simulators.noiseless.probabilities import probabilities
from qattn.compilation.circuit_analysis import components, measurements, restrict
from qattn.compilation.dispatch import Pub
from qattn.compilation.slot_map import SlotMap
from qattn.compilation.stage import Stage
from qattn.estimation.amplitude import schedule
from qattn.estimation.scores import cells_in_use
from qattn.experiments.decoders import Decoder, MeanDecoder, RowDecoder
from qattn.experiments.outcomes import Outcomes
from qattn.planning.head import Head
from qattn.planning.layers import Layers
from qattn.planning.plan import Plan
from qattn.planning.rows.experiments import row_decoder
from qattn.planning.scores.dot import DotScore
from qattn.planning.scores.experiments import mean_decoder
from qattn.planning.scores.tiles import tiles_of
from qattn.planning.settings import Settings

# Transpilation may have rounded the gates of two rounds differently.
_SAME = 1e-4


@dataclass(frozen=True, eq=False)
class _Sent:
    """One experiment of a stage."""

    name: str
    slot_map: SlotMap
    pubs: list[Pub]

    @cached_property
    def angles(self) -> Floats:
        """The angles of each binding and then each probe."""
        found: dict[int, Floats] = {}
        for pub in self.pubs:
            by_slot = pub.values.reshape(pub.slots.size, pub.values.shape[1] // self.slot_map.copies)
            found |= dict(zip(pub.slots.ravel().tolist(), by_slot, strict=True))
        return np.array([found[slot] for slot in range(self.slot_map.bindings + self.slot_map.probes)])

    @cached_property
    def _first_copy(self) -> list[QuantumCircuit]:
        circuit, width = self.pubs[0].circuit, self.slot_map.width
        parts = restrict(circuit, components(circuit))
        return [part for part in parts if min(measurements(part), default=width) < width]

    def noiseless(self, angles: Floats) -> Outcomes:
        """The exact outcomes of some rows of angles."""
        tallies = []
        for row in angles:
            values = dict(zip(self.pubs[0].circuit.parameters, row, strict=False))
            parts = [probabilities(part.assign_parameters(values, strict=False)) for part in self._first_copy]
            outcomes, chances = zip(*parts, strict=True)
            tallies.append(
                (reduce(np.bitwise_or.outer, outcomes).ravel(), reduce(np.multiply.outer, chances).ravel())
            )
        return Outcomes.stack(dict(self.slot_map.registers), tallies)

    def means(self, decoder: MeanDecoder, angles: Floats) -> Floats:
        """The observable's exact mean at each reading of the index registers, or NaN where none can occur."""
        values = decoder.observable.values
        table = self.noiseless(angles).table(*decoder.index_registers, *decoder.observable.registers)
        table = table.reshape(len(angles), -1, len(values))
        return np.where(table.sum(axis=-1) > 1e-11, shares(table) @ values, np.nan)

    def with_probes(self, decoder: Decoder) -> Decoder:
        """The decoder with the known values of the probes, if there are any."""
        probes = self.angles[self.slot_map.bindings :] if self.slot_map.probes else None
        if probes is None:
            return decoder
        if isinstance(decoder, MeanDecoder):
            return replace(decoder, known=self.means(decoder, probes)[:, 0])
        assert isinstance(decoder, RowDecoder)
        exact = self.noiseless(probes)
        return replace(decoder, known={name: exact.table(name) for name in exact.registers})


@dataclass(frozen=True, eq=False)
class _FirstRound:
    """An experiment of a layer's first round, which later rounds of scores repeat in part."""

    sent: _Sent
    decoder: MeanDecoder

    @cached_property
    def _means(self) -> Floats:
        return self.sent.means(self.decoder, self.sent.angles[: self.sent.slot_map.bindings])

    def repeated_by(self, later: _Sent) -> MeanDecoder | None:
        """The decoder of a later experiment, if its bindings are among this one's, in the same order."""
        if later.slot_map.registers != self.sent.slot_map.registers:
            return None
        angles, cells = later.angles[: later.slot_map.bindings], []
        # Equal angles tell apart the pairs whose overlaps are equal. A tile's angles hold its shots too.
        comparable = angles.shape[1] == self.sent.angles.shape[1] and not self.decoder.index_registers
        unmatched = iter(zip(self.sent.angles, self._means, self.decoder.cells, strict=False))
        for own, means in zip(angles, later.means(self.decoder, angles), strict=True):
            seen = ~np.isnan(means)
            for first_angles, first_means, first_cells in unmatched:
                same_angles = not comparable or np.allclose(own, first_angles, rtol=0, atol=1e-9)
                if same_angles and np.allclose(means[seen], first_means[seen], rtol=0, atol=_SAME):
                    cells.append(np.where(seen, first_cells, -1))
                    break
            else:
                return None
        return replace(self.decoder, cells=np.array(cells))


class Version1Reader:
    """Works out the decoders of one record's stages, which it must be given in order."""

    def __init__(self) -> None:
        self._first_round: list[_FirstRound] = []

    def decoders(self, stage: Stage, plan: Plan[object]) -> list[Decoder]:
        """The decoder of each experiment, where the plan is as the stages before have left it."""
        assert isinstance(plan.work, Layers)
        heads, settings = plan.work.current, plan.settings
        sent = [
            _Sent(
                name, slot_map, [stage.pub(k) for k, pub in enumerate(stage.pubs) if pub.experiment == number]
            )
            for number, (name, slot_map) in enumerate(zip(stage.names, stage.slot_maps, strict=True))
        ]
        waiting, decoders = list(sent), list[Decoder]()
        first = not any(head.rounds for head in heads.heads)
        for number, head in enumerate(heads.heads):
            if head.estimate is not None:
                continue
            if waiting[0].name == "row":
                decoders += self._rows(number, head, waiting, settings)
            elif not first:
                decoders += self._top_ups(number, waiting)
            if first and not head.softmax.reports_scores:
                decoders += self._all_scores(number, head, waiting, settings)
        if waiting:
            raise ValueError(f"its {waiting[0].name} circuit is none that its task has")
        if first:
            pairs = zip(sent, decoders, strict=True)
            self._first_round = [
                _FirstRound(one, decoder) for one, decoder in pairs if isinstance(decoder, MeanDecoder)
            ]
        return [one.with_probes(decoder) for one, decoder in zip(sent, decoders, strict=True)]

    def _rows(
        self, number: int, head: Head, waiting: list[_Sent], settings: Settings
    ) -> Iterator[RowDecoder]:
        sources = head.sources(settings)
        for rows, _ in sources.groups:
            for some in _taken(waiting, len(rows)):
                yield row_decoder(number, rows[some], sources)

    def _all_scores(
        self, number: int, head: Head, waiting: list[_Sent], settings: Settings
    ) -> Iterator[MeanDecoder]:
        assert isinstance(head.score, DotScore)
        estimator = settings.options.estimator
        counts: Sequence[int | None] = [None] if estimator is None else schedule(estimator.depth)
        for quantity in head.score.quantities:
            wanted = cells_in_use(head.problem.mask, quantity)
            for iterations in counts:
                widths = dict(waiting[0].slot_map.registers)
                tiles = tiles_of(
                    wanted, [widths.get(name, 0) for name in ("query_bits", "key_bits")[: wanted.ndim - 1]]
                )
                for some in _taken(waiting, len(tiles.cells)):
                    yield mean_decoder(number, head.score.encoding, quantity, tiles.some(some), iterations)

    def _top_ups(self, number: int, waiting: list[_Sent]) -> Iterator[MeanDecoder]:
        for earlier in self._first_round:
            if waiting and earlier.decoder.head == number and (decoder := earlier.repeated_by(waiting[0])):
                waiting.pop(0)
                yield decoder


def _taken(waiting: list[_Sent], bindings: int) -> Iterator[slice]:
    """Take experiments from the front until they make up that many bindings, and give the part of each."""
    start = 0
    while start < bindings:
        stop = start + waiting.pop(0).slot_map.bindings
        if stop > bindings:
            raise ValueError(f"an experiment has {stop - start} bindings where {bindings - start} are due")
        yield slice(start, stop)
        start = stop
