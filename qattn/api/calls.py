"""Measuring heads or gradients for a function that has no layer to record."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TypeVar

from qattn.backends.engine import Engine
from qattn.jobs.drive import finish
from qattn.model.problem import Problem
from qattn.options.options import Options
from qattn.planning.head import Estimate
from qattn.planning.heads import Heads
from qattn.planning.plan import Plan, Spent, Work
from qattn.planning.settings import Settings

T = TypeVar("T")

# A simulator has no queue to wait in, so it holds the outcomes of only this many heads at a time.
_HEADS_AT_ONCE = 16


def measure_in_turn(
    parts: Iterable[Work[list[T]]], settings: Settings, engine: Engine, options: Options
) -> tuple[list[T], Spent]:
    """The results of independent parts end to end, each with noise of its own, and what they have cost."""
    results: list[T] = []
    spent = Spent()
    for work in parts:
        plan = finish(Plan(work, settings, spent), engine, options.progress, options.training)
        results, spent = results + plan.result(), plan.spent
    return results, spent


def measure_heads(
    problems: Sequence[Problem], settings: Settings, engine: Engine, options: Options
) -> tuple[list[Estimate], Spent]:
    """The estimate of each of some independent heads. A device gets all of them in each round."""
    heads = Heads.of(problems, settings).heads
    step = _HEADS_AT_ONCE if settings.compiler is None else max(len(heads), 1)
    parts = (Heads(heads[start : start + step]) for start in range(0, len(heads), step))
    return measure_in_turn(parts, settings, engine, options)
