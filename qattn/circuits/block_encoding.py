"""Block encoding: any matrix as the corner of a unitary with one ancilla."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from qiskit.circuit import ParameterVector, QuantumCircuit, QuantumRegister
from qiskit.quantum_info import Statevector

from qattn._util.arrays import Floats
from qattn._util.checks import as_numbers
from qattn.circuits.angles import Angles
from qattn.circuits.synthesis.flag import flag_states, flag_steps
from qattn.circuits.synthesis.orthogonal import isometry_steps
from qattn.circuits.synthesis.steps import NEGLIGIBLE, Step, append_steps, inverse, prepared, snapped
from qattn.circuits.synthesis.unitary import unitary_steps
from qattn.circuits.tree import pad, width


@dataclass(frozen=True, eq=False)
class BlockAngles(Angles):
    """The angles of a block encoding.

    Attributes:
        qubits: The size of the register ``data``.
        gates: The gates that take the angles, in order, and the fixed gates between them.
        scale: The largest singular value of each binding's matrix. Angles that were given other values
            or Parameters have none.
    """

    qubits: int
    gates: tuple[Step, ...]
    scale: Floats | None

    def __getitem__(self, binding: Any) -> Self:
        return replace(
            super().__getitem__(binding), scale=None if self.scale is None else self.scale[binding]
        )

    def with_values(self, values: ArrayLike | ParameterVector) -> Self:
        """The same gates with other numbers or Parameters in them."""
        return replace(super().with_values(values), scale=None)


def block_angles(w: ArrayLike) -> BlockAngles:
    """The angles that block-encode real or complex matrices of shape ``(..., r, d)``.

    The gates depend on ``r`` and ``d`` alone, so that one template serves any matrix of that shape.

    Args:
        w: One matrix on the last two axes. Leading axes are bindings.

    Returns:
        Angles for :func:`block_encoding`, with ``values`` of shape ``(..., angles)`` and each matrix's
        ``scale``, of shape ``(...)``.
    """
    matrices = as_numbers(w, "w", 2)
    *batch, rows, columns = matrices.shape
    b = width(max(rows, columns))
    u, s, vh = np.linalg.svd(pad(matrices.reshape(-1, rows, columns), 2**b, 2**b))
    scale = np.where(s[:, 0] > 0, s[:, 0], 1.0)
    values = []
    for left, singular, right in zip(u, s / scale[:, None], vh, strict=True):
        (before, early), (after, late) = unitary_steps(right), unitary_steps(left)
        flag = prepared(flag_states(singular), b, range(b), simplify=False)
        steps = [_phase(early + late, b), *before, *flag, *after]
        values.append([step.angle for step in steps if step.angle is not None])
    gates = tuple(step if step.angle is None else step._replace(angle=0.0) for step in steps)
    return BlockAngles(np.reshape(values, (*batch, -1)), b, gates, scale.reshape(batch))


def block_encoding(w: ArrayLike | BlockAngles) -> QuantumCircuit:
    """Take ``|psi>|0>`` on ``data`` and ``ancilla`` to ``w |psi>|0> / scale``, plus a part with ancilla 1.

    ``metadata["scale"]`` is the largest singular value, or 1 for a matrix of zeros. A template has no
    such entry, since each binding has its own in ``block_angles(w).scale``. The matrix is padded with
    zeros, and the global phase is exact.

    A real matrix takes at most 1, 7, 29 and 129 CX on one to four data qubits, and fewer if its rank is
    low. A complex matrix, or angles, take 1, 15, 79 and 351. Paper: Lemma "Block-encoded unitary".

    Args:
        w: A real or complex matrix of any shape, or its :func:`block_angles`.

    Returns:
        A circuit on ``data`` and ``ancilla`` that measures nothing.

    Example:
        >>> from qiskit.quantum_info import Operator
        >>> circuit = block_encoding([[1, 2], [3, 4]])
        >>> (Operator(circuit).data[:2, :2] * circuit.metadata["scale"]).real.round(3)
        array([[1., 2.],
               [3., 4.]])
    """
    if not isinstance(w, BlockAngles):
        matrix = as_numbers(w, "w", 2)
        if matrix.ndim > 2:
            raise ValueError(
                f"a circuit encodes one matrix, but w has shape {matrix.shape}: pick one, or build a "
                "template from block_angles(w).parameterized(name)"
            )
        return block_encoding(block_angles(matrix)) if np.any(matrix.imag) else _real_encoding(matrix.real)
    values = iter(w.single().tolist())
    steps = (step if step.angle is None else step._replace(angle=next(values)) for step in w.gates)
    return append_steps(_frame(w.qubits, w.scale), steps)


def _real_encoding(matrix: Floats) -> QuantumCircuit:
    """The singular value decomposition with real factors, each of no more columns than the rank needs."""
    b = width(max(matrix.shape))
    matrix = pad(matrix, 2**b, 2**b)
    u, s, vh = np.linalg.svd(matrix)
    scale, source, image = s[0] or 1.0, vh[0].copy(), u[:, 0].copy()
    values = snapped(np.diag(matrix) / scale)
    if np.abs(matrix / scale - np.diag(values)).max() < 10 * NEGLIGIBLE:
        steps = flag_steps(values, b, range(b))
    else:
        values = snapped(s / scale)
        count = 2 ** (int(np.count_nonzero(values)) - 1).bit_length()
        for factor in u, vh.T:
            sign = np.sign(np.linalg.det(factor))
            factor[:, -1] *= sign
            values[-1] *= sign
        before, after = (isometry_steps(factor[None, :, :count]) for factor in (vh.T, u))
        steps = [*inverse(before), *flag_steps(values, b, range(b)), *after]
    # Real synthesis leaves a global phase, which shows in what becomes of the first singular vector.
    state = Statevector(pad(source, 2 ** (b + 1))).evolve(append_steps(QuantumCircuit(b + 1), steps))
    phase = -float(np.angle(image @ state.data[: 2**b]))
    return append_steps(_frame(b, scale), [_phase(phase, b), *steps])


def _phase(angle: float, ancilla: int) -> Step:
    """A global phase, as a gate on the fresh ancilla: OpenQASM 3 export drops a circuit's own phase."""
    return Step("rz", (ancilla,), -2 * angle)


def _frame(qubits: int, scale: Floats | float | None) -> QuantumCircuit:
    registers = QuantumRegister(qubits, "data"), QuantumRegister(1, "ancilla")
    metadata = {} if scale is None else {"scale": float(scale)}
    return QuantumCircuit(*registers, name="block_encoding", metadata=metadata)
