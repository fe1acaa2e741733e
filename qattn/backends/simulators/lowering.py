"""Rewriting gates into those that Aer's statevector simulator applies natively."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from qiskit.circuit import Instruction, Operation
from qiskit.circuit.library import UnitaryGate
from qiskit.quantum_info import Operator

from qattn.circuits.multiplexer import MultiplexedRy

_NATIVE = frozenset(
    {"x", "y", "z", "h", "s", "sdg", "t", "tdg", "sx", "sxdg", "p", "u", "rx", "ry", "rz"}
    | {"cx", "cy", "cz", "cp", "swap", "ecr", "rzz", "ccx", "cswap", "mcphase"}
)
_IDLE = frozenset({"barrier", "delay", "id", "global_phase"})


def lower(operation: Operation, qubits: Sequence[int]) -> Iterator[tuple[Operation, Sequence[int]]]:
    """Native gates and their qubits that equal a unitary operation, up to a global phase."""
    if isinstance(operation, MultiplexedRy):
        # One pass over the state, in place of one for each Ry and CX. Aer needs C-contiguous matrices.
        controls, blocks = operation.blocks()
        places = [qubits[0], *(qubits[control] for control in controls)]
        native = Instruction("multiplexer", len(places), 0, [])
        native.params.extend(blocks)
        yield native, places
    elif isinstance(operation, UnitaryGate) or _native(operation):
        yield operation, qubits
    elif (definition := getattr(operation, "definition", None)) is not None:
        outer = dict(zip(definition.qubits, qubits, strict=True))
        for step in definition.data:
            yield from lower(step.operation, [outer[qubit] for qubit in step.qubits])
    elif operation.name not in _IDLE:
        yield UnitaryGate(Operator(operation)), qubits


def _native(operation: Operation) -> bool:
    """Whether a gate is one of Qiskit's that Aer has, and not a user's circuit with such a name."""
    kind = getattr(operation, "base_class", type(operation))
    return operation.name in _NATIVE and kind.__module__.startswith("qiskit.circuit.library")
