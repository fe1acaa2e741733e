"""The shots that reach a wanted precision: a pilot, top-ups of the scores, and then the rows."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from qattn._util.arrays import Integers
from qattn.estimation.allocation import LEAST_KEPT, VarianceModel, delivered, smallest, whole_shots
from qattn.estimation.amplitude import schedule
from qattn.estimation.means import Means
from qattn.estimation.scores import scores_of
from qattn.experiments.decoders import Quantity
from qattn.model.problem import RowProblem
from qattn.planning.rows.softmax import Sources, reloaded_sources
from qattn.planning.scores.encoding import ScoreEncoding
from qattn.planning.scores.experiments import even_shots
from qattn.planning.settings import Settings

_PAIR_PILOT, _NORM_PILOT, _NOISY_PILOT = 32, 400, 400
# A norm is divided by, so its rate must rest on this many passed shots first.
_LEAST_PASSED = 30
# Shots grow by no more than this in a round while the order of a row's logits is in doubt.
_GROWTH = 16
_MOST_ROUNDS = 14


class ScoreShots(NamedTuple):
    """The shots of each pair and token in a further round of scores, and a name if it is a pilot."""

    shots: dict[Quantity, Integers]
    name: str | None = None


def next_shots(
    problem: RowProblem,
    encoding: ScoreEncoding,
    means: Mapping[Quantity, Means],
    rounds: int,
    precision: float,
    settings: Settings,
) -> ScoreShots | Integers:
    """More shots for the scores or, once the ``means`` of that many ``rounds`` will do, the rows' shots.

    The pilot's shots count towards the scores, so none is wasted.
    """
    any_shots, least = settings.capabilities.any_shots, _least_pair_shots(settings)
    if not means:
        pilot = even_shots(encoding, problem.mask, _NORM_PILOT)
        return ScoreShots(pilot | {"overlap": problem.mask * least}, "pilot")
    norms: dict[Quantity, Integers] = {}
    for quantity, norm in means.items():
        passed = norm.shots * norm.mean / encoding.quantities[quantity].scale
        if quantity != "overlap" and (more := 9 * norm.shots * (passed < _LEAST_PASSED)).any():
            norms[quantity] = whole_shots(more, any_shots)
    if norms:
        return ScoreShots(norms, "pilot")

    scores = scores_of(means, problem.mask)
    share = reloaded_sources(problem, scores.values, settings).kept_share.reshape(problem.mask.shape[:2])
    model = VarianceModel.of(problem, scores, means, share, settings.options.attention_precision is not None)
    floors = [*(means[quantity].shots for quantity in encoding.quantities), LEAST_KEPT / share]
    best = model.cheapest(floors, precision)
    rows_alone = model.scaled(
        [*(0 * one for one in floors[:-1]), best[-1] - 0.999 * floors[-1]], floors, precision
    )
    reached = delivered(model.variance(rows_alone)) <= precision
    if reached and sum(one.sum() for one in rows_alone) <= 1.1 * sum(one.sum() for one in best):
        return whole_shots(rows_alone[-1], any_shots)

    wanted = best
    if (model.doubtful & (best[0] > _GROWTH * floors[0])).any():
        wanted = [np.minimum(want, _GROWTH * have) for want, have in zip(best, floors, strict=True)]
    extra = [
        np.where(want > have, 1.03 * want - have, 0) for want, have in zip(wanted[:-1], floors, strict=False)
    ]
    if settings.options.estimator is not None:
        extra[0] = np.where(extra[0] > 0, extra[0].clip(least), 0)
    if rounds < _MOST_ROUNDS and any(one.any() for one in extra):
        top_ups = [whole_shots(one, any_shots) for one in extra]
        return ScoreShots(dict(zip(encoding.quantities, top_ups, strict=True)))
    warnings.warn(f"{rounds} rounds did not reach the precision; the error bars say what did", stacklevel=2)
    return whole_shots(best[-1], any_shots)


def _least_pair_shots(settings: Settings) -> int:
    estimator = settings.options.estimator
    # Calibration from a handful of shots would be no calibration.
    least = _NOISY_PILOT if settings.mitigated else _PAIR_PILOT
    return least if estimator is None else max(least, 64) * len(schedule(estimator.depth))


def coherent_row_shots(
    problem: RowProblem, sources: Sources, precision: float, settings: Settings
) -> Integers:
    """The rows' shots on a route that reloads nothing. They suit the flattest rows, so no pilot is needed."""
    if sources.bias_bound >= precision:
        raise ValueError(
            f"this route's bias of up to {sources.bias_bound:.1e} is above the precision of "
            f'{precision:g}; give FeedForward more tests or QSVT a lower tolerance, or use softmax="compiled"'
        )
    allowed = problem.mask.sum(axis=-1)
    flat = problem.mask / allowed[..., None]
    if settings.options.attention_precision is None:
        flat = np.full((*allowed.shape, problem.d), 1 / problem.d)
    kept = smallest(lambda shots: delivered(flat * (1 - flat) / shots) <= precision - sources.bias_bound / 4)
    shots = max(kept, LEAST_KEPT) / sources.kept_share.reshape(allowed.shape)
    return whole_shots(np.maximum(shots, 30 * allowed), settings.capabilities.any_shots)
