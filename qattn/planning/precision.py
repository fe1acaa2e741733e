"""The rounds that reach a wanted precision: a pilot, top-ups of the scores, and the rows' shots."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np

from qattn.estimation.allocation import LEAST_KEPT, NoiseModel, delivered, smallest, whole_shots
from qattn.estimation.amplitude import schedule
from qattn.estimation.means import Measured
from qattn.estimation.scores import Scores, even_shots, score_batch, scores_of
from qattn.experiments.experiment import Experiment
from qattn.model.problem import Problem
from qattn.planning.rows.softmax import Selector, reloading_selector
from qattn.planning.scores.encoding import Form
from qattn.stages.steps import Context, Counts, Floats, Steps, measure

_PAIR_PILOT, _NORM_PILOT, _NOISY_PILOT = 32, 400, 400
# A norm is divided by, so its rate must rest on this many passed shots first.
_LEAST_PASSED = 30
# Shots grow by no more than this in a round while the order of a row's logits is in doubt.
_GROWTH = 16
_MOST_ROUNDS = 12


def _least_pair_shots(context: Context) -> int:
    estimator = context.options.estimator
    # Calibration from a handful of shots would be no calibration.
    least = _NOISY_PILOT if context.mitigated else _PAIR_PILOT
    return least if estimator is None else max(least, 64) * len(schedule(estimator.depth))


def _pilot_shots(problem: Problem, form: Form, context: Context) -> list[Counts]:
    pairs, *norms = even_shots(form, problem.mask, 1)
    return [pairs * _least_pair_shots(context), *(norm * _NORM_PILOT for norm in norms)]


def _model(
    problem: Problem, form: Form, seen: Sequence[Measured], known: bool, context: Context
) -> tuple[Scores, NoiseModel, list[Floats]]:
    """The scores so far, the noise model there, and the least shots of each circuit."""
    scores = scores_of(form, seen, problem.mask)
    share = reloading_selector(problem, problem.logits(scores.values), context).share
    attention = context.options.attention_precision is not None
    model = NoiseModel.of(
        problem, scores.values, scores.variance * (not known), seen, form.scale, share, attention
    )
    return scores, model, [*(one.shots for one in seen), LEAST_KEPT / share]


def _top_up(plan: Sequence[Floats], floors: Sequence[Floats], context: Context) -> list[Counts]:
    extra = [
        np.where(wanted > have, 1.03 * wanted - have, 0)
        for wanted, have in zip(plan[:-1], floors, strict=False)
    ]
    if context.options.estimator is not None:
        extra[0] = np.where(extra[0] > 0, extra[0].clip(_least_pair_shots(context)), 0)
    return [whole_shots(one, context) for one in extra]


def planned_scores(
    problem: Problem, form: Form, precision: float, context: Context
) -> Steps[tuple[Scores, Counts]]:
    """Scores that are good enough for a precision, and the shots that the rows then need.

    The pilot's shots count towards the scores, so none is wasted.
    """
    seen = yield from measure(
        score_batch(form, _pilot_shots(problem, form, context), context, "pilot"), context
    )
    while True:
        more = [9 * one.shots * (one.mean * one.shots < _LEAST_PASSED) for one in seen[1:]]
        if not any(one.any() for one in more):
            break
        shots = [whole_shots(one, context) for one in (0 * seen[0].shots, *more)]
        seen = yield from _pool(form, seen, shots, "pilot", context)
    for number in range(_MOST_ROUNDS):
        scores, model, floors = _model(problem, form, seen, False, context)
        plan = model.cheapest(floors, precision)
        rows = model.scaled(
            [*(0 * one for one in floors[:-1]), plan[-1] - 0.999 * floors[-1]], floors, precision
        )
        reached = delivered(model.variance(rows)) <= precision
        if reached and sum(one.sum() for one in rows) <= 1.1 * sum(one.sum() for one in plan):
            return scores, whole_shots(rows[-1], context)
        if number < _MOST_ROUNDS - 1:
            if (model.doubtful & (plan[0] > _GROWTH * floors[0])).any():
                plan = [np.minimum(wanted, _GROWTH * have) for wanted, have in zip(plan, floors, strict=True)]
            seen = yield from _pool(form, seen, _top_up(plan, floors, context), None, context)
    warnings.warn(
        f"{_MOST_ROUNDS} rounds did not reach the precision; the error bars say what did", stacklevel=2
    )
    return scores, whole_shots(plan[-1], context)


def _pool(
    form: Form, seen: Sequence[Measured], shots: Sequence[Counts], name: str | None, context: Context
) -> Steps[list[Measured]]:
    more = yield from measure(score_batch(form, shots, context, name), context)
    return [old.pooled(new) if new.shots.any() else old for old, new in zip(seen, more, strict=True)]


def expected_plan(
    problem: Problem, form: Form, precision: float, context: Context
) -> tuple[list[list[Experiment]], Counts]:
    """The score rounds and the rows' shots that :func:`planned_scores` is expected to settle on."""
    pilot = _pilot_shots(problem, form, context)
    means = form.host_values() or [np.zeros(pilot[0].shape), *(np.full(one.shape, 0.25) for one in pilot[1:])]
    spread = [_kept_rate(form) - means[0] ** 2, *(rate * (1 - rate) for rate in means[1:])]
    if context.options.estimator is not None:
        spread[0] = spread[0] / np.mean((2 * np.array(schedule(context.options.estimator.depth)) + 1) ** 2)
    seen = [
        Measured(mean, shots.astype(float), np.clip(one, 0, 1) / shots.clip(1))
        for mean, one, shots in zip(means, spread, pilot, strict=True)
    ]
    _, model, floors = _model(problem, form, seen, True, context)
    plan = model.cheapest(floors, precision)
    rounds = [
        score_batch(form, pilot, context, "pilot"),
        score_batch(form, _top_up(plan, floors, context), context),
    ]
    return [one.experiments for one in rounds if one.experiments], whole_shots(plan[-1], context)


def _kept_rate(form: Form) -> Floats | float:
    """About how often the Hadamard test's ancilla reads 0."""
    if not form.norms or isinstance(form.queries, tuple) or isinstance(form.keys, tuple):
        return 1.0
    u, s, vt = np.linalg.svd(form.overlap.matrix.real)
    return np.add.outer((form.queries @ u) ** 2 @ s, (form.keys @ vt.T) ** 2 @ s) / 2


def coherent_row_shots(problem: Problem, selector: Selector, precision: float, context: Context) -> Counts:
    """The rows' shots on a route that reloads nothing. They suit the flattest rows, so no pilot is needed."""
    if selector.bias >= precision:
        raise ValueError(
            f"this route's bias of up to {selector.bias:.1e} is above the precision of {precision:g}; give "
            'FeedForward more tests or QSVT a lower tolerance, or use softmax="compiled"'
        )
    attention = context.options.attention_precision is not None
    flat = problem.mask / problem.mask.sum(axis=1, keepdims=True)
    if not attention:
        flat = np.full((len(flat), len(problem.w_v)), 1 / len(problem.w_v))
    kept = smallest(lambda shots: delivered(flat * (1 - flat) / shots) <= precision - selector.bias / 4)
    return whole_shots(
        np.maximum(max(kept, LEAST_KEPT) / selector.share, 30 * problem.mask.sum(axis=1)), context
    )
