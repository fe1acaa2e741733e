"""Narrowing a dynamic circuit for a simulator, whose time for a shot doubles with each qubit."""

from __future__ import annotations

from qiskit.circuit import QuantumCircuit, Qubit


def reuse_qubits(circuit: QuantumCircuit) -> QuantumCircuit:
    """The same outcomes on fewer qubits: one that has had its last instruction is reset and used again."""
    ends = {qubit: number for number, step in enumerate(circuit.data) for qubit in step.qubits}
    narrow = QuantumCircuit(circuit.clbits, *circuit.cregs, name=circuit.name, metadata=circuit.metadata)
    wires: dict[Qubit, Qubit] = {}
    free: list[Qubit] = []
    for number, step in enumerate(circuit.data):
        for qubit in step.qubits:
            if qubit not in wires and free:
                wires[qubit] = free.pop()
                narrow.reset(wires[qubit])
            elif qubit not in wires:
                wires[qubit] = Qubit()
                narrow.add_bits([wires[qubit]])
        narrow.append(step.operation, [wires[qubit] for qubit in step.qubits], step.clbits)
        free += [wires[qubit] for qubit in step.qubits if ends[qubit] == number]
    return narrow
