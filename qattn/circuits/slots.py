"""Many states as one list of gates, in which each run of one-qubit rotations has become a single ``u``."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from qiskit.circuit import QuantumCircuit

from qattn._util.arrays import Array, Floats
from qattn.circuits.synthesis.steps import Step, euler

#: How many angles each kind of gate takes. ``"phase"`` is the global phase, and acts on no qubit.
ANGLES_OF = {"u": 3, "rz": 1, "rzz": 1, "cz": 0, "phase": 1}

PAULIS = {"rx": np.array([[0, 1], [1, 0]]), "ry": np.array([[0, -1j], [1j, 0]]), "rz": np.diag([1, -1])}


class Slot(NamedTuple):
    """One of Qiskit's gates on some qubits, without its angles."""

    name: str
    qubits: tuple[int, ...]


def rotation(name: str, angles: ArrayLike) -> Array:
    """``(..., 2, 2)``: the matrix of ``"rx"``, ``"ry"`` or ``"rz"`` for each angle."""
    half = np.asarray(angles, dtype=float)[..., None, None] / 2
    return np.cos(half) * np.eye(2) - 1j * np.sin(half) * PAULIS[name]


def merged(steps: Iterable[Step], qubits: int) -> tuple[list[Slot], Floats]:
    """Slots for Pauli rotations, CZ gates and phases, and a row of the slots' angles for each state.

    A step's angle is one number, or one for each state. The slots depend on no angle. They begin with a
    ``u`` on each qubit in order, each qubit ends in a ``u``, and the phase comes last. An ``rz`` commutes
    with ``cz`` and ``rzz``, so it joins the ``u`` before it.
    """
    slots = [Slot("u", (qubit,)) for qubit in range(qubits)]
    contents: list = [np.eye(2)] * qubits
    latest = list(range(qubits))  # The place of each qubit's latest u.
    entangled: set[int] = set()  # The qubits that have had a two-qubit gate since then.
    waiting: dict[int, Array] = {}  # What they have done since that gate, unless it is diagonal.
    phase = np.zeros(1)

    def add_u(qubit: int) -> None:
        latest[qubit] = len(slots)
        slots.append(Slot("u", (qubit,)))
        contents.append(waiting.pop(qubit, np.eye(2)))

    for name, on, angle in steps:
        if name == "phase":
            phase = phase + angle
        elif len(on) == 2:
            for qubit in sorted(waiting.keys() & on):
                add_u(qubit)
            entangled.update(on)
            slots.append(Slot(name, tuple(sorted(on))))
            contents.append(angle)
        elif on[0] in waiting or (on[0] in entangled and name != "rz"):
            waiting[on[0]] = rotation(name, angle) @ waiting.get(on[0], np.eye(2))
        else:
            contents[latest[on[0]]] = rotation(name, angle) @ contents[latest[on[0]]]
    for qubit in sorted(entangled):
        add_u(qubit)

    columns = []
    for slot, content in zip(slots, contents, strict=True):
        if slot.name == "u":
            lam, theta, phi = (step.angle for step in euler(content, 0))
            columns += [theta, phi, lam]
            phase = phase - (phi + lam) / 2
        elif slot.name == "rzz":
            columns.append(content)
    return [*slots, Slot("phase", ())], np.column_stack(np.broadcast_arrays(*columns, phase))


def unmerged(slots: Sequence[Slot], turns: Floats) -> list[Step]:
    """Pauli rotations, CZ gates and phases for some slots, whose angles are on the last axis of ``turns``."""
    steps, columns = [], iter(np.moveaxis(turns, -1, 0))
    for name, on in slots:
        if name == "u":
            theta, phi, lam = next(columns), next(columns), next(columns)
            steps += [Step("rz", on, lam), Step("ry", on, theta), Step("rz", on, phi)]
            steps.append(Step("phase", (), (phi + lam) / 2))
        else:
            steps.append(Step(name, on, None if name == "cz" else next(columns)))
    return steps


def slot_circuit(slots: Sequence[Slot], turns: Array, qubits: int) -> QuantumCircuit:
    """The slots as a circuit, with one row of angles: numbers or Parameters."""
    circuit, unused = QuantumCircuit(qubits), iter(turns)
    for name, on in slots:
        angles = [next(unused) for _ in range(ANGLES_OF[name])]
        if name == "phase":
            circuit.global_phase += angles[0]
        else:
            getattr(circuit, name)(*angles, *on)
    return circuit
