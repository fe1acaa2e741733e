"""The Hadamard test in oracle form, and the frame that its other forms share."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from qiskit.circuit import QuantumCircuit, QuantumRegister

from qattn._util.arrays import Array, Floats
from qattn._util.checks import as_numbers
from qattn.circuits.angles import LoadAngles
from qattn.circuits.loading import Load, LoadLike, append_load, as_load, read, state_count, target_count
from qattn.circuits.tree import tree_angles


def real_form(vectors: Array) -> Floats:
    """Real vectors with the same ``Re <u|v>``: complex ones get their two parts side by side."""
    if np.iscomplexobj(vectors) and np.any(vectors.imag):
        return np.concatenate([vectors.real, vectors.imag], axis=-1)
    return vectors.real


def pair_angles(pair: ArrayLike, *, simplify: bool = False) -> LoadAngles:
    """The angles that load one of two vectors by the test qubit, for shape ``(..., 2, d)``.

    These are amplitudes, so pass ``sqrt(x)`` for tokens. Only directions count. Complex vectors take
    one more qubit, which tells their real parts from their imaginary parts.

    Args:
        pair: The two vectors on the last two axes. Leading axes are bindings.
        simplify: As in :func:`encoding_angles`.

    Returns:
        Angles whose ``values`` have shape ``(..., angles)``, with one row for each binding.
    """
    vectors = as_numbers(pair, "pair", 2)
    if vectors.shape[-2] != 2:
        raise ValueError(f"a pair has shape (..., 2, d), but this has shape {vectors.shape}")
    if not vectors.any(axis=-1).all():
        raise ValueError("the pair holds a vector of zeros, which is no state")
    return tree_angles(real_form(vectors), 1, simplify=simplify)


def interference(load: Load, weights: QuantumCircuit | None = None) -> QuantumCircuit:
    """An unmeasured Hadamard test: H, the load, ``weights`` on ``(data, test, ancilla)``, and H."""
    if state_count(load) not in (2, None):
        raise ValueError(f"a Hadamard test compares a pair of states, but was given {state_count(load)}")
    data, test = QuantumRegister(target_count(load), "data"), QuantumRegister(1, "test")
    circuit = QuantumCircuit(data, test, name="hadamard_test")
    circuit.h(test)
    append_load(circuit, load, data, test, label="pair")
    append_weights(circuit, weights, data, test)
    circuit.h(test)
    return circuit


def append_weights(
    circuit: QuantumCircuit, weights: QuantumCircuit | None, *registers: QuantumRegister
) -> None:
    """Add a register ``ancilla`` and apply ``weights`` to ``registers`` and it, if there are weights."""
    if weights is None:
        return
    qubits = [qubit for register in registers for qubit in register]
    if weights.num_qubits != len(qubits) + 1:
        raise ValueError(
            f"sizes do not match: the tokens take {len(registers[0])} qubits, but the weights act on "
            f"{weights.num_qubits - 1 - len(qubits) + len(registers[0])}"
        )
    ancilla = QuantumRegister(1, "ancilla")
    circuit.add_register(ancilla)
    circuit.compose(weights, [*qubits, *ancilla], inplace=True, copy=False)


def measured(circuit: QuantumCircuit) -> QuantumCircuit:
    """``circuit`` itself, now measuring every register but ``data``."""
    read(circuit, *(register for register in circuit.qregs if register.name != "data"))
    return circuit


def hadamard_test(pair: LoadLike) -> QuantumCircuit:
    """Compare two states: ``test_bits`` reads 0 with probability ``(1 + Re <q|k>) / 2``.

    It takes ``2 (2^b - 1) - b`` CX for real vectors on ``b`` qubits. Paper: Lemma "State-overlap
    Hadamard test".

    Args:
        pair: The vectors ``[q, k]``, of shape ``(2, d)``, their :func:`pair_angles`, or two circuits that
            prepare them.

    Returns:
        A circuit on ``data`` and ``test`` that measures ``test``.

    Example:
        >>> from qiskit.quantum_info import Statevector
        >>> circuit = hadamard_test([[1, 0], [0.6, 0.8]])
        >>> Statevector(circuit.remove_final_measurements(inplace=False)).probabilities([1]).round(3)
        array([0.8, 0.2])
    """
    return measured(interference(as_load(pair, pair_angles)))
