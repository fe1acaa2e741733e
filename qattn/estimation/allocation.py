"""Sharing shots out among circuits, so that they are spent where the variance is."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cache

import numpy as np
from scipy.optimize import brentq

from qattn._util.arrays import Floats, Integers
from qattn._util.messages import Message
from qattn.estimation.variance_model import Shots, VarianceModel
from qattn.experiments.decoders import RowDecoder
from qattn.options.options import MAX_SHOTS

#: A row keeps at least this many shots, so that its error bars mean something.
LEAST_KEPT = 100
_PASSES = 4


def mean_error(variance: Floats) -> float:
    """The mean total-variation error of rows whose entries have normal errors of these variances."""
    variance = variance.reshape(-1, variance.shape[-1])
    return float(np.sqrt(variance / (2 * np.pi)).sum() / len(variance))


def delivered(variance: Floats) -> float:
    """The precision that can be promised for rows whose entries have these variances.

    That is their mean total-variation error. It is raised for a problem so small that one run's error
    could well be 20% above the mean.
    """
    variance = variance.reshape(-1, variance.shape[-1])
    mean = mean_error(variance)
    spread = np.sqrt((1 - 2 / np.pi) * variance.sum() / 2) / len(variance)
    return float(max(mean / 0.98, (mean + 2.5 * spread) / 1.2))


def smallest(shortfall: Callable[[float], float]) -> float:
    """The least factor whose shortfall is at most 1, to a tenth of a percent, or the most that is tried."""

    @cache
    def excess(power: float) -> float:
        return float(np.log(max(shortfall(np.exp(power)), 1e-300)))

    # The search widens from a factor of 1, since a caller's shapes are often about right.
    way = 1 if excess(0.0) > 0 else -1
    near = 0.0
    for far in way * np.array([0.3, 3.0, 12.0, 60.0]):
        if (excess(far) > 0) != (way > 0):
            return float(np.exp(brentq(excess, near, far, xtol=2e-4) + 5e-4))
        near = far
    return float(np.exp(near))


def best_shots(
    model: VarianceModel,
    floors: Shots,
    shortfall: Callable[[Shots], float],
    costs: Mapping[str, float] | None = None,
) -> Shots:
    """The shots that lower the error most for their cost: no fewer than the floors, with a shortfall of 1.

    The error is a sum of square roots of variances. Each pass replaces it by its tangent, for which the best
    shots go with the square root of each circuit's weight over the cost of one of its shots.
    """
    shots, factor = floors, 1.0
    for _ in range(_PASSES):
        weights = model.weights(shots)
        shapes = {
            name: factor * np.sqrt(weight / (costs[name] if costs else 1)) for name, weight in weights.items()
        }
        step, shots = scaled_shots(shapes, floors, shortfall)
        factor *= step
    return shots


def scaled_shots(shapes: Shots, floors: Shots, shortfall: Callable[[Shots], float]) -> tuple[float, Shots]:
    """The least factor for ``shapes`` that is not short, and its shots, raised to the floors.

    A missing shape is 0.
    """

    def at(factor: float) -> Shots:
        return {name: np.maximum(floor, factor * shapes.get(name, 0)) for name, floor in floors.items()}

    factor = smallest(lambda factor: shortfall(at(factor)))
    return factor, at(factor)


def whole_shots(shots: Floats, any_shots: bool) -> Integers:
    """Planned shots rounded up. A device's job has one shot count, so there they are multiples of a unit."""
    if shots.max() > MAX_SHOTS:
        raise ValueError(
            f"this precision needs {shots.max():.1e} shots of one circuit, and the limit is "
            f"{MAX_SHOTS:.0e}; " + Message("ask for less, or use {shots:None} for exact probabilities")
        )
    if any_shots or not shots.any():
        return np.ceil(shots).astype(np.int64)
    unit = int(np.ceil(shots[shots > 0].mean() / 6))
    # To round them all up would cost a twelfth more. A little past the nearest multiple keeps the precision.
    return np.ceil(shots / unit - 0.4).clip(shots > 0).astype(np.int64) * unit


def too_few_kept(decoder: RowDecoder, binding: int, fate: str) -> ValueError:
    """The error for a row whose post-selection leaves it too few shots."""
    share = max(decoder.kept_share[binding], 1e-300)
    return ValueError(
        f"row {decoder.rows[binding]} {fate}, since about {share:.2g} of them pass; it needs "
        f"{LEAST_KEPT / share:,.0f} shots to keep {LEAST_KEPT}. "
        + Message("Take more shots, lower beta, or use {softmax:compiled}")
    )
