"""The Hadamard test in its oracle, superposed and composed forms, and the SWAP test."""

import numpy as np
import pytest
from qiskit import transpile

from qattn import circuits
from tests.circuits.oracles import (
    SIZES,
    amplitudes,
    born,
    close,
    close_padded,
    exact,
    gaussian,
    padded,
    preparation,
    simplex,
    unit,
)


@pytest.mark.parametrize("imaginary", [False, True])
@pytest.mark.parametrize("d", [1, 2, 3, 5, 7])
def test_the_hadamard_test_reads_the_real_overlap(d, imaginary):
    q, k = gaussian(np.random.default_rng(d), 2, d, imaginary=imaginary)
    for pair in ([q, k], [q, -3 * q], [q, q], [q, np.eye(d)[-1]]):
        z = np.vdot(*unit(np.array(pair))).real
        for given in (pair, circuits.pair_angles(pair)):
            close(exact(circuits.hadamard_test(given), "test_bits"), [(1 + z) / 2, (1 - z) / 2])


def test_the_hadamard_test_sees_the_global_phase_of_a_circuit():
    state = gaussian(np.random.default_rng(0), 4, imaginary=True)
    circuit = circuits.hadamard_test([preparation(state), preparation(state, 2.0)])
    close(born(circuit, "test")[0], (1 + np.cos(2.0)) / 2)


@pytest.mark.parametrize("imaginary", [False, True])
@pytest.mark.parametrize(("n", "m", "d"), [(1, 1, 1), (3, 5, 2), (2, 2, 7), (7, 1, 3)])
def test_the_superposed_test_reads_every_allowed_pair_evenly(n, m, d, imaginary):
    rng = np.random.default_rng(n)
    q, k = unit(gaussian(rng, n, d, imaginary=imaginary)), unit(gaussian(rng, m, d))
    z = (q.conj() @ k.T).real
    for mask, given in ((None, (q, k)), (None, circuits.superposed_angles(q, k)), (np.tri(n, m), (q, k))):
        pairs = np.ones((n, m)) if mask is None else mask
        wanted = np.stack([1 + z, 1 - z], axis=-1) * pairs[..., None] / (2 * pairs.sum())
        circuit = circuits.superposed_hadamard_test(*given, mask=mask)
        close_padded(exact(circuit, "query_bits", "key_bits", "test_bits"), wanted)


@pytest.mark.parametrize("d", [1, 2, 3, 5, 7])
def test_the_swap_test_reads_the_squared_overlap(d):
    rng = np.random.default_rng(d)
    q, k = unit(gaussian(rng, 2, d))
    close(born(circuits.swap_test(q, k), "test")[0], (1 + (q @ k) ** 2) / 2)
    other = unit(gaussian(rng, 2 ** max(1, (d - 1).bit_length()), imaginary=True))
    circuit = circuits.swap_test(circuits.state_angles(q), preparation(other))
    close(exact(circuit, "test_bits")[0], (1 + abs(q @ other[:d]) ** 2) / 2)


def weights(kind, rng, d):
    """Weights, the contraction that they put into a circuit, and its scale."""
    if isinstance(kind, int):
        ansatz = circuits.Ansatz.random(d, kind, rng)
        return ansatz, ansatz.matrix(), 1.0
    w = gaussian(rng, 1 if kind == "row" else d, d, imaginary=kind == "complex")
    scale = np.linalg.norm(w, 2)
    return circuits.block_angles(w) if kind == "angles" else w, w / scale, scale


@pytest.mark.parametrize(
    ("d", "kind_q", "kind_k"),
    [
        (1, 1, 1),
        (3, 2, 0),
        (5, 1, 2),
        (7, 1, 1),
        (1, "real", "complex"),
        (3, "row", "real"),
        (2, 1, "angles"),
    ],
)
def test_the_composed_test_interferes_both_projections(d, kind_q, kind_k):
    rng = np.random.default_rng(d)
    pair = np.sqrt(simplex(rng, 2, d, sparse=d > 3))
    (w_q, m_q, scale_q), (w_k, m_k, scale_k) = weights(kind_q, rng, d), weights(kind_k, rng, d)
    circuit = circuits.composed_hadamard_test(pair, w_q, w_k)
    kept = amplitudes(circuit, "ancilla", "test", "data")[0]
    q, k = (padded(one, kept[0].shape) for one in (m_q @ pair[0], m_k @ pair[1]))
    close(kept, np.array([q + k, q - k]) / 2)
    close(circuit.metadata["scale"], scale_q * scale_k)


def test_a_template_of_matrices_claims_no_scale():
    template = circuits.block_angles(3 * np.eye(2)).parameterized("w")
    assert "scale" not in circuits.composed_hadamard_test(np.eye(2), template, np.eye(2)).metadata


@pytest.mark.parametrize("kind", [1, "real", "complex"])
@pytest.mark.parametrize("d", sorted({d for _, d in SIZES}))
def test_a_projection_leaves_the_weighted_token(d, kind):
    rng = np.random.default_rng(d)
    x, (w, contraction, scale) = simplex(rng, 1, d)[0], weights(kind, rng, d)
    circuit = circuits.projection_circuit(x, w)
    close_padded(amplitudes(circuit, "ancilla", "data")[0], contraction @ np.sqrt(x))
    close(circuit.metadata["scale"], scale)


@pytest.mark.parametrize(("d", "most"), [(4, 29 + 4), (8, 129 + 11)])
def test_two_matrices_cost_one_encoding_of_twice_their_size_and_the_load(d, most):
    rng = np.random.default_rng(d)
    circuit = circuits.composed_hadamard_test(np.sqrt(simplex(rng, 2, d)), *rng.normal(size=(2, d, d)))
    assert transpile(circuit, basis_gates=["cx", "u"], optimization_level=0).count_ops()["cx"] <= most
