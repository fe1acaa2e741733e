"""Applying gates to stacks of states with NumPy.

A stack is held as a tensor with an axis for each qubit, most significant first, and a last one that counts
the states. An axis has length 1 while its qubit is in ``|0>``, so a load costs about as much as its last
level. The tensor stays real for as long as the gates are.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from qiskit.circuit import ControlledGate

from qattn._util.arrays import Array
from qattn.backends.simulators.noiseless.gates import Gates, Multiplexer, States, check_width


def evolve(work: Sequence[tuple[States, Gates]], width: int) -> list[States]:
    """What gates make of states, for several stacks of states on that many qubits."""
    check_width(width + (sum(len(states) for states, _ in work) - 1).bit_length())
    return [_evolved(states, gates, width) for states, gates in work]


def _evolved(states: States, gates: Gates, width: int) -> States:
    begun = states.shape[1].bit_length() - 1
    tensor = np.array(states.T, order="C").reshape(*[1] * (width - begun), *[2] * begun, len(states))
    for gate, qubits in gates:
        axes = [width - 1 - qubit for qubit in qubits]
        if isinstance(gate, Multiplexer):
            tensor = _multiplexed(tensor, gate.matrices, axes)
        elif isinstance(gate, ControlledGate):
            tensor = _controlled(tensor, gate, axes)
        else:
            tensor = _multiplied(tensor, _real_if_possible(gate.to_matrix()), axes)
    return _widened(tensor, range(width)).reshape(2**width, len(states)).T


def _multiplexed(tensor: Array, matrices: Array, axes: Sequence[int]) -> Array:
    target, *controls = axes
    tensor = _widened(tensor, controls)
    # Each column of the matrices gets the tensor's axes, with its two entries along the target's.
    own = [tensor.ndim - 1, *reversed(controls), target]
    order = sorted(range(len(own)), key=own.__getitem__)
    shape = [*(2 if axis in axes else 1 for axis in range(tensor.ndim - 1)), len(matrices)]
    columns = matrices.reshape(len(matrices), *[2] * len(controls), 2, 2)

    def term(bit: int) -> Array:
        column = columns[..., bit].transpose(order).reshape(shape)
        return np.multiply(column, tensor[(slice(None),) * target + (slice(bit, bit + 1),)], order="C")

    total = term(0)
    if tensor.shape[target] == 2:
        total += term(1)
    return total


def _controlled(tensor: Array, gate: ControlledGate, axes: Sequence[int]) -> Array:
    matrix, count = _real_if_possible(gate.base_gate.to_matrix()), gate.num_ctrl_qubits
    tensor = _widened(tensor, axes).astype(np.result_type(tensor, matrix), copy=False)
    where = [slice(None)] * tensor.ndim
    for place, axis in enumerate(axes[:count]):
        bit = gate.ctrl_state >> place & 1
        where[axis] = slice(bit, bit + 1)
    part = tensor[tuple(where)]
    if gate.base_gate.name == "x":
        part[...] = np.flip(part, axes[-1])
    else:
        part[...] = _multiplied(part, matrix, axes[count:])
    return tensor


def _multiplied(tensor: Array, matrix: Array, axes: Sequence[int]) -> Array:
    count, axes = len(axes), list(reversed(axes))
    # The columns for a qubit that is still in |0> would only meet zeros.
    sizes = [2] * count + [tensor.shape[axis] for axis in axes]
    columns = matrix.reshape([2] * 2 * count)[tuple(map(slice, sizes))]
    return np.moveaxis(np.tensordot(columns, tensor, (range(count, 2 * count), axes)), range(count), axes)


def _widened(tensor: Array, axes: Sequence[int]) -> Array:
    """The tensor with both values of these qubits."""
    if all(tensor.shape[axis] == 2 for axis in axes):
        return tensor
    wide = np.zeros([2 if axis in axes else size for axis, size in enumerate(tensor.shape)], tensor.dtype)
    wide[tuple(map(slice, tensor.shape))] = tensor
    return wide


def _real_if_possible(matrix: Array) -> Array:
    return matrix if matrix.imag.any() else matrix.real
