"""Which round of a head comes next, and with how many shots."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from qattn.estimation.amplitude import schedule
from qattn.estimation.variance_model import Shots
from qattn.experiments.experiment import Experiment
from qattn.options.options import DEFAULT_SHOTS
from qattn.planning.budget import shot_costs, shots_for_seconds
from qattn.planning.head import Head
from qattn.planning.precision import (
    LEAST_NORM_SHOTS,
    ScoreShots,
    top_up,
)
from qattn.planning.scores.score import Score
from qattn.planning.settings import Settings

# Where a score can move its logit by more than this, rows may be peaked, and a pilot that takes this share
# of the scores' time finds the pairs that matter. Flatter rows gain less than the pilot's job costs.
_PEAKED_GAIN, _PILOT_SHARE = 2.0, 0.2


def next_round(
    head: Head, number: int, seconds: float | None, settings: Settings, rng: np.random.Generator
) -> list[Experiment]:
    """More shots for the scores, or else the rows.

    Args:
        head: What is known so far.
        number: Tells this head from the others that run with it.
        seconds: The device time for the shots of all its rounds, where that is the budget.
        settings: The plan's settings.
        rng: Chooses the probes.
    """
    options, score, mask = settings.options, head.score, head.problem.mask
    due = _shots_due(head, seconds, settings, rng)
    if isinstance(due, ScoreShots):
        return head.score_experiments(number, due, settings, rng)
    experiments = head.row_experiments(number, head.sources(settings), due, settings, rng)
    if score is not None and not (head.softmax.reloads or head.softmax.reports_scores):
        # Nothing in these rows measures a score, so the scores come from tests of their own.
        pairs = score.even_shots(mask, DEFAULT_SHOTS if options.planned else options.shots)
        experiments += head.score_experiments(number, ScoreShots(pairs), settings, rng)
    return experiments


def _shots_due(
    head: Head, seconds: float | None, settings: Settings, rng: np.random.Generator
) -> ScoreShots | Shots:
    options, score, problem = settings.options, head.score, head.problem
    precision = head.precision(settings)
    if not head.softmax.reloads and precision:
        return head.shots_without_reload(settings)
    if head.softmax.reloads and score is not None:
        if seconds is not None:
            return _shots_for_seconds(head, score, seconds, settings, rng)
        if precision:
            return head.shots_for_precision(settings)
        if not head.means:
            return ScoreShots(score.even_shots(problem.mask, options.shots))
    return head.even_row_shots(options.shots or DEFAULT_SHOTS, settings)


def _shots_for_seconds(
    head: Head, score: Score, seconds: float, settings: Settings, rng: np.random.Generator
) -> ScoreShots | Shots:
    """Even shots for the scores, a top-up where rows may be peaked, and then the rows."""
    mask, estimator = head.problem.mask, settings.options.estimator
    even = score.even_shots(mask, DEFAULT_SHOTS)

    # A trial of all the circuits, which is never run, shows what a shot of each costs.
    trial_shots = head.even_row_shots(DEFAULT_SHOTS, settings)
    trial_shots |= {quantity: shots.astype(float) for quantity, shots in even.items()}
    trial = head.score_experiments(0, ScoreShots(even), settings, rng)
    # Before any score is measured, the rows are taken to be flat.
    known = head if head.means else replace(head, means=score.typical(trial, mask, settings))
    trial += known.row_experiments(0, known.sources(settings), trial_shots, settings, rng)

    model, floors = known.variance_model(["attention", "output"], settings)
    least = score.even_shots(mask, LEAST_NORM_SHOTS)
    least["overlap"] = mask * (1 if estimator is None else len(schedule(estimator.depth)))
    if not head.means:
        floors |= {quantity: shots.astype(float) for quantity, shots in least.items()}
    best = shots_for_seconds(model, floors, shot_costs(trial, trial_shots, settings), seconds)

    pilot = np.abs(head.problem.gain).max() > _PEAKED_GAIN
    if not head.means:
        share = _PILOT_SHARE if pilot else 1.0
        first = {
            quantity: np.maximum((shots > 0) * int(share * best[quantity][shots > 0].mean()), shots)
            for quantity, shots in least.items()
        }
        return ScoreShots(first, "pilot" if pilot else None)
    if pilot and head.rounds == 1:
        wanted = {quantity: best[quantity] for quantity in score.quantities}
        return top_up(wanted, head.means, 1.0, settings) or best
    return best
