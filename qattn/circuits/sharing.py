"""One of several circuits by some controls, where the circuits share their gates and differ in angles."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from difflib import SequenceMatcher
from math import pi

import numpy as np
from qiskit.circuit import QuantumCircuit, Qubit
from scipy.linalg import hadamard

from qattn._util.arrays import Array
from qattn.circuits.multiplexer import MultiplexedRy, gray_code
from qattn.circuits.synthesis.steps import Step

#: For a rotation, the gate that turns its axis into Y, and the angle of that gate.
_INTO_RY = {"rx": ("rz", pi / 2), "rz": ("rx", -pi / 2)}


def aligned(first: Sequence[Step], second: Sequence[Step], width: int = 2) -> list[Step]:
    """One list of gates that holds both, with a pair of angles in each. A gate that one lacks turns by 0.

    Gates on ``width`` qubits are matched first, and then the narrower ones between them.
    """
    if [step[:2] for step in first] == [step[:2] for step in second]:
        return [a._replace(angle=(a.angle, b.angle)) for a, b in zip(first, second, strict=True)]
    if width < 0:
        own = [step._replace(angle=(step.angle, 0.0)) for step in without_cz(first)]
        return own + [step._replace(angle=(0.0, step.angle)) for step in without_cz(second)]
    left, right = (
        [i for i, step in enumerate(steps) if len(step.qubits) == width] for steps in (first, second)
    )
    matcher = SequenceMatcher(None, [first[i][:2] for i in left], [second[j][:2] for j in right], False)
    both, done, also_done = [], 0, 0
    for a, b, size in matcher.get_matching_blocks():
        for i, j in zip(left[a : a + size], right[b : b + size], strict=True):
            both += aligned(first[done:i], second[also_done:j], width - 1)
            both.append(first[i]._replace(angle=(first[i].angle, second[j].angle)))
            done, also_done = i + 1, j + 1
    return both + aligned(first[done:], second[also_done:], width - 1)


def without_cz(steps: Sequence[Step]) -> Iterator[Step]:
    """The steps with each CZ as rotations, which an angle of 0 can switch off."""
    for step in steps:
        if step.name == "cz":
            yield from (Step("rz", (qubit,), pi / 2) for qubit in step.qubits)
            yield from (Step("rzz", step.qubits, -pi / 2), Step("phase", (), pi / 4))
        else:
            yield step


def append_shared(
    circuit: QuantumCircuit,
    steps: Sequence[Step],
    targets: Sequence[Qubit],
    controls: Sequence[Qubit],
    label: str | None = None,
) -> None:
    """Apply rotations, CZ gates and phases to ``targets``, by ``step.angle[c]`` when ``controls`` read ``c``.

    Only a rotation whose angles differ is controlled. Under ``k`` controls it takes ``2^k`` CX more.
    """

    def rotate(name: str, table: Array, target: Qubit, by: Sequence[Qubit]) -> None:
        if all(angle == table[0] for angle in table):
            getattr(circuit, name)(table[0], target)
            return
        walk = hadamard(len(table), dtype=float)[gray_code(len(by))] @ table / len(table)
        gate = MultiplexedRy(walk, len(by), label=label)
        if name in _INTO_RY:
            change, angle = _INTO_RY[name]
            getattr(circuit, change)(angle, target)
            circuit.append(gate, [target, *by], copy=False)
            getattr(circuit, change)(-angle, target)
        else:
            circuit.append(gate, [target, *by], copy=False)

    phases = np.zeros(2 ** len(controls))
    for name, qubits, angles in steps:
        on, table = [targets[qubit] for qubit in qubits], np.array(angles)
        if name == "phase":
            phases = phases + table
        elif name == "cz":
            circuit.cz(*on)
        elif name == "rzz":
            circuit.cx(*on)
            rotate("rz", table, on[1], controls)
            circuit.cx(*on)
        else:
            rotate(name, table, on[0], controls)
    # A phase for each value of the controls is an rz on the first by the others, and so on.
    for number, control in enumerate(controls):
        rotate("rz", phases[1::2] - phases[::2], control, controls[number + 1 :])
        phases = (phases[1::2] + phases[::2]) / 2
    circuit.global_phase += phases[0]
