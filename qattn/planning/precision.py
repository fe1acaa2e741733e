"""The shots that reach a wanted precision: a pilot, top-ups of the scores, and then the rows."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from qattn._util.arrays import Flags, Floats, Integers
from qattn._util.messages import Message
from qattn.estimation.allocation import (
    LEAST_KEPT,
    best_shots,
    delivered,
    mean_error,
    scaled_shots,
    smallest,
    whole_shots,
)
from qattn.estimation.amplitude import schedule
from qattn.estimation.means import Means
from qattn.estimation.scores import NORM_AXES
from qattn.estimation.variance_model import Shots, VarianceModel
from qattn.experiments.decoders import Quantity
from qattn.model.problem import RowProblem
from qattn.planning.scores.score import Score
from qattn.planning.settings import Settings
from qattn.planning.softmaxes.softmax import Sources

#: The fewest shots that a norm is planned with, since a score is divided by it.
LEAST_NORM_SHOTS = 400
_PAIR_PILOT, _NOISY_PILOT = 32, 400
# A norm is divided by, so its rate must rest on this many passed shots first.
_LEAST_PASSED = 30
# Past this standard error in a logit's gap, the order of its row is in doubt, and shots grow step by step.
_DOUBT = 0.4
_LEAST_GROWTH, _GROWTH = 4, 16
_MOST_ROUNDS = 20


class ScoreShots(NamedTuple):
    """The shots of each pair and token in a further round of scores, and a name if it is a pilot."""

    shots: dict[Quantity, Integers]
    name: str | None = None


def shots_for_precision(
    problem: RowProblem,
    score: Score,
    means: Mapping[Quantity, Means],
    model_and_floors: Callable[[], tuple[VarianceModel, Shots]],
    rounds: int,
    precision: float,
    settings: Settings,
) -> ScoreShots | Shots:
    """More shots for the scores or, once the ``means`` of that many ``rounds`` will do, the rows' shots.

    The pilot's shots count towards the scores, so none is wasted.
    """
    if not means:
        pilot = score.even_shots(problem.mask, LEAST_NORM_SHOTS)
        return ScoreShots(pilot | {"overlap": problem.mask * least_pair_shots(settings)}, "pilot")
    norms: dict[Quantity, Integers] = {}
    for quantity, norm in means.items():
        passed = norm.shots * norm.mean / score.scale(quantity)
        if quantity != "overlap" and (more := 9 * norm.shots * (passed < _LEAST_PASSED)).any():
            norms[quantity] = whole_shots(more, settings.capabilities.any_shots)
    if norms:
        return ScoreShots(norms, "pilot")

    model, floors = model_and_floors()

    def shortfall(shots: Shots) -> float:
        return delivered(model.variances(shots)[0]) / precision

    def total(shots: Shots) -> float:
        return sum(one.sum() for one in shots.values())

    best = best_shots(model, floors, shortfall)
    _, rows_alone = scaled_shots(
        {name: best[name] - 0.999 * floors[name] for name in floors if name not in means}, floors, shortfall
    )
    if shortfall(rows_alone) <= 1 and total(rows_alone) <= 1.1 * total(best):
        return rows_alone
    wanted = _next_step({quantity: best[quantity] for quantity in score.quantities}, floors, model)
    more_scores = top_up(wanted, means, 1.03, settings)
    if rounds < _MOST_ROUNDS and more_scores is not None:
        return more_scores
    if not settings.forecast:
        warnings.warn(
            f"{rounds} rounds did not reach the precision; the error bars say what did", stacklevel=2
        )
    return best


def _next_step(wanted: dict[Quantity, Floats], had: Shots, model: VarianceModel) -> dict[Quantity, Floats]:
    """The wanted shots, or a step towards them where they rest on logits that are still in doubt."""
    # A wide gap is brought down to about 1, at which most sources turn out to need no more.
    growth = {"overlap": np.where(model.gap > 1, (model.gap**2).clip(_LEAST_GROWTH, _GROWTH), _GROWTH)}
    if not ((model.gap > _DOUBT) & (wanted["overlap"] > growth["overlap"] * had["overlap"])).any():
        return wanted
    for quantity, axis in NORM_AXES.items():
        if quantity in wanted:
            variance = model.one_shot[quantity].max(axis=axis) / had[quantity].clip(1)
            growth[quantity] = (variance / _DOUBT**2).clip(_LEAST_GROWTH, _GROWTH)
    return {
        quantity: np.minimum(shots, growth[quantity] * had[quantity]) for quantity, shots in wanted.items()
    }


def top_up(
    wanted: Mapping[Quantity, Floats], means: Mapping[Quantity, Means], margin: float, settings: Settings
) -> ScoreShots | None:
    """The round that raises the scores' shots to ``margin`` times those wanted, or None if none is short."""
    shots = {}
    for quantity, want in wanted.items():
        extra = np.where(want > means[quantity].shots, margin * want - means[quantity].shots, 0)
        if settings.options.estimator is not None:
            extra = np.where(extra > 0, extra.clip(least_pair_shots(settings)), 0)
        shots[quantity] = whole_shots(extra, settings.capabilities.any_shots)
    return ScoreShots(shots) if any(one.any() for one in shots.values()) else None


def warn_if_too_noisy(attention: Floats, output: Floats, precision: float, settings: Settings) -> None:
    """Say so when mitigated rows, whose entries have these variances, are too noisy for the precision."""
    variance = output if settings.options.precision else attention
    if (error := mean_error(variance)) > 1.1 * precision:
        warnings.warn(
            f"the backend's noise leaves an error of about {error:.2g} in the rows, where the precision "
            f"allows {precision:.2g}; the error bars hold it",
            stacklevel=2,
        )


def least_pair_shots(settings: Settings) -> int:
    """The fewest shots that a pair gets in a round."""
    estimator = settings.options.estimator
    # Calibration from a handful of shots would be no calibration.
    least = _NOISY_PILOT if settings.mitigated else _PAIR_PILOT
    return least if estimator is None else max(least, 64) * len(schedule(estimator.depth))


def coherent_row_shots(one_shot: Floats, mask: Flags, sources: Sources, precision: float) -> Floats:
    """The rows' shots on a route that reloads nothing. One kept shot leaves the variances ``one_shot``."""
    if sources.bias_bound >= precision:
        raise ValueError(
            Message(
                "this route's bias of up to {bias:.1e} is above the precision of {wanted:g}; give "
                "FeedForward more tests or QSVT a lower tolerance, or use {softmax:compiled}",
                bias=sources.bias_bound,
                wanted=precision,
            )
        )
    allowed = mask.sum(axis=-1)
    share = sources.kept_share if sources.least_share is None else sources.least_share
    kept = smallest(lambda shots: delivered(one_shot / shots) / (precision - sources.bias_bound / 4))
    shots = max(kept, LEAST_KEPT) / share.reshape(allowed.shape)
    return np.maximum(shots, 30 * allowed)
