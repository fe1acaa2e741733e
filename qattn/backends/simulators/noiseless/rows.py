"""A row circuit, simulated in narrow parts.

Once prepared, the source register is only a control, and so is the feature register. Measuring a control
early changes no outcome. So the simulator runs the part before the source, each load after it, and the
residual, and each shot then takes its value from the outcomes of the source that it read.
"""

from __future__ import annotations

import pickle
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit

from qattn._util.arrays import IN_MEMORY, Floats, Integers, blocks, shares
from qattn.backends.simulators.noiseless.probabilities import ROUND_OFF
from qattn.backends.simulators.noiseless.row_counts import Chances, Shots, drawn_shots
from qattn.backends.simulators.noiseless.shots import draw_by_group
from qattn.backends.simulators.noiseless.simulator import Run, Simulator, Table, counted, joined, sampled
from qattn.circuits.angles import Angles, Level, LoadAngles
from qattn.circuits.row import read_once
from qattn.circuits.superposed import superpose
from qattn.circuits.tree import width
from qattn.experiments.experiment import Experiment
from qattn.experiments.outcomes import Outcomes, SummedRows, draw
from qattn.experiments.row_templates import (
    FeedForwardValues,
    LoadedSource,
    RepeatedTests,
    Residual,
    RowTemplate,
    ValueChannel,
)
from qattn.experiments.template import Template


@dataclass(frozen=True, eq=False)
class _EverySource(Template):
    """A value channel on all its sources at once, measured."""

    values: Template

    def circuit(self) -> QuantumCircuit:
        return read_once(superpose(self.values.circuit(), ["source"]), "source", "value")


