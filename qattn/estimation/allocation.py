"""Planning shots for a wanted precision: as few as reach it, spent where the variance is."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from qattn._util.arrays import Flags, Floats, Integers, shares
from qattn.estimation.jacobian import SoftmaxJacobian, bounded_gain
from qattn.estimation.means import Means
from qattn.estimation.scores import NORM_AXES, Scores
from qattn.experiments.decoders import Quantity, RowDecoder
from qattn.model.options import MAX_SHOTS
from qattn.model.problem import RowProblem

#: A row keeps at least this many shots, so that its error bars mean something.
LEAST_KEPT = 100
#: Past this standard error in the gap between two logits, their order is in doubt.
DOUBT = 0.6


def delivered(variance: Floats) -> float:
    """The precision that can be promised for rows whose entries have these variances.

    That is their mean total-variation error. It is raised for a problem so small that one run's error
    could well be 20% above the mean.
    """
    variance = variance.reshape(-1, variance.shape[-1])
    mean = np.sqrt(variance / (2 * np.pi)).sum() / len(variance)
    spread = np.sqrt((1 - 2 / np.pi) * variance.sum() / 2) / len(variance)
    return float(max(mean / 0.98, (mean + 2.5 * spread) / 1.2))


def smallest(enough: Callable[[float], bool]) -> float:
    """The least factor that is enough, to a tenth of a percent, or the largest that was tried."""
    low, high = -20.0, 50.0
    while high - low > 1e-3:
        middle = (low + high) / 2
        low, high = (low, middle) if enough(np.exp(middle)) else (middle, high)
    return float(np.exp(high))


@dataclass(frozen=True, eq=False)
class VarianceModel:
    """The variance of the rows that a precision is about, as a function of all shot counts.

    Attributes:
        jacobian: How those rows follow the logits.
        pair: The variance that one shot of each pair leaves in its logit.
        norms: For queries and keys, the deviation that one shot of the norm leaves in each logit.
        row: The variance that one shot of a row leaves in each of its entries.
        doubtful: The pairs whose logits are too uncertain for this model to be trusted far.
    """

    jacobian: SoftmaxJacobian
    pair: Floats
    norms: list[Floats]
    row: Floats
    doubtful: Flags

    @classmethod
    def of(
        cls,
        problem: RowProblem,
        scores: Scores,
        means: Mapping[Quantity, Means],
        share: Floats,
        attention: bool,
    ) -> VarianceModel:
        """The model at the scores that these means gave, for rows that keep this share of their shots."""
        gain, logits = bounded_gain(problem), problem.logits(scores.values)
        noise = gain**2 * scores.variance
        gap = np.sqrt(noise + np.take_along_axis(noise, logits.argmax(axis=-1)[..., None], axis=-1))
        # A source that might yet turn out to lead is planned for as if it did.
        weights = shares(np.exp(np.minimum(logits + 3 * (gap - DOUBT).clip(0), 0)))
        factor, norms = gain * problem.mask, []
        for quantity, axis in NORM_AXES.items():
            if (norm := means.get(quantity)) is not None:
                rate = np.expand_dims(np.where(norm.mean > 0, norm.mean, 1), axis)
                deviation = np.expand_dims(np.sqrt(norm.variance * norm.shots), axis)
                factor = factor / np.sqrt(rate)
                norms.append(gain * scores.values * deviation / (2 * rate))
        jacobian = SoftmaxJacobian(weights, None if attention else problem.gate * problem.value_rows())
        mean = jacobian.mean()
        if not attention and problem.quantum_input:
            mean = np.full_like(mean, 1 / problem.d)
        elif not attention and problem.residual is not None:
            mean = mean + (1 - problem.gate) * problem.residual
        row = (mean * (1 - mean)).clip(0) / share[..., None]
        return cls(
            jacobian, factor**2 * means["overlap"].variance * means["overlap"].shots, norms, row, gap > DOUBT
        )

    def variance(self, shots: Sequence[Floats]) -> Floats:
        """For the shots of the pairs, of the norms if any, and of the rows, in that order."""
        own, rest = self.pair / shots[0].clip(1), self.row / shots[-1][..., None]
        if self.norms:
            own = own + self.norms[1] ** 2 / shots[2].clip(1)[..., None, :]
            rest = rest + self.jacobian.shift(self.norms[0]) ** 2 / shots[1].clip(1)[..., None]
        return self.jacobian.variance(own) + rest

    def cheapest(self, floors: Sequence[Floats], precision: float) -> list[Floats]:
        """The fewest shots, no fewer than the floors, that deliver a precision.

        The error is a sum of square roots of variances. Each pass replaces it by its tangent, for which
        the best shots go with the square root of each circuit's weight.
        """
        shots = list(floors)
        for _ in range(4):
            importance = 1 / np.sqrt(self.variance(shots) + (1e-6 * precision) ** 2)
            leverage = self.jacobian.leverage(importance)
            weights = [leverage * self.pair, (importance * self.row).sum(axis=-1)]
            if self.norms:
                query = (importance * self.jacobian.shift(self.norms[0]) ** 2).sum(axis=-1)
                weights[1:1] = [query, (leverage * self.norms[1] ** 2).sum(axis=-2)]
            shots = self.scaled([np.sqrt(weight) for weight in weights], floors, precision)
        return shots

    def scaled(self, shapes: Sequence[Floats], floors: Sequence[Floats], precision: float) -> list[Floats]:
        """The least multiple of ``shapes``, raised to the floors, that delivers a precision."""

        def at(factor: float) -> list[Floats]:
            return [np.maximum(floor, factor * shape) for floor, shape in zip(floors, shapes, strict=True)]

        return at(smallest(lambda factor: delivered(self.variance(at(factor))) <= precision))


def whole_shots(shots: Floats, any_shots: bool) -> Integers:
    """Planned shots rounded up. A device's job has one shot count, so there they are multiples of a unit."""
    if shots.max() > MAX_SHOTS:
        raise ValueError(
            f"this precision needs {shots.max():.1e} shots of one circuit, and the limit is {MAX_SHOTS:.0e}; "
            "ask for less, or use shots=None for exact probabilities"
        )
    unit = 1 if any_shots or not shots.any() else int(np.ceil(shots[shots > 0].mean() / 6))
    return np.ceil(shots / unit).astype(np.int64) * unit


def too_few_kept(decoder: RowDecoder, binding: int, fate: str) -> ValueError:
    """The error for a row whose post-selection leaves it too few shots."""
    share = max(decoder.kept_share[binding], 1e-300)
    return ValueError(
        f"row {decoder.rows[binding]} {fate}, since about {share:.2g} of them pass; it needs "
        f"{LEAST_KEPT / share:,.0f} shots to keep {LEAST_KEPT}. Take more shots, lower beta, or "
        'use softmax="compiled"'
    )
