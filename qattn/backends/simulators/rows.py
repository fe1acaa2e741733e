"""A wide row circuit, simulated in narrow parts.

Once prepared, the source register is only a control, and so is the feature register. Measuring a control
early changes no outcome. So the simulator runs the part before the source, each load after it, and the
residual, and each shot then takes its value from the outcomes of the source that it read.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from qiskit.circuit import QuantumCircuit

from qattn._util.arrays import Array, Flags, Floats, Integers, shares
from qattn.circuits.angles import Level, LoadAngles
from qattn.circuits.loading import target_count
from qattn.circuits.multiplexer import walsh_hadamard
from qattn.circuits.row import read_once
from qattn.circuits.superposed import superpose
from qattn.circuits.tree import pad, width
from qattn.experiments.experiment import Experiment
from qattn.experiments.outcomes import Outcomes, SummedRows, draw, register_widths
from qattn.experiments.row_templates import (
    FeedForwardValues,
    LoadedSource,
    Residual,
    RowTemplate,
    ValueChannel,
)
from qattn.experiments.template import Template

# With up to this many qubits in the source and in three registers of features, the whole circuit is as quick.
_WHOLE_QUBITS = 11
# Loads go side by side up to this width. Each amplitude is an angle, which takes Python's time and memory.
_LOAD_QUBITS = 15
_CELLS_AT_ONCE = 2**22


def is_wide_row(experiment: Experiment) -> bool:
    """Whether an experiment is a row circuit that is better run in parts."""
    row = experiment.template
    if not isinstance(row, RowTemplate) or row.read_feature:
        return False
    source = sum(
        angles.targets + angles.controls
        for angles, _ in row.source.angles()
        if isinstance(angles, LoadAngles)
    )
    return source + 3 * _feature_qubits(row) > _WHOLE_QUBITS


def _feature_qubits(row: RowTemplate) -> int:
    if isinstance(row.values, FeedForwardValues):
        return width(len(row.values.w_v))
    return 0 if row.values is None else target_count(row.values.tokens)


@dataclass(frozen=True, eq=False)
class _EverySource(Template):
    """A value channel on all its sources at once, measured."""

    values: Template

    def circuit(self) -> QuantumCircuit:
        return read_once(superpose(self.values.circuit(), ["source"]), "source", "value")


class _Entries(NamedTuple):
    """Groups of shots that agree so far: their binding, their readings, and their weight."""

    binding: Integers
    readings: dict[str, Integers]
    weight: Array

    def split(
        self, register: str, chances: Floats, which: Integers, rng: np.random.Generator
    ) -> Iterator[_Entries]:
        """The same shots once they read another register, entry ``k`` by row ``which[k]`` of ``chances``."""
        step = _CELLS_AT_ONCE // chances.shape[1]
        for start in range(0, len(which), step):
            weight, own = self.weight[start : start + step], chances[which[start : start + step]]
            table = weight[:, None] * own if weight.dtype.kind == "f" else draw(weight, own, rng)
            entry, reading = np.nonzero(table)
            readings = {name: column[start + entry] for name, column in self.readings.items()}
            yield _Entries(self.binding[start + entry], readings | {register: reading}, table[entry, reading])


def _joined(pieces: Iterator[_Entries]) -> _Entries:
    binding, readings, weight = zip(*pieces, strict=True)
    columns = {name: np.concatenate([piece[name] for piece in readings]) for name in readings[0]}
    return _Entries(np.concatenate(binding), columns, np.concatenate(weight))


class RowSimulator:
    """Gives the outcomes of wide rows.

    Args:
        simulate: Gives the exact outcomes of bound templates, each with a register to post-select on.
    """

    def __init__(
        self, simulate: Callable[[Sequence[tuple[Template, str | None]]], Iterator[Outcomes]]
    ) -> None:
        self._simulate = simulate
        self._value_tables: dict[tuple[int, ...], Floats] = {}

    def outcomes(self, experiment: Experiment, rng: np.random.Generator) -> Outcomes:
        """The same outcomes as the whole circuit gives, in distribution."""
        row = experiment.template
        assert isinstance(row, RowTemplate)
        sources = self._sources(row, experiment, rng)
        if row.values is None:
            return sources
        joint = self._values(row.values)
        values = joint.sum(axis=2)
        sequences, m, d = values.shape
        sequence = row.values.picks.get("tokens", np.zeros(experiment.bindings, dtype=np.int64))
        gate, own = np.array([[0.0, 1.0]]), np.ones((experiment.bindings, d))
        if row.residual is not None:
            gate, own = self._residual(row.residual)
        if sources.exact and not experiment.keep_counts:
            kept = (
                sources.where(sources.read("flag_bits") == 0) if "flag_bits" in sources.registers else sources
            )
            attention = kept.table("source_bits")[:, :m]
            moved = np.empty((len(attention), d))
            for number in np.unique(sequence):
                moved[sequence == number] = attention[sequence == number] @ values[number]
            output = gate[0, 1] * moved + gate[0, 0] * attention.sum(axis=1, keepdims=True) * own
            return SummedRows(**vars(sources), output=output, values=values)

        def token_of(shots: _Entries) -> Integers:
            return sequence[shots.binding] * m + shots.readings["source_bits"]

        def register_of(shots: _Entries, value: Flags) -> Integers:
            """The row of ``loads`` for the value register, or else for the residual."""
            return np.where(value, token_of(shots), sequences * m + shots.binding)

        loads = np.vstack([values.reshape(-1, d), own])
        shots = _Entries(
            sources.binding, {name: sources.read(name) for name in sources.registers}, sources.weight
        )
        shots = _joined(shots.split("choice_bits", gate, 0 * shots.binding, rng))
        pieces = shots.split("output", loads, register_of(shots, shots.readings["choice_bits"] == 1), rng)
        # The registers that a result does not depend on have random numbers of their own.
        aside = rng.spawn(1)[0]
        if not experiment.keep_counts:
            output = np.zeros(experiment.bindings * d)
            for piece in pieces:
                weight = piece.weight * (piece.readings.get("flag_bits", 0) == 0)
                output += np.bincount(piece.binding * d + piece.readings["output"], weight, len(output))
            return SummedRows(**vars(sources), output=output.reshape(-1, d), values=values)

        registers, shots = register_widths(experiment.circuit), _joined(pieces)
        if row.residual is not None:
            shots = _joined(
                shots.split("other", loads, register_of(shots, shots.readings["choice_bits"] == 0), aside)
            )
        read = shots.readings
        read["value_bits"] = np.where(read["choice_bits"], read["output"], read.get("other", 0))
        read["residual_bits"] = np.where(read["choice_bits"], read.get("other", 0), read["output"])
        if "feature_bits" in registers:
            given_value = shares(joint.swapaxes(2, 3)).reshape(sequences * m * d, -1)
            shots = _joined(
                shots.split("feature_bits", given_value, token_of(shots) * d + read["value_bits"], aside)
            )
        offsets = np.cumsum([0, *registers.values()])
        outcome = np.sum(
            [shots.readings[name] << offset for name, offset in zip(registers, offsets, strict=False)], axis=0
        )
        return Outcomes(registers, experiment.bindings, shots.binding, outcome, shots.weight)

    def _sources(self, row: RowTemplate, experiment: Experiment, rng: np.random.Generator) -> Outcomes:
        shots = experiment.shots
        if isinstance(row.source, LoadedSource):
            chances = self._loads(row.source.row)[:, 0]
            table = chances if shots is None else draw(shots, chances, rng)
            return Outcomes.from_table({"source_bits": row.source.row.targets}, table)
        alone, tallies = RowTemplate(row.source, None, None), []
        circuits = [(alone.bound(binding), experiment.postselect) for binding in range(experiment.bindings)]
        for binding, exact in enumerate(self._simulate(circuits)):
            weight = exact.weight if shots is None else draw(shots[binding], exact.weight, rng)
            tallies.append((exact.outcome[weight > 0], weight[weight > 0]))
        return Outcomes.stack(exact.registers, tallies)

    def _values(self, values: ValueChannel | FeedForwardValues) -> Floats:
        """``(sequences, sources, features, values)``. Unread features have an axis of length 1."""
        if isinstance(values, ValueChannel) and isinstance(values.tokens, LoadAngles):
            table = self._loads(values.tokens)
            return (table if values.columns is None else table @ self._loads(values.columns)[0])[:, :, None]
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
        tiles = [(_EverySource(replace(values, tokens=part)), None) for part in parts]  # type: ignore[arg-type]
        tables = []
        for part, exact in zip(parts, self._simulate(tiles), strict=True):
            read = [name for name in ("source_bits", "feature_bits", "value_bits") if name in exact.registers]
            table = exact.table(*read)[0, : len(part)]
            tables.append(shares(table.reshape(len(table), -1)).reshape(len(table), -1, table.shape[-1]))
        self._value_tables[key] = np.concatenate(tables)[None]
        return self._value_tables[key]

    def _residual(self, residual: Residual) -> tuple[Floats, Floats]:
        """The probabilities of the gate qubit, and those of each binding's own token."""
        gate = self._loads(LoadAngles(np.array([residual.eta]), 0, (Level((0,), 0),)))[0]
        if isinstance(residual.token, LoadAngles):
            return gate, self._loads(residual.token)[:, 0]
        return gate, self._values(ValueChannel(residual.token, None))[0, :, 0]

    def _loads(self, load: LoadAngles) -> Floats:
        """``(bindings, values of the controls, readings)``: what a load prepares, many bindings at a time."""
        values = np.atleast_2d(load.values)
        size = 2 ** max(1, _LOAD_QUBITS - load.controls - load.targets)
        tiles = [values[start : start + size] for start in range(0, len(values), size)]
        circuits = [(_EverySource(ValueChannel(_side_by_side(load, tile), None)), None) for tile in tiles]
        tables = [
            exact.table("source_bits", "value_bits").reshape(-1, 2**load.controls, 2**load.targets)[
                : len(tile)
            ]
            for tile, exact in zip(tiles, self._simulate(circuits), strict=True)
        ]
        return shares(np.concatenate(tables))


def _side_by_side(load: LoadAngles, values: Floats) -> LoadAngles:
    """One load with further controls, which applies the gates of binding ``b`` where those read ``b``."""
    bits = width(len(values))
    steps = walsh_hadamard(pad(values, 2**bits, load.size).T) / 2**bits
    levels = []
    for depth, (parities, final) in enumerate(load.levels):
        higher = np.arange(2**bits) << (depth + load.controls)
        levels.append(
            Level(tuple((np.array(parities, dtype=np.int64)[:, None] | higher).ravel().tolist()), final)
        )
    return LoadAngles(steps.ravel(), load.controls + bits, tuple(levels))
