"""Exact outcome probabilities of a device's circuit under its noise, dynamic circuits included.

Aer follows a noisy dynamic circuit shot by shot, which takes minutes for one small layer. Here each
sequence of readings is followed once, as a density matrix in the Pauli basis, where channels are real
matrices. A qubit is held only from its first two-qubit gate until its last use or its reset.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np
from qiskit.circuit import ClassicalRegister, Gate, IfElseOp, Instruction, QuantumCircuit
from qiskit.quantum_info import PTM, pauli_basis

from qattn._util.arrays import Array, Flags, Integers
from qattn.backends.simulators.noise import DeviceNoise
from qattn.compilation.circuit_analysis import IDLE, FlatInstruction, mid_circuit_measurements, steps
from qattn.experiments.outcomes import Tally

#: The most numbers in the state, of which a step makes about three copies: 512 MiB each.
MAX_SIZE = 2**26

_BASIS_STATES = np.array([[1.0, 0, 0, 1], [1.0, 0, 0, -1]])
_SWAP = np.eye(16).reshape(4, 4, 16).swapaxes(0, 1).reshape(16, 16)


def sizes(circuit: QuantumCircuit) -> list[int] | None:
    """A bound on the numbers held at each costly step, or None if the circuit cannot be followed."""
    live: set[int] = set()
    branches, found = 1, [1]
    if not all(map(_followed, steps(circuit))):
        return None
    for step, finished in _program(circuit):
        if len(step.qubits) > 1 or step.branches or step.name == "measure":
            live.update(step.qubits)
            found.append(branches * 4 ** len(live))
        branches *= 2 if step.name == "measure" else 1
        live.difference_update(step.qubits if step.name == "reset" else finished)
    return found if max(found) <= MAX_SIZE else None


def probabilities(
    circuit: QuantumCircuit, physical: Sequence[int], noise: DeviceNoise, offset: int = 0
) -> Tally:
    """The outcomes (from bit ``offset`` up) and chances of a bound circuit on the qubits ``physical``."""

    def channel(step: FlatInstruction) -> Array:
        qubits = tuple(physical[qubit] for qubit in step.qubits)
        return noise.transfer_matrix(step.name, qubits) @ _transfer_matrix(step.operation)

    state = _State(np.ones(1))
    for step, finished in _program(circuit):
        if step.branches:
            bits, wanted = step.operation.condition
            bits = bits if isinstance(bits, ClassicalRegister) else [bits]
            places = [circuit.find_bit(bit).index - offset for bit in bits]
            taken = sum((state.records >> place & 1) << k for k, place in enumerate(places)) == int(wanted)
            state.settle(step.qubits)
            for body, chosen in zip(step.operation.blocks, (taken, np.logical_not(taken)), strict=False):
                inner = step._replace(clbits=tuple(range(body.num_clbits)))
                state.apply_where(
                    chosen, [(channel(s), s.qubits) for s in steps(body, inner) if s.name not in IDLE]
                )
        elif step.name == "measure":
            state.measure(step.qubits[0], step.clbits[0] - offset, noise.confusion(physical[step.qubits[0]]))
        else:
            if step.name == "reset":
                state.discard(step.qubits[0])
            state.apply(channel(step), step.qubits)
        for qubit in finished:
            state.discard(qubit)
    outcomes, where = np.unique(state.records, return_inverse=True)
    return outcomes, np.bincount(where, state.tensor).clip(0)


def _followed(step: FlatInstruction) -> bool:
    if step.branches:
        flat = isinstance(step.operation, IfElseOp) and not step.nesting
        return flat and isinstance(step.operation.condition, tuple)
    if step.name in ("measure", "reset"):
        return not step.nesting
    return len(step.qubits) <= 2 or step.name in IDLE


def _program(circuit: QuantumCircuit) -> list[tuple[FlatInstruction, list[int]]]:
    """The steps, with each final measurement as early as it can be, and the qubits that each step ends."""
    middle = mid_circuit_measurements(circuit)
    latest: dict[int, int] = {}
    timed: list[tuple[int, FlatInstruction]] = []
    for index, step in enumerate(one for one in steps(circuit) if not one.nesting):
        if step.name not in IDLE:
            wires = (*step.qubits, *(~c for c in step.clbits))
            final = step.name == "measure" and index not in middle
            time = max(latest.get(wire, 0) for wire in wires) if final else index
            latest.update(dict.fromkeys(wires, time))
            timed.append((time, step))
    ordered = [step for _, step in sorted(timed, key=lambda entry: entry[0])]
    last = {qubit: index for index, step in enumerate(ordered) for qubit in step.qubits}
    return [(step, [q for q in step.qubits if last[q] == index]) for index, step in enumerate(ordered)]


@cache
def _paulis(qubits: int) -> Array:
    return np.array(pauli_basis(qubits).to_matrix(array=True))


def _transfer_matrix(operation: Instruction) -> Array:
    if not isinstance(operation, Gate):
        return PTM(operation).data.real
    unitary, paulis = operation.to_matrix(), _paulis(operation.num_qubits)
    moved = (unitary @ paulis @ unitary.conj().T).reshape(len(paulis), -1)
    return (paulis.reshape(len(paulis), -1).conj() @ moved.T).real / len(unitary)


@dataclass
class _State:
    """Unnormalised states, each with the classical bits read on the way to it.

    Attributes:
        tensor: An axis for the branches, and one for the Pauli expectations of each qubit in ``axes``.
        waiting: For some qubits, the product of the channels not yet applied, and the qubits that it is on.
    """

    tensor: Array
    axes: list[int] = field(default_factory=list)
    records: Integers = field(default_factory=lambda: np.zeros(1, dtype=np.int64))
    waiting: dict[int, tuple[Array, tuple[int, ...]]] = field(default_factory=dict)

    def apply(self, matrix: Array, qubits: tuple[int, ...]) -> None:
        """Add a channel to those that wait. Its first qubit is the least significant."""
        before, on = self.waiting.get(qubits[0], (None, ()))
        if before is not None and set(qubits) <= set(on):
            if len(qubits) < len(on):
                matrix = np.kron(np.eye(4), matrix) if qubits[0] == on[0] else np.kron(matrix, np.eye(4))
            elif qubits != on:
                matrix = _SWAP @ matrix @ _SWAP
            matrix, qubits = matrix @ before, on
        elif len(qubits) == 2:
            for qubit in qubits:
                if len(self.waiting.get(qubit, (None, ()))[1]) == 2:
                    self.settle([qubit])
            low, high = (self.waiting.get(qubit, (np.eye(4),))[0] for qubit in qubits)
            matrix = matrix @ np.kron(high, low)
        self.waiting.update(dict.fromkeys(qubits, (matrix, qubits)))

    def settle(self, qubits: Sequence[int]) -> None:
        """Bring these qubits into the tensor, and apply what waits on them."""
        for qubit in qubits:
            if qubit in self.axes and qubit not in self.waiting:
                continue
            matrix, on = self.waiting.get(qubit, (np.eye(4), (qubit,)))
            for own in on:
                self.waiting.pop(own, None)
                if own not in self.axes:
                    self.tensor = self.tensor[..., None] * _BASIS_STATES[0]
                    self.axes.append(own)
            held = self._last(on[::-1])
            self.tensor = (held.reshape(-1, len(matrix)) @ matrix.T).reshape(held.shape)

    def apply_where(self, chosen: Flags | bool, channels: Sequence[tuple[Array, tuple[int, ...]]]) -> None:
        """Apply channels on settled qubits to the chosen branches alone."""
        some = _State(self.tensor[chosen], list(self.axes))
        for matrix, qubits in channels:
            some.apply(matrix, qubits)
        some.settle(list(some.waiting))
        self.tensor[chosen] = some._last(self.axes)

    def discard(self, qubit: int) -> None:
        """Trace a qubit out. If it is used again, it starts in 0."""
        if len(self.waiting.get(qubit, (None, ()))[1]) == 2:
            self.settle([qubit])
        self.waiting.pop(qubit, None)
        if qubit in self.axes:
            self.tensor = self._last([qubit])[..., 0]
            self.axes.remove(qubit)

    def measure(self, qubit: int, clbit: int, confusion: Array) -> None:
        """Split each branch by what is read, which need not be what the qubit then holds."""
        self.settle([qubit])
        held = self._last([qubit])
        collapsed = np.einsum("sr,si,sj->rij", confusion, _BASIS_STATES, _BASIS_STATES) / 2
        self.tensor = (held.reshape(-1, 4) @ collapsed).reshape(2 * len(held), *held.shape[1:])
        self.records = np.concatenate([self.records & ~(1 << clbit), self.records | 1 << clbit])

    def _last(self, qubits: Sequence[int]) -> Array:
        """The tensor, with the axes of these qubits moved to the end in this order."""
        order = [*(qubit for qubit in self.axes if qubit not in qubits), *qubits]
        self.tensor = self.tensor.transpose(0, *(1 + self.axes.index(qubit) for qubit in order))
        self.axes = order
        return self.tensor
