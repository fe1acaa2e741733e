"""The norm circuit: the post-selection rate of one projection."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from qiskit.circuit import QuantumCircuit

from qattn._util.arrays import Array
from qattn.circuits.angles import LoadAngles
from qattn.circuits.block_score import (
    SLACK,
    check_features,
    dense_weights,
    overlap_matrix,
    padded_contraction,
)
from qattn.circuits.encoding import amplitude_encoding, encoding_angles
from qattn.circuits.hadamard import append_weights, measured
from qattn.circuits.loading import LoadLike, as_load
from qattn.circuits.synthesis.contraction import cheapest_decomposition
from qattn.circuits.synthesis.fusion import fuse
from qattn.circuits.synthesis.steps import append_steps
from qattn.circuits.tree import width


def attenuation(gram: Array, *, synthesize: bool = True) -> QuantumCircuit:
    """On ``(data, ancilla)``: leave the ancilla in 0 with probability ``<u|gram|u>``, for 0 ≤ gram ≤ 1.

    It turns the data to the eigenbasis of ``gram`` and rotates the ancilla by the eigenvalue. A real
    matrix takes at most 1, 5, 18 and 72 CX for 2, 4, 8 and 16 features. ``synthesize`` is as in
    :func:`comparison`.
    """
    gram = padded_contraction(gram, "gram")
    values, basis = np.linalg.eigh(gram)
    if (fault := max(-values[0], np.abs(gram - gram.conj().T).max())) > SLACK:
        raise ValueError(
            f"gram is {fault:g} away from being Hermitian with no negative eigenvalue; "
            "make it with overlap_matrix(w, w)"
        )
    if not synthesize:
        return dense_weights(basis.conj().T, values)
    decomposition = cheapest_decomposition(gram, test=False, fused=False)
    return append_steps(QuantumCircuit(width(len(gram)) + 1), decomposition.steps)


def norm_circuit(x: LoadLike, w: ArrayLike) -> QuantumCircuit:
    """``ancilla_bits`` reads 0 with probability ``|w sqrt(x)|² / metadata["scale"]``.

    It loads the token and applies :func:`attenuation`, whose first gates merge into the load. That takes
    at most 1, 5, 21 and 82 CX for 2, 4, 8 and 16 features, and fewer for weights of low rank. Paper: the
    post-selection rates of Remark "Oracle status of ctrl-prep and the composed variant".

    Args:
        x: A probability vector, its :func:`encoding_angles`, or a circuit that prepares a state. Angles
            must be those of a vector with as many features as ``w`` has columns.
        w: The weights, of shape ``(r, d)``.

    Returns:
        A circuit on ``data`` and ``ancilla`` that measures ``ancilla``.
    """
    load = as_load(x, encoding_angles)
    gram, scale = overlap_matrix(w, w, real=isinstance(load, LoadAngles))
    check_features(x, load, len(gram))
    if isinstance(load, LoadAngles) and not load.controls:
        load, steps = fuse(load, gram)
        weights = append_steps(QuantumCircuit(load.targets + 1), steps)
    else:
        weights = attenuation(gram)
    circuit = amplitude_encoding(load)
    append_weights(circuit, weights, circuit.qregs[0])
    circuit.name, circuit.metadata = "norm", {"scale": scale}
    return measured(circuit)
