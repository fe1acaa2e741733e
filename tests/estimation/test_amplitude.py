"""The error bars of amplitude estimation under mitigation."""

import numpy as np

import qattn
from qattn.estimation.amplitude import amplified, likeliest_overlaps, schedule
from qattn.estimation.means import Means
from tests.oracle import formula, problem


def test_the_noise_of_the_calibration_and_what_it_misses_both_count():
    rng, powers = np.random.default_rng(0), schedule(4)
    truth, shots = rng.uniform(-1, 1, 1000), np.full(1000, 10**5)
    seen = []
    for power in powers:
        mean = amplified(truth, power) + rng.normal(size=1000) * np.hypot(0.01, 0.02)
        shared = 0.01 * rng.choice([-1, 1], (100, 1000)) / np.sqrt(100)
        seen.append(Means(mean, shots, np.zeros(1000), shared, missed=np.full(1000, 0.02**2)))
    found = likeliest_overlaps(powers, seen)
    # 1,000 intervals tell a coverage of 95% to 0.7%.
    assert 0.92 < np.mean(abs(found.mean - truth) < 1.96 * np.sqrt(found.variance + found.missed)) < 0.98
    assert 3.5 < np.median(found.missed / (found.shared**2).sum(axis=0)) < 4.5


def test_intervals_hold_on_a_fake_device():
    ratios = []
    for seed in range(3):
        layer, x = problem(2, 2, seed)
        options = {"estimator": qattn.AmplitudeEstimation(2), "values": "compiled", "seed": seed}
        result = qattn.run(layer, x, backend="fake_manila", **options)
        ratios.append((result.scores - formula(layer, x).scores) / result.scores_stderr)
    # The root mean square of 12 ratios is within 60% of its true value.
    assert 0.4 < np.sqrt(np.mean(np.square(ratios))) < 1.6


def test_the_variance_is_the_least_that_the_means_allow():
    powers, truth = schedule(4), np.linspace(-0.9, 0.9, 50)
    variances, none = [np.linspace(1e-6, 2e-6, 50) * (1 + power) for power in powers], np.zeros((0, 50))
    seen = [
        Means(amplified(truth, power), np.full(50, 10**6), variance, none)
        for power, variance in zip(powers, variances, strict=True)
    ]
    slopes = [(amplified(truth + 1e-7, power) - amplified(truth, power)) / 1e-7 for power in powers]
    found = likeliest_overlaps(powers, seen)
    np.testing.assert_allclose(found.mean, truth, atol=1e-7)
    # This is the bound of Cramér and Rao, to which the curvature adds a little.
    bound = 1 / sum(slope**2 / variance for slope, variance in zip(slopes, variances, strict=True))
    np.testing.assert_allclose(found.variance, bound, rtol=0.02)
