"""StateAttention against Qiskit's own linear algebra, as a layer like the others."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit.library import efficient_su2, quantum_volume, real_amplitudes, zz_feature_map
from qiskit.circuit.random import random_circuit
from qiskit.primitives import StatevectorSampler
from qiskit.quantum_info import SparsePauliOp

import qattn
from qattn.cli import main
from tests.state_oracle import SCORES, assert_same, assert_within_errors, bound, case, formula, standardised

each_score = pytest.mark.parametrize("score", SCORES)
OBSERVABLES = ["ZZI", "IXX", SparsePauliOp(["III", "YIZ", "IZZ", "XII"], [0.5, -1.0, 0.25, 2.0]), "III"]
unrelated_tokens = pytest.mark.filterwarnings("ignore:no score stands out")


def circuit_tokens(qubits=3, seed=0):
    """Two of one form, an empty one with a phase, and one of other gates."""
    rng = np.random.default_rng(seed)
    alike = [bound(real_amplitudes(qubits, reps=1), rng) for _ in range(2)]
    return [*alike, QuantumCircuit(qubits, global_phase=0.7), random_circuit(qubits, 2, seed=seed)]


@each_score
@pytest.mark.parametrize("backend", ["aer", "numpy"])
@pytest.mark.parametrize(
    "mask", [None, "causal", np.array([[0, 1, 1, 0]] * 4, bool)], ids=["all", "causal", "own"]
)
def test_the_layer_is_exact(score, backend, mask):
    layer, x = case(score, observables=OBSERVABLES)
    assert_same(qattn.run(layer, x, mask=mask, backend=backend, shots=None), formula(layer, x, mask))
    assert_same(layer.reference(x, mask), formula(layer, x, mask))


@unrelated_tokens
@given(
    score=st.sampled_from(SCORES),
    qubits=st.integers(1, 4),
    tokens=st.integers(1, 3),
    present=st.lists(st.booleans(), min_size=3, max_size=3),
    beta=st.floats(-6, 6),
    eta=st.sampled_from([0.0, 1.0, np.pi]),
    seed=st.integers(0, 1000),
)
def test_any_circuits_are_tokens_and_weights(score, qubits, tokens, present, beta, eta, seed):
    x = [random_circuit(qubits, 2, seed=seed + number) for number in range(tokens)]
    weights = [random_circuit(qubits, 2, seed=seed + 5 + k) if one else None for k, one in enumerate(present)]
    layer = qattn.StateAttention(None, *weights, score=score, beta=beta, eta=eta)
    assert_same(qattn.run(layer, x, shots=None), formula(layer, x))


@each_score
def test_the_circuits_that_a_sampler_gets_read_the_same(score):
    layer, _ = case(
        score, observables=OBSERVABLES, key=bound(efficient_su2(3, reps=1), np.random.default_rng(1))
    )
    x, sampler = circuit_tokens()[1:], StatevectorSampler(seed=np.random.default_rng(0))
    assert_within_errors(qattn.run(layer, x, backend=sampler, shots=1000, seed=0), formula(layer, x), 0.1)


@each_score
def test_error_bars_hold(score):
    layer, x = case(score, tokens=6)
    exact, results = formula(layer, x), [qattn.run(layer, x, shots=2000, seed=seed) for seed in range(12)]
    for name in ("scores", "attention", "output"):
        # The spread of at least 216 normal errors is within 5% of 1, give or take.
        assert 0.75 < np.concatenate([standardised(one, exact, name) for one in results]).std() < 1.2, name


@each_score
@pytest.mark.parametrize("equal", [True, False])
def test_a_symmetric_score_is_measured_once_for_each_pair(score, equal):
    layer, x = case(score)
    layer = qattn.StateAttention(
        layer.feature_map, layer.query, layer.query.copy() if equal else layer.key, score=score
    )
    once = equal and score != "local"
    assert qattn.resources(layer, x)["score"].bindings == (10 if once else 16)
    result = qattn.run(layer, x, seed=0)
    assert np.array_equal(result.scores, result.scores.T) == once
    assert_within_errors(result, formula(layer, x), 0.02)


def test_observables_that_commute_qubit_by_qubit_share_a_circuit():
    def readings(observables):
        layer, x = case(observables=observables, eta=np.pi)
        return sum(cost.bindings for name, cost in qattn.resources(layer, x).items() if "value" in name)

    assert (readings(["ZIX", "IYX", "ZYI"]), readings(["ZZI", "XXI"])) == (4, 8)


def test_a_batch_is_its_sequences():
    layer, x = case(tokens=6)
    batch = x.reshape(2, 3, 3)
    exact = [formula(layer, own).output for own in batch]
    np.testing.assert_allclose(qattn.run(layer, batch, shots=None).output, exact, atol=1e-7)


@unrelated_tokens
def test_heads_and_stacks():
    (first, x), (second, _) = case("fidelity"), case("local", seed=1)
    heads = qattn.run(qattn.MultiHead([first, second], combine="concat"), x, shots=None)
    np.testing.assert_allclose(
        heads.output, np.hstack([formula(one, x).output for one in (first, second)]), atol=1e-7
    )
    stack, exact = qattn.Stack([first, second]), formula(second, formula(first, x).output).output
    np.testing.assert_allclose(qattn.run(stack, x, shots=None).output, exact, atol=1e-7)
    measured = qattn.run(stack, x, seed=0)
    assert (abs(measured.output - exact) < 5 * measured.output_stderr).all()
    with pytest.raises(ValueError, match="layer"):
        qattn.Stack([case(observables=["ZZI"])[0], second])


def test_a_precision_is_met():
    layer, x = case(tokens=6)
    exact = formula(layer, x)
    for option, name in (("precision", "output"), ("attention_precision", "attention")):
        results = [qattn.run(layer, x, seed=seed, **{option: 0.01}) for seed in range(4)]
        error = np.mean([abs(getattr(one, name) - getattr(exact, name)).sum(axis=1) / 2 for one in results])
        assert 0.004 < error < 0.013, option


def test_files_the_command_line_and_plots(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    layer, x = case("overlap", observables=OBSERVABLES)
    layer.save("layer.npz")
    assert_same(qattn.StateAttention.load("layer.npz").reference(x), formula(layer, x))
    np.savetxt("x.csv", x, delimiter=",")
    with pytest.raises(SystemExit, match=r"^0$"):
        main(["run", "x.csv", "--layer", "layer.npz", "--seed", "0", "--keep-counts", "--json"])
    result = qattn.Result.from_dict(json.loads(capsys.readouterr().out))
    assert_within_errors(result, formula(layer, x), 0.03)
    assert result.experiments
    assert len(result.plot(layer.reference(x)).axes) >= 3


def test_a_submitted_run_is_read_from_its_record(tmp_path):
    layer, x = case()
    job = qattn.submit(layer, x, backend="fake_lagos", shots=4000, seed=0, record=tmp_path / "job.json")
    assert_within_errors(qattn.Job.load(job.record).result(), formula(layer, x), 0.5)


@pytest.mark.parametrize("score", ["fidelity", "local"])
def test_wide_states_are_simulated_exactly(score):
    """Twenty blocks of three qubits: a fidelity is the product of theirs, and a local score the mean."""
    small, x = case(score, tokens=2)
    x[1] = x[0] + 0.02
    feature_map, query = QuantumCircuit(60), QuantumCircuit(60)
    weight = bound(real_amplitudes(3, "linear", reps=1), np.random.default_rng(0), 0.05)
    for first in range(0, 60, 3):
        feature_map.compose(small.feature_map, range(first, first + 3), inplace=True)
        query.compose(weight, range(first, first + 3), inplace=True)
    key = query.copy()
    key.rz(0.1, key.qubits)
    block = weight.copy()
    block.rz(0.1, block.qubits)
    one = formula(qattn.StateAttention(small.feature_map, weight, block, score=score), x).scores
    result = qattn.run(qattn.StateAttention(feature_map, query, key, score=score), x, shots=None)
    assert one.min() ** 20 > 0.01
    np.testing.assert_allclose(result.scores, one ** (20 if score == "fidelity" else 1), atol=1e-7)


def test_what_is_too_entangled_is_refused_but_has_a_price():
    layer = qattn.StateAttention(
        zz_feature_map(30, 1, "linear"), query=quantum_volume(30, 8, seed=0), eta=np.pi
    )
    x = np.ones((2, 30))
    with pytest.raises(ValueError, match="too entangled"):
        qattn.run(layer, x)
    assert qattn.resources(layer, x)["score"].two_qubit_gates > 15 * 8


def test_scores_that_vanish_are_a_warning_that_names_the_cure():
    feature_map, x = zz_feature_map(30, 1, "linear"), np.random.default_rng(0).uniform(0, 3, (3, 30))
    with pytest.warns(UserWarning, match=r'no score stands out.*score="local".*smaller scale'):
        qattn.run(qattn.StateAttention(feature_map), x, seed=0)
    qattn.run(qattn.StateAttention(feature_map), x / 100, seed=0)


def with_(*names):
    circuit = QuantumCircuit(3, 1)
    circuit.h(0)
    for name in names:
        getattr(circuit, name)(*[0, 0][: 1 + (name == "measure")])
    return circuit


@pytest.mark.parametrize(
    ("settings", "x", "options", "message"),
    [
        ({"key": QuantumCircuit(2)}, None, {}, "qubits.*key"),
        ({"observables": ["ZZ"]}, None, {}, "qubits.*observable 0"),
        ({"value": real_amplitudes(3)}, None, {}, "value has the unbound parameter"),
        ({"query": with_("measure")}, None, {}, "query.*measure"),
        ({"observables": [SparsePauliOp("XYZ", 1j)]}, None, {}, "Hermitian"),
        ({"observables": []}, None, {}, "observables"),
        ({"beta": np.nan}, None, {}, "beta"),
        ({}, np.ones((2, 4)), {}, "4 columns.*3 parameters"),
        ({}, np.full((2, 3), np.inf), {}, "finite"),
        ({}, [with_(), with_("measure")], {}, "token 1.*measure"),
        ({}, [with_("reset")], {}, "token 0.*reset"),
        ({}, [with_(), QuantumCircuit(2)], {}, "token 1 has 2 qubits"),
        ({}, [real_amplitudes(3)], {}, "token 0 has the unbound parameter"),
        ({}, None, {"values": "feedforward"}, "values.*does not apply"),
        ({}, None, {"normalize": True}, "probability vectors"),
    ],
)
def test_bad_input_names_its_cause(settings, x, options, message):
    def run():
        layer, rows = case(**settings)
        qattn.run(layer, rows if x is None else x, **options)

    with pytest.raises(ValueError, match=message):
        run()
