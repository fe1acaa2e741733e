"""The circuits of attention over states, simulated from the gates of their preparations.

An overlap or a fidelity needs only the two states, each of which serves many bindings. Anything else needs
the state just before it is read. Matrix product states are tried first, and statevectors take over where they
are cheaper. Either way a probability is right to 1e-7.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from qattn._util.arrays import Array, Floats, Integers
from qattn.experiments.decoders import SampleDecoder
from qattn.experiments.experiment import Experiment
from qattn.experiments.outcomes import Outcomes, draw
from qattn.experiments.state_templates import ANGLES_OF, FidelityTest, OverlapTest, Preparation, StateReading
from qattn.experiments.statistics import Statistics, drawn_cells, from_cells, histograms
from qattn.states import matrix_product
from qattn.states.contraction import NoChainError
from qattn.states.matrix_product import MAX_SIZE, Gate, StackTooLargeError

StateCircuit: TypeAlias = FidelityTest | OverlapTest | StateReading
#: The widest statevector, and the longest bond of a matrix product state.
MAX_QUBITS, MAX_BOND = 24, 128
#: The most outcomes that are listed for all bindings together.
_MAX_OUTCOMES = 2**26


class TooEntangledError(ValueError):
    """A circuit is too wide for a statevector, and too entangled for a matrix product state."""


def exact_parities(name: str, template: StateCircuit, bindings: int, statistics: Statistics) -> Floats:
    """``(bindings, statistics)``: the exact mean of each statistic's parities, as +1 and -1."""
    experiment = Experiment(name, template, SampleDecoder(()), bindings, None, statistics=statistics)
    chances = histograms(state_outcomes(experiment, np.random.default_rng(0)), statistics)
    return np.column_stack([own @ np.linspace(1, -1, own.shape[1]) for own in chances])


def state_outcomes(experiment: Experiment, rng: np.random.Generator) -> Outcomes:
    """The outcomes of an experiment whose template is a :data:`StateCircuit`."""
    simulation = _Simulation(experiment)
    qubits = simulation.qubits
    if experiment.statistics or isinstance(experiment.template, OverlapTest):
        # A cut takes about bond ** 3 steps at each gate, where a statevector takes 2 ** qubits.
        bond = MAX_BOND if qubits > MAX_QUBITS else min(int(2 ** ((qubits - 1) / 3)), MAX_BOND)
        try:
            return simulation.outcomes(bond, rng)
        except NoChainError as error:
            if qubits > MAX_QUBITS:
                raise TooEntangledError(
                    f"the {experiment.name} circuit is too entangled to simulate: {error}, and its {qubits} "
                    f"qubits are more than the {MAX_QUBITS} of a statevector. It can still be costed by "
                    "qattn.resources, and sent to a device"
                ) from None
    else:
        shots = 2.0**qubits if experiment.shots is None else experiment.shots.mean()
        if qubits > MAX_QUBITS or experiment.bindings * min(shots, 2.0**qubits) > _MAX_OUTCOMES:
            raise ValueError(
                f"the {experiment.name} circuit has too many outcomes to list: {experiment.bindings:,} "
                f"bindings of {qubits} qubits. Leave out keep_counts"
            )
    return simulation.outcomes(None, rng)


