"""Tests of a row's query against whichever key the register ``source`` chooses.

Each is an unmeasured circuit on ``source``, ``data`` and ``test``, in which ``source`` is only a control.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from qiskit.circuit import QuantumCircuit, QuantumRegister

from qattn._util.arrays import Flags, Floats
from qattn.circuits.angles import Angles, LoadAngles
from qattn.circuits.feedforward import row_test
from qattn.circuits.sharing import append_shared
from qattn.circuits.slots import Slot
from qattn.circuits.softmax import allowed_register
from qattn.circuits.synthesis.steps import Step, inverse
from qattn.experiments.template import Template


@dataclass(frozen=True, eq=False)
class VectorTest(Template):
    """The Hadamard test of vectors that the host has, for that many sources."""

    pairs: LoadAngles
    sources: int

    def circuit(self) -> QuantumCircuit:
        return row_test(self.pairs, allowed_register(self.sources, "test"))


@dataclass(frozen=True, eq=False)
class SharedGates(Template):
    """Gates that prepare one of several states, by the value of some controls.

    Attributes:
        gates: Pauli rotations, CZ gates and phases.
        varies: Whether each has an angle for each value of the controls, or one angle for all.
        choices: The number of those values.
        turns: The angles, gate after gate. A CZ has none.
    """

    gates: list[Slot]
    varies: Flags
    choices: int
    turns: Angles

    @classmethod
    def of(cls, gates: Sequence[Slot], table: Floats, varies: Flags) -> SharedGates:
        """The gates with the angles ``(bindings, gates, choices)``."""
        turned = np.array([gate.name != "cz" for gate in gates])
        used = turned[:, None] & (varies[:, None] | (np.arange(table.shape[-1]) == 0))
        return cls(list(gates), varies, table.shape[-1], Angles(table[:, used]))

    def steps(self) -> Iterator[Step]:
        """The gates, each with an angle for each value of the controls."""
        unused = iter(self.turns.single())
        for (name, qubits), varies in zip(self.gates, self.varies, strict=True):
            own = [0.0] if name == "cz" else [next(unused) for _ in range(self.choices if varies else 1)]
            yield Step(name, qubits, np.resize(np.array(own), self.choices))

    def circuit(self) -> QuantumCircuit:
        """The gates on the first qubits, and the controls on the last."""
        qubits = 1 + max(qubit for gate in self.gates for qubit in gate.qubits)
        circuit = QuantumCircuit(qubits + (self.choices - 1).bit_length())
        append_shared(circuit, list(self.steps()), circuit.qubits[:qubits], circuit.qubits[qubits:])
        circuit.global_phase = 0
        return circuit


@dataclass(frozen=True, eq=False)
class StateOverlapTest(Template):
    """The Hadamard test of states. The test qubit, and above it ``source``, choose among ``pairs``."""

    pairs: SharedGates

    def circuit(self) -> QuantumCircuit:
        load = self.pairs.circuit()
        circuit = _registers(self.pairs.choices // 2, load.num_qubits - 1)
        source, data, test = circuit.qregs
        circuit.h(test)
        circuit.compose(load, [*data, *test, *source], inplace=True)
        circuit.h(test)
        return circuit


@dataclass(frozen=True, eq=False)
class StateFidelityTest(Template):
    """Prepare the source's key and undo the query. The test qubit is left in 0 if all of ``data`` is."""

    keys: SharedGates
    query: SharedGates

    def circuit(self) -> QuantumCircuit:
        load = self.keys.circuit()
        circuit = _registers(self.keys.choices, load.num_qubits)
        source, data, test = circuit.qregs
        circuit.compose(load, [*data, *source], inplace=True)
        # A probe's two states are nearly the same, and the transpiler must not cancel their gates.
        circuit.barrier(data)
        append_shared(circuit, inverse([one for one in self.query.steps() if one.qubits]), data, [])
        circuit.x([*data, *test])
        circuit.mcx(data, test[0])
        return circuit


def _registers(sources: int, with_data: int) -> QuantumCircuit:
    """An empty test, whose ``source`` and ``data`` have that many qubits together."""
    source = QuantumRegister((sources - 1).bit_length(), "source")
    return QuantumCircuit(
        source, QuantumRegister(with_data - len(source), "data"), QuantumRegister(1, "test")
    )
