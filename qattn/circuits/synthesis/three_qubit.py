"""Rotations of three qubits in 11 CX, by way of the triality of SO(8).

Put qubits 0 and 1 in the magic basis. The 28 generators of the 8 × 8 rotations are then Pauli strings
that commute like the plane rotations of eight *modes*, so each gate has an image that rotates the modes:

    modes 0, 1, 2    are rotated among themselves by the gates on qubit 0,
    modes 3, 4       by Ry on qubit 2,
    modes 5, 6, 7    by the gates on qubit 1.

Any rotation of the five modes of qubits 0 and 2, or of qubits 1 and 2, takes 2 CX, and an exchange of two
modes takes 1. Elimination writes the image with four such rotations and one exchange. All steps here are
exact up to a global phase.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import block_diag
from scipy.linalg.lapack import dorcsd

from qattn._util.arrays import Floats
from qattn.circuits.synthesis.magic import ENTER, LEAVE, MAGIC
from qattn.circuits.synthesis.mode_chain import mode_images
from qattn.circuits.synthesis.planes import plane_rotation
from qattn.circuits.synthesis.steps import NEGLIGIBLE, Step, inverse

_FRAME = np.kron(np.eye(2), MAGIC)
#: The place of each mode in the chain of :func:`mode_images`.
_PLACES = [1, 2, 0, 3, 4, 6, 7, 5]
#: For qubits 0 and 1: their own modes, and then those of qubit 2.
_SIDES = ([0, 1, 2, 3, 4], [5, 6, 7, 3, 4])
#: For qubits 0 and 1: the gates that turn their second mode towards the first, and the third to the second.
_TURNS = ((("rx", -1), ("ry", -1)), (("rz", 1), ("ry", 1)))
#: ``X0 X1`` of the magic basis under the control of qubit 2.
_FLIPS = (_FRAME.conj().T @ block_diag(np.eye(4), np.eye(4)[::-1]) @ _FRAME).real.round()


def three_qubit_steps(rotation: Floats) -> list[Step]:
    """An 8 × 8 rotation in 11 CX."""
    return [*ENTER, *_any_image(_image(rotation)), *LEAVE]


def three_qubit_pair_steps(before: Floats, angles: Floats, after: Floats, control: int) -> list[Step]:
    """``after @ plane_rotation(±angles) @ before``, with the minus when the control reads 1, in 25 CX."""
    # A turn of the planes passes through the middle, and the right one spares the first rotation a CX.
    columns = _image(before)[:, 5:]
    lost = columns @ np.linalg.svd(columns[[0, 2]])[2][-1]
    turn = plane_rotation(np.arctan2(lost[1], lost[3]) * np.array([1, 1, -1, -1]) / 2)
    steps = _singular_image(_image(turn @ before))
    for qubit, (low, high) in enumerate(np.array([[1, 1], [1, -1]]) @ angles.reshape(2, 2).T):
        flip = Step("cx", (control, qubit))
        steps += [flip, Step("rz", (qubit,), (low + high) / 2), Step("cx", (2, qubit))]
        steps += [Step("rz", (qubit,), (low - high) / 2), flip]
    return [*ENTER, *steps, *_any_image(_image(after @ turn.T @ _FLIPS)), *LEAVE]


def _image(rotation: Floats) -> Floats:
    return mode_images(rotation[None])[0][np.ix_(_PLACES, _PLACES)]


def _any_image(image: Floats) -> list[Step]:
    """9 CX. The last three columns are cleared from the first five rows, and the steps undo that."""
    image = image.copy()
    steps = _gather(image, 0, [1, 3, 4]) + _gather(image, 1, [0, 1, 2])
    image[[1, 3]] = image[3], -image[1]
    steps += [Step("cz", (0, 2)), Step("rz", (0,), -np.pi / 2), Step("rz", (2,), -np.pi / 2)]
    return _finish(image, steps)


def _singular_image(image: Floats) -> list[Step]:
    """8 CX, for an image whose top right 3 × 3 corner is singular."""
    steps = _gather(image, 1, [0, 1, 2])
    return _finish(image, steps + _gather(image, 0, [3, 4, 1]))


def _finish(image: Floats, steps: list[Step]) -> list[Step]:
    """The steps of the whole image, given those that have cleared its top right corner."""
    steps = steps + _gather(image, 1, [0, 1, 2])
    # Two blocks are left. If both are reflections, the negated image is the same gate up to its sign.
    if np.linalg.det(image[5:, 5:]) < 0:
        image = -image
    return [*_five_modes(image[:5, :5], 0), *_three_modes(image[5:, 5:], 1), *inverse(steps)]


def _gather(image: Floats, qubit: int, places: list[int]) -> list[Step]:
    """Rotate one side's rows in place, so that the last three columns lie in those places, largest first."""
    rows = _SIDES[qubit]
    rotation = np.empty((5, 5))
    order = [*places, *(place for place in range(5) if place not in places)]
    rotation[order] = np.linalg.svd(image[rows, 5:])[0].T
    rotation[0] *= np.sign(np.linalg.det(rotation))
    image[rows] = rotation @ image[rows]
    return _five_modes(rotation, qubit)


