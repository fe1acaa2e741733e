"""Shots planned from a precision."""

import numpy as np
import pytest

import qattn
from qattn.estimation.jacobian import SoftmaxJacobian
from tests.oracle import distance, formula, many_tokens, problem

TARGETS = {"precision": "output", "attention_precision": "attention"}


@pytest.mark.parametrize(("target", "budget"), [("precision", 2.5e6), ("attention_precision", 3e7)])
def test_the_papers_example_size_needs_fewer_shots_than_it_budgets(target, budget):
    layer, x = problem(64, 16)
    options, name = {"projection": "compiled", target: 0.01}, TARGETS[target]
    result = qattn.run(layer, x, seed=0, **options)
    # The mean of 1,024 or more absolute errors varies by under 2.5%, and the plan aims 2% low.
    assert distance(getattr(result, name), getattr(formula(layer, x), name)) < 0.0105
    assert result.shots < budget
    assert qattn.resources(layer, x, **options).shots == pytest.approx(result.shots, rel=0.2)


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize(
    ("size", "settings", "options"),
    [
        ((1, 2), {}, {}),
        ((6, 4), {"beta": 0}, {}),
        ((6, 4), {"beta": 8}, {"mask": "causal"}),
        ((6, 4), {"beta": -60, "eta": np.pi}, {}),
        ((6, 4), {"beta": 1000}, {"projection": "compiled"}),
        ((4, 4), {"eta": 0}, {"tokens": "pairwise"}),
        ((4, 4), {"beta": 2}, {"softmax": "postselect"}),
        ((3, 2), {"beta": 2}, {"softmax": "qsvt"}),
        ((3, 2), {"beta": 0.3}, {"softmax": "feedforward"}),
        ((3, 2), {"beta": 5}, {"estimator": qattn.AmplitudeEstimation(4)}),
    ],
    ids=str,
)
def test_the_error_delivered_is_the_one_asked_for(size, settings, options, target):
    layer, x = problem(*size, **settings)
    name, expected = TARGETS[target], formula(layer, x, options.get("mask"))
    results = [qattn.run(layer, x, seed=seed, **{target: 0.01}, **options) for seed in range(4)]
    assert np.mean([distance(getattr(one, name), getattr(expected, name)) for one in results]) < 0.012


@pytest.mark.parametrize(
    ("n", "beta", "target", "error"),
    [
        (48, 15, "precision", 0.01),
        (128, 35, "precision", 0.01),
        (128, 100, "precision", 0.01),
        (256, 35, "precision", 0.005),
        (64, -100, "precision", 0.01),
        (64, 35, "attention_precision", 0.1),
    ],
)
def test_peaked_rows_over_many_tokens_get_the_precision(n, beta, target, error):
    layer, x = many_tokens(n, beta)
    name, expected = TARGETS[target], layer.reference(x)
    results = [qattn.run(layer, x, seed=seed, backend="numpy", **{target: error}) for seed in range(3)]
    delivered = np.mean([distance(getattr(one, name), getattr(expected, name)) for one in results])
    assert 0.6 * error < delivered < 1.1 * error


def test_a_precision_that_the_rounds_do_not_reach_warns(monkeypatch):
    monkeypatch.setattr("qattn.planning.precision._MOST_ROUNDS", 2)
    with pytest.warns(UserWarning, match="did not reach the precision"):
        qattn.run(*many_tokens(16, 1000), seed=0, attention_precision=0.01)


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize(("n", "beta"), [(4, 1), (4, 10), (16, 4)])
def test_resources_forecasts_the_shots(n, beta, target):
    layer, x = many_tokens(n, beta)
    shots = [qattn.run(layer, x, seed=seed, backend="numpy", **{target: 0.01}).shots for seed in range(4)]
    assert qattn.resources(layer, x, **{target: 0.01}).shots == pytest.approx(np.mean(shots), rel=0.1)


