"""A real state by the cheaper of two kinds of load, and the circuit that only loads and measures one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from qiskit.circuit import QuantumCircuit, QuantumRegister, Qubit

from qattn._util.arrays import Floats
from qattn.circuits.angles import LoadAngles
from qattn.circuits.loading import Load, append_load, read, target_count
from qattn.circuits.multiplexer import MultiplexedRy
from qattn.circuits.schmidt import MAX_QUBITS, StateAngles, append_state, schmidt_angles
from qattn.circuits.tree import pad, tree_angles, width
from qattn.experiments.template import Template


def cheapest_load(states: Floats) -> LoadAngles | StateAngles:
    """The angles that prepare ``states``, of shape ``(bindings, 1 or 2, size)``, with the fewest CX gates.

    Two states are the branches of a Hadamard test. A tree leaves its test qubit to be put in superposition,
    and the Schmidt form prepares that qubit too. The tree is cheaper only for sparse or alike states.
    """
    tree = tree_angles(states, states.shape[1] - 1, simplify=True)
    if tree.targets + tree.controls > MAX_QUBITS:
        return tree
    joint = pad(states, 2 ** width(states.shape[-1])).reshape(len(states), -1)
    return tree if _cx_count(tree[0]) <= _cx_count(schmidt_angles(joint[0])) else schmidt_angles(joint)


def append_either(circuit: QuantumCircuit, load: LoadAngles | StateAngles, qubits: Sequence[Qubit]) -> None:
    """Prepare the state of :func:`cheapest_load` on ``qubits``. A test qubit is the last of them."""
    if isinstance(load, StateAngles):
        append_state(circuit, load, qubits)
        return
    for test in qubits[load.targets :]:
        circuit.h(test)
    append_load(circuit, load, qubits[: load.targets], qubits[load.targets :])


def _cx_count(load: LoadAngles | StateAngles) -> int:
    circuit = QuantumCircuit(load.targets + (load.controls if isinstance(load, LoadAngles) else 0))
    append_either(circuit, load, circuit.qubits)
    return int(circuit.decompose(MultiplexedRy).num_nonlocal_gates())


@dataclass(frozen=True, eq=False)
class MeasuredLoad(Template):
    """One part of a cut row: a load on the register ``data``, measured."""

    load: LoadAngles | StateAngles

    def circuit(self) -> QuantumCircuit:
        data = QuantumRegister(self.load.targets, "data")
        circuit = QuantumCircuit(data, name="load")
        append_either(circuit, self.load, data)
        read(circuit, data)
        return circuit


@dataclass(frozen=True, eq=False)
class MeasuredToken(Template):
    """A token that is a circuit, prepared on the register ``data`` and measured."""

    token: Load
    own_tokens = "token"

    def circuit(self) -> QuantumCircuit:
        data = QuantumRegister(target_count(self.token), "data")
        circuit = QuantumCircuit(data, name="token")
        append_load(circuit, self.token, data)
        read(circuit, data)
        return circuit
