"""Real three-qubit gates for many bindings at once, with the same CZ gates for all data.

With qubits 0 and 1 in the magic basis, the generators of the 8 × 8 rotations are Pauli strings that commute
like the plane rotations of eight *modes*. So each gate has an image that rotates a chain of modes::

    0  1  2  |  3  4  |  5  6  7
    qubit 0    qubit 2   qubit 1

A rotation among the modes of one qubit is a gate on that qubit, and an exchange across a bar is one CZ.
Givens elimination in a fixed order takes the image apart, so no data is a special case. The steps start
and end in the magic basis, and their angles are arrays with an entry for each binding.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cache
from itertools import pairwise

import numpy as np
from qiskit.quantum_info import Pauli

from qattn._util.arrays import Floats
from qattn.circuits.synthesis.magic import MAGIC
from qattn.circuits.synthesis.steps import Step, inverse

_PAULIS = [Pauli(label) for label in ("-iXIX", "-iXIY", "-iXIZ", "-iYII", "III", "-iZZI", "-iZYI", "-iZXI")]
_FRAME = np.kron(np.eye(2), MAGIC)
_MODES = np.array([(_FRAME.conj().T @ pauli.to_matrix() @ _FRAME).real for pauli in _PAULIS]).round()
#: The gate ``exp(t _GENERATORS[i, j] / 2)`` turns mode ``j`` towards mode ``i`` by the angle ``t``.
_GENERATORS = np.einsum("iba,jbc->ijac", _MODES, _MODES)
#: The modes as counted from either end of the chain.
_LEFT, _RIGHT = range(8), range(7, -1, -1)


def widening_steps(states: Floats) -> tuple[Floats, list[Step]]:
    """Split matrices of shape ``(bindings, 8, 4)`` into 4 × 4 ones, and 7 CZ that bring in qubit 2."""
    chain = _Chain(with_unit_determinant(np.linalg.qr(states, mode="complete")[0])[0], states)
    # A gate leaves qubit 2 in |0> if its image keeps the first four modes apart from the last four.
    chain.pull(_LEFT, 0, columns=[0, 1, 2, 3], clear_of=[5, 6, 7])
    chain.pull(_RIGHT, 0, columns=[7, 6, 5, 4], clear_of=[1, 2])
    chain.pull(_LEFT, 1, columns=[1, 2, 3], clear_of=[5, 6])
    chain.pull(_RIGHT, 1, columns=[6, 5, 4], clear_of=[2])
    chain.pull(_LEFT, 2, columns=[2, 3], clear_of=[5])
    chain.clear(3, 4, into=3)
    chain.exchange(_RIGHT)
    chain.clear(3, 4, into=3)
    return np.moveaxis(chain.states[:4], -1, 0), inverse(chain.steps)


def rotation_steps(rotations: Floats) -> list[Step]:
    """Rotations of shape ``(bindings, 8, 8)`` in 10 CZ, up to a sign."""
    chain = _Chain(rotations, rotations[..., :0])
    chain.pull(_LEFT, 0, columns=[0, 1, 2, 3], clear_of=[5, 6, 7])
    chain.pull(_LEFT, 1, columns=[1, 2, 3, 4], clear_of=[5, 6, 7])
    chain.pull(_RIGHT, 0, columns=[7, 6, 5], clear_of=[2])
    chain.pull(_RIGHT, 1, columns=[6, 5], clear_of=[2])
    chain.clear(5, 3, into=4)
    chain.exchange(_LEFT)
    chain.pull(_RIGHT, 2, columns=[5], clear_of=[])
    # What is left of the first five modes is a rotation among themselves.
    chain.unmix()
    chain.mix([0, 1, 2], clear_of=[3, 4])
    chain.clear(0, 2, into=0)
    chain.clear(0, 1, into=0)
    chain.pull(_LEFT, 1, columns=[1, 2], clear_of=[])
    chain.pull(_LEFT, 2, columns=[2], clear_of=[])
    # What is left now is a gate on each qubit.
    chain.unmix()
    for end in (_LEFT, _RIGHT):
        chain.clear(end[2], end[0], into=end[1])
        chain.clear(end[2], end[1], into=end[2])
        chain.clear(end[0], end[1], into=end[0])
    chain.clear(3, 4, into=3)
    return inverse(chain.steps)


def with_unit_determinant(orthogonal: Floats) -> tuple[Floats, Floats]:
    """Orthogonal matrices with the sign of the last column chosen to make rotations, and those signs."""
    signs = np.sign(np.linalg.det(orthogonal))
    rotations = orthogonal.copy()
    rotations[..., -1] *= signs[..., None]
    return rotations, signs


class _Chain:
    """An image under elimination. The bindings are on the last axis of every array.

    Attributes:
        steps: The gates that have been applied to the image so far.
        states: Vectors of the three qubits, in the real basis, which undergo those gates too.
    """

    def __init__(self, rotations: Floats, states: Floats) -> None:
        image = np.moveaxis(mode_images(rotations), 0, -1)
        # The first eight columns may be mixed, where only their span matters. The last eight are not.
        self._image = np.concatenate([image, image], axis=1)
        self.states = np.ascontiguousarray(np.moveaxis(states, 0, -1))
        self.steps: list[Step] = []

    def pull(self, end: range, place: int, columns: Sequence[int], clear_of: Sequence[int]) -> None:
        """Take a vector in the span of some columns to mode ``end[place]``, in 1 CZ, or 2 if ``place`` is 2.

        The vector becomes the first of those columns. It has no part in the modes ``clear_of``, which
        must be those of the far qubit that the span reaches, nor in the modes before its place.
        """
        self.mix(columns, clear_of)
        column = columns[0]
        if place == 2:
            self.clear(column, end[3], into=end[4])
            self.exchange(end)
        for mode in end[place + 1 : 3]:
            self.clear(column, mode, into=end[place])
        self.clear(column, end[4], into=end[3])
        self.exchange(end)
        if place < 2:
            self.clear(column, end[2], into=end[place])

    def mix(self, columns: Sequence[int], clear_of: Iterable[int]) -> None:
        """Rotate some columns among themselves, so that the first has no part in those modes."""
        by_column = self._image.swapaxes(0, 1)
        for done, mode in enumerate(clear_of):
            for first, second in pairwise(columns[: len(columns) - done]):
                _rotate(by_column, second, first, np.arctan2(*self._image[mode, [first, second]]))

    def unmix(self) -> None:
        """Go back to the image's own columns."""
        self._image[:, :8] = self._image[:, 8:]

    def clear(self, column: int, mode: int, into: int) -> None:
        """Move a column's part in one mode into another of the same qubit."""
        angle = np.arctan2(*self._image[[mode, into], column])
        self._turn(into, mode, angle)
        ((qubit, axis),), sign = _generator(into, mode)
        self.steps.append(Step(f"r{axis}", (qubit,), sign * angle))

    def exchange(self, end: range) -> None:
        """Turn the mode beyond the first bar from that end into the mode before it."""
        self._turn(end[2], end[3], np.array(np.pi / 2))
        ((qubit, _), _), sign = _generator(end[2], end[3])
        self.steps += [Step("rz", (one,), sign * np.pi / 2) for one in (qubit, 2)]
        self.steps.append(Step("cz", (qubit, 2)))

    def _turn(self, into: int, mode: int, angle: Floats) -> None:
        _rotate(self._image, into, mode, angle)
        turned = np.tensordot(_GENERATORS[into, mode], self.states, axes=1)
        self.states = np.cos(angle / 2) * self.states + np.sin(angle / 2) * turned


