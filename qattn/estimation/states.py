"""From the histograms of circuits on states to scores and expectation values, calibrated by probes."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from qattn._util.arrays import Flags, Floats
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
    columns = []
    for counts in histograms(outcomes, statistics):
        parity, shots = np.linspace(1, -1, counts.shape[1]), counts.sum(axis=1)
        mean = counts @ parity / shots
        # Half a shot that is one step off keeps the error above 0 where every shot agreed.
        spread = (counts @ parity**2 / shots - mean**2).clip(0) + (parity[0] - parity[1]) ** 2 / (
            2 * shots + 1
        )
        columns.append([mean, spread / shots * (not outcomes.exact), shots])
    return _Parities(*np.transpose(columns, (1, 2, 0)))


class _Curve(NamedTuple):
    """What a circuit reads for a score ``s``: ``offset + gain * s - bend * s * log(s)``.

    Attributes:
        terms: ``(draws, 3)``: the offset, gain and bend as fitted, and then as they might as well have been.
        misfit: The variance that the probes show beyond the curve and their shot noise, as it is read.
    """

    terms: Floats
    misfit: float

    @classmethod
    def through(cls, decoder: PairDecoder, probes: Outcomes, rng: np.random.Generator) -> _Curve:
        assert decoder.known is not None
        (read, variance), known = _scores(decoder, probes)[:2], decoder.known
        design = np.column_stack([known**0, known, -xlogy(known, known) if decoder.bends else 0 * known])
        # The floor keeps a probe with few counts, whose variance is understated, from ruling the fit.
        weights = 1 / (variance + variance.mean() / 4 + 1e-30)
        fit = np.linalg.pinv(design * np.sqrt(weights)[:, None]) * np.sqrt(weights)
        freedom = len(known) / (len(known) - 2 - decoder.bends)
        misfit = max(float(((design @ fit @ read - read) ** 2 * freedom - variance).mean()), 0.0)
        noise = rng.normal(size=(RESAMPLES, len(known))) * np.sqrt(variance + misfit)
        return cls(np.vstack([read, read + noise]) @ fit.T, misfit)

    def between(self, other: _Curve) -> _Curve:
        """The curve of a circuit that has half of each one's gates."""
        gains = [one.terms[:, 1:2].clip(_LEAST_GAIN) for one in (self, other)]
        terms = (self.terms / gains[0] + other.terms / gains[1]) / 2 * np.sqrt(gains[0] * gains[1])
        return _Curve(terms, (self.misfit + other.misfit) / 2)

    def inverse(self, read: Floats) -> tuple[Floats, Floats]:
        """``(draws, bindings)``: the scores that would be read so, and the curve's slope there."""
        offset, gain, bend = self.terms.T[..., None]
        gain = gain.clip(_LEAST_GAIN)
        # A curve that turned back would give one reading two scores.
        bend, scores = bend.clip(0, gain / 2), (read - offset) / gain
        for _ in range(20):
            scores = (read - offset) / (gain - bend * np.log(scores.clip(1e-3, 1)))
        return scores, gain - bend * (np.log(scores.clip(1e-3, 1)) + 1)


def _scores(decoder: PairDecoder, outcomes: Outcomes) -> tuple[Floats, Floats, Floats]:
    """The scores as they were read, with their variance and shots."""
    mean, variance, shots = (column[:, 0] for column in _parities(outcomes, decoder.statistics))
    half = (1 - decoder.lowest) / 2
    return decoder.lowest + half * (1 + mean), half**2 * variance, shots


def pair_means(
    measured: Sequence[tuple[PairDecoder, Outcomes]], shape: tuple[int, ...], rng: np.random.Generator
) -> Means:
    """The scores of one round, in an array of pairs of that shape. Probes undo the noise."""
    # Each circuit has one set of probes, or one more for each time that it was moved to other qubits.
    curves = {
        decoder.forms: [_Curve.through(decoder, probes, rng) for probes in outcomes.probes]
        for decoder, outcomes in measured
        if decoder.known is not None
    }
    mean, shots, own, missed = np.zeros((4, *shape))
    gain, shared = np.ones(shape), np.zeros((RESAMPLES, *shape)) if curves else None
    for decoder, outcomes in measured:
        read, variance, counted = _scores(decoder, outcomes)
        used, (first, second) = decoder.cells >= 0, decoder.forms
        binding, cells = np.nonzero(used)[0], decoder.cells[used]
        mean.flat[cells], own.flat[cells] = read[binding], variance[binding]
        shots.flat[cells] = 1 if outcomes.exact else counted[binding]
        if shared is None:
            continue
        mine = curves.get(decoder.forms) or [curves[first, first][-1].between(curves[second, second][-1])]
        for copy, curve in enumerate(mine):
            there = np.minimum(copies_of(outcomes)[binding], len(mine) - 1) == copy
            some, (scores, slope) = cells[there], curve.inverse(read[binding[there]])
            mean.flat[some], gain.flat[some] = scores[0], curve.terms[0, 1]
            own.flat[some] /= slope[0] ** 2
            lost = 1 - min(max(curve.terms[0, 1], 0), 1)
            missed.flat[some] = curve.misfit / slope[0] ** 2 + (decoder.missed * lost) ** 2
            shared.reshape(RESAMPLES, -1)[:, some] = (
                scores[1:].clip(-2, 2) - scores[0].clip(-2, 2)
            ) / np.sqrt(RESAMPLES)
    resolution = 0.0 if measured[0][1].exact else 1 / measured[0][0].statistic.most
    return Means(mean, shots, own, shared, gain, missed, resolution)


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
