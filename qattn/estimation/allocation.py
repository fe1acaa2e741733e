"""Sharing shots out among circuits, so that they are spent where the variance is."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from qattn._util.arrays import Floats, Integers
from qattn.estimation.variance_model import Shots, VarianceModel
from qattn.experiments.decoders import RowDecoder
from qattn.model.options import MAX_SHOTS

#: A row keeps at least this many shots, so that its error bars mean something.
LEAST_KEPT = 100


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


def best_shots(
    model: VarianceModel,
    floors: Shots,
    enough: Callable[[Shots], bool],
    costs: Mapping[str, float] | None = None,
) -> Shots:
    """The shots that lower the error most for their cost: no fewer than the floors, and only just ``enough``.

    The error is a sum of square roots of variances. Each pass replaces it by its tangent, for which the best
    shots go with the square root of each circuit's weight over the cost of one of its shots.
    """
    shots = floors
    for _ in range(4):
        weights = model.weights(shots)
        shapes = {name: np.sqrt(weight / (costs[name] if costs else 1)) for name, weight in weights.items()}
        shots = scaled_shots(shapes, floors, enough)
    return shots


def scaled_shots(shapes: Shots, floors: Shots, enough: Callable[[Shots], bool]) -> Shots:
    """The least multiple of ``shapes``, raised to the floors, that is enough. A missing shape is 0."""

    def at(factor: float) -> Shots:
        return {name: np.maximum(floor, factor * shapes.get(name, 0)) for name, floor in floors.items()}

    return at(smallest(lambda factor: enough(at(factor))))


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
