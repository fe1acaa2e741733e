"""Rows and the scores of states are read rightly from counts that were made up here, with their errors."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import softmax

from qattn.estimation.cut_rows import measured_cut_rows
from qattn.estimation.host_rows import host_rows
from qattn.estimation.rows import measured_rows
from qattn.estimation.states import pair_means, value_means, warn_if_no_score_stands_out
from qattn.experiments.decoders import LoadDecoder, PairDecoder, ReadingDecoder, RowDecoder
from qattn.experiments.outcomes import Outcomes
from qattn.experiments.statistics import Statistic
from qattn.model.problem import RowProblem
from tests.estimation.made_up import PERFECT, assert_variance, faded, measured, of_means

ROWS = 400
ONE_BIT = Statistic(((0,),), 1)


def independent(*registers):
    """The joint chances of registers, the first of them least significant."""
    joint = registers[0]
    for chances in registers[1:]:
        joint = (chances[:, :, None] * joint[:, None]).reshape(len(joint), -1)
    return joint


def every_row(rows, sources):
    return np.ones((1, rows, sources), dtype=bool)


def off_the_line(rng, count, scatter, size=4):
    """Distributions, and what a device gives that fades them and then moves each parity at random."""
    chances = rng.dirichlet(np.ones(size), count) / 2 + 1 / (2 * size)
    missed = scatter * rng.normal(size=chances.shape)
    return chances, 0.8 * chances + 0.2 / size + missed - missed.mean(axis=1, keepdims=True)


@pytest.mark.parametrize("calibrated_before_post_selection", [False, True])
def test_a_row_is_restored(rng, calibrated_before_post_selection):
    def row(count):
        source, value, residual = rng.dirichlet(np.ones(4), count), *rng.dirichlet([1, 1], (2, count))
        parts = {"source_bits": source, "value_bits": value, "residual_bits": residual}
        parts["gate"] = rng.dirichlet([1, 1], count)
        return parts, independent(*map(faded, parts.values()))

    (truth, chances), (known, probes) = row(3), row(60)
    if calibrated_before_post_selection:
        known["kept"] = np.ones(60)
    registers = {"source_bits": 2, "value_bits": 1, "residual_bits": 1, "choice_bits": 1}
    outcomes = measured(registers, chances, probes)
    problem = RowProblem(every_row(3, 4), w_v=np.eye(2))
    rows = measured_rows([(RowDecoder(0, np.arange(3), np.ones(3), known), outcomes)], problem, rng)
    stay, move = truth["gate"].T[..., None]
    output = move * truth["value_bits"] + stay * truth["residual_bits"]
    np.testing.assert_allclose(rows.attention.mean[0], truth["source_bits"], atol=2e-3)
    np.testing.assert_allclose(rows.output.mean[0], output, atol=2e-3)


@pytest.mark.parametrize("extra", [{}, {"kept": np.ones(ROWS)}], ids=["after", "before post-selection"])
@pytest.mark.parametrize(("shots", "scatter"), [(None, 0.01), (2000, 0)])
def test_the_variance_of_a_row_holds_its_shots_and_what_probes_miss(rng, shots, scatter, extra):
    (truth, chances), (known, probes) = (off_the_line(rng, ROWS, scatter) for _ in range(2))
    outcomes = measured({"source_bits": 2}, chances, probes, shots, rng, PERFECT)
    decoder = RowDecoder(0, np.arange(ROWS), np.ones(ROWS), {"source_bits": known} | extra)
    mean, variance = measured_rows([(decoder, outcomes)], RowProblem(every_row(ROWS, 4)), rng).attention
    assert_variance(variance, mean - truth, 3 * ROWS / 2)


def test_an_output_has_the_variance_of_its_value_and_of_its_residual(rng):
    def row():
        (value, as_value), (residual, as_residual) = (off_the_line(rng, ROWS, 0.01) for _ in range(2))
        source, gate = np.tile([1.0, 0.0], (ROWS, 1)), np.tile([0.6, 0.4], (ROWS, 1))
        known = {"source_bits": source, "value_bits": value, "residual_bits": residual}
        return known, independent(source, as_value, as_residual, gate)

    (truth, chances), (known, probes) = row(), row()
    registers = {"source_bits": 1, "value_bits": 2, "residual_bits": 2, "choice_bits": 1}
    parts = [(RowDecoder(0, np.arange(ROWS), np.ones(ROWS), known), measured(registers, chances, probes))]
    mean, variance = measured_rows(parts, RowProblem(every_row(ROWS, 2), w_v=np.eye(4)), rng).output
    assert_variance(variance, mean - 0.4 * truth["value_bits"] - 0.6 * truth["residual_bits"], 3 * ROWS / 2)


def test_the_scores_in_a_row_are_restored_with_their_variance(rng):
    def row():
        overlaps = rng.uniform(-1, 1, (ROWS, 2))
        read = 0.7 * overlaps + 0.1 + 0.02 * rng.normal(size=overlaps.shape)
        return overlaps, np.hstack([1 + read, 1 - read]) / 4

    (truth, chances), (known, probes) = row(), row()
    outcomes = measured({"source_bits": 1, "test_bits": 1}, chances, probes, 10**6, rng)
    known = {"source_bits": np.full((ROWS, 2), 0.5), "overlaps": known}
    decoder = RowDecoder(0, np.arange(ROWS), np.ones(ROWS), known)
    overlaps = measured_rows([(decoder, outcomes)], RowProblem(every_row(ROWS, 2)), rng).overlaps
    assert_variance(overlaps.variance, overlaps.mean - truth, ROWS)
    assert overlaps.shots == pytest.approx(10**6 / 2, rel=0.02)


def test_a_cut_row_has_the_variance_of_what_probes_miss(rng):
    (truth, chances), (known, probes) = (off_the_line(rng, ROWS, 0.01) for _ in range(2))
    decoder = LoadDecoder(0, "source", np.arange(ROWS), np.zeros(ROWS, dtype=int), 0, 2, known)
    loads = [(decoder, measured({"data_bits": 2}, chances, probes))]
    mean, variance = measured_cut_rows(loads, None, RowProblem(every_row(ROWS, 4)), rng).attention
    assert_variance(variance, mean - truth, 3 * ROWS / 2)


def test_an_output_on_the_host_has_the_variance_of_the_tokens_that_were_read(rng):
    x, w_v = rng.dirichlet(np.ones(4), 3), rng.dirichlet(np.full(4, 0.3), 4).T
    circuits = np.empty((1, 3), dtype=object)
    problem, scores = RowProblem(every_row(3, 3), 2.0, 0.0, circuits, w_v, circuits, 2.0), rng.random((3, 3))
    attention, gate = softmax(2 * scores, axis=1), np.sin(1.0) ** 2

    def read(part, shots):
        outcomes = Outcomes.from_table({"data_bits": 2}, rng.multinomial(shots, x))
        return LoadDecoder(0, part, np.arange(3), np.zeros(3, dtype=int), 0, 0), outcomes

    for shots in [(1000, 10**6), (10**6, 1000)]:
        loads = [list(map(read, ["tokens", "residual"], shots)) for _ in range(500)]
        mean, variance = np.swapaxes([host_rows(scores[None], one, problem)[0].output for one in loads], 0, 1)
        assert_variance(variance, mean - gate * attention @ x @ w_v.T - (1 - gate) * x, 2 * 500)


def pairs(form, truth, known, gain, offset, rng, scatter=0.0, missed=0.0):
    """An experiment on pairs of states of these two forms, with probes if some scores are ``known``."""

    def read(scores):
        zeros = offset + gain * scores + scatter * rng.normal(size=len(scores))
        return of_means(2 * zeros - 1)

    cells = np.arange(len(truth))[:, None] + len(truth) * sum(form)
    probes = None if known is None else read(known)
    outcomes = measured({"bits": 1}, read(truth), probes, 10**5 if scatter else None, rng, PERFECT)
    return PairDecoder(0, ONE_BIT, cells, 0.0, form, known, False, missed, 1.0), outcomes


def test_the_variance_of_a_score_holds_the_scatter_of_its_probes(rng):
    truth, known = rng.random((2, 2000))
    means = pair_means([pairs((0, 0), truth, known, 0.6, 0.1, rng, scatter=0.002)], truth.shape, rng)
    assert_variance(means.variance + means.missed, means.mean - truth, 1000)


def test_the_noise_of_a_few_probes_moves_all_scores_together(rng):
    truth, known = np.array([0.3, 0.8]), np.linspace(0, 1, 48)
    runs = [pair_means([pairs((0, 0), truth, known, 0.6, 0.1, rng, 0.01)], (2,), rng) for _ in range(300)]
    # A line through 48 points is best known at their middle.
    line = (0.01 / 0.6) ** 2 / 48 * (1 + (truth - 0.5) ** 2 / known.var())
    np.testing.assert_allclose(np.mean([(one.shared**2).sum(axis=0) for one in runs], axis=0), line, rtol=0.1)


def test_unlike_states_are_calibrated_halfway_between_their_mirrors(rng):
    truth, known = np.array([0.2, 0.7]), np.linspace(0, 1, 12)
    experiments = [
        pairs((0, 0), truth, known, 0.9, 0.02, rng, missed=0.1),
        pairs((0, 1), truth, None, np.sqrt(0.9 * 0.4), 0.06, rng, missed=0.1),
        pairs((1, 1), truth, known, 0.4, 0.1, rng, missed=0.1),
    ]
    means = pair_means(experiments, (3, 2), rng)
    np.testing.assert_allclose(means.mean, [truth] * 3)
    # A tenth of the signal that noise took, as far as the pair is no mirror.
    np.testing.assert_allclose(np.sqrt(means.missed), np.outer([0.01, 0.04, 0.06], 1 - truth))


def test_the_variance_of_an_expectation_value_holds_that_of_its_probes(rng):
    known, truth, token = np.array([[-1.0], [1.0]]), 0.6, np.zeros(1, dtype=int)
    decoder = ReadingDecoder(0, "tokens", (ONE_BIT,), token, token, np.array([2.0]), known, 1.0)
    chances, probes = (of_means(0.97 * np.ravel(one)) for one in (truth, known))
    # The probes read the far ends, where shots scatter little. So they get few.
    runs = []
    for _ in range(1000):
        few, many = (measured({"bits": 1}, chances, probes, shots, rng, PERFECT) for shots in (300, 3000))
        runs.append(value_means([(decoder, replace(many, probes=few.probes))], (1, 1, 1)))
    mean, variance = np.swapaxes(runs, 0, 1)
    assert_variance(variance.mean(), mean - 2 * truth, 1000)


@pytest.mark.parametrize(("score", "warns"), [(0.54, True), (0.46, True), (0.55, False), (0.45, False)])
def test_a_score_stands_out_from_four_and_a_half_standard_errors(score, warns):
    with warnings.catch_warnings(record=True, action="always") as caught:
        warn_if_no_score_stands_out(np.array([score]), np.array([0.01**2]), np.array([True]), 0.5)
    assert bool(caught) == warns
