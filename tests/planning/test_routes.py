"""The reload routes, the value routes and amplitude estimation, through ``run``."""

import numpy as np
import pytest
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator

import qattn
from tests.oracle import FIELDS, assert_same, assert_within_errors, coverage, distance, formula, problem

SOFTMAXES = {
    "compiled": "compiled",
    "postselect": "postselect",
    "stages": qattn.PostSelect([0.2, 0.7, 0.6]),
    "standard": qattn.PostSelect(1, "standard"),
    "fixed-point": qattn.PostSelect(2, "fixed-point"),
    "feedforward": qattn.FeedForward(4),
    "qsvt": "qsvt",
}


@pytest.mark.parametrize("values", ["channel", "feedforward", "compiled"])
@pytest.mark.parametrize("softmax", SOFTMAXES)
@pytest.mark.parametrize(("n", "d", "beta"), [(3, 2, 1.5), (5, 3, -1.5)])
def test_every_route_is_exact_up_to_its_bound(n, d, beta, softmax, values):
    layer, x = problem(n, d, beta=beta, eta=2.0)
    mask = ~np.eye(n, k=1, dtype=bool)
    result = qattn.run(layer, x, shots=None, mask=mask, softmax=SOFTMAXES[softmax], values=values)
    expected = formula(layer, x, mask)
    assert (result.bias_bound > 0) == (softmax in ("feedforward", "qsvt"))
    np.testing.assert_allclose(result.scores, expected.scores, atol=1e-9)
    np.testing.assert_allclose(result.attention, expected.attention, rtol=result.bias_bound + 1e-9)
    np.testing.assert_allclose(result.output, expected.output, rtol=result.bias_bound + 1e-9)


@pytest.mark.parametrize(
    ("options", "beta", "limit"),
    [
        ({"softmax": "postselect"}, 1, 0.006),
        ({"softmax": "feedforward"}, 1, 0.006),
        ({"softmax": "feedforward"}, 2, 0.01),
        ({"softmax": "feedforward", "values": "feedforward"}, 1, 0.006),
        ({"values": "feedforward"}, 1, 0.006),
        ({"values": "compiled"}, 1, 0.006),
    ],
    ids=str,
)
def test_accuracy_at_200_000_shots(options, beta, limit):
    layer, x = problem(4, 4, beta=beta)
    result, expected = qattn.run(layer, x, shots=200_000, seed=1, **options), formula(layer, x)
    assert distance(result.attention, expected.attention) < limit
    assert distance(result.output, expected.output) < limit


@pytest.mark.parametrize("softmax", [qattn.FeedForward(3), qattn.PostSelect(2)], ids=str)
def test_dynamic_circuits_run_shot_by_shot(softmax):
    layer, x = problem(3, 2, beta=0.5)
    options = {"softmax": softmax, "values": "feedforward", "mask": "causal"}
    result = qattn.run(layer, x, backend=AerSimulator(), shots=4000, seed=0, **options)
    assert_within_errors(result, formula(layer, x, "causal"))


def test_feedforward_error_bars_cover_the_truth_and_rows_are_independent():
    layer, x = problem(4, 2, beta=0.5)
    x[1] = x[0]
    results = [qattn.run(layer, x, seed=seed, softmax=qattn.FeedForward(3)) for seed in range(100)]
    for name in FIELDS:
        assert 0.92 <= coverage(results, formula(layer, x), name) <= 0.98, name
    twins = np.array([one.attention[:2, 0] for one in results])
    assert abs(np.corrcoef(twins.T)[0, 1]) < 4 / np.sqrt(100)
    assert abs(np.corrcoef(twins[1:, 0], twins[:-1, 0])[0, 1]) < 4 / np.sqrt(99)


@pytest.mark.parametrize(("beta", "limit"), [(1, 1e-3), (2, 1e-3), (4, 5e-3), (-4, 5e-3)])
def test_the_default_tests_keep_the_feedforward_bias_low(beta, limit):
    # Scores from -1 to 1, since the second feature changes sign in the keys.
    layer = qattn.Attention(np.eye(2), np.diag([1, -1]), np.eye(2), beta=beta)
    x = np.array([[1, 0], [0, 1], [0.2, 0.8], [0.6, 0.4]])
    result = qattn.run(layer, x, shots=None, softmax="feedforward")
    assert np.abs(result.attention / formula(layer, x).attention - 1).max() <= result.bias_bound < limit


def test_feedforward_takes_its_scores_from_the_row_shots():
    result = qattn.run(*problem(3, 2), softmax=qattn.FeedForward(4), shots=1000, seed=0)
    assert (result.shots, result.queries, result.route["tests"]) == (3000, 12_000, 4)


@pytest.mark.parametrize("stages", [0, 1, 2, 5])
def test_unit_stages_count_the_inverse_temperature(stages):
    layer, x = problem(5, 3, beta=stages)
    softmax = qattn.PostSelect([1.0] * stages)
    result, expected = qattn.run(layer, x, shots=None, softmax=softmax), formula(layer, x)
    assert_same(result, expected)
    partition = np.exp(stages * (expected.scores - expected.scores.max(axis=1, keepdims=True))).sum(axis=1)
    np.testing.assert_allclose(result.success_rate, partition / 5, atol=1e-9)


@pytest.mark.parametrize(("amplify", "least"), [("fixed-point", 0.95), ("standard", 0.9)])
def test_amplification_lifts_a_kept_share_of_a_tenth(amplify, least):
    eye = np.eye(10)
    layer = qattn.Attention(eye, eye, eye, beta=8)
    plain = qattn.run(layer, eye, shots=None, softmax="postselect")
    lifted = qattn.run(layer, eye, shots=None, softmax=qattn.PostSelect(amplify=amplify))
    assert plain.success_rate.max() < 0.101
    assert lifted.success_rate.min() > least
    assert_same(lifted, formula(layer, eye))


