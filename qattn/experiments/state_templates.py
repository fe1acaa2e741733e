"""The circuits of attention over states: two tests that compare a pair, and the reading of one state."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from qiskit.circuit import QuantumCircuit

from qattn._util.arrays import Floats, Integers, blocks
from qattn._util.checks import same_size
from qattn.circuits.angles import Angles
from qattn.circuits.rotations import Rotations
from qattn.circuits.slots import ANGLES_OF, Slot, merged, slot_circuit, unmerged
from qattn.circuits.state_pair import Visit, common_slots, pair_steps, visits
from qattn.circuits.state_tests import read_data, read_test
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
        if any(one.form != self.form for one in others):
            raise ValueError("only states with the same qubits and two-qubit gates can be joined")
        owned = [one._columns() for one in members]
        keys = sorted({key for columns in owned for key in columns})
        tables = [
            np.hstack([columns.get(key, np.zeros((len(one.rows), 3))) for key in keys])
            for one, columns in zip(members, owned, strict=True)
        ]
        return Preparation(self.qubits, [slot for *_, slot in keys], Angles(np.vstack(tables)))

    @property
    def form(self) -> tuple[object, ...]:
        """The qubits and the two-qubit gates. States of one form can be joined."""
        return self.qubits, *(slot for slot in self.slots if slot.name != "u")

    def _columns(self) -> dict[tuple[int, bool, Slot], Floats]:
        """The angles of each slot, under a key that sorts it among the slots that are no ``u``."""
        found, passed, start = {}, 0, 0
        for slot in self.slots:
            found[passed, slot.name != "u", slot] = self.rows[:, start : start + ANGLES_OF[slot.name]]
            passed, start = passed + (slot.name != "u"), start + ANGLES_OF[slot.name]
        return found

    def circuit(self) -> QuantumCircuit:
        return slot_circuit(self.slots, self.turns.single(), self.qubits)


def grouped(states: Sequence[Preparation]) -> list[tuple[Integers, Preparation]]:
    """Single states, joined wherever they can be. Each group comes with the places of its states."""
    groups = defaultdict(list)
    for place, state in enumerate(states):
        groups[state.form].append(place)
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
        return read_data(circuit, "fidelity_test")


@dataclass(frozen=True, eq=False)
class OverlapTest(Template):
    """A Hadamard test, whose one bit ``test_bits`` reads 0 with the chance ``(1 + Re <query|key>) / 2``.

    The two states share their gates, and only those that differ in some binding are controlled. So the
    circuit's angles are not those of ``query`` and ``key``, but are worked out from them when asked for.
    """

    query: Preparation
    key: Preparation

    def circuit(self) -> QuantumCircuit:
        self.query.turns.single(), self.key.turns.single()
        return _TestReading(self._joint(slice(1)).bound(0)).circuit()

    @cached_property
    def size(self) -> int:
        return self._joint(slice(1)).size

    def parameterized(self) -> Template:  # type: ignore[override]
        return _TestReading(self._joint(slice(1))).parameterized()

    def values_of(self, bindings: int) -> Floats:
        pairs = min(bindings, self._pairs[1].shape[1])
        values = np.vstack([self._joint(block).rows for block in blocks(pairs, 16)])
        return np.broadcast_to(values[:bindings], (bindings, self.size))

    @cached_property
    def _pairs(self) -> tuple[list[Visit], Floats]:
        """The slots that both states share, and the angles in them as ``(2, bindings, angles)``."""
        query, key = sides = self.query, self.key
        same_size("qubits", query=query.qubits, key=key.qubits)
        slots, *rows = query.slots, query.rows, key.rows
        if key.slots != slots:
            first, second = (unmerged(side.slots, side.rows) for side in sides)
            slots, *rows = common_slots(first, second, query.qubits, (len(query.rows), len(key.rows)))
        taken = (own[side.picks.get("turns", slice(None))] for side, own in zip(sides, rows, strict=True))
        turns = np.stack(np.broadcast_arrays(*taken))
        return visits(slots, turns, overlap_only=True), turns

    def _joint(self, bindings: slice) -> Preparation:
        """All gates of the test for some bindings, on the states' qubits and then the test qubit."""
        (order, turns), test = self._pairs, self.query.qubits
        load = pair_steps(order, turns[:, bindings], test)
        steps = [Step("ry", (test,), np.pi / 2), *load, Step("ry", (test,), -np.pi / 2)]
        return Preparation._from_steps(steps, test + 1)


@dataclass(frozen=True, eq=False)
class _TestReading(Template):
    """Prepare a state, and read its last qubit."""

    state: Preparation

    def circuit(self) -> QuantumCircuit:
        return read_test(self.state.circuit())


@dataclass(frozen=True, eq=False)
class StateReading(Template):
    """Prepare a state, and read qubit ``k`` into bit ``k`` of ``data_bits``."""

    state: Preparation

    def circuit(self) -> QuantumCircuit:
        return read_data(self.state.circuit(), "state_reading")


StateTemplate = FidelityTest | OverlapTest | StateReading
