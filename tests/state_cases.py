"""Tokens and weights for attention over states."""

from dataclasses import replace

import numpy as np
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.quantum_info import Statevector

from qattn.circuits.rotations import Rotations
from qattn.compilation.circuit_analysis import compact, measurements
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


def picked(states, picks):
    return replace(states, picks={"turns": np.asarray(picks)})


def chances(circuit, row=None):
    """The distribution of the bits. ``row`` holds the value of each ``angle[k]``."""
    if row is not None:
        circuit = circuit.assign_parameters([row[one.index] for one in circuit.parameters])
    circuit = compact(circuit)
    read = [qubit for _, qubit in sorted(measurements(circuit).items())]
    return Statevector(circuit.remove_final_measurements(inplace=False)).probabilities(read)
