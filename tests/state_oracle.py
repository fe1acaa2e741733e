"""Attention over states by Qiskit's own linear algebra, and small layers to try it on."""

from types import SimpleNamespace

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import efficient_su2, real_amplitudes, zz_feature_map
from qiskit.quantum_info import Operator, SparsePauliOp, Statevector
from scipy.special import softmax

import qattn

SCORES = ("fidelity", "local", "overlap")


def formula(layer, x, mask=None):
    tokens = [
        one if isinstance(one, QuantumCircuit) else layer.feature_map.assign_parameters(one) for one in x
    ]
    qubits, n = tokens[0].num_qubits, len(tokens)
    q, k, v = (
        np.eye(2**qubits) if w is None else Operator(w).data for w in (layer.query, layer.key, layer.value)
    )
    states = np.array([Statevector(token).data for token in tokens])
    read = np.array(
        [[Operator(token).data.conj().T @ q.conj().T @ k @ key for key in states] for token in tokens]
    )
    zeros = np.array([1 - bin(index).count("1") / qubits for index in range(2**qubits)])
    scores = {
        "fidelity": abs(read[..., 0]) ** 2,
        "local": abs(read) ** 2 @ zeros,
        "overlap": read[..., 0].real,
    }
    allowed = (
        np.tri(n, dtype=bool) if isinstance(mask, str) else np.ones((n, n), bool) if mask is None else mask
    )
    attention = softmax(np.where(allowed, layer.beta * scores[layer.score], -np.inf), axis=1)
    observables = layer.observables or [
        SparsePauliOp(("Z" + "I" * one).rjust(qubits, "I")) for one in range(qubits)
    ]
    stay, move = (
        np.array([[(state.conj() @ one.to_matrix() @ state).real for one in observables] for state in own])
        for own in (states, states @ v.T)
    )
    output = np.cos(layer.eta / 2) ** 2 * stay + np.sin(layer.eta / 2) ** 2 * attention @ move
    return SimpleNamespace(
        scores=np.where(allowed, scores[layer.score], np.nan), attention=attention, output=output
    )


def bound(circuit, rng, size=0.4):
    return circuit.assign_parameters(rng.normal(0, size, circuit.num_parameters))


def case(score="fidelity", qubits=3, tokens=4, seed=0, **settings):
    """Weights of one form but other angles, and tokens in two clusters."""
    rng = np.random.default_rng(seed)
    query, key = (bound(real_amplitudes(qubits, "linear", reps=1), rng, 0.15) for _ in range(2))
    given = {
        "query": query,
        "key": key,
        "value": bound(efficient_su2(qubits, reps=1), rng),
        "beta": 4.0,
        "eta": 2.0,
    }
    x = rng.uniform(0.5, 2.5, (2, qubits))[np.arange(tokens) % 2] + rng.normal(0, 0.1, (tokens, qubits))
    return qattn.StateAttention(zz_feature_map(qubits, 1, "linear"), score=score, **given | settings), x


def assert_same(result, exact, atol=1e-7):
    for name in ("scores", "attention", "output"):
        np.testing.assert_allclose(
            getattr(result, name), getattr(exact, name), rtol=0, atol=atol, err_msg=name
        )


def standardised(result, exact, name):
    """The errors of the measured entries, in their standard errors."""
    stderr = np.nan_to_num(getattr(result, f"{name}_stderr"))
    return (getattr(result, name) - getattr(exact, name))[stderr > 0] / stderr[stderr > 0]


def assert_within_errors(result, exact, most):
    """Within five standard errors, of which none is over ``most``."""
    for name in ("scores", "attention", "output"):
        assert np.abs(standardised(result, exact, name)).max() < 5, name
        assert np.nanmax(getattr(result, f"{name}_stderr")) < most, name
