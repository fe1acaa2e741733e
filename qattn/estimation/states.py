"""From the histograms of circuits on states to scores and expectation values, calibrated by probes."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qattn._util.arrays import Flags, Floats, shares
from qattn.estimation.calibration import RESAMPLES, copies_of
from qattn.estimation.means import Means
from qattn.estimation.rows import Distributions
from qattn.experiments.decoders import PairDecoder, ReadingDecoder
from qattn.experiments.outcomes import Outcomes
from qattn.experiments.statistics import Statistics, histograms

#: A gain is taken to be at least this, so that nothing is divided by zero.
_LEAST_GAIN = 1e-4
#: What calibration misses in an expectation value, as a share of what it restores.
_MISSED_IN_A_VALUE = 0.3
#: A score stands out from this many standard errors on, and from this size.
_STANDS_OUT, _LEAST_SCORE = 4.5, 1e-3


class _Parities(NamedTuple):
    """``(bindings, statistics)``: each statistic's mean parity, from -1 to 1, with its variance and shots."""

    mean: Floats
    variance: Floats
    shots: Floats


def _parities(outcomes: Outcomes, statistics: Statistics) -> _Parities:
    columns = [_mean_parity(counts, outcomes.exact) for counts in histograms(outcomes, statistics)]
    return _Parities(*np.transpose(columns, (1, 2, 0)))


def _mean_parity(counts: Floats, exact: bool) -> tuple[Floats, Floats, Floats]:
    """For each row of one histogram: the mean parity, its variance, and the shots."""
    parity, shots = np.linspace(1, -1, counts.shape[1]), counts.sum(axis=1)
    mean = counts @ parity / shots
    # Half a shot that is one step off keeps the error above 0 where every shot agreed.
    spread = (counts @ parity**2 / shots - mean**2).clip(0) + (parity[0] - parity[1]) ** 2 / (2 * shots + 1)
    return mean, spread / shots * (not exact), shots


class _Read(NamedTuple):
    """For each binding: its score as it was read, the variance of that, its shots, and its near misses."""

    score: Floats
    variance: Floats
    shots: Floats
    near: Floats


def _read(decoder: PairDecoder, outcomes: Outcomes) -> _Read:
    (counts,) = histograms(outcomes, decoder.statistics)
    near = np.zeros(len(counts))
    if decoder.near_misses:
        near, counts = shares(counts)[:, 1], np.column_stack([counts[:, 0], counts[:, 1:].sum(axis=1)])
    (parity, variance, shots), half = _mean_parity(counts, outcomes.exact), (1 - decoder.lowest) / 2
    return _Read(decoder.lowest + half * (1 + parity), half**2 * variance, shots, near)


class _Line(NamedTuple):
    """What a circuit reads for a score: ``offset + gain * score + leak * near misses``.

    Attributes:
        terms: ``(draws, 3)``: the offset, gain and leak as fitted, and then as they might as well have been.
        misfit: The variance that the probes show beyond the line and their shot noise, as it is read.
    """

    terms: Floats
    misfit: float

    @classmethod
    def through(cls, decoder: PairDecoder, probes: Outcomes, rng: np.random.Generator) -> _Line:
        assert decoder.known is not None
        (read, variance, _, near), known = _read(decoder, probes), decoder.known
        design = np.column_stack([np.ones(len(known)), known, near])
        # The floor keeps a probe with few counts, whose variance is understated, from ruling the fit.
        trust = (variance + variance.mean() / 4 + 1e-30) ** -0.5
        fit = np.linalg.pinv(design * trust[:, None]) * trust
        freedom = len(known) / (len(known) - 2 - decoder.near_misses)
        misfit = max(float(((design @ fit @ read - read) ** 2 * freedom - variance).mean()), 0.0)
        noise = rng.normal(size=(RESAMPLES, len(known))) * np.sqrt(variance + misfit)
        return cls(np.vstack([read, read + noise]) @ fit.T, misfit)

    def between(self, other: _Line) -> _Line:
        """The line of a circuit that has half of each one's gates."""
        terms = (self.terms + other.terms) / 2
        terms[:, 1] = np.sqrt(self.terms[:, 1].clip(0) * other.terms[:, 1].clip(0))
        return _Line(terms, (self.misfit + other.misfit) / 2)


