"""The matrix of a list of rotations, and fitting their angles to a contraction."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qattn._util.arrays import Array, Flags, Floats

Matrix = NDArray[np.complex128]

_PAULI = {"y": np.array([[0, -1j], [1j, 0]]), "z": np.diag([1.0 + 0j, -1.0])}
_STARTS = 4
# Singular values above this are too close to 1 for the weights alone to steer the fit.
_NEARLY_ONE = 0.999


class Rotation(NamedTuple):
    """One gate of the ansatz. The data qubits come first, and the ancilla is the last."""

    axis: str
    target: int
    control: int | None = None


def _generated(state: Matrix, rotation: Rotation) -> Matrix:
    """The gate's generator times ``state``: a Pauli matrix, and zero where the control reads 0."""
    split = state.reshape(-1, 2, 2**rotation.target * state.shape[1])
    result = (_PAULI[rotation.axis] @ split).reshape(state.shape)
    if rotation.control is not None:
        result.reshape(-1, 2, 2**rotation.control * state.shape[1])[:, 0] = 0
    return result


def _rotated(state: Matrix, rotation: Rotation, angle: float) -> Matrix:
    once = _generated(state, rotation)
    return state + (np.cos(angle / 2) - 1) * _generated(once, rotation) - 1j * np.sin(angle / 2) * once


def evolved(state: Matrix, rotations: Sequence[Rotation], angles: Floats) -> Matrix:
    """What the gates make of each column of ``state``."""
    for rotation, angle in zip(rotations, angles, strict=True):
        state = _rotated(state, rotation, angle)
    return state


def _derivatives(start: Matrix, rotations: Sequence[Rotation], angles: Floats) -> Matrix:
    """The derivative of :func:`evolved` by each angle."""
    unitary, changes = np.eye(len(start), dtype=complex), []
    for rotation, angle in zip(rotations, angles, strict=True):
        unitary = _rotated(unitary, rotation, angle)
        changes.append(unitary.conj().T @ _generated(unitary @ start, rotation))
    return -0.5j * unitary @ np.array(changes)


def fitted_angles(
    target: Array, rotations: Sequence[Rotation], rng: np.random.Generator, tolerance: float
) -> tuple[Floats, float]:
    """The best angles found for a contraction of shape ``(2^b, d)``, and their error in operator norm.

    A singular value cannot pass 1, so near 1 it hardly moves with the angles and least squares crawls.
    Those singular vectors are therefore first given a whole image, with its part on ancilla 1.
    """
    from scipy.optimize import least_squares

    size, d = target.shape
    _, singular, right = np.linalg.svd(target, full_matrices=False)
    start = np.eye(2 * size, d) @ right.conj().T.astype(complex)
    wanted = np.concatenate([target @ start[:d], np.eye(size, d) * np.sqrt(1 - singular.clip(max=1) ** 2)])
    block = np.broadcast_to(np.arange(2 * size)[:, None] < size, wanted.shape)

    def solve(angles: Floats, entries: Flags) -> Floats:
        def parts(matrices: Matrix) -> Floats:
            return np.concatenate([matrices.real[..., entries], matrices.imag[..., entries]], axis=-1)

        def residuals(values: Floats) -> Floats:
            missed = parts(evolved(start, rotations, values) - wanted)
            # Zeros stop the solver once the fit is exact. It has a callback only from SciPy 1.16.
            return missed if missed @ missed / 2 >= (tolerance / 100) ** 2 else np.zeros_like(missed)

        found = least_squares(
            residuals,
            angles,
            lambda values: parts(_derivatives(start, rotations, values)).T,
            xtol=1e-14,
            ftol=1e-6,
            gtol=1e-15,
            max_nfev=150,
        )
        return np.asarray(found.x)

    tried = []
    for _ in range(_STARTS):
        angles = rng.uniform(-np.pi, np.pi, len(rotations))
        for entries in (block | (singular > _NEARLY_ONE), block):
            angles = solve(angles, entries)
            error = float(np.linalg.norm((evolved(start, rotations, angles) - wanted)[:size], 2))
            if error <= tolerance:
                return angles, error
            tried.append((angles, error))
    return min(tried, key=lambda one: one[1])