class RowSimulator:
    """Gives the outcomes of row circuits."""

    def __init__(self, simulator: Simulator) -> None:
        self._simulator = simulator
        self._value_tables: dict[tuple[int, ...], Floats] = {}
        self._one_test: dict[bytes, Floats] = {}

    def outcomes(
        self, experiment: Experiment, rng: np.random.Generator, done: Callable[[int], None]
    ) -> Outcomes:
        """The same outcomes as the whole circuit gives, in distribution. ``done`` is told of bindings."""
        row, bindings = experiment.template, experiment.bindings
        assert isinstance(row, RowTemplate)
        sources = self._sources(row, experiment, rng, done)
        if row.values is None:
            return sources
        joint, channel = self._values(row.values, bindings, row.read_feature)
        chances = Chances(joint, channel, *self._residual(row.residual, bindings, joint.shape[-1]))
        # What a result depends on: the value, with its feature where the row is there to read that.
        values = joint if row.read_feature else joint.sum(axis=2, keepdims=True)
        _, m, features, d = values.shape
        by_source = values.reshape(-1, m, features * d)
        kept = sources.where(sources.read("flag_bits") == 0) if "flag_bits" in sources.registers else sources

        if sources.exact:
            if experiment.keep_counts:
                return Shots.of(sources).finished(chances, rng).outcomes(experiment)
            attention, moved = kept.table("source_bits")[:, :m], np.empty((bindings, features * d))
            order = np.argsort(channel, kind="stable")
            for own in np.split(order, np.flatnonzero(np.diff(channel[order])) + 1):
                moved[own] = chances.choice[own, 1:] * attention[own] @ by_source[channel[own[0]]]
            stayed = chances.choice[:, :1] * attention.sum(axis=1, keepdims=True) * chances.residual
        else:
            has_gate = row.residual is not None
            moved, staying = _drawn_values(kept, by_source, chances, has_gate, experiment.keep_counts, rng)
            stayed = draw(staying, chances.residual, rng)
            if experiment.keep_counts:
                # The registers that a result does not depend on have random numbers of their own.
                aside = rng.spawn(1)[0]
                parts = drawn_shots(sources, kept, moved.reshape(-1, features, d), stayed, aside)
                return Shots.joined([part.finished(chances, aside) for part in parts]).outcomes(experiment)
        moved = moved.reshape(bindings, features, d)
        return SummedRows(**vars(sources), moved=moved, stayed=stayed, values=values.sum(axis=2))

    def _sources(
        self, row: RowTemplate, experiment: Experiment, rng: np.random.Generator, done: Callable[[int], None]
    ) -> Outcomes:
        shots = experiment.shots
        if isinstance(row.source, LoadedSource):
            rows = row.source.rows_of("row", experiment.bindings)
            outcomes = _drawn_sources(self._load(row.source.row)[:, 0], rows, shots, rng)
            done(experiment.bindings)
            return outcomes
        if isinstance(row.source, RepeatedTests) and row.source.count and experiment.postselect:
            outcomes = self._repeated(row.source, experiment, rng)
            done(experiment.bindings)
            return outcomes
        alone = Run(RowTemplate(row.source, None, None), experiment.bindings, experiment.postselect)
        tables = counted(self._simulator.tables([alone]), experiment.bindings, done)
        return joined(sampled(tables, shots, rng))

    def _repeated(self, source: RepeatedTests, experiment: Experiment, rng: np.random.Generator) -> Outcomes:
        """Tests between resets are independent, given the source. So simulating one is enough."""
        once = Run(RowTemplate(replace(source, count=1), None, None), experiment.bindings)
        if (key := pickle.dumps(once)) not in self._one_test:
            self._one_test[key] = joined(self._simulator.tables([once])).table("source_bits", "flag_bits")
        starts = self._one_test[key].sum(axis=-1)
        kept = starts * shares(self._one_test[key])[..., 0] ** source.count
        # Nothing else is read of a shot that fails a test, so they all count as failing the first.
        chances = np.column_stack([kept, (starts - kept).sum(axis=1)])
        weights = chances if experiment.shots is None else draw(experiment.shots, chances, rng)
        registers = {"flag_bits": source.count, "source_bits": source.start.targets}
        return joined([Table(registers, np.append(np.arange(kept.shape[1]) << source.count, 1), weights)])

    def _values(
        self, values: ValueChannel | FeedForwardValues, bindings: int, read_feature: bool
    ) -> tuple[Floats, Integers]:
        """The fields ``values`` and ``channel`` of :class:`Chances`."""
        if not (isinstance(values, ValueChannel) and isinstance(values.tokens, LoadAngles)):
            return self._values_in_tiles(values), np.zeros(bindings, dtype=np.int64)
        tokens, token_of = self._load(values.tokens), values.rows_of("tokens", bindings)
        if values.columns is None:
            return tokens[:, :, None], token_of
        columns, column_of = self._load(values.columns), values.rows_of("columns", bindings)
        pairs, channel = np.unique(token_of * len(columns) + column_of, return_inverse=True)
        tokens, columns = tokens[pairs // len(columns)], columns[pairs % len(columns)]
        return tokens[..., None] * columns[:, None] if read_feature else (tokens @ columns)[
            :, :, None
        ], channel

    def _values_in_tiles(self, values: ValueChannel | FeedForwardValues) -> Floats:
        """A channel whose tokens are built into its gates, as whole circuits on a few sources each."""
        tokens = values.tokens
        assert not isinstance(tokens, LoadAngles)
        circuits = isinstance(tokens[0], QuantumCircuit)
        # Tokens that are circuits give each row an experiment of its own, all with the same channel.
        key = (id(values.w_v if isinstance(values, FeedForwardValues) else values.columns), *map(id, tokens))
        if circuits and key in self._value_tables:
            return self._value_tables[key]
        # A circuit costs much more under each control, and each branch has a state of its own.
        size = 2 if circuits else 2 ** max(1, (18 - 3 * width(len(tokens[0]))) // 2)
        parts = [tokens[start : start + size] for start in range(0, len(tokens), size)]
        tiles = [Run(_EverySource(replace(values, tokens=part))) for part in parts]  # type: ignore[arg-type]
        tables = []
        for part, exact in zip(parts, self._simulator.tables(tiles), strict=True):
            read = [name for name in ("source_bits", "feature_bits", "value_bits") if name in exact.registers]
            table = joined([exact]).table(*read)[0, : len(part)]
            tables.append(shares(table.reshape(len(table), -1)).reshape(len(table), -1, table.shape[-1]))
        self._value_tables[key] = np.concatenate(tables)[None]
        return self._value_tables[key]

    def _residual(self, residual: Residual | None, bindings: int, d: int) -> tuple[Floats, Floats]:
        """The fields ``choice`` and ``residual`` of :class:`Chances`."""
        if residual is None:
            return np.tile([0.0, 1.0], (bindings, 1)), np.eye(1, d).repeat(bindings, axis=0)
        eta = residual.eta.values if isinstance(residual.eta, Angles) else np.array([residual.eta])
        choice = self._load(LoadAngles(eta, 0, (Level((0,), 0),)))[residual.rows_of("eta", bindings), 0]
        if isinstance(residual.token, LoadAngles):
            return choice, self._load(residual.token)[residual.rows_of("token", bindings), 0]
        return choice, self._values_in_tiles(ValueChannel(residual.token, None))[0, :, 0]

    def _load(self, load: LoadAngles) -> Floats:
        """``(rows of angles, values of the controls, readings)``: the chances that a load prepares."""
        chances = self._simulator.loaded(load).real ** 2
        chances[chances < ROUND_OFF] = 0
        return chances.reshape(-1, 2**load.controls, 2**load.targets)


def _drawn_sources(
    chances: Floats, rows: Integers, shots: Integers | None, rng: np.random.Generator
) -> Outcomes:
    """The readings of a loaded source, for bindings that each take one of the ``rows`` of ``chances``."""
    registers, parts = {"source_bits": width(chances.shape[1])}, []
    for some in blocks(len(rows), chances.shape[1], IN_MEMORY):
        own = chances[rows[some]]
        part = Outcomes.from_table(registers, own if shots is None else draw(shots[some], own, rng))
        if part.bindings == len(rows):
            return part
        # A long sequence has an entry for nearly every pair, so these take half the usual memory.
        narrow: dict[str, Any] = {
            name: getattr(part, name).astype(np.int32) for name in ("binding", "outcome")
        }
        if shots is not None and shots.max() < 2**31:
            narrow["weight"] = part.weight.astype(np.int32)
        parts.append(replace(part, **narrow))
    return Outcomes.joined(parts)


def _drawn_values(
    kept: Outcomes,
    by_source: Floats,
    chances: Chances,
    has_gate: bool,
    by_entry: bool,
    rng: np.random.Generator,
) -> tuple[Integers, Integers]:
    """The readings of the shots that take the value register, and each binding's number of other shots.

    The readings are counted for each binding or, ``by_entry``, for each entry of ``kept``.
    """
    _, sources, readings = by_source.shape
    moved = np.zeros((len(kept.weight) if by_entry else kept.bindings, readings), dtype=np.int64)
    staying, gate = np.zeros(kept.bindings, dtype=np.int64), chances.choice[:, 1].round(13)
    for some in blocks(len(kept.weight), most=IN_MEMORY):
        binding, shots = kept.binding[some], kept.weight[some]
        attended = rng.binomial(shots, gate[binding]) if has_gate else shots.astype(np.int64)
        token = chances.channel[binding] * sources + kept.read("source_bits", some)
        groups, totals = (np.arange(len(token)), moved[some]) if by_entry else (binding, moved)
        totals += draw_by_group(attended, token, by_source.reshape(-1, readings), groups, len(totals), rng)
        staying += np.bincount(binding, shots - attended, kept.bindings).astype(np.int64)
    return moved, staying
