"""The loop that executes a plan, and the checks before it spends anything."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from typing import TypeVar

from qattn.backends.engine import CompilingEngine, Engine, Progress
from qattn.backends.ibm.engine import IBMEngine
from qattn.experiments.experiment import Experiment
from qattn.jobs.calls import execute_calls
from qattn.jobs.rounds import check_caps, forecast_seconds
from qattn.model.problem import Problem
from qattn.planning.head import Estimate, Head
from qattn.planning.heads import Heads
from qattn.planning.plan import Plan, Spent, Work
from qattn.planning.settings import Settings
from qattn.report.cost import costs_by_name, noise_warning

T = TypeVar("T")

# A simulator has no queue to wait in, so it holds the outcomes of only this many heads at a time.
_HEADS_AT_ONCE = 16


def check_rounds(plan: Plan[object], rounds: Sequence[Sequence[Experiment]], engine: Engine) -> None:
    """Refuse rounds that the backend cannot run, or that would pass ``max_seconds``."""
    engine.check([experiment for experiments in rounds for experiment in experiments])
    if plan.settings.options.max_seconds is not None:
        plan.check_budget(sum(map(engine.seconds, rounds)))
    if isinstance(engine, IBMEngine):
        check_caps(forecast_seconds(rounds, engine), plan.settings.options, engine)


def warn_of_noise(plan: Plan[object], rounds: Sequence[Sequence[Experiment]], engine: Engine) -> None:
    """Give the warnings of ``resources`` about noise."""
    if engine.capabilities.noisy and isinstance(engine, CompilingEngine):
        for name, cost in costs_by_name(rounds, engine.compiler, None).items():
            if note := noise_warning(name, cost, plan.settings.route, plan.settings.options):
                warnings.warn(note, stacklevel=4)


def execute(plan: Plan[T], engine: Engine, progress: Progress | None = None) -> Plan[T]:
    """The plan, done. It stops before a round that would take it past ``max_seconds``."""
    if isinstance(engine, IBMEngine):
        return execute_calls(plan, engine, progress)
    while not plan.done:
        plan = _after_round(plan, engine, progress)
    return plan


def _after_round(plan: Plan[T], engine: Engine, progress: Progress | None) -> Plan[T]:
    """A round's angles and outcomes are large, and are let go before the next one is planned."""
    experiments = plan.experiments
    seconds = engine.seconds(experiments)
    plan.check_budget(seconds)
    seed = plan.settings.shot_seed(plan.spent.rounds)
    outcomes = engine.execute(experiments, seed, progress) if experiments else []
    return plan.after([one.measured(own) for one, own in zip(experiments, outcomes, strict=True)], seconds)


def execute_in_turn(
    parts: Iterable[Work[list[T]]], settings: Settings, engine: Engine, progress: Progress | None
) -> tuple[list[T], Spent]:
    """The results of independent parts end to end, each with noise of its own, and what they have cost."""
    results: list[T] = []
    spent = Spent()
    for work in parts:
        plan = Plan(work, settings, spent)
        if settings.compiler is not None:
            check_rounds(plan, plan.forecast(), engine)
        plan = execute(plan, engine, progress)
        results, spent = results + plan.result(), plan.spent
    return results, spent


def heads_of(problems: Sequence[Problem], settings: Settings) -> Heads:
    """The work of measuring some independent heads."""
    return Heads(tuple(Head.of(problem, settings) for problem in problems))


def execute_heads(
    problems: Sequence[Problem], settings: Settings, engine: Engine, progress: Progress | None
) -> tuple[list[Estimate], Spent]:
    """The estimate of each of some independent heads. A device gets all of them in each round."""
    heads = heads_of(problems, settings).heads
    step = _HEADS_AT_ONCE if settings.compiler is None else max(len(heads), 1)
    parts = (Heads(heads[start : start + step]) for start in range(0, len(heads), step))
    return execute_in_turn(parts, settings, engine, progress)