class _Simulation:
    """One experiment. Where a method takes a ``bond``, that is the longest, and None means statevectors."""

    def __init__(self, experiment: Experiment) -> None:
        template = experiment.template
        assert isinstance(template, StateCircuit)
        self._experiment, self._hadamard = experiment, isinstance(template, OverlapTest)
        self._sides = (
            [template.state] if isinstance(template, StateReading) else [template.key, template.query]
        )
        self._rows = np.array([side.rows_of("turns", experiment.bindings) for side in self._sides])
        self.qubits = self._sides[0].qubits

    def outcomes(self, bond: int | None, rng: np.random.Generator) -> Outcomes:
        statistics, shots = self._experiment.statistics, self._experiment.shots
        registers = {"test_bits": 1} if self._hadamard else {"data_bits": self.qubits}
        each_bit = {(bit,) for bit in range(self.qubits)}
        all_zeros = statistics and all(one.most == 1 and set(one.parities) == each_bit for one in statistics)
        if self._hadamard:
            zero = (1 + self._gathered(lambda some: self._overlaps(some, bond)).real.clip(-1, 1)) / 2
            return self._listed(registers, np.column_stack([zero, 1 - zero]), slice(None), rng)
        if all_zeros and len(self._sides) == 2:
            zero = np.abs(self._gathered(lambda some: self._overlaps(some, bond))).clip(max=1) ** 2
            cells = np.tile(np.column_stack([zero, 1 - zero]), len(statistics))
        elif bond is not None:
            cells = self._gathered(lambda some: self._cells(some, bond))
        else:
            step, parts = max(2**18 >> self.qubits, 1), []
            for start in range(0, self._experiment.bindings, step):
                some = np.arange(start, min(start + step, self._experiment.bindings))
                amplitudes = _statevectors(self._circuit(some), self.qubits, len(some))
                parts.append(self._listed(registers, np.abs(amplitudes) ** 2, some, rng))
            return Outcomes.joined(parts)
        table = cells if shots is None else drawn_cells(statistics, cells, shots, rng)
        return from_cells(registers, statistics, table)

    def _listed(
        self, registers: dict[str, int], chances: Floats, some: Integers | slice, rng: np.random.Generator
    ) -> Outcomes:
        """The outcomes of some bindings, from the chance of every outcome."""
        statistics, shots = self._experiment.statistics, self._experiment.shots
        table = chances if shots is None else draw(shots[some], chances, rng)
        listed = Outcomes.from_table(registers, table)
        if not statistics:
            return listed
        return from_cells(
            registers, statistics, np.hstack(histograms(listed, statistics)).astype(table.dtype)
        )

    def _gathered(self, find: Callable[[Integers], Array]) -> Array:
        """``find(bindings)`` for all the bindings, in stacks that fit in memory."""
        every = np.arange(self._experiment.bindings)
        # One binding goes alone and first, so that a circuit that is too entangled is soon found out.
        find(every[[len(every) // 2]])
        pending, done, found = [every], [], []
        while pending:
            some = pending.pop()
            try:
                found.append(find(some))
                done.append(some)
            except StackTooLargeError:
                rows = max(self._rows[:, some], key=lambda own: len(np.unique(own)))
                pending += np.array_split(some[np.argsort(rows, kind="stable")], 2)
        return np.concatenate(found)[np.argsort(np.concatenate(done))]

    def _overlaps(self, some: Integers, bond: int | None) -> Array:
        """``<query|key>`` for some bindings."""
        (keys, key_of), (queries, query_of) = (
            np.unique(rows[some], return_inverse=True) for rows in self._rows
        )
        key, query = self._sides
        self._check_room(max(len(keys), len(queries)), 2**self.qubits // 4 if bond is None else 0)
        if bond is None and len(keys) * len(queries) > MAX_SIZE:
            raise StackTooLargeError
        both = [
            (list(_gates(side, rows)), self.qubits, len(rows))
            for side, rows in ((query, queries), (key, keys))
        ]
        if bond is None:
            bras, kets = (_statevectors(*one) for one in both)
            return (bras.conj() @ kets.T)[query_of, key_of]
        bra_sites, ket_sites = (matrix_product.prepare(*one, bond) for one in both)
        return matrix_product.overlaps(bra_sites, ket_sites, query_of, key_of)

    def _cells(self, some: Integers, bond: int) -> Floats:
        """The distributions of the statistics for some bindings."""
        self._check_room(len(some), 0)
        sites = matrix_product.prepare(self._circuit(some), self.qubits, len(some), bond)
        return matrix_product.chances(sites, self._experiment.statistics)

    def _check_room(self, states: int, numbers: int) -> None:
        """Raise unless the gates of so many states fit in a stack, with that many more numbers for each."""
        if states > 1 and states * (numbers + 4 * sum(len(side.slots) for side in self._sides)) > MAX_SIZE:
            raise StackTooLargeError

    def _circuit(self, some: Integers) -> list[Gate]:
        """The gates of some bindings: those of the state or the key, and then the query's backwards."""
        gates = list(_gates(self._sides[0], self._rows[0, some]))
        if len(self._sides) == 2:
            for qubits, entries in reversed(list(_gates(self._sides[1], self._rows[1, some]))):
                gates.append(
                    Gate(qubits, entries.conj().swapaxes(1, 2) if len(qubits) == 1 else entries.conj())
                )
        return gates


def _gates(preparation: Preparation, rows: Integers) -> Iterator[Gate]:
    """The gates for some of a preparation's states."""
    turns = iter(preparation.rows[rows].T[..., None, None])
    for name, qubits in preparation.slots:
        angles = [next(turns) for _ in range(ANGLES_OF[name])]
        if name == "u":
            theta, phi, lam = angles
            turn = np.cos(theta / 2) * np.eye(2) + np.sin(theta / 2) * [[0, -1], [1, 0]]
            entries = turn * np.exp(1j * (phi * [[0], [1]] + lam * [0, 1]))
        elif name == "rz":
            entries = np.exp(0.5j * angles[0] * [-1, 1]) * np.eye(2)
        elif name == "phase":
            entries = np.exp(1j * angles[0]) * np.eye(2)
        elif name == "rzz":
            entries = np.exp(0.5j * angles[0] * [[-1, 1], [1, -1]])
        else:
            entries = np.array([[[1, 1], [1, -1]]])
        yield Gate(tuple(sorted(qubits)) or (0,), entries)


def _statevectors(gates: list[Gate], qubits: int, states: int) -> Array:
    """``(states, 2 ** qubits)``: what the gates make of all zeros."""
    amplitudes = np.tile(np.eye(1, 2**qubits, dtype=complex), (states, 1))
    for on, entries in gates:
        below = 2 ** on[0]
        if len(on) == 2:
            amplitudes = amplitudes.reshape(states, -1, 2, 2 ** (on[1] - on[0] - 1), 2, below)
            amplitudes *= entries.swapaxes(1, 2)[:, None, :, None, :, None]
        elif below < 16:
            # One product with a larger matrix is quicker than many tiny ones.
            amplitudes = amplitudes.reshape(states, -1, 2 * below) @ np.kron(
                entries.swapaxes(1, 2), np.eye(below)
            )
        else:
            amplitudes = entries[:, None] @ amplitudes.reshape(states, -1, 2, below)
    return amplitudes.reshape(states, -1)
