"""Peaked problems for attention over states."""

from __future__ import annotations

import numpy as np
from qiskit.circuit import ParameterVector, QuantumCircuit
from qiskit.circuit.library import zz_feature_map

import qattn


def weights(angles: np.ndarray) -> QuantumCircuit:
    """A line of CZ gates between two layers of rotations, whose angles are ``(2, qubits)``."""
    circuit = QuantumCircuit(angles.shape[1])
    for qubit, angle in enumerate(angles[0]):
        circuit.ry(angle, qubit)
    for qubit in range(circuit.num_qubits - 1):
        circuit.cz(qubit, qubit + 1)
    for qubit, angle in enumerate(angles[1]):
        circuit.ry(angle, qubit)
    return circuit


def clustered(
    score: str, qubits: int, tokens: int, seed: int = 0, apart: float = 0.3
) -> tuple[qattn.StateAttention, np.ndarray]:
    """A ZZ feature map on a line, weights that differ, and tokens in four clusters.

    The differences shrink with the width, so that two tokens of a cluster have a fidelity of about a half.
    A local score does not need that, and its tokens and weights differ as much as those of 4 qubits.
    """
    rng = np.random.default_rng(seed)
    spread = 1 / np.sqrt(4 if score == "local" else qubits)
    common = rng.uniform(-1, 1, (2, qubits))
    query, key, value = (weights(common + 0.3 * spread * rng.normal(size=common.shape)) for _ in range(3))
    centres = rng.uniform(0.5, 2.5, qubits) + apart * spread * rng.normal(size=(4, qubits))
    x = centres[np.arange(tokens) % 4] + 0.12 * spread * rng.normal(size=(tokens, qubits))
    feature_map = zz_feature_map(qubits, reps=1, entanglement="linear")
    return qattn.StateAttention(
        feature_map, query, key, value, score=score, beta=8 if score == "local" else 6
    ), x


def ising(qubits: int) -> QuantumCircuit:
    """Two Trotter steps of an Ising chain, whose one parameter is the time of a step."""
    circuit, (time,) = QuantumCircuit(qubits), ParameterVector("t", 1)
    for _ in range(2):
        for qubit in range(qubits - 1):
            circuit.rzz(time, qubit, qubit + 1)
        circuit.rx(time, circuit.qubits)
    return circuit
