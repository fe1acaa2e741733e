"""The circuits of attention over states: two tests that compare a pair, and the reading of one state."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from qiskit.circuit import QuantumCircuit

from qattn._util.arrays import Floats, Integers
from qattn.circuits.angles import Angles
from qattn.circuits.checks import same_size
from qattn.circuits.rotations import Rotations
from qattn.circuits.slots import ANGLES_OF, Slot, merged, unmerged
from qattn.circuits.synthesis.steps import Step
from qattn.experiments.template import Template


@dataclass(frozen=True, eq=False)
class Preparation(Template):
    """States that the same gates prepare from all zeros, each with angles of its own.

    Attributes:
        qubits: The number of qubits.
        slots: The gates in order.
        turns: A row for each state, with the angles of the slots end to end. ``picks["turns"]`` says which
            state each binding takes.
    """

    qubits: int
    slots: list[Slot]
    turns: Angles

    @classmethod
    def of(cls, *parts: tuple[Rotations, Floats]) -> Preparation:
        """The parts one after another. Each has a row of angles for each state, or one row for all."""
        same_size("qubits", **{f"part {number}": part.qubits for number, (part, _) in enumerate(parts)})
        steps = [step for part, angles in parts for step in part.with_angles(angles)]
        return cls._from_steps(steps, parts[0][0].qubits)

    @classmethod
    def _from_steps(cls, steps: Sequence[Step], qubits: int) -> Preparation:
        slots, turns = merged(steps, qubits)
        return cls(qubits, slots, Angles(turns))

    @property
    def rows(self) -> Floats:
        """``(states, angles)``, whatever ``picks`` says."""
        return np.atleast_2d(self.turns.values)

    def turned(self, angles: ArrayLike) -> Preparation:
        """The same slots, with ``ry`` by ``(states, qubits)`` angles before all gates. One row serves all."""
        first = [Step("ry", (qubit,), column) for qubit, column in enumerate(np.transpose(angles))]
        return self._from_steps(first + unmerged(self.slots, self.rows), self.qubits)

    def bit_strings(self, bits: ArrayLike) -> Preparation:
        """The same slots, for states that hold ``(states, qubits)`` bits throughout. A CZ may add a sign."""
        flips = np.pi * np.atleast_2d(bits)
        turns = np.zeros((len(flips), self.turns.size))
        turns[:, 0 : 3 * self.qubits : 3] = turns[:, 2 : 3 * self.qubits : 3] = flips
        return Preparation(self.qubits, self.slots, Angles(turns))

    def joined(self, *others: Preparation) -> Preparation:
        """These states and then the others', which have the same two-qubit gates.

        Where only some of them have a ``u``, the rest get one that does nothing.
        """
        members = (self, *others)
        if any(one._form != self._form for one in others):
            raise ValueError("only states with the same qubits and two-qubit gates can be joined")
        owned = [one._columns() for one in members]
        keys = sorted({key for columns in owned for key in columns})
        blocks = [
            np.hstack([columns.get(key, np.zeros((len(one.rows), 3))) for key in keys])
            for one, columns in zip(members, owned, strict=True)
        ]
        return Preparation(self.qubits, [slot for *_, slot in keys], Angles(np.vstack(blocks)))

    @property
    def _form(self) -> tuple[object, ...]:
        return self.qubits, *(slot for slot in self.slots if slot.name != "u")

    def _columns(self) -> dict[tuple[int, bool, Slot], Floats]:
        """The angles of each slot, under a key that sorts it among the slots that are no ``u``."""
        found, passed, start = {}, 0, 0
        for slot in self.slots:
            found[passed, slot.name != "u", slot] = self.rows[:, start : start + ANGLES_OF[slot.name]]
            passed, start = passed + (slot.name != "u"), start + ANGLES_OF[slot.name]
        return found

    def circuit(self) -> QuantumCircuit:
        circuit, turns = QuantumCircuit(self.qubits), iter(self.turns.single())
        for name, qubits in self.slots:
            angles = [next(turns) for _ in range(ANGLES_OF[name])]
            if name == "phase":
                circuit.global_phase += angles[0]
            else:
                getattr(circuit, name)(*angles, *qubits)
        return circuit


def grouped(states: Sequence[Preparation]) -> list[tuple[Integers, Preparation]]:
    """Single states, joined wherever they can be. Each group comes with the places of its states."""
    groups = defaultdict(list)
    for place, state in enumerate(states):
        groups[state._form].append(place)
    return [(np.array(some), Preparation.joined(*(states[i] for i in some))) for some in groups.values()]


@dataclass(frozen=True, eq=False)
class FidelityTest(Template):
    """Prepare the key, undo the query, and read qubit ``k`` into bit ``k`` of ``data_bits``."""

    query: Preparation
    key: Preparation

    def circuit(self) -> QuantumCircuit:
        circuit = self.key.circuit()
        circuit.barrier()
        circuit.compose(self.query.circuit().inverse(), inplace=True)
        return _read_all(circuit, "fidelity_test")


@dataclass(frozen=True, eq=False)
class OverlapTest(Template):
    """A Hadamard test, whose one bit ``test_bits`` reads 0 with the chance ``(1 + Re <query|key>) / 2``."""

    query: Preparation
    key: Preparation

    def circuit(self) -> QuantumCircuit:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class StateReading(Template):
    """Prepare a state, and read qubit ``k`` into bit ``k`` of ``data_bits``."""

    state: Preparation

    def circuit(self) -> QuantumCircuit:
        return _read_all(self.state.circuit(), "state_reading")


def _read_all(gates: QuantumCircuit, name: str) -> QuantumCircuit:
    from qiskit.circuit import QuantumRegister

    from qattn.circuits.loading import read

    data = QuantumRegister(gates.num_qubits, "data")
    circuit = QuantumCircuit(data, name=name).compose(gates)
    circuit.global_phase = 0
    read(circuit, data)
    return circuit
