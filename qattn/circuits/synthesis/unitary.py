"""Any unitary as a sequence of gates that depends on its size alone: the quantum Shannon decomposition."""

from __future__ import annotations

import numpy as np
from scipy.linalg import cossin, schur

from qattn._util.arrays import Array
from qattn.circuits.synthesis.steps import Step, euler, multiplexed


def unitary_steps(matrix: Array) -> tuple[list[Step], float]:
    """Steps and a phase with ``matrix = exp(i phase) steps``: ``3 (4^b - 2^(b+1)) / 4`` CX on b qubits."""
    half = len(matrix) // 2
    top = half.bit_length() - 1
    if half == 1:
        phase = float(np.angle(np.linalg.det(matrix))) / 2
        return euler(matrix * np.exp(-1j * phase), 0), phase
    left, theta, right = cossin(matrix, half, half, separate=True)
    (before, early), (after, late) = unitary_pair_steps(*right), unitary_pair_steps(*left)
    return [*before, *multiplexed("ry", 2 * theta, top, range(top)), *after], early + late


def unitary_pair_steps(low: Array, high: Array) -> tuple[list[Step], float]:
    """As :func:`unitary_steps` for ``block_diag(low, high)``."""
    top = len(low).bit_length() - 1
    form, basis = schur(low @ high.conj().T, output="complex")
    angles = np.angle(np.diag(form))
    before, early = unitary_steps(np.exp(0.5j * angles)[:, None] * basis.conj().T @ high)
    after, late = unitary_steps(basis)
    return [*before, *multiplexed("rz", -angles, top, range(top)), *after], early + late
