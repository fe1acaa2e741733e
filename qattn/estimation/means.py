"""The mean of one observable for each pair or token, from counts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from qattn._util.arrays import Array, Block, Floats, Integers, blocks, shares
from qattn.estimation.calibration import bootstrap, calibrated, corrected, warn_if_swamped
from qattn.experiments.decoders import MeanDecoder, Observable
from qattn.experiments.outcomes import Outcomes

# About what the rounding of angles and amplitudes leaves in an exact probability.
_ROUND_OFF = 1e-15


@dataclass(frozen=True, eq=False)
class Means:
    """Measured means and their noise. Every array is 0 where nothing was measured.

    Attributes:
        mean: The estimates.
        shots: The shots behind each. It is 1 for an exact probability.
        own: The variance that each has for itself.
        shared: Draws of the noise that calibration gives them in common, as from ``bootstrap``.
        gain: The share of the signal that noise had left, where it was calibrated.
        missed: A variance that stands for what the calibration misses. More shots do not shrink it.
        resolution: Over a mean's shots, the least change that it can show: one count, or round-off.
    """

    mean: Floats
    shots: Floats
    own: Floats
    shared: Floats | None = None
    gain: Floats | float = 1.0
    missed: Floats | float = 0.0
    resolution: float = 0.0

    @property
    def variance(self) -> Floats:
        """The variance that shot noise gives each mean."""
        return self.own if self.shared is None else self.own + (self.shared**2).sum(axis=0)

    def part(self, block: Block | tuple[slice]) -> Means:
        """The means of some sequences, or of some rows of those."""
        gain, missed = (
            one[block] if isinstance(one, np.ndarray) else one for one in (self.gain, self.missed)
        )
        shared = None if self.shared is None else self.shared[:, *block]
        return Means(
            self.mean[block], self.shots[block], self.own[block], shared, gain, missed, self.resolution
        )

    def scaled(self, factor: float | Floats) -> Means:
        """The means of ``factor`` times the observable."""
        shared = None if self.shared is None else factor * self.shared
        own, missed = factor**2 * self.own, factor**2 * self.missed
        resolution = float(np.abs(factor).max()) * self.resolution
        return replace(
            self, mean=factor * self.mean, own=own, shared=shared, missed=missed, resolution=resolution
        )

    def pooled(self, other: Means) -> Means:
        """The estimate from both sets of shots."""
        shots = self.shots + other.shots
        mine, theirs = self.shots / shots.clip(1), other.shots / shots.clip(1)
        shared = None
        if self.shared is not None and other.shared is not None:
            shared = mine * self.shared + theirs * other.shared
        own, missed = mine**2 * self.own + theirs**2 * other.own, mine * self.missed + theirs * other.missed
        mean = mine * self.mean + theirs * other.mean
        return Means(mean, shots, own, shared, missed=missed, resolution=self.resolution)


def means_of_counts(counts: Array, observable: Observable, exact: bool) -> Means:
    """An observable's mean from the counts, or probabilities, of each reading on the last axis."""
    values = np.array(observable.values)
    powers = values ** np.arange(3)[:, None]
    # Half a count in each cell keeps the error above 0 where every shot agreed.
    smoothing = powers.sum(axis=1, keepdims=True) / 2
    table = counts.reshape(-1, len(values))
    mean, shots, variance = (np.zeros(len(table)) for _ in range(3))
    for some in blocks(len(table)):
        sums = powers @ table[some].T
        measured, smooth = sums[0] > 0, sums + smoothing
        np.divide(sums[1], sums[0], out=mean[some], where=measured)
        shots[some] = measured if exact else sums[0]
        if not exact:
            one_shot = smooth[2] / smooth[0] - (smooth[1] / smooth[0]) ** 2
            variance[some] = np.maximum(one_shot, 0) / np.maximum(sums[0], 1) * measured
    shape, resolution = counts.shape[:-1], _ROUND_OFF if exact else 1.0
    return Means(mean.reshape(shape), shots.reshape(shape), variance.reshape(shape), resolution=resolution)


def decode_means(decoder: MeanDecoder, outcomes: Outcomes, rng: np.random.Generator | None) -> Means:
    """One mean for each of the decoder's cells that is in use, mitigated if the outcomes were calibrated.

    Without ``rng``, the error bars leave out the noise of the calibration.
    """
    observable, used = decoder.observable, decoder.cells >= 0
    scale = decoder.scale if decoder.weights is None else decoder.scale * decoder.weights
    registers, values = (*decoder.index_registers, *observable.registers), np.array(observable.values)
    in_use = slice(None) if used.all() else used.ravel()
    raw = means_of_counts(
        outcomes.narrow_table(*registers).reshape(used.size, -1)[in_use], observable, outcomes.exact
    )
    if not outcomes.readout:
        return raw.scaled(scale)

    def fit(part: Outcomes) -> Floats:
        """The means, the gains and the misfits."""
        if decoder.known is None:
            mean = shares(corrected(part, *registers).reshape(*used.shape, -1)[used]) @ values
            return np.array([mean, np.ones_like(mean), np.zeros_like(mean)])
        return np.array(calibrated(part, registers, values[:, None], decoder.known[:, None]))[..., 0]

    mean, gain, misfit = fit(outcomes)
    warn_if_swamped(gain, "score" if decoder.quantity == "overlap" else "norm")
    if rng is None or outcomes.exact:
        return Means(mean, raw.shots, raw.own, None, gain, misfit).scaled(scale)
    shared = bootstrap(lambda part: fit(part)[0], outcomes, rng)
    # Resampling finds no noise where every shot agreed.
    unseen = (raw.own - (shared**2).sum(axis=0)).clip(0)
    return Means(mean, raw.shots, unseen, shared, gain, misfit, raw.resolution).scaled(scale)


def placed(parts: Sequence[tuple[Integers, Means]], shape: tuple[int, ...]) -> Means:
    """Flat means as arrays of one shape. Each part comes with its cells, and a cell's tiles add up."""
    cells = [own[own >= 0] for own, _ in parts]
    distinct = np.bincount(np.concatenate(cells)).max() == 1

    def place(name: str, leading: tuple[int, ...] = ()) -> Floats:
        whole = np.zeros((*leading, int(np.prod(shape))))
        for own, (_, part) in zip(cells, parts, strict=True):
            piece = np.broadcast_to(getattr(part, name), (*leading, len(own)))
            if distinct:
                whole[..., own] = piece
            else:
                np.add.at(whole.T, own, piece.T)
        return whole.reshape(*leading, *shape)

    draws = parts[0][1].shared
    shared = None if draws is None else place("shared", draws.shape[:1])
    resolution = max(part.resolution for _, part in parts)
    means = Means(place("mean"), place("shots"), place("own"), shared, resolution=resolution)
    if all(np.ndim(part.gain) == 0 and not np.any(part.missed) for _, part in parts):
        return means
    return replace(means, gain=place("gain"), missed=place("missed"))
