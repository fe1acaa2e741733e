"""Tokens and weights for attention over states."""

import numpy as np
from qiskit.circuit import Parameter, QuantumCircuit

from qattn.circuits.rotations import Rotations
from qattn.experiments.state_templates import Preparation


def ising(qubits, time=None):
    """Twice: rzz on each bond, and then rx on each qubit."""
    circuit, time = QuantumCircuit(qubits), Parameter("t") if time is None else time
    for _ in range(2):
        for qubit in range(qubits - 1):
            circuit.rzz(time, qubit, qubit + 1)
        circuit.rx(time, range(qubits))
    return circuit


def cz_line(qubits, seed):
    """A random ry on each qubit, and then a staircase of CZ gates."""
    circuit = QuantumCircuit(qubits)
    for qubit, angle in enumerate(np.random.default_rng(seed).normal(size=qubits)):
        circuit.ry(angle, qubit)
    circuit.cz(range(qubits - 1), range(1, qubits))
    return circuit


def prepared(circuit, values=(), *weights):
    """The states of a circuit for rows of values, and then of some bound circuits."""
    first, *others = map(Rotations.of, (circuit, *weights))
    return Preparation.of((first, first.angles(values)), *((one, one.angles()) for one in others))
