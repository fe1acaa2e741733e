"""``softmax="host"``: only scores are measured, and the host does the rest."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit.library import zz_feature_map
from qiskit.quantum_info import Statevector
from scipy.special import softmax

import qattn

LAYER, X = qattn.Attention.random(4, seed=0, beta=3.0), np.random.default_rng(0).dirichlet(np.ones(4), 4)
STATES = qattn.StateAttention(zz_feature_map(2, reps=1), beta=3.0), X[:, :2] * 3


def distance(rows, exact):
    return np.abs(rows - exact).sum(axis=-1).mean() / 2


def token(seed):
    circuit, angles = QuantumCircuit(2), np.random.default_rng(seed).uniform(0, 3, 3)
    circuit.ry(angles[0], 0)
    circuit.cx(0, 1)
    circuit.u(*angles, 1)
    return circuit


@settings(max_examples=10, deadline=None)
@given(st.integers(1, 5), st.integers(1, 5), st.floats(-30, 30), st.sampled_from([None, "causal"]))
def test_rows_follow_from_the_measured_scores_alone(n, d, beta, mask):
    layer = qattn.Attention.random(d, seed=n, beta=beta)
    x = np.random.default_rng(d).dirichlet(np.ones(d), n)
    options = {"projection": "compiled", "shots": 500, "seed": 0, "keep_counts": True}
    result = qattn.run(layer, x, softmax="host", mask=mask, **options)
    attention = softmax(np.nan_to_num(beta * result.scores, nan=-np.inf), axis=1)
    assert np.allclose(result.attention, attention)
    assert np.allclose(result.output, (x + attention @ x @ layer.w_v.T) / 2)
    assert {one.name for one in result.experiments} == {"score"}


@pytest.mark.parametrize(
    ("layer", "x"),
    [(qattn.MultiHead([LAYER, LAYER]), X), (qattn.Stack([LAYER, LAYER]), [X, X[::-1]]), STATES],
)
def test_every_layer_is_exact_and_has_no_row(layer, x):
    result = qattn.run(layer, x, softmax="host", shots=None)
    assert np.allclose(result.output, layer.reference(x).output, atol=1e-9)
    report = qattn.resources(layer, x, softmax="host")
    assert "row" not in report
    assert result.route["host"] == report.route["host"] == "takes the softmax and mixes the values"


def test_tokens_that_are_circuits_are_read_one_by_one():
    tokens = [token(seed) for seed in range(3)]
    states = np.array([Statevector(one).data for one in tokens])
    q, k = (states @ w.T / np.linalg.norm(states @ w.T, axis=1)[:, None] for w in (LAYER.w_q, LAYER.w_k))
    x = np.abs(states) ** 2
    output = (x + softmax(3 * (q.conj() @ k.T).real, axis=1) @ x @ LAYER.w_v.T) / 2
    assert np.allclose(qattn.run(LAYER, tokens, softmax="host", shots=None).output, output, atol=1e-9)
    result = qattn.run(LAYER, tokens, softmax="host", precision=0.01, seed=0)
    assert (np.abs(result.output - output) < 4 * result.output_stderr).all()
    assert distance(result.output, output) < 0.015


def test_error_bars_hold():
    runs, exact = [qattn.run(LAYER, X, softmax="host", seed=seed) for seed in range(40)], LAYER.reference(X)
    for name in ("attention", "output"):
        z = [(getattr(one, name) - getattr(exact, name)) / getattr(one, f"{name}_stderr") for one in runs]
        # At least 160 of these are independent, so their root mean square is 1 within 0.056.
        assert 0.8 < np.sqrt(np.mean(np.square(z))) < 1.2


@pytest.mark.parametrize(("layer", "x"), [(LAYER, X), STATES])
@pytest.mark.parametrize(("option", "name"), [("precision", "output"), ("attention_precision", "attention")])
def test_a_precision_is_reached(layer, x, option, name):
    runs = [qattn.run(layer, x, softmax="host", seed=seed, **{option: 0.004}) for seed in range(4)]
    assert (
        0.001
        < np.mean([distance(getattr(one, name), getattr(layer.reference(x), name)) for one in runs])
        < 0.0048
    )


def test_all_the_seconds_go_to_the_scores():
    options = {"backend": "fake_manila", "projection": "compiled", "softmax": "host", "seconds": 60}
    result, report = qattn.run(LAYER, X, seed=0, **options), qattn.resources(LAYER, X, **options)
    assert set(report) == {"pilot", "score"}
    assert 50 < result.seconds <= 60
    assert (np.abs(result.attention - LAYER.reference(X).attention) < 4 * result.attention_stderr).all()


def test_the_attention_function():
    q, k, v = np.random.default_rng(0).normal(size=(3, 2, 5, 3))
    exact = softmax(q @ k.swapaxes(1, 2) / np.sqrt(3), axis=-1) @ v
    result = qattn.scaled_dot_product_attention(q, k, v, softmax="host", details=True, seed=0)
    assert 0.6 < np.sqrt(np.mean(((result.output - exact) / result.output_stderr) ** 2)) < 1.4
    assert result.shots == 2 * 25 * 10_000


def test_free_angles_leave_nothing_to_measure():
    with pytest.raises(ValueError, match="would run no circuit"):
        qattn.cosine_softmax([0.1, 0.2], softmax="host")
