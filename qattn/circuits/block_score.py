"""The Hadamard test in block form: the weights act inside the circuit."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from qiskit.circuit import QuantumCircuit
from qiskit.circuit.library import UnitaryGate

from qattn._util.arrays import Array, Floats
from qattn._util.checks import as_numbers
from qattn.circuits.angles import LoadAngles
from qattn.circuits.hadamard import interference, measured, pair_angles
from qattn.circuits.loading import Load, LoadLike, append_load, as_load, target_count
from qattn.circuits.synthesis.contraction import cheapest_decomposition
from qattn.circuits.synthesis.fusion import fuse
from qattn.circuits.synthesis.steps import append_steps
from qattn.circuits.tree import pad, tree_angles, width

#: How far round-off may take a matrix past a bound that it must keep.
SLACK = 1e-9


def overlap_matrix(w_q: ArrayLike, w_k: ArrayLike, *, real: bool) -> tuple[Array, float]:
    """``w_q† w_k`` over its largest singular value, and that value. Real tokens see only its real part."""
    queries, keys = as_numbers(w_q, "w_q", 2), as_numbers(w_k, "w_k", 2)
    if queries.ndim != 2 or queries.shape != keys.shape:
        raise ValueError(
            f"w_q and w_k must be matrices of one shape (r, d), but are {queries.shape} and {keys.shape}"
        )
    with np.errstate(over="ignore", invalid="ignore"):
        matrix = queries.conj().T @ keys
    if not np.isfinite(matrix).all():
        largest = max(np.abs(queries).max(), np.abs(keys).max())
        raise ValueError(f"the weights reach {largest:g}, so their product overflows; scale them down")
    matrix = matrix.real if real or not np.any(matrix.imag) else matrix
    scale = float(np.linalg.norm(matrix, 2)) or 1.0
    return matrix / scale, scale


def padded_contraction(matrix: ArrayLike, name: str) -> Array:
    """A square matrix with no singular value above 1, filled up with zeros to the size of its register."""
    array = as_numbers(matrix, name, 2)
    if array.ndim != 2 or array.shape[0] != array.shape[1]:
        raise ValueError(f"{name} must be a square matrix, but has shape {array.shape}")
    if (norm := np.linalg.norm(array, 2)) > 1 + SLACK:
        raise ValueError(f"{name} has a singular value of {norm:.10g}, above 1; divide it by that value")
    return pad(array, 2 ** width(len(array)), 2 ** width(len(array)))


def dense_weights(unitary: Array, singular: Floats) -> QuantumCircuit:
    """One matrix gate, then an ancilla that stays in 0 with probability ``singular[k]`` for data ``k``."""
    qubits, b, kept = width(len(unitary)), width(len(singular)), singular.clip(0, 1)
    circuit = QuantumCircuit(qubits + 1)
    circuit.append(UnitaryGate(unitary, check_input=False), range(qubits))
    flag = tree_angles(np.sqrt(np.stack([kept, 1 - kept], axis=-1)), b)
    append_load(circuit, flag, circuit.qubits[-1:], circuit.qubits[:b], label="singular values")
    return circuit


def check_features(tokens: LoadLike, load: Load, features: int) -> None:
    """Refuse weights of that many columns if the tokens, or the load made from them, have another size."""
    if isinstance(load, LoadAngles) and load is not tokens:
        if (size := np.asarray(tokens).shape[-1]) != features:
            raise ValueError(
                f"sizes do not match: the tokens have {size} features, but the weights {features} columns"
            )
    elif target_count(load) != width(features):
        raise ValueError(
            f"sizes do not match: the tokens take {target_count(load)} qubits, but weights of "
            f"{features} columns act on {width(features)}"
        )


def comparison(matrix: Array, *, synthesize: bool = True) -> QuantumCircuit:
    """The part of the test that holds a contraction, on the qubits ``(data, test, ancilla)``.

    For ``matrix = U S V†``, it applies ``U†`` or ``V†`` to the data as the test qubit reads 0 or 1, and
    leaves the ancilla in 0 with the amplitude ``sqrt(S)``. The synthesised form does so only as far as the
    ancilla and the X basis of the test qubit can tell. A real matrix takes at most 3, 9, 32 and 139 CX for
    2, 4, 8 and 16 features, and 1, 3, 6 and 10 more if its determinant is negative.

    Args:
        matrix: A square matrix with no singular value above 1, as :func:`overlap_matrix` gives.
        synthesize: False keeps the change of basis as one ``UnitaryGate``, which is quick to build and
            to simulate, but costly on a device.
    """
    matrix = padded_contraction(matrix, "matrix")
    if not synthesize:
        u, s, vh = np.linalg.svd(matrix)
        both = pad(u.conj().T, 2 * len(u), 2 * len(u))
        both[len(u) :, len(u) :] = vh
        return dense_weights(both, s)
    decomposition = cheapest_decomposition(matrix, test=True, fused=False)
    return append_steps(QuantumCircuit(width(len(matrix)) + 2), decomposition.steps)


def block_hadamard_test(pair: LoadLike, w_q: ArrayLike, w_k: ArrayLike) -> QuantumCircuit:
    """``P(ancilla=0, test=0) - P(ancilla=0, test=1)`` is ``Re <u|w_q† w_k|v> / metadata["scale"]``.

    It loads ``u`` or ``v`` by the test qubit and applies :func:`comparison`, whose first gates merge
    into the last rotations of the load. Real vectors take at most 2, 10, 42 and 164 CX for 2, 4, 8 and 16
    features. Weights that are symmetric, orthogonal or of low rank take fewer. Paper: Remark "Oracle
    status of ctrl-prep and the composed variant", with one block encoding in place of its two.

    Args:
        pair: The vectors ``[u, v]``, their :func:`pair_angles`, or two circuits that prepare them.
            Angles must be those of real vectors with as many features as the weights have columns.
        w_q: The weights of ``u``, of shape ``(r, d)``.
        w_k: The weights of ``v``, of the same shape.

    Returns:
        A circuit on ``data``, ``test`` and ``ancilla`` that measures ``test`` and ``ancilla``.

    Example:
        >>> from qiskit.quantum_info import Statevector
        >>> circuit = block_hadamard_test([[1, 0], [0.6, 0.8]], np.eye(2), [[1, 2], [0, 1]])
        >>> state = Statevector(circuit.remove_final_measurements(inplace=False))
        >>> zero, one = state.probabilities([1, 2])[:2]  # the test qubit, where the ancilla reads 0
        >>> print(round((zero - one) * circuit.metadata["scale"], 3))
        2.2
    """
    load = as_load(pair, pair_angles)
    numeric = isinstance(load, LoadAngles) and load is not pair
    split = numeric and bool(np.any(as_numbers(pair, "pair", 2).imag))
    matrix, scale = overlap_matrix(w_q, w_k, real=isinstance(load, LoadAngles) and not split)
    check_features(pair, load, len(matrix))
    if split:
        # Complex vectors are loaded as their two parts side by side, so the matrix is split to match.
        matrix = np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])
    if isinstance(load, LoadAngles) and load.controls == 1:
        load, steps = fuse(load, matrix)
        weights = append_steps(QuantumCircuit(load.targets + 2), steps)
    else:
        weights = comparison(matrix)
    circuit = measured(interference(load, weights))
    circuit.metadata = {"scale": scale}
    return circuit
