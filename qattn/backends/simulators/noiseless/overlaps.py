"""Superposed Hadamard tests and norm circuits, from one state for each token.

The index registers are only controls, so a state for each of their readings does in place of one wide state.
After its loads, the test of a pair is in the sum of two branches: the query with the test qubit in 0, and
the key with it in 1. The gates that follow are linear, so each branch goes through them alone. If they give
``a`` and ``b``, an outcome has the chance ``|a|² + |b|² + 2 Re <a|b>`` on its part of the state. For all
pairs, that is one Gram matrix.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from qiskit.circuit import QuantumCircuit, QuantumRegister

from qattn._util.arrays import Floats, Integers
from qattn.backends.simulators.noiseless.gates import Gates, States, for_states, lower
from qattn.backends.simulators.noiseless.simulator import Simulator
from qattn.circuits.angles import LoadAngles
from qattn.circuits.hadamard import append_weights, real_form
from qattn.experiments.experiment import Experiment
from qattn.experiments.outcomes import DenseOutcomes, draw
from qattn.experiments.score_templates import SuperposedNorm, SuperposedTest, Weights
from qattn.experiments.template import Template

_PAIRS_AT_ONCE = 2**14
# Angles that cancel leave no more than this.
_ROUND_OFF = 1e-13


def has_branches(experiment: Experiment) -> bool:
    """Whether :func:`branch_outcomes` serves an experiment. Grover iterations tie the branches together."""
    template = experiment.template
    if isinstance(template, SuperposedNorm):
        return isinstance(template.tokens, LoadAngles) and template.shares is None
    if not isinstance(template, SuperposedTest) or template.iterations or template.shares is not None:
        return False
    loads = enumerate((template.queries, template.keys))
    return all(isinstance(load, LoadAngles) and _in_branch(load, bit) is not None for bit, load in loads)


def branch_outcomes(experiment: Experiment, simulator: Simulator, rng: np.random.Generator) -> DenseOutcomes:
    """The same outcomes as the whole circuit gives. Each pair or token gets just the shots that it is due."""
    template, shots = experiment.template, experiment.index_shots
    assert isinstance(template, SuperposedTest | SuperposedNorm)
    if isinstance(template, SuperposedNorm):
        (states,), (which,) = _final_states(template, ["tokens"], experiment.bindings, simulator)
        axes, pieces = ["query_bits", "ancilla_bits"], iter([(states**2).sum(axis=-1)[which]])
    else:
        branches, places = _final_states(template, ["queries", "keys"], experiment.bindings, simulator)
        axes = ["query_bits", "key_bits", *["ancilla_bits"] * (template.weights is not None), "test_bits"]
        pieces = _pair_chances(*branches, *places)

    # The bits that a result does not depend on have random numbers of their own.
    aside, tables, start = rng.spawn(1)[0], [], 0
    for chances in pieces:
        if experiment.shots is None:
            tables.append(chances / np.prod(chances.shape[1:-1]))
            continue
        assert shots is not None
        own, start = shots[start : start + len(chances)], start + len(chances)
        if chances.shape[-1] == 2:
            tables.append(draw(own, chances, rng))
            continue
        # A shot whose ancilla reads 1 counts the same whatever its test bit.
        counts = np.zeros(chances.shape, dtype=np.int64)
        merged = np.stack([chances[..., 0], chances[..., 1], chances[..., 2] + chances[..., 3]], axis=-1)
        counts[..., :3] = draw(own, merged, rng)
        if experiment.keep_counts:
            counts[..., 2:] = draw(counts[..., 2], chances[..., 2:], aside)
        tables.append(counts)
    table = np.concatenate(tables)
    table = table.reshape(*table.shape[:-1], *[2] * (table.shape[-1] // 2))
    widths = {name: size.bit_length() - 1 for name, size in zip(axes, table.shape[1:], strict=True)}
    in_circuit = [name for name in ("test_bits", "query_bits", "key_bits", "ancilla_bits") if name in widths]
    return DenseOutcomes({name: widths[name] for name in in_circuit}, axes, table)


def _in_branch(load: LoadAngles, bit: int) -> LoadAngles | None:
    """A load where the test qubit, its lowest control, reads ``bit``, or None if it acts in both branches.

    A step that carries the test qubit's parity changes its sign between the branches, and merges with the
    step that differs from it only in that.
    """
    values, start, levels, angles = np.atleast_2d(load.values), 0, [], []
    for depth, level in enumerate(load.levels):
        masks = np.array(level.parities)
        steps = np.zeros((len(values), 2 ** (load.controls + depth)))
        steps[:, masks] = values[:, start : start + len(masks)]
        even, odd = steps.reshape(len(values), -1, 2, 2**depth).transpose(2, 0, 1, 3)
        sign, start = 1 - 2 * bit, start + len(masks)
        if level.final or np.abs(even - sign * odd).max() > _ROUND_OFF:
            return None
        angles.append((even + sign * odd).reshape(len(values), -1))
        levels.append(level._replace(parities=tuple(range(angles[-1].shape[1]))))
    return LoadAngles(np.hstack(angles), load.controls - 1, tuple(levels))


@dataclass(frozen=True, eq=False)
class _AfterLoads(Template):
    """The rest of a Hadamard test on ``(data, test, ancilla)``, or of a norm circuit, which has no test."""

    weights: Weights | None
    targets: int
    test: bool

    def circuit(self) -> QuantumCircuit:
        registers = [QuantumRegister(self.targets, "data"), *[QuantumRegister(1, "test")] * self.test]
        circuit = QuantumCircuit(*registers)
        append_weights(circuit, self.weights and self.weights.circuit(), *registers)
        if self.test:
            circuit.h(registers[1])
        return circuit

    def gates(self, bindings: int) -> tuple[Gates, int]:
        """The gates for a state in each binding, and the number of qubits."""
        circuit, values = self.parameterized_circuit, self.values_of(bindings)
        steps = ((step.operation, [circuit.find_bit(q).index for q in step.qubits]) for step in circuit.data)
        return [gate for step in steps for gate in lower(*step, values)], circuit.num_qubits


def _final_states(
    template: SuperposedTest | SuperposedNorm, fields: list[str], bindings: int, simulator: Simulator
) -> tuple[list[Floats], list[Integers]]:
    """For each load, the distinct ends of its branch, and which of them each binding has.

    The states are real, of shape ``(distinct, readings of the index, outcomes, amplitudes)``.
    """
    test, every, weights = len(fields) == 2, np.arange(bindings), template.weights
    # Bindings share their weights if they pick the same angles.
    picks = [own for angles, own in (weights.angles() if weights else []) if angles.values.ndim > 1]
    weights_of = np.zeros(bindings, dtype=np.int64)
    for own in picks:
        _, weights_of = np.unique(
            weights_of * bindings + (every if own is None else own), return_inverse=True
        )

    starts: list[States] = []
    owners, places, shapes = [], [], []
    for bit, name in enumerate(fields):
        load = _in_branch(getattr(template, name), bit) if test else getattr(template, name)
        assert load is not None
        rows = template.rows_of(name, bindings)
        _, firsts, place = np.unique(rows * bindings + weights_of, return_index=True, return_inverse=True)
        size, members = 2**load.targets, 2**load.controls
        states = simulator.loaded(load).reshape(-1, members, size)[rows[firsts]].reshape(-1, size)
        if test:
            # The first H gives each branch half of the chance.
            states = np.kron(np.eye(2)[bit] / np.sqrt(2), states)
        starts.append(states)
        owners.append(firsts.repeat(members))
        places.append(place)
        shapes.append((len(firsts), members))

    gates, width = _AfterLoads(weights, load.targets, test).gates(bindings)
    ends = simulator.evolved(np.concatenate(starts), for_states(gates, np.concatenate(owners)), width)
    ends = real_form(ends.reshape(len(ends), -1, size))
    parts = np.split(ends, [len(starts[0])])
    return [part.reshape(*shape, *ends.shape[1:]) for part, shape in zip(parts, shapes, strict=False)], places


def _pair_chances(queries: Floats, keys: Floats, query_of: Integers, key_of: Integers) -> Iterator[Floats]:
    """``(bindings, queries, keys, outcomes)``, some bindings at a time."""

    def extended(states: Floats, factor: float, place: int) -> Floats:
        """With two more entries, so that one inner product also adds both squared norms."""
        more = np.ones((*states.shape[:-1], 2))
        more[..., place] = np.einsum("...m,...m", states, states)
        return np.concatenate([factor * states, more], axis=-1).swapaxes(1, 2)

    left, right = extended(queries, 2.0, 0), extended(keys, 1.0, 1).swapaxes(2, 3)
    step = max(_PAIRS_AT_ONCE // (queries.shape[1] * keys.shape[1]), 1)
    for start in range(0, len(query_of), step):
        gram = left[query_of[start : start + step]] @ right[key_of[start : start + step]]
        yield np.moveaxis(gram.clip(0), 1, -1)