def _five_modes(rotation: Floats, qubit: int) -> list[Step]:
    """2 CX: the cosine-sine decomposition leaves two plane rotations, which are ``ZZ`` and ``XX``."""
    # Wide weights come here thousands of times, and SciPy's cossin takes far longer than LAPACK itself.
    blocks = rotation[:3, :3], rotation[:3, 3:], rotation[3:, :3], rotation[3:, 3:]
    *_, left, late, right, early, failed = dorcsd(*blocks)
    if failed:
        raise np.linalg.LinAlgError("the cosine-sine decomposition did not converge")
    if _reflects(early):
        early[0], late[:, 0] = -early[0], -late[:, 0]
    if _reflects(late):
        late[:, 0], left[:, 1] = -late[:, 0], -left[:, 1]
    if np.linalg.det(left) < 0:
        left[:, 0], right[0] = -left[:, 0], -right[0]
    sines, cosines = left.T @ rotation[:3, 3:] @ early.T, late.T @ rotation[3:, 3:] @ early.T
    first, second = math.atan2(sines[1, 0], cosines[0, 0]), math.atan2(sines[2, 1], cosines[1, 1])
    zz, xx = (-second, first) if qubit else (-first, -second)
    middle = [Step("cx", (qubit, 2)), Step("rx", (qubit,), xx), Step("rz", (2,), zz), Step("cx", (qubit, 2))]
    return [
        *_three_modes(right, qubit),
        Step("ry", (2,), math.atan2(early[1, 0], early[0, 0])),
        *(middle if max(abs(xx), abs(zz)) > NEGLIGIBLE else []),
        *_three_modes(left, qubit),
        Step("ry", (2,), math.atan2(late[1, 0], late[0, 0])),
    ]


def _reflects(plane: Floats) -> bool:
    """Whether a 2 × 2 matrix has a negative determinant."""
    (a, b), (c, d) = plane.tolist()
    return bool(a * d < b * c)


def _three_modes(rotation: Floats, qubit: int) -> list[Step]:
    """The rotation of one qubit's own modes, by Givens elimination."""
    # The first two columns settle it. Each Givens rotation clears one entry below their diagonal.
    (a0, b0, _), (a1, b1, _), (a2, b2, _) = rotation.tolist()
    first = math.atan2(a2, a1)
    cos, sin = math.cos(first), math.sin(first)
    a1, b1, b2 = cos * a1 + sin * a2, cos * b1 + sin * b2, cos * b2 - sin * b1
    second = math.atan2(a1, a0)
    third = math.atan2(b2, math.cos(second) * b1 - math.sin(second) * b0)
    (inner, inner_sign), (outer, outer_sign) = _TURNS[qubit]
    return [
        Step(outer, (qubit,), -outer_sign * third),
        Step(inner, (qubit,), -inner_sign * second),
        Step(outer, (qubit,), -outer_sign * first),
    ]
