"""Exact probabilities, where the weights nearly send a token to zero."""

import warnings

import numpy as np
import pytest

import qattn
from tests.oracle import assert_same, assert_within_errors, formula


def nearly_cancelled(left, side=0):
    """A layer in which ``w_q`` or ``w_k`` leaves about that much of the first token."""
    rng = np.random.default_rng(0)
    weights = rng.normal(size=(2, 4, 4))
    weights[side] += left * rng.normal(size=(4, 4)) - weights[side].mean(axis=1, keepdims=True)
    return qattn.Attention(*weights, np.eye(4)), np.vstack([np.full(4, 0.25), rng.dirichlet(np.ones(4), 2)])


@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize(("left", "warns"), [(3e-4, False), (1e-5, True), (1e-6, True)])
def test_round_off_has_an_error_bar(left, warns, side):
    layer, x = nearly_cancelled(left, side)
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = qattn.run(layer, x, shots=None)
    assert ["round-off may leave" in str(one.message) for one in caught] == [True] * warns
    assert_within_errors(result, formula(layer, x))
    assert not result.scores_stderr[1:, 1:].any()


@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize("left", [1e-8, 1e-9, 1e-10])
def test_a_score_of_mere_round_off_is_refused_with_a_cure_that_works(left, side):
    layer, x = nearly_cancelled(left, side)
    with pytest.raises(
        ValueError, match=rf'^round-off .* w_{"qk"[side]} .* row 0 .*; use projection="compiled"'
    ):
        qattn.run(layer, x, shots=None)
    assert_same(qattn.run(layer, x, shots=None, projection="compiled"), formula(layer, x), 1e-5)


def test_one_shot_is_not_called_shots():
    with pytest.raises(ValueError, match=r"^1 shot cannot tell"):
        qattn.run(*nearly_cancelled(1e-4), shots=1, seed=0)
