"""``softmax="poisson"``: the exact softmax from a mixture of circuits."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit.library import zz_feature_map
from qiskit.quantum_info import Statevector, random_unitary
from qiskit_aer import AerSimulator
from scipy.special import softmax
from scipy.stats import poisson

import qattn
from qattn.circuits import poisson_register, poisson_weights, row_test_angles

LAYER, X = qattn.Attention.random(4, seed=0, beta=2.0), np.random.default_rng(0).dirichlet(np.ones(4), 4)
MAP = zz_feature_map(2, reps=1)


def distance(rows, exact):
    return np.abs(rows - exact).sum(axis=-1).mean() / 2


def gates(seed, entangle=True):
    circuit, angles = QuantumCircuit(2), np.random.default_rng(seed).uniform(0, 3, 3)
    circuit.ry(angles[0], 0)
    if entangle:
        circuit.cx(0, 1)
    circuit.u(*angles, 1)
    return circuit


@pytest.mark.parametrize("negative", [False, True])
def test_a_source_passes_all_tests_with_a_power_of_its_chance(negative):
    vectors = np.random.default_rng(1).normal(size=(4, 2))
    query, *keys = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    circuit = poisson_register(3, row_test_angles(query, keys), 3, negative=negative)
    assert not circuit.has_control_flow_op()
    circuit.measure_all()
    counts = AerSimulator().run(circuit.decompose(), shots=4000, seed_simulator=0).result().get_counts()
    kept = np.zeros(3)
    for reading, count in counts.items():
        kept[int(reading.split()[0][-2:], 2)] += count * reading.endswith(" 000") / 4000
    expected = ((1 + (-1) ** negative * np.array(keys) @ query) / 2) ** 3 / 3
    assert (np.abs(kept - expected) <= 4 * np.sqrt(expected / 4000) + 1 / 4000).all()


@pytest.mark.parametrize("mean", [0, 0.3, 16, 500])
def test_the_weights_are_the_fewest_that_leave_out_the_tail(mean):
    weights = poisson_weights(mean, 1e-9)
    assert np.allclose(weights, poisson.pmf(range(len(weights)), mean), rtol=1e-9, atol=0)
    assert poisson.sf(len(weights) - 1, mean) <= 1e-9 < poisson.sf(len(weights) - 2, mean)


@settings(max_examples=5, deadline=None)
@given(st.integers(1, 5), st.integers(1, 5), st.floats(-8, 8), st.sampled_from([None, "causal"]))
@example(4, 4, 8.0, "causal")
@example(3, 5, -8.0, None)
@example(2, 2, 0.0, None)
def test_exact_probabilities_give_the_formula(n, d, beta, mask):
    layer = qattn.Attention.random(d, seed=n, beta=beta)
    x = np.random.default_rng(d).dirichlet(np.ones(d), n)
    result, exact = qattn.run(layer, x, softmax="poisson", mask=mask, shots=None), layer.reference(x, mask)
    assert np.abs(result.attention - exact.attention).max() < 1e-9
    assert np.abs(result.output - exact.output).max() < 1e-9
    assert np.allclose(result.success_rate, np.nanmean(np.exp(beta * exact.scores - abs(beta)), axis=1))


def test_whole_circuits_give_what_the_simulator_works_out_from_one_test():
    layer, x = qattn.Attention.random(2, seed=0, beta=-0.1), [[0.9, 0.1], [0.2, 0.8]]
    result = qattn.run(layer, x, softmax="poisson", shots=None, keep_counts=True, backend="numpy")
    assert np.abs(result.output - layer.reference(x).output).max() < 1e-9
    resets = [one.circuit.count_ops().get("reset", 0) for one in result.experiments if one.name == "row"]
    assert resets == [0, *range(0, 2 * result.route["most_tests"], 2)]


@pytest.mark.parametrize("beta", [3.0, -2.0])
@pytest.mark.parametrize("score", ["fidelity", "overlap"])
def test_states_with_their_weights_in_the_circuit(score, beta):
    query, key, x = gates(1), gates(2, entangle=beta > 0), 3 * X[:3, :2]
    layer = qattn.StateAttention(MAP, query, key, gates(3), score=score, beta=beta)
    q, k = (
        np.array([Statevector(MAP.assign_parameters(one).compose(w)).data for one in x]) for w in (query, key)
    )
    scores = np.abs(q.conj() @ k.T) ** 2 if score == "fidelity" else (q.conj() @ k.T).real
    result = qattn.run(layer, x, softmax="poisson", shots=None)
    assert np.abs(result.attention - softmax(beta * scores, axis=1)).max() < 1e-9
    assert np.abs(result.output - layer.reference(x).output).max() < 1e-9


def test_tokens_that_are_circuits_with_unitary_weights():
    tokens, (w_q, w_k) = (
        [gates(0), gates(1, False), gates(2)],
        (random_unitary(4, seed).data for seed in (0, 1)),
    )
    layer = qattn.Attention(2 * w_q, w_k, LAYER.w_v, beta=1.0)
    states = np.array([Statevector(one).data for one in tokens])
    attention, x = softmax(((states @ w_q.T).conj() @ (states @ w_k.T).T).real, axis=1), np.abs(states) ** 2
    result = qattn.run(layer, tokens, softmax="poisson", shots=None)
    assert np.abs(result.attention - attention).max() < 1e-9
    assert np.abs(result.output - (x + attention @ x @ layer.w_v.T) / 2).max() < 1e-9


def test_error_bars_hold():
    options, exact = {"softmax": "poisson", "backend": "numpy"}, LAYER.reference(X)
    runs = [qattn.run(LAYER, X, seed=seed, **options) for seed in range(30)]
    assert runs[0].bias_bound == pytest.approx(1e-4, rel=1e-3)
    for name in ("attention", "output"):
        z = [(getattr(one, name) - getattr(exact, name)) / getattr(one, f"{name}_stderr") for one in runs]
        # 360 of these are independent, so their root mean square is known within 0.04.
        assert 0.8 < np.sqrt(np.mean(np.square(z))) < 1.12


@pytest.mark.parametrize(("layer", "x"), [(LAYER, X), (qattn.StateAttention(MAP, beta=2.0), 3 * X[:, :2])])
@pytest.mark.parametrize(("option", "name"), [("precision", "output"), ("attention_precision", "attention")])
def test_a_precision_is_reached_in_one_round(layer, x, option, name):
    options = {"softmax": "poisson", "backend": "numpy", option: 0.005}
    runs = [qattn.run(layer, x, seed=seed, **options) for seed in range(2)]
    assert np.mean([distance(getattr(one, name), getattr(layer.reference(x), name)) for one in runs]) < 0.006
    assert len(qattn.plan(layer, x, softmax="poisson", **{option: 0.005}).forecast()) == 1


@pytest.mark.parametrize(
    ("layer", "x", "words"),
    [
        (qattn.Attention(np.eye(2), -np.eye(2), np.eye(2), beta=6), [[0.5, 0.5]], "needs 16,275,479 shots"),
        (qattn.Attention(np.eye(2), -np.eye(2), np.eye(2), beta=40), [[0.5, 0.5]], r"need 5.5e\+36 shots"),
        (LAYER, [gates(0), gates(1)], "multiples of unitaries"),
        (qattn.StateAttention(MAP, score="local"), X[:, :2], "no single test"),
    ],
)
def test_what_is_refused(layer, x, words):
    with pytest.raises(ValueError, match=words):
        qattn.run(layer, x, softmax="poisson")


def test_bad_input_to_the_builders():
    with pytest.raises(ValueError, match="mean must be from 0"):
        poisson_weights(-1)
    with pytest.raises(ValueError, match="needs a register 'source'"):
        poisson_register(2, QuantumCircuit(3), 1)