def _rotate(rows: Floats, into: int, other: int, angle: Floats) -> None:
    cos, sin = np.cos(angle), np.sin(angle)
    rows[into], rows[other] = cos * rows[into] + sin * rows[other], cos * rows[other] - sin * rows[into]


@cache
def _generator(into: int, mode: int) -> tuple[list[tuple[int, str]], int]:
    """The qubits and axes of the Pauli rotation that turns ``mode`` towards ``into``, and its sense."""
    label = _PAULIS[into].adjoint().dot(_PAULIS[mode]).to_label()
    axes = [(qubit, axis.lower()) for qubit, axis in enumerate(label[:-4:-1]) if axis != "I"]
    return axes, 1 if label.startswith("-") else -1


def mode_images(rotations: Floats) -> Floats:
    """The rotations of the modes, read from the planes into which mode 0 and each other mode are taken."""
    turned = rotations[:, None] @ _GENERATORS[0, 1:] @ rotations[:, None].swapaxes(-1, -2)
    planes = (turned.reshape(-1, 64) @ _GENERATORS.reshape(64, 64).T / 8).reshape(turned.shape)
    projector = planes[:, 0] @ planes[:, 0] @ planes[:, 1] @ planes[:, 1]
    first = projector[np.arange(len(projector)), projector.diagonal(axis1=1, axis2=2).argmax(axis=1)]
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    return np.concatenate([first[..., None], np.einsum("nk,njkl->nlj", first, planes)], axis=-1)
