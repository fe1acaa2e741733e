"""Channels on one or two qubits as real matrices in the Pauli basis, for many bindings at once.

As in Qiskit, the first qubit of a matrix is the least significant.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, lru_cache, reduce
from itertools import product
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from qiskit.circuit import Gate, ParameterExpression
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import pauli_basis

from qattn._util.arrays import Floats
from qattn.circuits.angles import angle_values, has_free_angle

#: Gates whose matrix in the Pauli basis is linear in the cosine and the sine of each angle.
_ROTATIONS = frozenset({"rx", "ry", "rz", "p", "u1", "u2", "u3", "u", "rxx", "ryy", "rzz", "rzx", "cp"})
#: The most angles in a factor, which has three terms for each. Beyond it, a product of matrices is faster.
_MAX_ANGLES = 3
_STANDARD_GATES = get_standard_gate_name_mapping()


class Factor(NamedTuple):
    """A matrix that depends on angles: a weighted sum of ``3 ** len(angles)`` terms.

    The weights are the Kronecker product, over the angles in order, of ``(1, cos, sin)``.
    """

    terms: Floats
    angles: tuple[ParameterExpression, ...] = ()


@dataclass(frozen=True, eq=False)
class Condition:
    """What must have been read for one body of an ``if`` to run.

    Attributes:
        clbits: The indices of the bits that it tests, the least significant first.
        value: What they must read.
        holds: False for the ``else``.
    """

    clbits: tuple[int, ...]
    value: int
    holds: bool

    @property
    def chance(self) -> float:
        """How often it is met, if the bits are fair coins."""
        return 0.5 ** len(self.clbits) if self.holds else 1 - 0.5 ** len(self.clbits)


@dataclass(eq=False, slots=True)
class Channel:
    """Factors that act one after the other on some qubits, always or only under a condition."""

    qubits: tuple[int, ...]
    factors: list[Factor] = field(default_factory=list)
    condition: Condition | None = None

    def extend(self, later: Channel) -> None:
        """Follow this channel with another on all or some of its qubits."""
        for terms, angles in later.factors:
            if later.qubits != self.qubits:
                terms = _widened(terms, later.qubits, self.qubits)
            if self.factors and len(self.factors[-1].angles) + len(angles) <= _MAX_ANGLES:
                earlier = self.factors.pop()
                terms = (terms[:, None] @ earlier.terms).reshape(-1, *terms.shape[1:])
                angles += earlier.angles
            self.factors.append(Factor(terms, angles))


class Measurement(NamedTuple):
    """A measurement of one qubit. ``confusion[held, read]`` is the chance of each reading."""

    qubits: tuple[int, ...]
    clbit: int
    confusion: Floats


Operation: TypeAlias = Channel | Measurement


def constant(matrix: Floats, qubits: tuple[int, ...], condition: Condition | None = None) -> Channel:
    """The channel that has this matrix for every binding."""
    return Channel(qubits, [Factor(matrix[None])], condition)


def transfer_matrix(unitary: NDArray[np.complex128]) -> Floats:
    """A unitary's action on the expectations of Paulis."""
    paulis = _paulis(len(unitary))
    moved = (unitary @ paulis @ unitary.conj().T).reshape(len(paulis), -1)
    return (paulis.reshape(len(paulis), -1).conj() @ moved.T).real / len(unitary)


@lru_cache(4096)
def phase_shifts(*phases: float) -> Floats:
    """The matrix that gives each basis state of one or two qubits its phase."""
    return transfer_matrix(np.diag(np.exp(1j * np.array(phases))))


@lru_cache(4096)
def gate_matrix(name: str, *angles: float) -> Floats:
    """The matrix of a standard gate."""
    return transfer_matrix(_STANDARD_GATES[name].base_class(*angles).to_matrix())


def gate_channels(gate: Gate, qubits: tuple[int, ...], condition: Condition | None) -> Iterator[Channel]:
    """A gate without noise. Its angles may be Parameters."""
    if gate.name in _STANDARD_GATES and not has_free_angle(gate):
        yield constant(gate_matrix(gate.name, *map(float, gate.params)), qubits, condition)
    elif gate.name in _ROTATIONS:
        yield Channel(qubits, [Factor(_rotation_terms(gate.name), tuple(gate.params))], condition)
    else:
        for item in gate.definition.data:
            own = tuple(qubits[gate.definition.find_bit(qubit).index] for qubit in item.qubits)
            yield from gate_channels(item.operation, own, condition)


