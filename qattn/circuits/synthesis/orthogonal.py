"""Real rotations and isometries of any size, with a different one for each value of some controls.

The matrices act on the lowest qubits, and the steps are exact up to a global phase. The cosine-sine
decomposition splits off the top qubit and the real Schur form splits off a control. Both keep every
factor real, which halves the angles of a complex decomposition.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from qattn._util.arrays import Floats
from qattn.circuits.multiplexer import odd_parity
from qattn.circuits.synthesis.magic import two_qubit_pair_steps, two_qubit_steps
from qattn.circuits.synthesis.planes import split_isometry, split_pair, split_rotation
from qattn.circuits.synthesis.steps import NEGLIGIBLE, Step, multiplexed_ry, prepared
from qattn.circuits.synthesis.three_qubit import three_qubit_pair_steps, three_qubit_steps


def ry_angles(rotations: Floats) -> Floats:
    """The angle of the Ry gate for each 2 × 2 rotation, or for its first column."""
    return 2 * np.arctan2(rotations[:, 1, 0], rotations[:, 0, 0])


def rotation_steps(rotations: Floats, controls: Sequence[int] = ()) -> list[Step]:
    """Apply ``rotations[c]``, which is orthogonal with determinant 1, when the controls read ``c``.

    Without controls it takes at most 0, 2, 11, 57 and 263 CX on one to five qubits.
    """
    size = rotations.shape[-1]
    if np.abs(rotations - np.eye(size)).max() < NEGLIGIBLE:
        return []
    if size == 2:
        return multiplexed_ry(ry_angles(rotations), 0, controls)[0]
    if controls:
        return _without_last_control(rotations, controls)
    if size <= 8:
        return two_qubit_steps(rotations[0]) if size == 4 else three_qubit_steps(rotations[0])
    top = size.bit_length() - 2
    before, angles, after = split_rotation(rotations[0])
    middle, owed = multiplexed_ry(2 * angles, top, range(top), loose=-1)
    after[1][:, odd_parity(owed, top)] *= -1
    return [*rotation_steps(before, [top]), *middle, *rotation_steps(after, [top])]


def _without_last_control(rotations: Floats, controls: Sequence[int]) -> list[Step]:
    """Two rotations that ignore the last control, around an Ry on qubit 0 whose sign it chooses."""
    (low, high), size = np.split(rotations, 2), rotations.shape[-1]
    *others, last = controls
    if np.abs(low - high).max() < NEGLIGIBLE:
        return rotation_steps(low, others)
    if size == 4 and not others:
        return two_qubit_pair_steps(rotations, last)
    before, angles, after = map(np.array, zip(*map(split_pair, low, high), strict=True))
    if size == 8 and not others:
        return three_qubit_pair_steps(before[0], angles[0], after[0], last)
    choosers = [*range(1, size.bit_length() - 1), *others]
    # On two qubits a CZ has determinant -1, so the rotation that follows cannot absorb it.
    loose = 2 ** len(choosers) - (2 if size == 4 else 1)
    middle, owed = multiplexed_ry(2 * np.append(angles, -angles), 0, [*choosers, last], loose)
    after[:, :, 1::2] *= np.where(odd_parity(owed, len(choosers)), -1, 1).reshape(len(after), 1, -1)
    return [*rotation_steps(before, others), *middle, *rotation_steps(after, others)]


def isometry_steps(columns: Floats, controls: Sequence[int] = ()) -> list[Step]:
    """Take ``|j>`` to ``columns[c, :, j]`` when the controls read ``c``. The cost grows as rows × columns.

    Both sizes are powers of two, and square matrices have determinant 1.
    """
    steps, rest, controls = narrowed(columns, controls, columns.shape[-1])
    return steps + rotation_steps(rest, controls)


def narrowed(
    columns: Floats, controls: Sequence[int], rows: int, *, any_basis: bool = False
) -> tuple[list[Step], Floats, list[int]]:
    """The first :func:`isometry_steps`, the isometries of that many rows that remain, and their controls.

    ``any_basis`` leaves out the rotation that acts first where there are no controls, which is the one
    that :func:`split_isometry` finds.
    """
    steps: list[Step] = []
    controls, count = list(controls), columns.shape[-1]
    while columns.shape[1] > rows:
        top = columns.shape[1].bit_length() - 2
        before, weights, after = map(np.array, zip(*map(split_isometry, columns), strict=True))
        if any_basis and not controls:
            first: list[Step] = []
        elif count == 2:
            first, owed = multiplexed_ry(ry_angles(before), 0, controls, loose=-1)
            after[odd_parity(owed, len(controls)), :, :, 1] *= -1
        else:
            first = rotation_steps(before, controls)
        if after.shape[-2] == count:
            signs = np.sign(np.linalg.det(after))
            after[..., 0] *= signs[..., None]
            weights[..., 0] *= signs
        choosers = [*range(count.bit_length() - 1), *controls]
        steps += first + prepared(weights.swapaxes(1, 2).reshape(-1, 2), top, choosers)
        columns, controls = after.reshape(-1, 2**top, count), [top, *controls]
    return steps, columns, controls
