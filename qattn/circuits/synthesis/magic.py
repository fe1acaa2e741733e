"""Rotations of two qubits. In the magic basis, each is one single-qubit gate on either qubit.

A rotation is a real orthogonal matrix of determinant 1. All steps here are exact up to a global phase.
"""

from __future__ import annotations

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.quantum_info import Operator

from qattn._util.arrays import Array, Floats
from qattn.circuits.synthesis.steps import Step, append_steps, euler, inverse

#: Into the magic basis of qubits 0 and 1. It turns ``Y0`` into ``Z0``, and ``Y0 Z1`` into ``Z1``.
ENTER = (Step("rx", (0,), np.pi / 2), Step("rz", (1,), np.pi / 2), Step("cx", (0, 1)))
LEAVE = tuple(inverse(ENTER))
MAGIC = Operator(append_steps(QuantumCircuit(2), ENTER)).data
_HADAMARD = np.array([[1, 1], [1, -1]]) / np.sqrt(2)


def two_qubit_steps(rotation: Floats) -> list[Step]:
    """A 4 × 4 rotation in 2 CX."""
    low, high = _factors(rotation)
    return [*ENTER, *euler(low, 0), *euler(high, 1), *LEAVE]


def local_steps(rotation: Floats) -> list[Step]:
    """A stack of 4 × 4 rotations within the magic basis, as gates with arrays of angles.

    Qubit 1 is the target of the CX gates on either side. Its H gates cancel those that turn them into a
    device's CZ gates, which saves two pulses.
    """
    low, high = _factors(rotation)
    return [*euler(low, 0), Step("h", (1,)), *euler(_HADAMARD @ high @ _HADAMARD, 1), Step("h", (1,))]


def two_qubit_pair_steps(pair: Floats, control: int) -> list[Step]:
    """The 4 × 4 rotation ``pair[c]`` when the control reads ``c``, in 6 CX."""
    steps = []
    for qubit, (first, second) in enumerate(zip(*map(_factors, pair), strict=True)):
        basis, angle = _axis(first.conj().T @ second)
        flip = Step("cx", (control, qubit))
        steps += [*euler(basis.conj().T, qubit), flip, Step("rz", (qubit,), -angle / 2), flip]
        steps += euler(first @ basis @ _rz(angle / 2), qubit)
    return [*ENTER, *steps, *LEAVE]


def turned_pair_steps(pair: Floats, control: int) -> tuple[Floats, list[Step]]:
    """As :func:`two_qubit_pair_steps` in 4 CX, after an Ry on qubit 0 that is left to the caller.

    Returns:
        The angle of that Ry for each value of qubit 1 and the control, and the steps that follow it.
    """
    steps, turns = [], []
    for qubit, (first, second) in enumerate(zip(*map(_factors, pair), strict=True)):
        ratio = first.conj().T @ second
        # This much of an Rz leaves the two branches half a turn apart, which takes a single CZ.
        turns.append(np.pi - 2 * np.angle(ratio[0, 0]))
        basis, _ = _axis(ratio @ _rz(-turns[-1]))
        steps += [*euler(basis.conj().T, qubit), Step("cz", (control, qubit)), *euler(first @ basis, qubit)]
    # A half turn is -iZ, so the two CZ gates owe the control a sign.
    steps.append(Step("rz", (control,), np.pi))
    return np.array([0, 0, turns[0] + turns[1], turns[0] - turns[1]]), [*ENTER, *steps, *LEAVE]


def _factors(rotation: Floats) -> tuple[Array, Array]:
    """The gates of determinant 1 that qubits 0 and 1 undergo in the magic basis."""
    blocks = (MAGIC @ rotation @ MAGIC.conj().T).reshape(*rotation.shape[:-2], 2, 2, 2, 2).swapaxes(-2, -3)
    left, right = blocks[..., 0, 0, :, :], blocks[..., 0, 1, :, :]
    sizes = [np.linalg.norm(block, axis=(-2, -1), keepdims=True) for block in (left, right)]
    largest = np.where(sizes[0] >= sizes[1], left, right)
    low = largest / np.sqrt(np.linalg.det(largest))[..., None, None]
    return low, np.einsum("...ijkl,...kl->...ij", blocks, low.conj()) / 2


def _axis(gate: Array) -> tuple[Array, float]:
    """A basis of determinant 1 in which the gate is an Rz, and its angle, from 0 to 2 pi."""
    sines, basis = np.linalg.eigh((gate - gate.conj().T) / 2j)
    return basis / np.sqrt(np.linalg.det(basis)), float(2 * np.arctan2(sines[1], gate.trace().real / 2))


def _rz(angle: float) -> Array:
    return np.diag(np.exp([-0.5j * angle, 0.5j * angle]))
