"""Shots, seeds and error bars."""

import numpy as np
import pytest
from qiskit_aer import AerSimulator

import qattn
from tests.oracle import FIELDS, assert_same, assert_within_errors, coverage, formula, problem

# With 120 seeds of 16 entries, a true coverage of 95% is known to 0.5%, or to 1% if rows move as one.
ROUTES = {
    "block": {},
    "compiled": {"projection": "compiled"},
    "postselect": {"softmax": qattn.PostSelect(2), "projection": "compiled"},
    "qsvt": {"softmax": "qsvt"},
}


@pytest.mark.parametrize("route", ROUTES)
def test_error_bars_cover_the_truth(route):
    layer, x = problem(4, 4, beta=1.0 if route == "qsvt" else 3.0)
    results = [qattn.run(layer, x, seed=seed, **ROUTES[route]) for seed in range(120)]
    for name in FIELDS:
        assert 0.92 <= coverage(results, formula(layer, x), name) <= 0.98, name


def test_error_bars_cover_the_truth_when_rows_are_run_in_parts():
    layer, x = problem(9, 6, beta=2.0)
    results = [qattn.run(layer, x, seed=seed, mask="causal") for seed in range(50)]
    for name in FIELDS:
        assert 0.92 <= coverage(results, formula(layer, x, "causal"), name) <= 0.98, name


def test_error_bars_stay_honest_where_the_softmax_is_far_from_linear():
    layer, x = problem(4, 4, beta=1000)
    x = x[[0, 1, 0, 1]]
    results = [qattn.run(layer, x, seed=seed, projection="compiled") for seed in range(40)]
    off = np.array([one.attention - formula(layer, x).attention for one in results])
    stderr = np.array([one.attention_stderr for one in results])
    assert stderr.max() <= 1
    assert 0.5 < np.sqrt((off**2).mean() / (stderr**2).mean()) < 2


def test_attention_and_output_come_from_the_same_shots():
    eye = np.eye(4)
    result = qattn.run(qattn.Attention(eye, eye, eye[::-1], eta=np.pi), eye, shots=1000, seed=0)
    np.testing.assert_array_equal(result.output, result.attention[:, ::-1])
    np.testing.assert_allclose(result.output * 1000, np.round(result.output * 1000), atol=1e-9)


def test_one_seed_gives_one_result(monkeypatch):
    monkeypatch.undo()
    layer, x = problem(5, 5)
    assert_same(qattn.run(layer, x, seed=3), qattn.run(layer, x, seed=np.int64(3)), 0)
    assert_same(*(qattn.run(layer, x, seed=np.random.default_rng(3)) for _ in range(2)), 0)
    shared = np.random.default_rng(3)
    for seeds in [(3, 4), (None, None), (shared, shared)]:
        first, second = (qattn.run(layer, x, seed=seed) for seed in seeds)
        assert (first.output != second.output).any()


@pytest.mark.parametrize("softmax", ["compiled", "postselect"])
def test_equal_rows_and_neighbouring_seeds_have_independent_noise(softmax):
    layer, x = problem(2, 2, beta=0)
    runs = [qattn.run(layer, x[[0, 0]], seed=seed, softmax=softmax, shots=5000) for seed in range(100)]
    for name in FIELDS:
        values = np.array([getattr(one, name)[:, 0] for one in runs])
        if name != "scores":
            assert abs(np.corrcoef(values.T)[0, 1]) < 4 / np.sqrt(100)
        assert abs(np.corrcoef(values[1:, 0], values[:-1, 0])[0, 1]) < 4 / np.sqrt(99)


@pytest.mark.parametrize("backend", ["aer", AerSimulator()], ids=["aer", "AerSimulator"])
@pytest.mark.parametrize("tokens", ["pairwise", "superposed"])
@pytest.mark.parametrize(("projection", "norms"), [("block", 6), ("compiled", 0)])
def test_masked_pairs_are_zero_and_cost_no_shots(backend, tokens, projection, norms):
    layer, x = problem(3, 3)
    options = {
        "backend": backend,
        "tokens": tokens,
        "projection": projection,
        "mask": "causal",
        "shots": 2000,
    }
    result, masked = qattn.run(layer, x, seed=0, **options), ~np.tri(3, dtype=bool)
    assert result.shots == 2000 * (6 + norms + 3) == qattn.resources(layer, x, **options).shots
    assert result.queries == 2000 * 6
    assert not result.attention[masked].any()
    assert not result.attention_stderr[masked].any()
    np.testing.assert_array_equal(np.isnan(result.scores), masked)
    assert_within_errors(result, formula(layer, x, "causal"))


def test_a_trillion_shots_are_as_easy_as_any():
    layer, x = problem(9, 5)
    result = qattn.run(layer, x, shots=10**12, seed=0)
    assert_within_errors(result, formula(layer, x))
    assert result.output_stderr.max() < 2e-6


def test_one_shot_gives_finite_rows():
    result = qattn.run(*problem(3, 3), shots=1, seed=0, projection="compiled")
    np.testing.assert_allclose(result.output.sum(axis=1), 1)
    assert np.isfinite(result.output_stderr).all()


def test_a_norm_that_no_shot_passes_is_an_error_with_a_cure():
    layer = qattn.Attention(np.diag([1, 1e-6]), np.eye(2), np.eye(2))
    with pytest.raises(ValueError, match=r'10,000 shots cannot tell .* w_q .* row 1.*projection="compiled"'):
        qattn.run(layer, np.eye(2), seed=0)
    assert_same(qattn.run(layer, np.eye(2), shots=None, projection="compiled"), formula(layer, np.eye(2)))


def test_progress_reaches_the_end_of_each_circuit():
    seen = {}
    qattn.run(*problem(3, 2), tokens="pairwise", progress=lambda name, *counts: seen.update({name: counts}))
    assert seen == {"score": (9, 9), "norm": (6, 6), "row": (3, 3)}
