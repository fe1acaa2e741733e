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
from itertools import chain

import numpy as np
from qiskit.circuit import QuantumCircuit, QuantumRegister

from qattn._util.arrays import Floats, Integers
from qattn.backends.simulators.noiseless.gates import Gates, States, for_states, lower
from qattn.backends.simulators.noiseless.shots import draw_coins
from qattn.backends.simulators.noiseless.simulator import Simulator
from qattn.circuits.angles import Level, LoadAngles
from qattn.circuits.hadamard import append_weights, real_form
from qattn.circuits.loading import Load
from qattn.experiments.experiment import Experiment
from qattn.experiments.outcomes import DenseOutcomes
from qattn.experiments.score_templates import SuperposedNorm, SuperposedTest, Weights
from qattn.experiments.template import Template

_PAIRS_AT_ONCE = 2**13
# Angles that cancel leave no more than this.
_ROUND_OFF = 1e-13


def branch_loads(template: Template) -> dict[str, LoadAngles]:
    """By their fields, the loads of a template that can be simulated branch by branch, and else none."""
    if isinstance(template, SuperposedNorm) and template.shares is None:
        return {"tokens": template.tokens} if isinstance(template.tokens, LoadAngles) else {}
    # Grover iterations tie the branches together.
    if not isinstance(template, SuperposedTest) or template.iterations or template.shares is not None:
        return {}
    queries, keys = _in_branch(template.queries, 0), _in_branch(template.keys, 1)
    return {} if queries is None or keys is None else {"queries": queries, "keys": keys}


def branch_outcomes(
    experiment: Experiment, loads: dict[str, LoadAngles], simulator: Simulator, rng: np.random.Generator
) -> DenseOutcomes:
    """The same outcomes as the whole circuit gives. Each pair or token gets just the shots that it is due."""
    template = experiment.template
    assert isinstance(template, SuperposedTest | SuperposedNorm)
    branches, places = _final_states(template, loads, experiment.bindings, simulator)
    if isinstance(template, SuperposedNorm):
        widths = {"query_bits": loads["tokens"].controls, "ancilla_bits": 1}
        pieces = iter([np.moveaxis((branches[0] ** 2).sum(axis=-1)[places[0]], -1, 0)])
    else:
        widths = {"query_bits": loads["queries"].controls, "key_bits": loads["keys"].controls}
        widths |= {"test_bits": 1} if template.weights is None else {"ancilla_bits": 1, "test_bits": 1}
        pieces = _pair_chances(branches[0], branches[1], places[0], places[1])

    members = [2**load.controls for load in loads.values()]
    shots = None if experiment.shots is None else experiment.index_shots
    kind = float if shots is None else np.min_scalar_type(shots.max())
    table = np.zeros((experiment.bindings, *members, branches[0].shape[2]), kind)
    # The bits that a result does not depend on have random numbers of their own.
    aside, start = rng.spawn(1)[0] if experiment.keep_counts else None, 0
    for chances in pieces:
        some = slice(start, start + chances.shape[1])
        found = chances / np.prod(members) if shots is None else _counts(shots[some], chances, rng, aside)
        for outcome, weights in enumerate(found):
            table[some, ..., outcome] = weights
        start = some.stop
    in_circuit = [name for name in ("test_bits", "query_bits", "key_bits", "ancilla_bits") if name in widths]
    table = table.reshape(len(table), *(2**bits for bits in widths.values()))
    return DenseOutcomes({name: widths[name] for name in in_circuit}, list(widths), table)


def _counts(
    shots: Integers, chances: Floats, rng: np.random.Generator, aside: np.random.Generator | None
) -> list[Integers]:
    """The counts of the two or four outcomes on the first axis of ``chances``.

    A shot whose ancilla reads 1 counts the same whatever its test bit, so only ``aside`` draws that.
    """
    if len(chances) == 2:
        zeros = draw_coins(shots, chances[0], chances[1], rng)
        return [zeros, shots - zeros]
    kept = draw_coins(shots, chances[0] + chances[1], chances[2] + chances[3], rng)
    lost = [shots - kept] if aside is None else _counts(shots - kept, chances[2:], aside, None)
    return _counts(kept, chances[:2], rng, None) + lost


