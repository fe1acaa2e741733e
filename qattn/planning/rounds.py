"""Which round of a head comes next, and with how many shots."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from qattn.compilation.limits import JOB_SECONDS
from qattn.estimation.amplitude import schedule
from qattn.estimation.variance_model import Shots
from qattn.experiments.experiment import Experiment
from qattn.options.options import DEFAULT_SHOTS
from qattn.planning.budget import affordable, shot_costs, shots_for_budget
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
_LEAST_FOR_PILOT = 30.0


def next_round(
    head: Head, number: int, share: float, settings: Settings, rng: np.random.Generator
) -> list[Experiment]:
    """More shots for the scores, or else the rows.

    Args:
        head: What is known so far.
        number: Tells this head from the others that run with it.
        share: Its part of its layer's budget.
        settings: The plan's settings.
        rng: Chooses the probes.
    """
    options, score, mask = settings.options, head.score, head.problem.mask
    due = _shots_due(head, share, settings, rng)
    if isinstance(due, ScoreShots):
        return head.score_experiments(number, due, settings, rng)
    experiments = head.row_experiments(number, head.sources(settings), due, settings, rng)
    if score is not None and not (head.softmax.reloads or head.softmax.reports_scores):
        # Nothing in these rows measures a score, so the scores come from tests of their own.
        pairs = score.even_shots(mask, DEFAULT_SHOTS if options.planned else options.shots)
        experiments += head.score_experiments(number, ScoreShots(pairs), settings, rng)
    return experiments


def _shots_due(head: Head, share: float, settings: Settings, rng: np.random.Generator) -> ScoreShots | Shots:
    options, score, problem = settings.options, head.score, head.problem
    precision = head.precision(settings)
    if not head.softmax.reloads and precision:
        return head.shots_without_reload(settings)
    if head.softmax.reloads and score is not None:
        if options.budget is not None:
            return _shots_for_budget(head, score, share, settings, rng)
        if precision:
            return head.shots_for_precision(settings)
        if not head.means:
            return ScoreShots(score.even_shots(problem.mask, options.shots))
    return head.even_row_shots(options.shots or DEFAULT_SHOTS, settings)


def _shots_for_budget(
    head: Head, score: Score, share: float, settings: Settings, rng: np.random.Generator
) -> ScoreShots | Shots:
    """Even shots for the scores, a top-up where rows may be peaked, and then the rows."""
    mask, estimator = head.problem.mask, settings.options.estimator
    even, layer = score.even_shots(mask, DEFAULT_SHOTS), (settings.options.budget or 0) * head.slack**2
    pilot = np.abs(head.problem.gain).max() > _PEAKED_GAIN
    if settings.options.seconds is not None:
        # Each round's job takes time to start, which a small budget cannot spare for a pilot.
        pilot &= layer >= _LEAST_FOR_PILOT
        layer = max(layer - (2 + pilot) * JOB_SECONDS, layer / 20)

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
    costs = shot_costs(trial, trial_shots, settings)
    floors = affordable(floors, head.means.keys(), costs, layer * share)
    best = shots_for_budget(model, floors, costs, layer * share)

    if not head.means:
        part = _PILOT_SHARE if pilot else 1.0
        first = {
            quantity: (shots > 0) * int(max(part * best[quantity][shots > 0].mean(), floors[quantity].max()))
            for quantity, shots in least.items()
        }
        first["overlap"] = np.maximum(first["overlap"], least["overlap"])
        return ScoreShots(first, "pilot" if pilot else None)
    if pilot and head.rounds == 1:
        wanted = {quantity: best[quantity] for quantity in score.quantities}
        return top_up(wanted, head.means, 1.0, settings) or best
    return best