def pair_means(
    measured: Sequence[tuple[PairDecoder, Outcomes]], shape: tuple[int, ...], rng: np.random.Generator
) -> Means:
    """The scores of one round, in an array of pairs of that shape. Probes undo the noise."""
    # Each circuit has one set of probes, or one more for each time that it was moved to other qubits.
    lines = {
        decoder.forms: [_Line.through(decoder, probes, rng) for probes in outcomes.probes]
        for decoder, outcomes in measured
        if decoder.known is not None
    }
    mean, shots, own, missed = np.zeros((4, *shape))
    shared = np.zeros((RESAMPLES, *shape)) if lines else None
    for decoder, outcomes in measured:
        read, used, (first, second) = _read(decoder, outcomes), decoder.cells >= 0, decoder.forms
        bindings, cells = np.nonzero(used)[0], decoder.cells[used]
        mean.flat[cells], own.flat[cells] = read.score[bindings], read.variance[bindings]
        shots.flat[cells] = 1 if outcomes.exact else read.shots[bindings]
        if shared is None:
            continue
        by_copy = lines.get(decoder.forms) or [lines[first, first][-1].between(lines[second, second][-1])]
        for copy, line in enumerate(by_copy):
            there = np.minimum(copies_of(outcomes)[bindings], len(by_copy) - 1) == copy
            some, (offset, gain, leak) = cells[there], line.terms.T[..., None]
            gain = gain.clip(_LEAST_GAIN)
            scores = (read.score[bindings[there]] - offset - leak * read.near[bindings[there]]) / gain
            mean.flat[some] = scores[0]
            own.flat[some] /= gain[0] ** 2
            shared.reshape(RESAMPLES, -1)[:, some] = (scores[1:] - scores[0]).clip(-2, 2) / np.sqrt(RESAMPLES)
            # A pair that is nearly a mirror errs as the probes do, and a fidelity of 0 has no signal to lose.
            held = scores[0].clip(0, 1)
            size = held if decoder.near_misses else 1.0
            unlike = decoder.missed * (1 - gain[0].clip(max=1)) * (1 - held)
            missed.flat[some] = size**2 * (line.misfit / gain[0] ** 2 * (1 + decoder.near_misses) + unlike**2)
    resolution = 0.0 if measured[0][1].exact else 1 / measured[0][0].statistic.most
    return Means(mean, shots, own, shared, missed=missed, resolution=resolution)


def value_means(measured: Sequence[tuple[ReadingDecoder, Outcomes]], shape: tuple[int, ...]) -> Distributions:
    """Expectation values ``(sequences, n, observables)`` without their constants, and their variances."""
    mean, variance = np.zeros((2, np.prod(shape[:-1]), shape[-1]))
    for decoder, outcomes in measured:
        parities, noise, _ = _parities(outcomes, decoder.statistics)
        for copy, probes in enumerate(outcomes.probes if decoder.known is not None else ()):
            assert decoder.known is not None
            there = copies_of(outcomes) == copy
            parities[there], noise[there] = _restored(
                parities[there], noise[there], _parities(probes, decoder.statistics), decoder.known
            )
        places, deviation = np.ix_(decoder.tokens, decoder.owners), np.zeros(mean.shape)
        np.add.at(mean, places, parities.clip(-1, 1) * decoder.weights)
        # How the statistics of one circuit go together is not kept, so their errors are taken to add up.
        np.add.at(deviation, places, np.sqrt(noise) * np.abs(decoder.weights))
        variance += deviation**2
    return Distributions(mean.reshape(shape), variance.reshape(shape))


def _restored(read: Floats, variance: Floats, probes: _Parities, known: Floats) -> tuple[Floats, Floats]:
    """Mean parities less the gain and offset that each statistic's probes show, and their variances."""
    design = np.stack([np.ones_like(known), known], axis=-1).swapaxes(0, 1)
    # Where a statistic's probes all agree, the loss is put down to the gain.
    fit = np.linalg.solve(design.swapaxes(1, 2) @ design + np.diag([1e-3, 1e-9]), design.swapaxes(1, 2))
    offset, gain = np.einsum("stp,ps->ts", fit, probes.mean)
    gain = gain.clip(0.05)
    values = (read - offset) / gain
    pull = fit[:, 0] + values[..., None] * fit[:, 1]
    by_probes = np.einsum("bsp,ps->bs", pull**2, probes.variance)
    return values, (variance + by_probes) / gain**2 + (_MISSED_IN_A_VALUE * (1 - gain) * values) ** 2


def warn_if_no_score_stands_out(scores: Floats, variance: Floats, pairs: Flags, unrelated: float) -> None:
    """Say so when all of these pairs score what unrelated states do, as far as their noise can tell."""
    noise = np.maximum(_STANDS_OUT * np.sqrt(variance), _LEAST_SCORE)
    if pairs.any() and not (np.abs(scores - unrelated) > noise)[pairs].any():
        cure = "more shots" if unrelated else 'score="local", which does not vanish with the width'
        warnings.warn(
            f"no score stands out from its noise: all are within {np.median(noise[pairs]):.1g} of the "
            f"{unrelated:g} of unrelated states, so the attention among these tokens means nothing. Use "
            f"{cure}, or a "
            "smaller scale of the inputs",
            stacklevel=2,
        )
