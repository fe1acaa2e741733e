"""Gates as a simulator takes them: for a stack of states, each of which may have angles of its own."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from operator import attrgetter
from typing import NamedTuple, TypeAlias

import numpy as np
from qiskit.circuit import Operation
from qiskit.circuit.library import RYGate, RZGate, UnitaryGate
from qiskit.circuit.parameterexpression import ParameterValueType
from qiskit.quantum_info import Operator

from qattn._util.arrays import Array, Floats, Integers
from qattn._util.messages import Message
from qattn.circuits.angles import angle_values, has_free_angle
from qattn.circuits.multiplexer import MultiplexedRy

#: The most amplitudes that an exact simulation holds at once, as a number of qubits: 1 GiB.
MAX_QUBITS = 26

_NATIVE = frozenset(
    {"x", "y", "z", "h", "s", "sdg", "t", "tdg", "sx", "sxdg", "p", "u", "rx", "ry", "rz"}
    | {"cx", "cy", "cz", "cp", "swap", "ecr", "rzz", "ccx", "cswap", "mcphase"}
)
_IDLE = frozenset({"barrier", "delay", "id", "global_phase"})
#: A rotation by ``t`` is ``cos(t/2)`` times the identity plus ``sin(t/2)`` times this.
_HALF_TURNS = {
    "rx": np.array([[0, -1j], [-1j, 0]]),
    "ry": np.array([[0.0, -1.0], [1.0, 0.0]]),
    "rz": np.array([[-1j, 0], [0, 1j]]),
}


class Multiplexer(NamedTuple):
    """A gate on its first qubit that depends on the others, least significant first, and on the state.

    Attributes:
        matrices: ``(states, values of the controls, 2, 2)``. One entry on the first axis serves all states.
            Larger matrices, which only Aer is given, act on that many more of the first qubits.
    """

    matrices: Array


#: Unnormalised states, one in each row. Where rows are short, the highest qubits are in ``|0>``.
States: TypeAlias = Array
#: Each gate with its qubits.
Gates: TypeAlias = Sequence[tuple[Operation | Multiplexer, Sequence[int]]]
#: Gives what some gates make of some states, for several such pairs on that many qubits.
Evolve: TypeAlias = Callable[[Sequence[tuple[States, Gates]], int], list[States]]


def check_width(qubits: int) -> None:
    """Refuse a state that is past the limit on memory."""
    if qubits > MAX_QUBITS:
        raise ValueError(
            f"this circuit needs the memory of {qubits} qubits, and the limit is {MAX_QUBITS}; "
            + Message("{softmax:compiled} with {values:compiled} on {backend:aer} needs the least")
        )


def for_states(gates: Gates, chosen: Integers | slice) -> Gates:
    """The gates for some of the states, which may repeat."""
    return [
        (Multiplexer(gate.matrices[chosen]), qubits)
        if isinstance(gate, Multiplexer) and len(gate.matrices) > 1
        else (gate, qubits)
        for gate, qubits in gates
    ]


def lower(
    operation: Operation, qubits: Sequence[int], values: Floats
) -> Iterator[tuple[Operation | Multiplexer, Sequence[int]]]:
    """Gates that both simulators know, and that equal a unitary operation up to a global phase.

    Args:
        operation: Its Parameters, if it has any, are those of a template.
        qubits: Where it acts.
        values: A row for each state, whose column ``k`` is the Parameter of index ``k``.
    """
    free = bool(values.size) and has_free_angle(operation)
    if isinstance(operation, MultiplexedRy):
        # One pass over the state, in place of one for each Ry and CX.
        angles = _angles(operation.params, values) if free else np.array([operation.params], dtype=float)
        controls, matrices = operation.matrices(angles)
        yield Multiplexer(matrices), [qubits[0], *(qubits[control] for control in controls)]
    elif free and operation.name in _HALF_TURNS:
        half = _angles(operation.params, values)[..., None, None] / 2
        yield Multiplexer(np.cos(half) * np.eye(2) + np.sin(half) * _HALF_TURNS[operation.name]), qubits
    elif free and operation.name == "u":
        theta, phi, lam = operation.params
        for turn in (RZGate(lam), RYGate(theta), RZGate(phi)):
            yield from lower(turn, qubits, values)
    elif not free and (isinstance(operation, UnitaryGate) or _native(operation)):
        yield operation, qubits
    elif (definition := getattr(operation, "definition", None)) is not None:
        outer = dict(zip(definition.qubits, qubits, strict=True))
        for step in definition.data:
            yield from lower(step.operation, [outer[qubit] for qubit in step.qubits], values)
    elif operation.name not in _IDLE:
        yield UnitaryGate(Operator(operation)), qubits


def _angles(expressions: Sequence[ParameterValueType], values: Floats) -> Floats:
    """``(states, expressions)``."""
    angles = [angle_values(one, values, attrgetter("index")) for one in expressions]
    return np.reshape(angles, (len(expressions), len(values))).T


def _native(operation: Operation) -> bool:
    """Whether a gate is one of Qiskit's that Aer has, and not a user's circuit with such a name."""
    kind = getattr(operation, "base_class", type(operation))
    return operation.name in _NATIVE and kind.__module__.startswith("qiskit.circuit.library")
