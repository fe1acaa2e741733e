"""Error bars where noise in the scores is too large for the softmax's tangent."""

from copy import deepcopy
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax

import qattn
from qattn.estimation.jacobian import SoftmaxJacobian
from qattn.estimation.logits import NoisyLogits
from qattn.estimation.means import Means
from qattn.estimation.scores import Scores, scores_of
from qattn.model.problem import RowProblem
from tests.oracle import coverage, many_tokens


def noisy_logits(values, stderr, beta, mask=None):
    values = np.array(values, dtype=float)[None]
    mask = np.ones(values.shape, dtype=bool) if mask is None else mask[None]
    scores = Scores(values * mask, mask * np.square(stderr), np.zeros((0, *values.shape)))
    return NoisyLogits(RowProblem(mask, beta), scores)


@pytest.mark.parametrize("n", [6, 48])
@pytest.mark.parametrize("beta", [3, 15, -100, 1000])
@pytest.mark.parametrize(
    "budget",
    [{"precision": 0.01}, {"shots": 30, "projection": "compiled"}, {"shots": 300}, {"shots": 10_000}],
    ids=str,
)
def test_few_entries_lie_far_out(n, beta, budget):
    layer, x = many_tokens(n, beta)
    expected = layer.reference(x)
    results = [qattn.run(layer, x, seed=seed, backend="numpy", **budget) for seed in (5, 6)]
    for name in ("attention", "output"):
        ratios = np.array(
            [
                abs(getattr(one, name) - getattr(expected, name)) / getattr(one, f"{name}_stderr")
                for one in results
            ]
        )
        # Five standard errors take a fluctuation of three or more, which 0.13% of the sources have.
        assert (ratios > 5).sum() <= 1 + 0.002 * ratios.size, name
        assert ratios.max() < 20, name
        assert n < 48 or np.mean(ratios < 1.96) > 0.85, name


@pytest.mark.parametrize(
    "budget", [{"precision": 0.01}, {"attention_precision": 0.02}, {"shots": 1000}], ids=str
)
def test_the_tails_do_not_widen_ordinary_intervals(budget):
    layer, x = many_tokens(24, beta=2)
    results = [qattn.run(layer, x, seed=seed, backend="numpy", **budget) for seed in range(10)]
    for name in ("attention", "output"):
        assert 0.92 <= coverage(results, layer.reference(x), name) <= 0.98, name


def test_a_source_that_may_yet_lead_has_a_wide_error_bar():
    logits = noisy_logits([[0.5, 0.47, -0.5]], [0.0001, 0.01, 0.01], beta=1000)
    attention, output = np.sqrt(logits.row_variances(np.eye(3)[None], [np.zeros((1, 1, 3))] * 2))[:, 0, 0]
    # The second is three standard errors behind, so the truth may be (0, 1, 0). The third is out of reach.
    for stderr in (attention, output):
        assert (stderr[:2] > 0.19).all()
        assert stderr[2] < 1e-12


def test_the_bias_of_many_noisy_sources_is_that_of_draws():
    rng = np.random.default_rng(0)
    noisy = np.arange(4000) % 2
    logits = noisy_logits(np.zeros((1, 4000)), 0.05 * noisy, beta=10)
    weights = np.exp(0.5 * noisy * rng.normal(size=(50, 4000)))
    drawn = (weights @ noisy / weights.sum(axis=1)).mean() - 0.5
    bias = SoftmaxJacobian(logits.attention, noisy[None, :, None]).moved(logits.bias())
    # One draw scatters by a tenth of the bias.
    assert bias.item() == pytest.approx(drawn, rel=0.06)


@pytest.mark.parametrize("gain", [5.0, np.linspace(-5, 5, 40).reshape(2, 5, 4)], ids=["beta", "each pair"])
def test_rows_in_blocks_have_the_same_errors(monkeypatch, gain):
    rng, shape = np.random.default_rng(0), (2, 5, 4)
    scores = Scores(rng.uniform(-1, 1, shape), rng.random(shape) / 9, rng.normal(size=(3, *shape)) / 9, 0.01)
    logits = NoisyLogits(RowProblem(np.ones(shape, dtype=bool), gain), scores)
    arguments = rng.random((2, 4, 3)), [rng.random(shape) / 99, rng.random((2, 5, 3)) / 99]
    whole = logits.row_variances(*deepcopy(arguments))
    monkeypatch.setattr("qattn._util.arrays._PAIRS_IN_A_BLOCK", 8)
    monkeypatch.setattr("qattn._util.arrays._LEAST_ROWS", 2)
    for found, expected in zip(logits.row_variances(*arguments), whole, strict=True):
        np.testing.assert_allclose(found, expected)