def _in_branch(load: Load, bit: int) -> LoadAngles | None:
    """A load where the test qubit, its lowest control, reads ``bit``, or None if it acts in both branches.

    A step that carries the test qubit's parity changes its sign between the branches, and merges with the
    step that differs from it only in that.
    """
    if not isinstance(load, LoadAngles) or any(level.final for level in load.levels):
        return None
    values = np.atleast_2d(load.values)
    sizes = [2 ** (load.controls - 1 + depth) for depth in range(load.targets)]
    masks = np.fromiter(chain.from_iterable(level.parities for level in load.levels), np.int64, load.size)
    depth = np.arange(load.targets).repeat([len(level.parities) for level in load.levels])
    # Each step's place among the steps of all levels, once its mask has lost the test qubit's bit.
    place = ((sizes[0] << depth) - sizes[0]) + (masks >> depth + 1 << depth | masks & (1 << depth) - 1)
    steps = np.zeros((len(values), 2, sum(sizes)))
    steps[:, masks >> depth & 1, place] = values
    even, odd = steps[:, 0], (1 - 2 * bit) * steps[:, 1]
    if np.abs(even - odd).max() > _ROUND_OFF:
        return None
    return LoadAngles(even + odd, load.controls - 1, tuple(Level(tuple(range(size)), 0) for size in sizes))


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
        if any(angles.values.ndim > 1 for angles, _ in self.angles()):
            circuit, values = self.parameterized_circuit, self.values_of(bindings)
        else:
            circuit, values = self.circuit(), np.zeros((1, 0))
        steps = ((step.operation, [circuit.find_bit(q).index for q in step.qubits]) for step in circuit.data)
        return [gate for step in steps for gate in lower(*step, values)], circuit.num_qubits


def _final_states(
    template: SuperposedTest | SuperposedNorm,
    loads: dict[str, LoadAngles],
    bindings: int,
    simulator: Simulator,
) -> tuple[list[Floats], list[Integers]]:
    """For each load, the distinct ends of its branch, and which of them each binding has.

    The states are real, of shape ``(distinct, readings of the index, outcomes, amplitudes)``.
    """
    test, every, weights = len(loads) == 2, np.arange(bindings), template.weights
    # Bindings share their weights if they pick the same angles.
    picks = [own for angles, own in (weights.angles() if weights else []) if angles.values.ndim > 1]
    weights_of = np.zeros(bindings, dtype=np.int64)
    for own in picks:
        _, weights_of = np.unique(
            weights_of * bindings + (every if own is None else own), return_inverse=True
        )

    starts: list[States] = []
    owners, places, shapes = [], [], []
    for bit, (name, load) in enumerate(loads.items()):
        rows = template.rows_of(name, bindings)
        _, firsts, place = np.unique(rows * bindings + weights_of, return_index=True, return_inverse=True)
        size, members = 2**load.targets, 2**load.controls
        states = simulator.loaded(load).reshape(-1, members, size)[rows[firsts]].reshape(-1, size)
        if test:
            # The first H gives each branch half of the chance.
            states = (np.eye(2)[bit, :, None] * states[:, None] / np.sqrt(2)).reshape(len(states), -1)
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
    """``(outcomes, bindings, queries, keys)``, some bindings at a time."""

    def extended(states: Floats, factor: float, place: int) -> Floats:
        """Outcomes first, with two more entries, so that an inner product adds both squared norms too."""
        states = np.moveaxis(states, 2, 0)
        whole = np.ones((*states.shape[:-1], states.shape[-1] + 2))
        whole[..., 2:], whole[..., place] = factor * states, np.einsum("...m,...m", states, states)
        return whole

    left, right = extended(queries, 2.0, 0), np.ascontiguousarray(extended(keys, 1.0, 1).swapaxes(2, 3))
    step = max(_PAIRS_AT_ONCE // (queries.shape[1] * keys.shape[1]), 1)
    for start in range(0, len(query_of), step):
        some = slice(start, start + step)
        gram = left.take(query_of[some], axis=1) @ right.take(key_of[some], axis=1)
        yield np.maximum(gram, 0, out=gram)
