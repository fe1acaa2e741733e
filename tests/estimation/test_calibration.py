"""Calibration undoes noise that was made up here, and its error bars are the scatter that it leaves."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy.optimize import minimize

from qattn.estimation import calibration
from qattn.estimation.kept import kept_chances
from qattn.estimation.means import decode_means
from qattn.estimation.samples import corrected_probabilities
from qattn.experiments.decoders import TEST, MeanDecoder, SampleDecoder
from qattn.experiments.outcomes import Outcomes
from tests.estimation.made_up import PERFECT, assert_variance, faded, measured, of_means

ONE_BIT, SIGNS = {"test_bits": 1}, np.array([[1.0], [-1.0]])


def test_each_bit_is_corrected_by_its_own_rates(rng):
    chances = rng.dirichlet(np.ones(16), 3)
    outcomes, truth = measured({"flag_bits": 2, "data_bits": 2}, chances), chances.reshape(3, 4, 4)
    np.testing.assert_allclose(calibration.corrected(outcomes, "data_bits", "flag_bits"), truth)
    np.testing.assert_allclose(calibration.corrected(outcomes, "data_bits"), truth.sum(axis=2))
    np.testing.assert_allclose(kept_chances(outcomes, "data_bits", None)[0], truth[..., 0])


def test_probes_undo_a_gain_and_an_offset(rng):
    chances, known = rng.dirichlet(np.ones(8), 3), rng.dirichlet(np.full(8, 0.3), 40)
    outcomes = measured({"flag_bits": 1, "data_bits": 2}, faded(chances), faded(known))
    # The fit is drawn towards a gain of 1, by a few parts in 10,000.
    everything = known.reshape(40, 4, 2).sum(axis=2)
    found, missed = calibration.calibrated_distributions(outcomes, "data_bits", everything)
    np.testing.assert_allclose(found, chances.reshape(3, 4, 2).sum(axis=2), atol=1e-3)
    assert missed.max() < 1e-6
    kept = known[:, ::2].sum(axis=1)
    found, _ = kept_chances(outcomes, "data_bits", {"kept": kept, "data_bits": known[:, ::2] / kept[:, None]})
    np.testing.assert_allclose(found, chances[:, ::2], atol=1e-3)


@pytest.mark.parametrize("shots", [None, 2500])
def test_the_misfit_is_the_scatter_of_the_probes_less_their_shot_noise(rng, shots):
    known = rng.uniform(-1, 1, 4000)
    probes = 0.8 * known + 0.02 * rng.normal(size=4000)
    outcomes = measured(ONE_BIT, of_means(0.8 * known), of_means(probes), shots, rng, PERFECT)
    _, gain, misfit = calibration.calibrated(outcomes, ["test_bits"], SIGNS, known[:, None])
    np.testing.assert_allclose(gain, 0.8, atol=0.005)
    # Shots about double the scatter, whose square 4,000 probes tell to 2.2%.
    np.testing.assert_allclose(misfit, (0.02 / 0.8) ** 2, rtol=4 * 2 * 0.022)


def test_the_misfit_is_that_of_the_probes_near_the_data(rng):
    known = np.linspace(-1, 1, 4000)
    probes = 0.8 * known + np.where(known > 0, 0.02, 0) * rng.normal(size=4000)

    def misfit(mean):
        outcomes = measured(ONE_BIT, of_means(np.array([0.8 * mean])), of_means(probes))
        return calibration.calibrated(outcomes, ["test_bits"], SIGNS, known[:, None])[2].item()

    assert misfit(-0.8) < misfit(0.8) / 50


def test_resampling_finds_the_variance_of_a_share(rng):
    outcomes = Outcomes.from_table(ONE_BIT, np.tile([3000, 7000], (2000, 1)))
    draws = calibration.bootstrap(lambda part: part.table("test_bits")[:, 0] / part.table(), outcomes, rng)
    assert (draws**2).sum(axis=0).mean() == pytest.approx(0.21 / 10_000, rel=4 * np.sqrt(2 / draws.size))


def test_the_variance_of_a_calibrated_mean_is_its_scatter(rng):
    truth, known = rng.uniform(-0.5, 0.5, 2000), np.linspace(-1, 1, 2000)
    chances, probes = (faded(of_means(means), 0.9) for means in (truth, known))
    decoder = MeanDecoder(0, "overlap", TEST, np.arange(2000)[:, None], scale=3.0, known=known)
    means = decode_means(decoder, measured(ONE_BIT, chances, probes, 1000, rng, [(0.01, 0.02)]), rng)
    assert_variance(means.variance, means.mean - 3 * truth, 2000)


@pytest.mark.parametrize("calibration_shots", [2000, 10**7])
def test_the_error_bar_of_a_corrected_probability_is_its_scatter(rng, calibration_shots):
    truth = np.array([[0.4, 0.25, 0.15, 0.2]])
    read = partial(measured, {"bits": 2}, truth, rng=rng)
    runs = [replace(read(shots=100_000), readout=read(shots=calibration_shots).readout) for _ in range(1000)]

    found, stderr = np.swapaxes([corrected_probabilities(one, [0, 1]) for one in runs], 0, 1)
    assert_variance(stderr**2, found - truth, 2 * 1000)


def test_negative_probabilities_give_way_to_the_nearest_distribution():
    signed = np.array([0.7, 0.3, -0.02, 0.02])
    nearest = minimize(
        lambda chances: np.sum((chances - signed) ** 2),
        np.full(4, 0.25),
        bounds=[(0, 1)] * 4,
        constraints={"type": "eq", "fun": lambda chances: chances.sum() - 1},
        tol=1e-14,
    )
    found, _ = corrected_probabilities(measured({"bits": 2}, [signed]), [0, 1])
    np.testing.assert_allclose(found[0], nearest.x, atol=1e-6)


@pytest.mark.parametrize(("signal", "warns"), [(0.09, 2), (0.15, 1), (0.25, 0)])
def test_warnings_start_at_a_fifth_of_a_bit_and_a_tenth_of_a_circuits_signal(signal, warns):
    outcomes = measured(ONE_BIT, [[1, 0]], rates=[((1 - signal) / 2,) * 2])
    with warnings.catch_warnings(record=True, action="always") as caught:
        calibration.warn_if_unreadable(("score", SampleDecoder((0,)), outcomes, None))
        calibration.warn_if_swamped(np.array([signal]), "score")
    assert len(caught) == warns
