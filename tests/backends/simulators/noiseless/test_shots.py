import numpy as np
import pytest
from scipy.stats import chi2, hypergeom

from qattn.backends.simulators.noiseless import shots as module
from qattn.backends.simulators.noiseless.shots import draw_by_group, draw_without_replacement
from tests.device_cases import assert_sampled_from


# With one slot for each reading, about half of the shots are drawn from what is left over.
@pytest.mark.parametrize("slots", [1, 32])
@pytest.mark.parametrize("most", [10, 80, 10**9])
def test_totals_have_the_mean_and_the_variance_of_multinomial_draws(monkeypatch, slots, most):
    monkeypatch.setattr(module, "_SLOTS", slots)
    monkeypatch.setattr(module, "_AT_ONCE", 1000)
    rng, count = np.random.default_rng(0), 3000
    chances = np.array([[0.5, 0.25, 0, 0.25, 0], [0.003, 0.3, 0.2, 0.497, 0], [0, 0, 1, 0, 0]])
    shots, which = rng.integers(most, size=(count, 6)), rng.integers(3, size=(count, 6))
    shots[7] = 0
    totals = draw_by_group(shots.ravel(), which.ravel(), chances, np.arange(count).repeat(6), count, rng)
    np.testing.assert_array_equal(totals.sum(axis=1), shots.sum(axis=1))
    assert not totals[:, -1].any()
    mean = np.einsum("ge,ger->gr", shots, chances[which])[:, :-1]
    variance = np.einsum("ge,ger->gr", shots, chances[which] * (1 - chances[which]))[:, :-1]
    error = totals[:, :-1] - mean
    assert (np.abs(error.sum(axis=0)) < 4.5 * np.sqrt(variance.sum(axis=0))).all()
    # The variances differ between groups, which leaves about half of the degrees of freedom.
    low, high = chi2.ppf([1e-5, 1 - 1e-5], count / 2) / (count / 2)
    ratio = (error**2).sum(axis=0) / variance.sum(axis=0)
    assert ((low < ratio) & (ratio < high)).all()


def test_a_draw_without_replacement_is_hypergeometric():
    count, rng = 20_000, np.random.default_rng(0)
    groups = np.arange(count).repeat(3)
    taken = draw_without_replacement(np.tile([5, 0, 9], count), groups, np.full(count, 6), rng).reshape(-1, 3)
    assert (taken[:, 0] + taken[:, 2] == 6).all()
    assert_sampled_from(np.bincount(taken[:, 0]), hypergeom.pmf(range(6), 14, 5, 6))