@pytest.mark.parametrize("beta", [0.3, 2, 8])
@pytest.mark.parametrize("tolerance", [1e-2, 1e-4, 1e-6])
def test_qsvt_meets_its_tolerance(beta, tolerance):
    layer, x = problem(4, 4, beta=beta)
    result = qattn.run(layer, x, shots=None, softmax=qattn.QSVT(tolerance))
    assert np.abs(result.attention / formula(layer, x).attention - 1).max() <= result.bias_bound <= tolerance


def test_amplitude_estimation_needs_far_fewer_queries():
    layer, x = problem(8, 4)
    expected = formula(layer, x)
    results = [qattn.run(layer, x, estimator="amplitude", shots=1600, seed=seed) for seed in range(12)]
    error = np.sqrt(np.mean([(one.scores - expected.scores) ** 2 for one in results]))
    # Sampling has the variance (1 - z²) / shots, and a shot is one query.
    assert error < 1e-3
    assert 64 * np.mean(1 - expected.scores**2) / error**2 > 20 * results[0].queries
    assert results[0].queries == 64 * (229 * (1 + 3 + 5 + 9) + 228 * (17 + 33 + 65))
    assert 0.92 <= coverage(results, expected, "scores") <= 0.98


@pytest.mark.parametrize("tokens", ["pairwise", "superposed"])
def test_amplitude_estimation_at_the_ends_and_the_middle(tokens):
    layer = qattn.Attention(np.eye(2), np.diag([1, -1]), np.eye(2))
    options = {"estimator": qattn.AmplitudeEstimation(depth=4), "tokens": tokens}
    assert_within_errors(qattn.run(layer, np.eye(2), seed=0, **options), formula(layer, np.eye(2)))
    assert_same(qattn.run(layer, np.eye(2), shots=None, **options), formula(layer, np.eye(2)))


@pytest.mark.parametrize("softmax", ["compiled", "postselect"])
def test_cosine_softmax_gives_exact_zeros(softmax):
    theta = np.array([[0.3, np.pi, 2.0], [np.pi, np.pi, 3.0]])
    weights = np.array([[np.cos(0.15) ** 2, 0, np.cos(1.0) ** 2], [0, 0, 1]])
    exact = qattn.cosine_softmax(theta, shots=None, softmax=softmax)
    np.testing.assert_allclose(exact.attention, weights / weights.sum(axis=1, keepdims=True), rtol=1e-9)
    row = qattn.cosine_softmax(theta[0], seed=0, softmax=softmax)
    assert row.shots == 10_000
    assert (np.abs(row.attention - exact.attention[0]) <= 5 * row.attention_stderr).all()
    with pytest.raises(ValueError, match=r"row 1 .* pi"):
        qattn.cosine_softmax([[0, 1], [np.pi, np.pi]])


@pytest.mark.parametrize(
    ("beta", "options", "message"),
    [
        (20, {"softmax": "feedforward"}, r"too large .* [\d,]{9,} shots"),
        (1000, {"softmax": "feedforward"}, r"too large .* 1e436 shots"),
        (8, {"softmax": "qsvt", "shots": 100}, r"almost none .* needs [\d,]{7,} shots"),
        (1000, {"softmax": "qsvt"}, r"shots"),
        (
            1000,
            {"softmax": "postselect", "shots": 1, "projection": "compiled"},
            r"no usable shot .* needs \d+ shots",
        ),
        (1, {"softmax": qattn.FeedForward(2), "shots": 2}, r"no shot landed .* at least 80 shots"),
        (1, {"softmax": qattn.PostSelect([0.5, 0.6])}, r"sum to 1.1, but must sum to \|beta\| = 1"),
        (1, {"softmax": qattn.PostSelect(0)}, r"only at beta = 0"),
        (1, {"estimator": "amplitude", "shots": 3}, r"7 circuits"),
    ],
)
def test_hopeless_rows_get_an_error_with_the_shots_needed(beta, options, message):
    with pytest.raises(ValueError, match=message):
        qattn.run(*problem(4, 4, beta=beta), seed=1, **options)


@pytest.mark.filterwarnings("ignore:.*has no QubitProperties")
@pytest.mark.parametrize("option", ["softmax", "values"])
def test_a_backend_without_feedforward_names_a_route_that_works(option):
    layer, x = problem(2, 2)
    backend = GenericBackendV2(6, seed=0, noise_info=False)
    with pytest.raises(ValueError, match=r'no feed-forward.*softmax="compiled" with values="channel"'):
        qattn.run(layer, x, backend=backend, **{option: "feedforward"})
    result = qattn.run(layer, x, backend=backend, softmax="compiled", values="channel", seed=0, shots=2000)
    assert_within_errors(result, formula(layer, x))


@pytest.mark.parametrize("beta", [1, 4])
def test_dynamic_rows_hold_only_what_devices_allow(beta):
    layer, x = problem(3, 2, beta=beta)
    options = {"softmax": "feedforward", "values": "feedforward", "mask": "causal"}
    report = qattn.resources(layer, x, backend="fake_kingston", **options)
    row, tests = report["row"], {1: 5, 4: 9}[beta]
    assert list(report) == ["row"]
    assert row.mid_circuit_measurements >= tests + 2
    assert row.resets == 2 * (tests - 1)
    bodies = [block for step in row.circuit.data if step.is_control_flow() for block in step.operation.blocks]
    assert len(bodies) == row.branches > 0
    assert {name for body in bodies for name in body.count_ops()} <= {"rz", "sx", "x", "cz"}
    assert not any(body.parameters for body in bodies)
