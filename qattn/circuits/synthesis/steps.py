"""Plain lists of gates, which synthesis writes and which are cheap to keep and to turn into circuits."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import CircuitInstruction, QuantumCircuit

from qattn._util.arrays import Array, Floats
from qattn.circuits.multiplexer import gray_code, walsh_hadamard
from qattn.circuits.tree import tree_angles

#: Angles and matrix entries below this are round-off.
NEGLIGIBLE = 1e-14


class Step(NamedTuple):
    """One standard gate, by the name of its ``QuantumCircuit`` method: a rotation, a CX or a CZ."""

    name: str
    qubits: tuple[int, ...]
    angle: Any = None  # A number or an expression, or several where the step serves several circuits.


def append_steps(circuit: QuantumCircuit, steps: Iterable[Step]) -> QuantumCircuit:
    """``circuit`` itself, with the steps added. It must not be inside an ``if_test`` block."""
    first_of_kind: dict[tuple[str, tuple[int, ...]], CircuitInstruction] = {}
    for name, qubits, angle in steps:
        if (earlier := first_of_kind.get((name, qubits))) is None:
            getattr(circuit, name)(*(qubits if angle is None else (angle, *qubits)))
            first_of_kind[name, qubits] = circuit.data[-1]
        else:
            # Qiskit's documented fast path. It has checked these qubits once.
            circuit._append(earlier if angle is None else earlier.replace(params=[angle]))
    return circuit


def inverse(steps: Sequence[Step]) -> list[Step]:
    """The steps that undo these."""
    return [Step(name, qubits, None if angle is None else -angle) for name, qubits, angle in reversed(steps)]


def cx_count(steps: Iterable[Step]) -> int:
    """The number of two-qubit gates, each of which costs one CX."""
    return sum(len(step.qubits) == 2 for step in steps)


def trimmed(steps: Sequence[Step], read: Iterable[int]) -> list[Step]:
    """The steps that have an effect on the qubits that are read."""
    reaching, kept = set(read), []
    for step in reversed(steps):
        if reaching.intersection(step.qubits) and (step.angle is None or abs(step.angle) > NEGLIGIBLE):
            reaching.update(step.qubits)
            kept.append(step)
    return kept[::-1]


def snapped(values: Floats) -> Floats:
    """Values from -1 to 1, with those that only round-off keeps from -1, 0 or 1 put there."""
    values = values.clip(-1, 1)
    return np.where(np.abs(values - values.round()) < 10 * NEGLIGIBLE, values.round(), values)


def euler(matrix: Array, qubit: int) -> list[Step]:
    """A 2 × 2 unitary of determinant 1 as three rotations. A stack of them gives arrays of angles."""
    cos, sin = np.moveaxis(matrix[..., 0], -1, 0)
    return [
        Step("rz", (qubit,), -np.angle(sin) - np.angle(cos)),
        Step("ry", (qubit,), 2 * np.arctan2(abs(sin), abs(cos))),
        Step("rz", (qubit,), np.angle(sin) - np.angle(cos)),
    ]


def multiplexed(name: str, table: Floats, target: int, controls: Sequence[int]) -> list[Step]:
    """Rotate the target by ``table[c]`` when the controls read ``c``, always in ``2^controls`` CX."""
    order = gray_code(len(controls))
    angles = walsh_hadamard(table)[order] / len(order)
    return _walk(name, "cz" if name == "rx" else "cx", angles, order.tolist(), 0, target, controls)


def multiplexed_ry(
    table: Floats, target: int, controls: Sequence[int], loose: int = 0
) -> tuple[list[Step], int]:
    """As :func:`multiplexed` for Ry, without the gates that this table does not need.

    Args:
        table: The angle for each value of the controls.
        target: The qubit to rotate.
        controls: The qubits that choose the angle, least significant first.
        loose: A bit mask of the controls whose last CZ with the target a neighbour can absorb.

    Returns:
        The steps, and the mask of the controls whose CZ is still owed.
    """
    spectrum = walsh_hadamard(table) / len(table)
    order = gray_code(len(controls))
    order = order[np.abs(spectrum[order]) > NEGLIGIBLE]
    owed = int(order[-1]) & loose if len(order) else 0
    return _walk("ry", "cz", spectrum[order], order.tolist(), owed, target, controls), owed


def prepared(states: Floats, target: int, controls: Sequence[int], *, simplify: bool = True) -> list[Step]:
    """Take the target from ``|0>`` to the real ``states[c]``, in at most ``2^controls - 1`` CX."""
    load = tree_angles(states, len(controls), simplify=simplify)
    ((parities, final),) = load.levels
    return _walk("ry", "cx", load.values, parities, final, target, controls)


def _walk(
    name: str,
    flip: str,
    angles: Floats,
    parities: Sequence[int],
    final: int,
    target: int,
    controls: Sequence[int],
) -> list[Step]:
    """The walk of a :class:`MultiplexedRy`, for any rotation and any gate that flips its sign."""
    steps, held = [], 0
    for parity, angle in zip((*parities, final), (*angles.tolist(), None), strict=True):
        steps += [
            Step(flip, (qubit, target)) for bit, qubit in enumerate(controls) if (parity ^ held) >> bit & 1
        ]
        if angle is not None:
            steps.append(Step(name, (target,), angle))
        held = parity
    return steps
