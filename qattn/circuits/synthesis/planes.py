"""Factorisations of real matrices into rotations of coordinate planes, with the determinants in order."""

from __future__ import annotations

import numpy as np
from scipy.linalg import cossin, schur

from qattn._util.arrays import Floats


def plane_rotation(angles: Floats) -> Floats:
    """The matrix that rotates coordinates ``2k`` and ``2k + 1`` by ``angles[k]``: an Ry of twice that."""
    matrix, even = np.diag(np.cos(angles).repeat(2)), 2 * np.arange(len(angles))
    matrix[even + 1, even], matrix[even, even + 1] = np.sin(angles), -np.sin(angles)
    return matrix


def split_pair(first: Floats, second: Floats) -> tuple[Floats, Floats, Floats]:
    """``before, angles, after`` such that two rotations are ``after @ plane_rotation(±angles) @ before``."""
    ratio = first @ second.T
    form, after = schur(ratio, output="real")
    # The real Schur form has a 2 × 2 block for each plane, but scatters the eigenvalues 1 and -1.
    starts = np.flatnonzero(np.diag(form, -1))
    paired = np.stack([starts, starts + 1], axis=1).ravel()
    single = np.delete(np.arange(len(form)), paired)
    after = after[:, np.concatenate([paired, single[np.argsort(np.diag(form)[single], kind="stable")]])]
    after[:, 0] *= np.sign(np.linalg.det(after))
    form = after.T @ ratio @ after
    angles = np.arctan2(np.diag(form, -1)[::2], np.diag(form)[::2]) / 2
    return plane_rotation(angles) @ after.T @ second, angles, after


def split_rotation(rotation: Floats) -> tuple[Floats, Floats, Floats]:
    """The cosine-sine decomposition ``before, angles, after``, with two rotations on either side."""
    half = len(rotation) // 2
    left, angles, right = cossin(rotation, half, half, separate=True)
    after, before = np.array(left), np.array(right)
    if np.linalg.det(before[0]) < 0:
        before[0, 0], after[0, :, 0], angles[0] = -before[0, 0], -after[0, :, 0], -angles[0]
    if np.linalg.det(before[1]) < 0:
        before[1, 0], after[1, :, 0], angles[0] = -before[1, 0], -after[1, :, 0], -angles[0]
    if np.linalg.det(after[0]) < 0:
        after[:, :, 0], angles[0] = -after[:, :, 0], angles[0] + np.pi
    return before, angles, after


def split_isometry(columns: Floats) -> tuple[Floats, Floats, Floats]:
    """A rotation, weights and two isometries, with half ``k`` being ``after[k] * weights[k] @ before``."""
    count = columns.shape[1]
    bases, corners = np.linalg.qr(columns.reshape(2, -1, count))
    stacked = corners.reshape(-1, count)
    square = np.hstack([stacked, np.linalg.qr(stacked, mode="complete")[0][:, count:]])
    left, angles, (before, _) = cossin(square, count, count, separate=True)
    after = bases @ np.array(left)
    if np.linalg.det(before) < 0:
        before[0], after[:, :, 0] = -before[0], -after[:, :, 0]
    return before, np.array([np.cos(angles), np.sin(angles)]), after
