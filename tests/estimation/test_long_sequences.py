"""A long sequence is worked out a few rows at a time, and its counts are kept in narrow types."""

import numpy as np
import pytest

import qattn
from tests.oracle import FIELDS, assert_same, assert_within_errors, formula, problem

LAYER, X = problem(7, 3, beta=4.0)
ROUTES = [{}, {"mask": "causal"}, {"projection": "compiled", "values": "compiled"}, {"keep_counts": True}]


def in_small_blocks(monkeypatch):
    monkeypatch.setattr("qattn.estimation.scores._MANY_PAIRS", 4)
    monkeypatch.setattr("qattn.experiments.outcomes.IN_MEMORY", 5)
    monkeypatch.setattr("qattn._util.arrays._PAIRS_IN_A_BLOCK", 14)
    monkeypatch.setattr("qattn._util.arrays._LEAST_ROWS", 1)


@pytest.mark.parametrize("options", [*ROUTES, {"precision": 0.02}, {"shots": None}], ids=str)
def test_the_same_counts_give_the_same_result_in_blocks(monkeypatch, options):
    batch = np.stack([X, X[::-1]])
    whole = qattn.run(LAYER, batch, backend="numpy", seed=0, **options)
    in_small_blocks(monkeypatch)
    in_blocks = qattn.run(LAYER, batch, backend="numpy", seed=0, **options)
    assert_same(in_blocks, whole)
    for name in FIELDS:
        np.testing.assert_allclose(getattr(in_blocks, f"{name}_stderr"), getattr(whole, f"{name}_stderr"))


@pytest.mark.parametrize("options", ROUTES, ids=str)
@pytest.mark.parametrize("shots", [None, 10**5, 10**10])
def test_rows_that_are_drawn_in_blocks_follow_the_formula(monkeypatch, options, shots):
    if "keep_counts" in options:
        shots = 10**4
    monkeypatch.setattr("qattn.backends.simulators.noiseless.rows.IN_MEMORY", 16)
    result = qattn.run(LAYER, X, backend="numpy", shots=shots, seed=0, **options)
    assert_within_errors(result, formula(LAYER, X, options.get("mask")))


@pytest.mark.parametrize("shots", [255, 256, 65_535, 65_536, 2**32])
def test_no_count_overflows_its_type(shots):
    # Equal tokens put every shot of a pair on one outcome.
    layer = qattn.Attention(np.eye(2), np.eye(2), np.eye(2))
    result = qattn.run(layer, [[0.5, 0.5]] * 3, projection="compiled", shots=shots, seed=0)
    assert (result.scores == 1).all()
    assert result.shots == (9 + 3) * shots
