"""Running many independent heads as one plan."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeVar

from qattn.backends.engine import Progress
from qattn.model.problem import Problem, check_size
from qattn.planning.head import Estimate, head_preview, head_steps
from qattn.session import Session
from qattn.stages.steps import Steps, merged_rounds, together

T = TypeVar("T")

# "aer" has no queue to wait in, so it holds the outcomes of only this many heads at a time.
_HEADS_AT_ONCE = 16


def in_turn(plans: Sequence[Steps[T]], at_once: int) -> Steps[list[T]]:
    """Independent plans, with the rounds of that many merged at a time."""
    results: list[T] = []
    for start in range(0, len(plans), at_once):
        results += yield from together(plans[start : start + at_once])
    return results


def run_heads(
    problems: Sequence[Problem], session: Session, progress: Progress | None = None
) -> tuple[list[Estimate], int]:
    """Each head's estimate, with noise of its own, and the shots spent. A device gets one job a round."""
    context = session.context()
    for problem in problems:
        check_size(problem, context)
    if problems and not session.capabilities.ideal:
        session.check(merged_rounds([head_preview(problem, session.context()) for problem in problems]))
    plans = [head_steps(problem, context) for problem in problems]
    steps = in_turn(plans, _HEADS_AT_ONCE if session.capabilities.ideal else max(len(plans), 1))
    return session.drive(session.within_budget(steps), progress), context.shots
