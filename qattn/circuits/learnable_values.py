"""The value matrix as free angles: every setting gives columns that are probability vectors."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike
from qiskit.circuit import ParameterExpression, ParameterVector, QuantumCircuit, QuantumRegister
from qiskit.circuit.parameterexpression import ParameterValueType

from qattn._util.arrays import Array, Floats
from qattn._util.checks import as_amplitudes, as_numbers, same_size
from qattn.circuits.angles import as_angle
from qattn.circuits.encoding import sequence_angles
from qattn.circuits.loading import LoadLike, append_load, as_load, control_count, entry_count
from qattn.circuits.multiplexer import MultiplexedRy, gray_code, odd_parity, walsh_hadamard
from qattn.circuits.tree import width
from qattn.circuits.values import value_sizes


def value_splits(d: int) -> list[tuple[int, int, int]]:
    """The ``d - 1`` nodes of a column's tree, level by level.

    The node ``(start, middle, stop)`` with angle ``t`` gives the entries from ``start`` to ``middle``
    the share ``cos²(t / 2)`` of its weight, and those from ``middle`` to ``stop`` the rest.

    Args:
        d: The number of features.

    Returns:
        ``(start, middle, stop)`` for each node, in the order of a row of ``theta``.
    """
    halves = [2**level for level in reversed(range(width(d)))]
    return [(at, at + half, min(at + 2 * half, d)) for half in halves for at in range(0, d - half, 2 * half)]


def _checked(theta: ArrayLike | ParameterVector) -> Array:
    """``theta`` in the shape ``(d, d - 1)``, as floats unless it holds Parameters."""
    angles = np.array(list(theta) if isinstance(theta, ParameterVector) else theta, dtype=object)
    if isinstance(theta, ParameterVector) and (d := math.isqrt(len(theta)) + 1) * (d - 1) == len(theta):
        angles = angles.reshape(d, d - 1)
    if angles.ndim != 2 or angles.shape[1] != len(angles) - 1:
        raise ValueError(
            f"theta needs shape (d, d - 1), a row for each column of w_v, but has {angles.shape}"
        )
    return np.array([as_angle(one, "theta") for one in angles.flat]).reshape(angles.shape)


def value_matrix(theta: ArrayLike) -> Floats:
    """The matrix ``w_v`` whose column ``m`` has the tree angles ``theta[m]``.

    Args:
        theta: Any real angles, of shape ``(d, d - 1)``.

    Returns:
        Shape ``(d, d)``. Each column is a probability vector.

    Example:
        >>> value_matrix([[0], [np.pi / 2]]).round(3)
        array([[1. , 0.5],
               [0. , 0.5]])
    """
    angles = _checked(theta)
    if angles.dtype == object:
        raise ValueError("theta holds Parameters, so it has no matrix; pass numbers")
    columns = np.ones((len(angles),) * 2)
    for half, (start, middle, stop) in zip(angles.T / 2, value_splits(len(angles)), strict=True):
        columns[:, start:middle] *= np.cos(half)[:, None] ** 2
        columns[:, middle:stop] *= np.sin(half)[:, None] ** 2
    return columns.T


def value_tree(w_v: ArrayLike) -> Floats:
    """Angles in ``[0, pi]`` that :func:`value_matrix` turns into ``w_v``.

    Args:
        w_v: Shape ``(d, d)``. Each column is a probability vector.

    Returns:
        The angles ``theta``, of shape ``(d, d - 1)``.
    """
    columns = as_amplitudes(as_numbers(w_v, "w_v", 2).T, "w_v", 2)
    if columns.shape != (len(columns),) * 2:
        raise ValueError(f"w_v must be square, but has shape {np.shape(w_v)}")
    theta = np.zeros((len(columns), len(columns) - 1))
    for node, (start, middle, stop) in enumerate(value_splits(len(columns))):
        low, high = (
            np.linalg.norm(part, axis=1) for part in (columns[:, start:middle], columns[:, middle:stop])
        )
        theta[:, node] = 2 * np.arctan2(high, low)
    return theta


def _steps(table: Array, order: list[int], bits: int) -> list[ParameterValueType]:
    """The angles of a walk through ``order`` that takes ``|0>`` to ``Ry(table[c])|0>``, as in a load."""
    flipped = odd_parity(order[-1], bits)
    free = [place for place, one in enumerate(table) if isinstance(one, ParameterExpression)]
    fixed = np.array([0.0 if isinstance(one, ParameterExpression) else one for one in table])
    constants, steps = walsh_hadamard(np.where(flipped, np.pi - fixed, fixed)) / 2**bits, []
    for mask in order:
        # Qiskit simplifies as it adds. That is quick only for plain terms, taken one by one in order.
        total, negative = 0.0, (odd_parity(mask, bits) ^ flipped).tolist()
        for place in free:
            total = total - table[place] if negative[place] else total + table[place]
        steps.append(total / 2**bits + float(constants[mask]))
    return steps


def learnable_value_channel(x: LoadLike, theta: ArrayLike | ParameterVector) -> QuantumCircuit:
    """:func:`value_channel` with ``w_v = value_matrix(theta)``, where ``theta`` may be Parameters.

    Each of them is the angle of one controlled Ry, so the parameter-shift rule applies to it. It
    takes ``(2^a + 2^b) (2^b - 1) - 2b`` CX. Paper: Construction "Stochastic value channel".

    Args:
        x: Tokens of shape ``(n, d)``, their :func:`sequence_angles`, or circuits that prepare them.
        theta: Shape ``(d, d - 1)``, or a ``ParameterVector`` of those entries row by row.

    Returns:
        A circuit on ``source``, ``feature`` and ``value`` that measures nothing.
    """
    angles, tokens = _checked(theta), as_load(x, sequence_angles)
    d, b = len(angles), width(len(angles))
    same_size("features", x=entry_count(tokens), theta=d)
    source = QuantumRegister(control_count(tokens), "source")
    feature, value = QuantumRegister(b, "feature"), QuantumRegister(b, "value")
    circuit = QuantumCircuit(source, feature, value, name="learnable_value_channel")
    circuit.metadata = value_sizes(tokens, d)
    append_load(circuit, tokens, feature, source, label="tokens")
    for level in range(b):
        span, bits = 2 ** (b - level), b + level
        table = np.zeros((2**b, 2**level), dtype=angles.dtype)
        for node, (start, middle, _) in enumerate(value_splits(d)):
            if 2 * (middle - start) == span:
                table[:d, start // span] = angles[:, node]
        order = gray_code(bits).tolist()
        gate = MultiplexedRy(_steps(table.ravel(), order, bits), bits, order, order[-1], label="w_v")
        qubits = [*value[b - 1 - level :], *feature]
        circuit.compose(gate.definition if gate.is_parameterized() else gate, qubits, inplace=True)
    return circuit