@pytest.mark.parametrize(("beta", "shots"), [(1, 10), (3, 10_000), (100, 300)])
def test_resources_forecasts_the_error_also_of_scores_at_1(beta, shots):
    eye = np.eye(4)
    layer = qattn.Attention(eye, eye, eye, beta=beta)
    x = np.random.default_rng(0).dirichlet(np.full(4, 20.0), 12)
    options, expected = {"shots": shots, "projection": "compiled"}, layer.reference(x)
    results = [qattn.run(layer, x, seed=seed, backend="numpy", **options) for seed in range(20)]
    for name, error in qattn.resources(layer, x, **options).expected_error.items():
        # The mean of 960 or more absolute errors varies by under 3%.
        seen = np.mean([distance(getattr(one, name), getattr(expected, name)) for one in results])
        assert error == pytest.approx(seen, rel=0.1), name


def test_tied_scores_at_a_low_temperature_are_resolved():
    layer, x = problem(2, 2, beta=200)
    x = x[[0, 0]]
    results = [qattn.run(layer, x, seed=seed, attention_precision=0.02) for seed in range(6)]
    assert np.mean([distance(one.attention, 0.5) for one in results]) < 0.024


def test_a_small_norm_gets_the_shots_that_it_needs():
    layer = qattn.Attention(np.diag([1, 0.003]), [[1, 1], [0, 1]], np.eye(2), beta=3)
    result = qattn.run(layer, np.eye(2), seed=0, attention_precision=0.01)
    assert distance(result.attention, formula(layer, np.eye(2)).attention) < 0.012


def test_shots_go_where_the_variance_is():
    layer, x = problem(8, 4, seed=1, beta=10)
    result = qattn.run(layer, x, seed=0, attention_precision=0.005, projection="compiled")
    shots = (1 - result.scores**2) / result.scores_stderr**2
    attention = formula(layer, x).attention
    assert np.median(shots[attention > 0.2]) > 5 * np.median(shots[attention < 0.01])


def test_a_noisy_backend_takes_a_precision():
    layer, x = problem(3, 2)
    result = qattn.run(layer, x, backend="fake_manila", seed=0, precision=0.02, values="compiled")
    assert distance(result.output, formula(layer, x).output) < 0.024


def test_resources_forecasts_the_shots_on_a_fake_device():
    layer, x = many_tokens(4, beta=4)
    options = {"backend": "fake_kingston", "projection": "compiled", "attention_precision": 0.02}
    shots = qattn.run(layer, x, seed=0, **options).shots
    assert qattn.resources(layer, x, **options).shots == pytest.approx(shots, rel=0.15)


def test_a_precision_out_of_reach_is_refused():
    with pytest.raises(ValueError, match="limit is 1e\\+12"):
        qattn.run(*problem(2, 2), precision=1e-9)
    with pytest.raises(ValueError, match=r"bias .* above the precision"):
        qattn.run(*problem(2, 2), precision=0.01, softmax=qattn.FeedForward(1))


@pytest.mark.parametrize("with_values", [False, True])
def test_the_response_is_the_softmaxs_jacobian(with_values):
    rng = np.random.default_rng(0)
    attention, values = rng.dirichlet(np.ones(4), 3), rng.random((4, 5)) if with_values else np.eye(4)
    own, change, importance = rng.random((3, 4)), rng.random((3, 4)), rng.random((3, values.shape[1]))
    jacobian = np.array([(np.diag(row) - np.outer(row, row)) @ values for row in attention])
    response = SoftmaxJacobian(attention, values if with_values else None)
    np.testing.assert_allclose(response.shift(change), np.einsum("ijk,ij->ik", jacobian, change))
    np.testing.assert_allclose(response.variance(own), np.einsum("ijk,ij->ik", jacobian**2, own))
    assert (response.pull(importance) * change).sum() == pytest.approx(
        (importance * response.moved(change)).sum()
    )
    np.testing.assert_allclose(
        response.leverage(importance), np.einsum("ijk,ik->ij", jacobian**2, importance)
    )
