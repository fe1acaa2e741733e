"""The circuits of attention over states: two tests that compare a pair, and the reading of one state."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, NamedTuple

from qiskit.circuit import QuantumCircuit

from qattn.circuits.angles import Angles
from qattn.experiments.template import Template

#: How many angles each kind of gate takes. ``"phase"`` is the global phase, and acts on no qubit.
ANGLES_OF = {"u": 3, "rz": 1, "rzz": 1, "cz": 0, "phase": 1}


class Slot(NamedTuple):
    """One of Qiskit's gates on some qubits, without its angles."""

    name: Literal["u", "rz", "rzz", "cz", "phase"]
    qubits: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Preparation(Template):
    """States that the same gates prepare from all zeros, each with angles of its own.

    Attributes:
        qubits: The number of qubits.
        slots: The gates in order.
        turns: A row for each state, with the angles of the slots end to end. ``picks["turns"]`` says which
            state each binding takes.
    """

    qubits: int
    slots: list[Slot]
    turns: Angles

    def circuit(self) -> QuantumCircuit:
        circuit, turns = QuantumCircuit(self.qubits), iter(self.turns.single())
        for name, qubits in self.slots:
            angles = [next(turns) for _ in range(ANGLES_OF[name])]
            if name == "phase":
                circuit.global_phase += angles[0]
            else:
                getattr(circuit, name)(*angles, *qubits)
        return circuit


@dataclass(frozen=True, eq=False)
class FidelityTest(Template):
    """Prepare the key, undo the query, and read qubit ``k`` into bit ``k`` of ``data_bits``."""

    query: Preparation
    key: Preparation

    def circuit(self) -> QuantumCircuit:
        circuit = self.key.circuit()
        circuit.barrier()
        circuit.compose(self.query.circuit().inverse(), inplace=True)
        return _read_all(circuit, "fidelity_test")


@dataclass(frozen=True, eq=False)
class OverlapTest(Template):
    """A Hadamard test, whose one bit ``test_bits`` reads 0 with the chance ``(1 + Re <query|key>) / 2``."""

    query: Preparation
    key: Preparation

    def circuit(self) -> QuantumCircuit:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class StateReading(Template):
    """Prepare a state, and read qubit ``k`` into bit ``k`` of ``data_bits``."""

    state: Preparation

    def circuit(self) -> QuantumCircuit:
        return _read_all(self.state.circuit(), "state_reading")


def _read_all(gates: QuantumCircuit, name: str) -> QuantumCircuit:
    from qiskit.circuit import QuantumRegister

    from qattn.circuits.loading import read

    data = QuantumRegister(gates.num_qubits, "data")
    circuit = QuantumCircuit(data, name=name).compose(gates)
    circuit.global_phase = 0
    read(circuit, data)
    return circuit
