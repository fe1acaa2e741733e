"""Preparing one of two states by a test qubit, with a control on only the gates in which they differ."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from math import pi
from typing import NamedTuple

import numpy as np
from qiskit.circuit import QuantumCircuit

from qattn._util.arrays import Array, Floats
from qattn.circuits.angles import Angles
from qattn.circuits.rotations import Rotations, with_cz
from qattn.circuits.sharing import aligned
from qattn.circuits.slots import ANGLES_OF, Slot, merged, rotation, slot_circuit
from qattn.circuits.synthesis.steps import Step, euler

#: Gates that are closer than this differ by round-off alone.
_SAME = 1e-13


class Visit(NamedTuple):
    """A slot, where its angles are in a row, and whether the two states differ in it."""

    slot: Slot
    columns: slice
    differs: bool


class SlotLoad(tuple[QuantumCircuit, ...]):
    """A load of one or two bound circuits as slots and angles, so tokens of one form share a template."""

    @cached_property
    def form(self) -> tuple[list[Slot], Angles]:
        """The slots and their angles. With two circuits, the last qubit chooses between them."""
        qubits = self[0].num_qubits
        steps, *other = (one.with_angles(one.angles()) for one in map(Rotations.of, self))
        if other:
            slots, *rows = common_slots(steps, other[0], qubits)
            steps = list(pair_steps(visits(slots, np.stack(rows)), np.stack(rows), qubits))
        slots, turns = merged(steps, qubits + len(other))
        return slots, Angles(turns[0])

    def with_angles(self, angles: Angles) -> SlotLoad:
        """The same slots with other numbers or Parameters in them."""
        load = SlotLoad(self)
        load.form = self.form[0], angles
        return load

    def circuit(self) -> QuantumCircuit:
        """The gates."""
        slots, angles = self.form
        return slot_circuit(slots, angles.single(), self[0].num_qubits + len(self) - 1)


def common_slots(
    first: Sequence[Step], second: Sequence[Step], qubits: int, states: tuple[int, int] = (1, 1)
) -> tuple[list[Slot], Floats, Floats]:
    """Slots that hold both lists of steps, and the angles of each list for so many ``states``."""
    steps = [
        step
        if step.name == "cz"
        else step._replace(angle=np.concatenate(list(map(np.broadcast_to, step.angle, states))))
        for step in aligned(first, second)
    ]
    slots, turns = merged([*steps, Step("phase", (), np.zeros(sum(states)))], qubits)
    return slots, turns[: states[0]], turns[states[0] :]


def visits(slots: Sequence[Slot], turns: Floats, *, overlap_only: bool = False) -> list[Visit]:
    """The slots in an order in which the test qubit sweeps up and down the others.

    A two-qubit gate names first the qubit that the sweep meets first.

    Args:
        slots: As :func:`merged` makes them.
        turns: ``(2, pairs, angles)``. A slot differs if it does so in any pair.
        overlap_only: Leave out the gates at the end that both states share, which change no overlap.
    """
    found, start = [], 0
    for slot in slots:
        columns = slice(start, start := start + ANGLES_OF[slot.name])
        both = _special_unitary(turns[..., columns]) if slot.name == "u" else turns[..., columns]
        found.append(Visit(slot, columns, bool((abs(both[0] - both[1]) > _SAME).any())))

    if overlap_only:
        kept, needed = [], set[int]()
        for visit in reversed(found):
            if visit.differs or not needed.isdisjoint(visit.slot.qubits) or visit.slot.name == "phase":
                kept.append(visit)
                needed.update(visit.slot.qubits)
        found = kept[::-1]

    # The gates of a sweep commute: they are u gates on different qubits, or else diagonal.
    sweeps: dict[int, list[Visit]] = defaultdict(list)
    last_u: dict[int, int] = defaultdict(lambda: -2)
    last_any: dict[int, int] = defaultdict(lambda: -1)
    for visit in found:
        on = visit.slot.qubits
        if visit.slot.name == "u":
            number = last_u[on[0]] = last_any[on[0]] + 1
        else:
            number = max((last_u[qubit] for qubit in on), default=0) + 1
        sweeps[number].append(visit)
        last_any.update({qubit: max(last_any[qubit], number) for qubit in on})
    ordered, at = [], 0
    for _, sweep in sorted(sweeps.items()):
        stops = [qubit for visit in sweep if visit.differs for qubit in visit.slot.qubits] or [at]
        down = abs(max(stops) - at) < abs(min(stops) - at)
        at = min(stops) if down else max(stops)
        for visit in sorted(sweep, key=lambda one: one.slot.qubits, reverse=down):
            ordered.append(
                visit._replace(slot=Slot(visit.slot.name, visit.slot.qubits[:: -1 if down else 1]))
            )
    return ordered


def pair_steps(order: Sequence[Visit], turns: Floats, test: int) -> Iterator[Step]:
    """From all zeros, prepare the state with the angles ``turns[t]`` where the qubit ``test`` reads ``t``.

    An ``rzz`` that differs takes 4 CZ. A ``u`` that differs takes 2, or 1 if it is its qubit's first, or if
    the qubit's next ``u`` differs too.
    """
    ahead: dict[int, list[bool]] = defaultdict(list)
    for slot, _, differs in reversed(order):
        if slot.name == "u":
            ahead[slot.qubits[0]].append(differs)
    phases = np.zeros(turns.shape[:2])
    owed: dict[int, Floats | float] = {}  # For a qubit that has left |0>: rz(owed) at test 0, rz(-owed) at 1.

    for (name, on), columns, differs in order:
        angles = turns[..., columns]
        if name == "phase":
            phases += angles[..., 0]
        elif name == "rzz" and differs:
            (zero, one), parity, flip = angles[..., 0], Step("cx", on[::-1]), Step("cx", (test, on[0]))
            mean, change = Step("rz", on[:1], (zero + one) / 2), Step("rz", on[:1], (zero - one) / 2)
            # With the test qubit's gate last, a swap that moves it on takes one CZ more, and not three.
            yield from with_cz([parity, mean, flip, change, parity, flip])
        elif name != "u":
            yield Step(name, on, angles[0, :, 0] if name == "rzz" else None)
        else:
            (qubit,), (zero, one) = on, _special_unitary(angles)
            phases += (angles[..., 1] + angles[..., 2]) / 2
            ahead[qubit].pop()
            fresh, debt = qubit not in owed, owed.get(qubit, 0.0)
            zero, one, owed[qubit] = zero @ rotation("rz", debt), one @ rotation("rz", -debt), 0.0
            if not differs:
                yield from euler(zero, qubit)
                continue
            # One CZ is enough where the two gates are half a turn apart, and an rz can bring that about.
            half_turn = fresh or ahead[qubit][-1:] == [True]
            if fresh:  # On |0> it is only a phase.
                shift = np.angle((_inverse(zero) @ one)[:, 0, 0]) - pi / 2
                one, phases[1] = one @ rotation("rz", 2 * shift), phases[1] + shift
            elif half_turn:  # It commutes with the two-qubit gates, so the next u can make up for it.
                shift = owed[qubit] = np.angle((one @ _inverse(zero))[:, 0, 0]) - pi / 2
                zero, one = rotation("rz", -shift) @ zero, rotation("rz", shift) @ one
            frame, angle = _axis_and_angle(one @ _inverse(zero))
            yield from euler(_inverse(frame) @ zero, qubit)
            if half_turn:
                yield Step("cz", (test, qubit))
                phases[1] -= pi / 2
            else:
                yield from (Step("rz", on, angle / 2), Step("rzz", (test, qubit), -angle / 2))
            yield from euler(frame, qubit)
    yield from (Step("rz", (test,), phases[1] - phases[0]), Step("phase", (), phases.mean(axis=0)))


def _special_unitary(angles: Floats) -> Array:
    """The matrices of ``u`` gates with their angles on the last axis, scaled to determinant 1."""
    theta, phi, lam = np.moveaxis(angles, -1, 0) / 2
    cos, sin = np.cos(theta) * np.exp(-1j * (phi + lam)), np.sin(theta) * np.exp(1j * (phi - lam))
    return np.moveaxis(np.array([[cos, -sin.conj()], [sin, cos.conj()]]), (0, 1), (-2, -1))


def _inverse(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


def _axis_and_angle(matrices: Array) -> tuple[Array, Floats]:
    """``frame`` and ``angle`` with ``matrices = frame @ rz(angle) @ frame†``, for determinant 1."""
    along, across = -matrices[:, 0, 0].imag, 1j * matrices[:, 1, 0]
    frame = rotation("rz", np.angle(across)) @ rotation("ry", np.arctan2(abs(across), along))
    return frame, 2 * np.arctan2(np.hypot(abs(across), along), matrices[:, 0, 0].real)
