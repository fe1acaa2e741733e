"""Cut runs give the formula, from parts that are narrow and that all run."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator

import qattn
from qattn.api.setup import open_task, read_options
from qattn.backends.simulators.noiseless.engine import AerEngine
from qattn.compilation.circuit_analysis import components
from qattn.planning.layers import Layers
from tests.api.test_exactness import CASES
from tests.device_cases import forecast
from tests.oracle import FIELDS, assert_same, assert_within_errors, coverage, formula, problem
from tests.planning.test_gradients import case, differences, measured


def widest(rounds):
    return max(len(part) for experiments in rounds for one in experiments for part in components(one.circuit))


@pytest.mark.parametrize(("projection", "cut"), [("block", 3), ("compiled", 2)])
@pytest.mark.parametrize("name", CASES)
def test_edge_cases(name, projection, cut):
    layer, x, mask = CASES[name]
    assert_same(
        qattn.run(layer, x, shots=None, mask=mask, projection=projection, cut=cut, backend="numpy"),
        formula(layer, x, mask),
    )


@given(
    st.integers(1, 9),
    st.integers(1, 11),
    st.integers(3, 5),
    st.booleans(),
    st.booleans(),
    st.integers(0, 2**32),
)
def test_any_layer_in_parts_no_wider_than_the_cut(n, d, cut, block, channel, seed):
    rng = np.random.default_rng(seed)
    layer, x = problem(n, d, seed=seed, beta=3.0)
    x = x * (rng.random((n, d)) < 0.7) + 0.01 * np.eye(d)[rng.integers(d, size=n)]
    x /= x.sum(axis=1, keepdims=True)
    mask = (rng.random((n, n)) < 0.6) | np.eye(n, dtype=bool)
    options = {"projection": "block" if block else "compiled", "values": "channel" if channel else "compiled"}
    options |= {"cut": cut, "mask": mask, "shots": None, "backend": "numpy"}
    assert_same(qattn.run(layer, x, **options), formula(layer, x, mask))
    assert widest(forecast(layer, x, **options)) <= cut


def test_heads_stacks_ansatze_and_batches():
    (first, x), second = problem(5, 6), problem(5, 6, seed=1)[0]
    ansatz = qattn.Attention(qattn.Ansatz.random(6, 1, 0), qattn.Ansatz.random(6, 2, 1), first.w_v)
    layer, batch = qattn.Stack([qattn.MultiHead([first, ansatz]), second]), np.array([x, x[::-1]])
    result = qattn.run(layer, batch, shots=None, cut=4, mask="causal")
    assert_same(result, layer.reference(batch, "causal"))
    assert (result.route["cut"], result.route["cut_circuits"]) == (4, "scores and rows")


@pytest.mark.parametrize("softmax", [qattn.PostSelect(2), qattn.FeedForward(4), "qsvt"], ids=str)
def test_the_values_after_any_softmax_can_be_cut(softmax):
    layer, x = problem(3, 4, beta=1.0)
    whole, cut = (
        qattn.run(layer, x, shots=None, softmax=softmax, projection="compiled", cut=one) for one in (False, 6)
    )
    assert_same(cut, whole)
    assert (whole.route["cut"], cut.route["cut"], cut.route["cut_circuits"]) == (False, 6, "rows")


def test_the_drop_in_and_free_angles():
    q, k, v = np.random.default_rng(0).normal(size=(3, 2, 5, 20))
    options = {"is_causal": True, "shots": None, "details": True}
    whole, cut = (qattn.scaled_dot_product_attention(q, k, v, cut=one, **options) for one in (False, 3))
    np.testing.assert_allclose(cut.output, whole.output, rtol=0, atol=1e-9)
    theta = np.linspace(0, np.pi, 11)
    weights = np.cos(theta / 2) ** 2
    np.testing.assert_allclose(
        qattn.cosine_softmax(theta, shots=None, cut=2).attention, weights / weights.sum(), atol=1e-12
    )


def test_gradients():
    point, slope = case(3, layers=0)
    found = measured(point, slope, shots=None, cut=3)
    for name, expected in differences(point, slope).items():
        np.testing.assert_allclose(found[name], expected, rtol=0, atol=1e-8, err_msg=name)


def test_the_parts_are_exact_once_transpiled():
    layer, x = problem(3, 6)
    assert_same(qattn.run(layer, x, backend=AerSimulator(), shots=None, cut=4), formula(layer, x))


def test_every_part_counts(monkeypatch):
    layer, x = problem(9, 6)
    options, execute = {"shots": None, "cut": 3}, AerEngine.execute
    rounds = forecast(layer, x, **options)
    assert {one.decoder.part for one in rounds[1]} == {"source", "tokens", "columns", "residual", "gate"}
    places = [(stage, number) for stage in (0, 1) for number in range(len(rounds[stage]))]
    for stage, number in places:

        def spoiled(self, experiments, *rest, stage=stage, number=number):
            outcomes = execute(self, experiments, *rest)
            if experiments[0].name == rounds[stage][0].name:
                outcomes[number].weight[outcomes[number].outcome == 0] *= 0.7
            return outcomes

        monkeypatch.setattr(AerEngine, "execute", spoiled)
        assert np.abs(qattn.run(layer, x, **options).output - formula(layer, x).output).max() > 1e-7


@pytest.mark.parametrize("projection", ["block", "compiled"])
def test_error_bars_cover_the_truth(projection):
    # 25 seeds of 25 entries know a coverage of 95% to 1%, or to 2% if rows move as one.
    layer, x = problem(5, 5, beta=2.0)
    results = [
        qattn.run(layer, x, cut=3, projection=projection, seed=seed, backend="numpy") for seed in range(25)
    ]
    for name in FIELDS:
        assert 0.91 <= coverage(results, formula(layer, x), name) <= 0.985, name


def test_tiles_keep_a_scores_variance_within_the_whole_tests():
    result = qattn.run(*problem(4, 16), cut=3, projection="compiled", shots=10_000, seed=0)
    assert result.scores_stderr.max() <= 1.01 / np.sqrt(10_000)


def test_a_precision_is_met():
    layer, x = problem(6, 8, beta=2.0)
    results = [
        qattn.run(layer, x, cut=3, projection="compiled", precision=0.01, seed=seed, backend="numpy")
        for seed in range(5)
    ]
    assert_within_errors(results[0], formula(layer, x))
    assert (
        0.006
        < np.mean([np.abs(one.output - formula(layer, x).output).sum(axis=1) / 2 for one in results])
        < 0.011
    )


@pytest.mark.parametrize(
    ("backend", "size", "options", "cut", "circuits"),
    [
        ("aer", 16, {}, False, None),
        ("fake_kingston", 4, {}, False, None),
        ("fake_kingston", 16, {"projection": "compiled"}, 5, "rows"),
        ("fake_kingston", 16, {}, 4, "scores and rows"),
        ("fake_guadalupe", 16, {"projection": "compiled"}, 4, "scores and rows"),
    ],
)
def test_auto_cuts_no_finer_than_it_must(backend, size, options, cut, circuits):
    rounds = forecast(*problem(size, size), backend=backend, **options)
    cuts = {one.name: getattr(one.decoder, "cut", None) for experiments in rounds for one in experiments}
    assert (cuts["score"], cuts["row"]) == (cut if "scores" in str(circuits) else None, cut or None)
    assert not cut or widest(rounds) == cut


def test_auto_holds_a_rows_loads_to_less_error_than_a_score():
    # A load of 6 qubits adds just under 10% here, and would leave rows of 64 tokens off by 0.025.
    task, settings, _ = open_task(
        *problem(64, 16), read_options({"backend": "fake_pittsburgh", "projection": "compiled"}, ())
    )
    assert Layers.of(task, settings).current.heads[0].cut == (None, 5)


def test_the_report_says_what_is_cut():
    report = qattn.resources(*problem(16, 16), projection="compiled", cut=5)
    assert (report["score"].qubits, report["row"].qubits, report["row"].two_qubit_gates) == (5, 4, 7)
    assert "The rows are cut into parts of at most 5 qubits" in " ".join(str(report).split())


@pytest.mark.parametrize(("d", "most"), [(4, 3), (8, 7), (16, 14)])
def test_the_compiled_score_is_one_cheap_template(d, most):
    score = qattn.resources(*problem(4, d), projection="compiled")["score"]
    assert (score.two_qubit_gates, len(score.circuits), score.bindings) == (most, 1, 16)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cut": True}, 'cut must be False, "auto" or a number'),
        ({"cut": 1}, "from 2 up"),
        ({"cut": 2}, 'cannot cut projection="block" further'),
        ({"cut": 4, "tokens": "superposed"}, 'cannot cut tokens="superposed"'),
        ({"cut": 3, "estimator": "amplitude"}, 'cannot cut estimator="amplitude"'),
        ({"cut": 2, "values": "feedforward", "projection": "compiled"}, 'cannot cut values="feedforward"'),
        ({"cut": 4, "softmax": "qsvt"}, 'cannot cut softmax="qsvt" before'),
    ],
)
def test_what_cannot_be_cut_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        qattn.run(*problem(4, 8), **options)


def test_tokens_that_are_circuits_are_not_cut():
    with pytest.raises(ValueError, match="cannot cut tokens that are circuits"):
        qattn.run(problem(2, 8)[0], [QuantumCircuit(3)] * 2, cut=4)
