"""The row circuit on "aer", cut at its source register into circuits that are narrow.

Once prepared, the source is only a control, so measuring it early changes no outcome. Aer runs the part
before the cut, the part after it for every source, and the residual. Each shot then takes its value
from the outcomes of the source that it read.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit, QuantumRegister

from qattn.circuits.encoding import sequence_angles
from qattn.circuits.row import read_once
from qattn.circuits.superposed import superpose
from qattn.circuits.tree import width
from qattn.circuits.values import compiled_values
from qattn.estimation.calibration import kept, shares
from qattn.experiments.experiment import Outcomes, draw
from qattn.model.problem import Problem
from qattn.planning.rows.experiments import (
    RowCounts,
    Rows,
    in_row_order,
    postselected,
    tally_tests,
    value_call,
    value_tokens,
)
from qattn.planning.rows.softmax import Selector
from qattn.planning.scores.tiles import Tiling, tile_qubits
from qattn.stages.steps import Batch, Context, Counts, Floats, gather
from qattn.stages.sweep import Call, Each, sweep

# Up to this width the whole circuit is as quick.
_WHOLE_QUBITS = 12
# A tile of plain loads holds as many angles as amplitudes, and each takes Python's time and memory.
_LOAD_QUBITS = 15
_CELLS_AT_ONCE = 2**22


def should_split(problem: Problem, selector: Selector, context: Context) -> bool:
    """Whether the row circuit is better run in parts."""
    return context.capabilities.ideal and selector.qubits + 3 * width(len(problem.w_v)) + 1 > _WHOLE_QUBITS


def split_row_batch(
    problem: Problem, selector: Selector, shots: Counts | None, context: Context
) -> Batch[Rows]:
    """The same counts as the whole row circuits give, in distribution."""
    d = len(problem.w_v)
    batches: list[Batch[Any]] = [_sources(problem, selector, shots, context), _values(problem, context)]
    if problem.residual is not None:
        tiling = Tiling.of(problem.residual, _LOAD_QUBITS - width(d))
        call = Call(
            _with_gate, Call(compiled_values, tiling.loads(problem.residual, sequence_angles)), problem.eta
        )
        batches.append(_by_index(tiling, call, "choice", "value"))

    def chain(parts: list[Any]) -> Rows:
        counts, values = parts[0], shares(parts[1][:, :d])
        attended, stay = counts.attention, np.zeros((len(counts.total), d))
        if problem.residual is not None:
            gate, own = shares(parts[2].sum(axis=2)), shares(parts[2].sum(axis=1)[:, :d])
            if shots is None:
                attended, stay = (
                    attended * gate[:, 1:],
                    attended.sum(axis=1, keepdims=True) * gate[:, :1] * own,
                )
            else:
                stayed, attended = np.moveaxis(draw(attended.astype(int), gate[:, None], context.rng), -1, 0)
                stay += draw(stayed.sum(axis=1), own, context.rng)
        moved = attended @ values if shots is None else _draw_values(attended.astype(int), values, context)
        return Rows(RowCounts(counts.total, counts.attention, stay + moved, counts.tests), values)

    return gather(batches).then(chain)


def _draw_values(shots: Counts, values: Floats, context: Context) -> Floats:
    pieces = np.array_split(shots, 1 + shots.size * values.shape[1] // _CELLS_AT_ONCE)
    return np.concatenate([draw(piece, values, context.rng).sum(axis=1) for piece in pieces]).astype(float)


def _sources(
    problem: Problem, selector: Selector, shots: Counts | None, context: Context
) -> Batch[RowCounts]:
    m = problem.mask.shape[1]
    if selector.weights is not None:
        tiling = Tiling.of(selector.weights, _LOAD_QUBITS - width(m))

        def sample(table: Floats) -> RowCounts:
            chances = shares(table[:, :m] * problem.mask)
            counts = chances if shots is None else context.sample(shots, chances)
            return RowCounts(counts.sum(axis=1), counts, np.empty((len(counts), 0)))

        call = Call(compiled_values, tiling.loads(selector.weights, sequence_angles))
        return _by_index(tiling, call, "value").then(sample)

    def reader(rows: Any) -> Callable[[list[Outcomes]], RowCounts]:
        def read(outcomes: list[Outcomes]) -> RowCounts:
            counts = kept(outcomes[0], "flag_bits").table("source_bits")[:, :m] * problem.mask[rows]
            tests = tally_tests(outcomes, problem.mask[rows])
            return RowCounts(outcomes[0].table(), counts, np.empty((len(rows), 0)), tests)

        return read

    batches = []
    for rows, call in selector.groups:
        own = None if shots is None else shots[rows]
        experiments = sweep(
            "row", Call(read_once, call, "flag", "source"), len(rows), own, postselect=postselected(context)
        )
        batches.append(Batch(experiments, reader(rows)))
    return gather(batches).then(lambda parts: in_row_order(selector, parts))


def _values(problem: Problem, context: Context) -> Batch[Floats]:
    tokens, b, route = value_tokens(problem, context), width(len(problem.w_v)), context.options.values
    if route == "feedforward":
        # Each pair of a source and a feature is a branch with a state of its own.
        tiling = Tiling.of(tokens, (18 - 3 * b) // 2)
        return _by_index(
            tiling,
            value_call(problem, context, Each([[tokens[j] for j in tile] for tile in tiling.members()])),
            "value",
        )
    spare = (
        _LOAD_QUBITS - b if route == "compiled" else min(tile_qubits(2 * b, True) - 2 * b, _LOAD_QUBITS - b)
    )
    tiling = Tiling.of(tokens, spare)
    return _by_index(tiling, value_call(problem, context, tiling.loads(tokens, sequence_angles)), "value")


def _by_index(tiling: Tiling, call: Call, *registers: str) -> Batch[Floats]:
    """The unnormalised probabilities of some registers, for each value of the register ``source``."""

    def read(outcomes: list[Outcomes]) -> Floats:
        table = np.concatenate(
            [part.table("source_bits", *(f"{name}_bits" for name in registers)) for part in outcomes]
        )
        return table.reshape(-1, *table.shape[2:])[: tiling.count]

    whole = Call(read_once, Call(superpose, call, ("source",)), "source", *registers)
    return Batch(sweep("row", whole, tiling.tiles, None), read)


def _with_gate(circuit: QuantumCircuit, eta: float) -> QuantumCircuit:
    choice = QuantumRegister(1, "choice")
    circuit.add_register(choice)
    circuit.ry(eta, choice)
    return circuit