@given(st.integers(0, 999), st.integers(1, 6), st.floats(-1e200, 1e200), st.floats(0, 10))
def test_errors_are_finite_and_zero_where_masked(seed, n, beta, stderr):
    rng, mask = np.random.default_rng(seed), np.tri(n, dtype=bool)
    logits = noisy_logits(rng.normal(size=(n, n)).clip(-1, 1), stderr * rng.random((n, n)), beta, mask)
    own = [np.zeros((1, n, n)), np.zeros((1, n, 2))]
    attention, output = logits.row_variances(rng.dirichlet(np.ones(2), (1, n)), own)
    assert not attention[0, ~mask].any()
    assert not attention[0, 0].any()
    assert all(((variance >= 0) & (variance < 2)).all() for variance in (attention, output))


@pytest.mark.parametrize("shots", [100, 100_000])
def test_error_bars_do_not_depend_on_the_blocks_of_rows(monkeypatch, shots):
    q, k, v = np.random.default_rng(0).normal(size=(3, 3, 7, 4))
    call = partial(
        qattn.scaled_dot_product_attention, q, k, v, shots=shots, seed=0, details=True, backend="numpy"
    )
    whole = call()
    monkeypatch.setattr("qattn._util.arrays._PAIRS_IN_A_BLOCK", 20)
    monkeypatch.setattr("qattn._util.arrays._LEAST_ROWS", 1)
    in_blocks = call()
    np.testing.assert_allclose(in_blocks.attention_stderr, whole.attention_stderr, rtol=1e-9)
    np.testing.assert_allclose(in_blocks.output_stderr, whole.output_stderr, rtol=1e-9)


@pytest.mark.parametrize("one_noisy_source", [0.0, 0.2], ids=["tangent", "past the tangent"])
def test_the_variance_of_a_row_is_that_of_draws(one_noisy_source):
    rng, shape, draws = np.random.default_rng(0), (1, 2, 4), 40_000
    values, tokens = rng.uniform(-0.5, 0.5, shape), rng.random((1, 4, 3))
    own, shared = rng.uniform(0.005, 0.01, shape), 0.01 * rng.normal(size=(2, *shape))
    # One source in the second row decides how all rows are worked out.
    own[0, 1, 0] += one_noisy_source
    logits = NoisyLogits(RowProblem(np.ones(shape, dtype=bool), 3.0), Scores(values, own**2, shared))
    found = logits.row_variances(tokens, [np.zeros(shape), np.zeros((1, 2, 3))])
    noise = own * rng.normal(size=(draws, *shape)) + np.tensordot(rng.normal(size=(draws, 2)), shared, 1)
    attention = softmax(3 * (values + noise), axis=-1)
    for variance, drawn in zip(found, (attention, attention @ tokens), strict=True):
        np.testing.assert_allclose(variance[0, 0], drawn.var(axis=0)[0, 0], rtol=5 * np.sqrt(2 / draws))


def test_the_gap_is_the_scatter_of_a_logit_against_the_others():
    rng, values, stderr = np.random.default_rng(0), [[0.5, 0.1, 0.3]], np.array([0.001, 0.004, 0.002])
    # Noise that moves all logits alike leaves the gaps as they are.
    scores = Scores(np.array([values]), stderr[None, None] ** 2, np.full((1, 1, 1, 3), 0.01))
    logits = NoisyLogits(RowProblem(np.ones((1, 1, 3), dtype=bool), 3.0), scores)
    drawn = 3 * stderr * rng.normal(size=(40_000, 3))
    weighted = logits.attention[0] * drawn
    gaps = drawn - (weighted.sum(axis=1, keepdims=True) - weighted)
    np.testing.assert_allclose(logits.gap[0, 0], gaps.std(axis=0), rtol=4 / np.sqrt(2 * 40_000))


def test_the_noise_that_calibration_gives_the_norms_reaches_the_scores():
    rng, shape = np.random.default_rng(0), (1, 3, 3)
    overlap, (query, key) = rng.uniform(-0.2, 0.2, shape), rng.uniform(0.3, 0.6, (2, 1, 3))
    change = 1e-6 * rng.normal(size=(1, 3))
    means = {
        "overlap": Means(overlap, np.ones(shape), np.zeros(shape)),
        "query_norm": Means(query, np.ones((1, 3)), np.zeros((1, 3))),
        "key_norm": Means(key, np.ones((1, 3)), change**2, change[None]),
    }
    scores = scores_of(means, np.ones(shape, dtype=bool), -1.0)
    moved = overlap / np.sqrt(query[..., None] * (key + change)[:, None]) - scores.values
    np.testing.assert_allclose(scores.shared[-1], moved, rtol=1e-4)
    np.testing.assert_allclose(scores.own, moved**2, rtol=1e-4)


def test_a_block_of_means_keeps_every_draw_of_their_shared_noise():
    shared, block = np.random.default_rng(0).normal(size=(5, 2, 3, 4)), (slice(1, 2), slice(0, 2))
    means = Means(*np.ones((3, 2, 3, 4)), shared)
    np.testing.assert_allclose(means.part(block).variance, means.variance[block])