def fuse(operations: Iterable[Operation]) -> list[Operation]:
    """The same in fewer channels: one for each run on a pair of qubits, which it lists in ascending order."""
    fused: list[Operation] = []
    last: dict[int, Operation] = {}
    waiting: dict[int, Channel] = {}

    def place(channel: Channel, earlier: Sequence[Channel] = ()) -> None:
        block = last.get(channel.qubits[0])
        joins = all(last.get(qubit) is block for qubit in channel.qubits)
        if not (joins and isinstance(block, Channel) and block.condition is channel.condition):
            block = Channel(tuple(sorted(channel.qubits)), [], channel.condition)
            fused.append(block)
            last.update(dict.fromkeys(block.qubits, block))
        for one in (*earlier, channel):
            block.extend(one)

    for operation in operations:
        for qubit in operation.qubits:
            if qubit in waiting and (
                isinstance(operation, Measurement) or waiting[qubit].condition is not operation.condition
            ):
                place(waiting.pop(qubit))
        if isinstance(operation, Measurement):
            # A waiting channel may test the bit that is about to be overwritten.
            for qubit in [qubit for qubit, channel in waiting.items() if channel.condition]:
                place(waiting.pop(qubit))
            fused.append(operation)
            last[operation.qubits[0]] = operation
        elif len(operation.qubits) == 1:
            empty = Channel(operation.qubits, [], operation.condition)
            waiting.setdefault(operation.qubits[0], empty).extend(operation)
        else:
            place(operation, [waiting.pop(qubit) for qubit in operation.qubits if qubit in waiting])
    for channel in waiting.values():
        place(channel)
    return fused


class Bindings:
    """Works out the matrices of channels for an array of bindings.

    Args:
        values: Of shape ``(bindings, parameters)``.
        columns: The column of each Parameter.
        dtype: That of the matrices.
    """

    def __init__(self, values: Floats, columns: dict[ParameterExpression, int], dtype: type) -> None:
        self.count, self.dtype = len(values), dtype
        self._values, self._columns = values, columns
        self._weights: dict[int, Floats] = {}

    def matrices(self, channel: Channel, rows: slice) -> Floats:
        """The channel's matrix for each of some bindings, or one for all if it has no angles."""
        found = []
        for terms, angles in channel.factors:
            matrices: Floats = terms.astype(self.dtype)
            if angles:
                weights = reduce(_row_kron, (self._weights_of(angle)[rows] for angle in angles))
                matrices = (weights @ matrices.reshape(len(terms), -1)).reshape(-1, *terms.shape[1:])
            found.append(matrices)
        return reduce(np.matmul, reversed(found))

    def _weights_of(self, angle: ParameterExpression | float) -> Floats:
        # By identity, since an expression is slow to hash. The channels keep theirs alive.
        if id(angle) not in self._weights:
            values = angle_values(angle, self._values, self._columns.__getitem__)
            weights = np.column_stack([np.ones(self.count), np.cos(values), np.sin(values)])
            self._weights[id(angle)] = weights.astype(self.dtype)
        return self._weights[id(angle)]


def _row_kron(first: Floats, second: Floats) -> Floats:
    return (first[:, :, None] * second[:, None]).reshape(len(first), -1)


@cache
def _paulis(dimension: int) -> NDArray[np.complex128]:
    return np.array(pauli_basis(dimension.bit_length() - 1).to_matrix(array=True))


@cache
def _rotation_terms(name: str) -> Floats:
    """The terms of a rotation's :class:`Factor`, from its matrices at three values of each angle."""
    count, points = len(_STANDARD_GATES[name].params), (0.0, np.pi / 2, np.pi)
    samples = np.array([gate_matrix(name, *angles) for angles in product(points, repeat=count)])
    from_samples = np.array([[0.5, 0, 0.5], [0.5, 0, -0.5], [-0.5, 1, -0.5]])
    # Round-off where a term is zero would breed subnormal numbers, which are slow.
    return np.tensordot(reduce(np.kron, [from_samples] * count), samples, 1).round(15)


def _widened(terms: Floats, qubits: tuple[int, ...], pair: tuple[int, ...]) -> Floats:
    """Matrices on one qubit of a pair, or on the pair in the other order, as matrices on the pair."""
    if len(qubits) == 2:
        return terms.reshape(-1, 4, 4, 4, 4).transpose(0, 2, 1, 4, 3).reshape(-1, 16, 16)
    wide = np.zeros((len(terms), 4, 4, 4, 4))
    np.einsum("atitj->taij" if qubits[0] == pair[0] else "aitjt->taij", wide)[...] = terms
    return wide.reshape(-1, 16, 16)
