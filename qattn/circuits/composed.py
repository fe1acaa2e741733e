"""The composed Hadamard test: both block encodings under the test qubit, and one post-selection."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from qiskit.circuit import QuantumCircuit
from scipy.linalg import block_diag

from qattn._util.arrays import Floats
from qattn._util.checks import as_numbers, as_reals, same_size
from qattn.circuits.angles import Angles, LoadAngles
from qattn.circuits.ansatz import Ansatz, ansatz_circuit, append_rotation
from qattn.circuits.block_encoding import block_encoding
from qattn.circuits.control import append_controlled
from qattn.circuits.encoding import amplitude_encoding, encoding_angles
from qattn.circuits.hadamard import append_weights, interference, measured, pair_angles
from qattn.circuits.loading import LoadLike, as_load, entry_count
from qattn.circuits.tree import pad


def encoded(w: ArrayLike | Angles) -> QuantumCircuit:
    """A block encoding of an ansatz or of a matrix."""
    return ansatz_circuit(w) if isinstance(w, Ansatz) else block_encoding(w)  # type: ignore[arg-type]


def _columns(w: ArrayLike | Angles) -> int | None:
    """The number of features that weights take, where they tell it."""
    if isinstance(w, Angles):
        return w.d if isinstance(w, Ansatz) else None
    return int(as_numbers(w, "w", 2).shape[-1])


def both_encodings(w_q: ArrayLike | Angles, w_k: ArrayLike | Angles) -> QuantumCircuit:
    """On ``(data, test, ancilla)``: encode ``w_q`` where the test qubit is 0, and else ``w_k``."""
    parts = encoded(w_q), encoded(w_k)
    b = parts[0].num_qubits - 1
    if parts[1].num_qubits - 1 != b:
        raise ValueError(f"sizes do not match: w_q acts on {b} qubits and w_k on {parts[1].num_qubits - 1}")
    inner = QuantumCircuit(b + 2)
    if isinstance(w_q, Ansatz) and isinstance(w_k, Ansatz):
        # Both have the same gates, so each gate picks its angle. Zero angles fill up the shallower one.
        deeper = max(w_q, w_k, key=lambda ansatz: ansatz.size)
        angles = [[*one.single(), *[0.0] * (deeper.size - one.size)] for one in (w_q, w_k)]
        for rotation, *pair in zip(deeper.rotations, *angles, strict=True):
            append_rotation(inner, rotation, pair, inner.qubits[-1])
    elif not isinstance(w_q, Angles) and not isinstance(w_k, Angles):
        # Together they are one matrix on (data, test), whose encoding needs no control.
        blocks = (
            pad(as_numbers(w, "w", 2), 2**b, 2**b) / part.metadata["scale"]
            for w, part in zip((w_q, w_k), parts, strict=True)
        )
        inner.compose(block_encoding(block_diag(*blocks)), [*range(b), b + 1, b], inplace=True)
    else:
        for branch, part in enumerate(parts):
            append_controlled(
                inner, part, inner.qubits[:-1], inner.qubits[-1:], branch, label=("w_q", "w_k")[branch]
            )
    circuit = QuantumCircuit(b + 2).compose(inner, [*range(b), b + 1, b])
    if all("scale" in part.metadata for part in parts):
        circuit.metadata = {"scale": parts[0].metadata["scale"] * parts[1].metadata["scale"]}
    return circuit


def _real_pair_angles(pair: ArrayLike, *, simplify: bool) -> LoadAngles:
    if np.any(as_numbers(pair, "pair", 2).imag):
        raise ValueError("the composed test loads real amplitudes; give complex states as two circuits")
    return pair_angles(pair, simplify=simplify)


def composed_hadamard_test(
    pair: LoadLike, w_q: ArrayLike | Angles, w_k: ArrayLike | Angles
) -> QuantumCircuit:
    """Compare two tokens through their block encodings, as the paper does.

    Keep the shots in which ``ancilla_bits`` reads 0. :func:`corrected_score` turns the share of them
    with ``test_bits`` 0 into the score. Two ansätze cost 2 CX for each turn and 4 for each CRY. Two
    matrices cost one :func:`block_encoding` of twice their size, so :func:`block_hadamard_test` is far
    cheaper. Paper: Remark "Oracle status of ctrl-prep and the composed variant".

    Args:
        pair: The amplitudes ``[sqrt(x_i), sqrt(x_j)]``, their :func:`pair_angles`, or two circuits.
        w_q: An :class:`Ansatz`, a matrix, or its :func:`block_angles`. A matrix is encoded over its
            largest singular value, and ``metadata["scale"]`` is the product of those values.
        w_k: The same.

    Returns:
        A circuit on ``data``, ``test`` and ``ancilla`` that measures ``test`` and ``ancilla``.
    """
    load, weights = as_load(pair, _real_pair_angles), both_encodings(w_q, w_k)
    same_size("features", pair=entry_count(load), w_q=_columns(w_q), w_k=_columns(w_k))
    circuit = measured(interference(load, weights))
    circuit.name, circuit.metadata = "composed_hadamard_test", weights.metadata
    return circuit


def projection_circuit(x: LoadLike, w: ArrayLike | Angles) -> QuantumCircuit:
    """Leave ``data`` along ``w sqrt(x)`` when ``ancilla_bits`` reads 0.

    That happens with probability ``|w sqrt(x)|² / metadata["scale"]²``, the post-selection rate that
    :func:`corrected_score` takes. Paper: Corollary "Q, K via block encodings".

    Args:
        x: A token of shape ``(d,)``, its :func:`encoding_angles`, or a circuit that prepares it.
        w: An :class:`Ansatz`, or a matrix with no more rows than the token's qubits can hold.

    Returns:
        A circuit on ``data`` and ``ancilla`` that measures ``ancilla``.
    """
    load, weights = as_load(x, encoding_angles), encoded(w)
    same_size("features", x=entry_count(load), w=_columns(w))
    circuit = amplitude_encoding(load)
    append_weights(circuit, weights, circuit.qregs[0])
    circuit.name, circuit.metadata = "projection", weights.metadata
    return measured(circuit)


def unnormalized_score(zero_share: ArrayLike, rate_q: ArrayLike, rate_k: ArrayLike) -> Floats:
    """``Re <w_q sqrt(x_i)|w_k sqrt(x_j)>`` over the composed test's ``metadata["scale"]``.

    Args:
        zero_share: The share of the composed test's kept shots whose test bit is 0.
        rate_q: The post-selection rate of :func:`projection_circuit` for the query.
        rate_k: The same for the key.

    Returns:
        The overlaps, in the shape that the arguments broadcast to.
    """
    rates = as_reals(rate_q, "rate_q", 0) + as_reals(rate_k, "rate_k", 0)
    return (as_reals(zero_share, "zero_share", 0) - 0.5) * rates


def corrected_score(zero_share: ArrayLike, rate_q: ArrayLike, rate_k: ArrayLike) -> Floats:
    """The score ``Re <q|k>`` of unit vectors, from the outcomes of :func:`composed_hadamard_test`.

    Args:
        zero_share: The share of the composed test's kept shots whose test bit is 0.
        rate_q: The post-selection rate of :func:`projection_circuit` for the query, above 0.
        rate_k: The same for the key.

    Returns:
        The scores, in the shape that the arguments broadcast to.
    """
    rates = as_reals(rate_q, "rate_q", 0), as_reals(rate_k, "rate_k", 0)
    if (least := min(rate.min() for rate in rates)) <= 0:
        raise ValueError(f"a post-selection rate is {least:g}, so the score is undefined; take more shots")
    return unnormalized_score(zero_share, *rates) / np.sqrt(rates[0] * rates[1])
