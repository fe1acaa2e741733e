"""The one loop that takes a plan to its end, and the checks before it spends anything."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

from qattn._util.errors import BudgetError
from qattn.backends.budget import Budget
from qattn.backends.engine import Engine
from qattn.backends.errors import retry
from qattn.backends.submission import Submission
from qattn.experiments.experiment import Experiment, Measurement
from qattn.jobs.journals import CallJournal, Journal, Page
from qattn.options.options import Progress
from qattn.planning.plan import Plan

T = TypeVar("T")


def drive(
    plan: Plan[T],
    engine: Engine | None,
    journal: Journal,
    progress: Progress | None = None,
    *,
    deadline: float | None = None,
    wait: bool = True,
) -> Plan[T]:
    """The plan at its end. Each round is planned, held to the budget, written down, sent, awaited and read.

    Args:
        plan: Where to start. Rounds whose counts the journal has are only read.
        engine: Runs the others. None will do where the journal has them all.
        journal: Where jobs are written down before they are sent.
        progress: Is told how far a round has come.
        deadline: When to stop waiting, by ``time.monotonic``.
        wait: False only sends what the present stage lacks, and returns the plan before that stage.
    """
    with journal:
        while not plan.done:
            if engine is not None and engine.compiler is None:
                plan = plan.after(_simulated(plan, engine, progress))
                continue
            page = journal.page(plan, engine)
            plan, record = page.plan, page.file.read()
            is_new = page.number >= len(record.stages)
            if is_new or record.stages[page.number].missing:
                if engine is None:
                    raise page.file.damaged("its run is finished, and yet it lacks jobs")
                # A stage that follows a finished one is not missing, and goes only when the run is collected.
                if is_new and record.stages and not wait:
                    break
                own = engine.for_record(record)
                submission = Submission(page.file, own, page.budget, page.seed, progress)
                planned = partial(_next_round, page, own)
                with page.file.pointed_at(journal.resume):
                    if journal.resends:
                        submission.renew()
                    if not wait:
                        submission.send(page.number, planned)
                        break
                    submission.collect(page.number, planned, deadline)
            plan = plan.after(*journal.read(page))
    return plan


def finish(plan: Plan[T], engine: Engine, progress: Progress | None, training: bool = False) -> Plan[T]:
    """Drive a plan that has no record of its own. Where its jobs are paid for, each round gets one."""
    rounds = admit(plan, engine)
    if not engine.remote:
        return drive(plan, engine, Journal(), progress)
    for experiments in rounds:
        engine.rehearse(experiments)
    return drive(plan, engine, CallJournal(list(map(engine.estimates, rounds)), engine, training), progress)


def admit(plan: Plan[object], engine: Engine) -> list[list[Experiment]]:
    """The forecast rounds, once it is clear that the engine and the budget allow them. Nothing is run.

    Where nothing is transpiled there is no forecast, since it would take as long as the run.
    """
    rounds = [] if engine.compiler is None and not plan.settings.options.budget else plan.forecast()
    check_rounds(plan, rounds, engine)
    return rounds


def check_rounds(plan: Plan[object], rounds: Sequence[Sequence[Experiment]], engine: Engine) -> None:
    """Refuse rounds that the engine cannot run, or that would pass the budget."""
    engine.check([experiment for experiments in rounds for experiment in experiments])
    if plan.settings.options.max_seconds is None and not engine.remote:
        return
    estimates = list(map(engine.estimates, rounds))
    plan.check_budget(sum(map(sum, estimates)))
    if engine.bills_time:
        budget = Budget.of(plan.settings.options, estimates)
        budget.check_forecast(engine.job_cap)
        if budget.seconds is not None and estimates and engine.bills_waiting:
            warnings.warn(
                "IBM bills a session for all the time that it is active, and the budget of "
                f"{budget.seconds:g} s "
                "holds only its jobs. The session's max_time limits the whole bill",
                stacklevel=2,
            )


def _simulated(plan: Plan[T], engine: Engine, progress: Progress | None) -> list[Measurement]:
    """What a round that needs no jobs measures."""
    # A plan keeps its round, whose angles are large. A copy lets go of them here.
    experiments = replace(plan).experiments
    outcomes = engine.execute(experiments, plan.settings.shot_seed(plan.spent.rounds), progress)
    return [one.measured(own) for one, own in zip(experiments, outcomes, strict=True)]


def _next_round(page: Page, engine: Engine) -> list[Experiment]:
    """The plan's next round, for the device as it is calibrated now and for what the bills have left."""
    retry(engine.recalibrate)
    plan, budget = page.plan, page.budget
    if plan.settings.compiler is not engine.compiler:
        settings = replace(plan.settings, compiler=engine.compiler, sampler_options=engine.sampler_options)
        plan = replace(plan, settings=settings)
    if budget.shots is not None and (lost := budget.lost_shots(record := page.file.read())):
        # What the budget has been raised by since the run began pays for the lost jobs first.
        raised = budget.shots - (plan.settings.options.total_shots or budget.shots)
        spent = replace(plan.spent, executions=plan.spent.executions + max(lost - raised, 0))
        try:
            experiments = replace(plan, spent=spent).experiments
        except BudgetError as error:
            raise budget.out_of_shots(record, error.needed - spent.executions, spent.executions) from None
    elif (seconds := plan.settings.options.seconds) is None or not engine.bills_time:
        experiments = plan.experiments
    else:
        # Jobs that were lost, and bills over their estimates, are made up for as far as the budget allows.
        record = page.file.read()
        done = [one for one in (*budget.earlier, *record.charges()) if one.done and one.stage < page.number]
        unspent = seconds - sum(min(one.cost, one.seconds) for one in done)
        left = min(unspent, budget.time_left(record, page.number))
        try:
            experiments = replace(plan, spent=replace(plan.spent, seconds=seconds - left)).experiments
        except BudgetError as error:
            if left >= unspent or budget.seconds is None:
                raise
            raise budget.exceeded(
                error.needed - (seconds - left), budget.seconds - left, capped=True
            ) from None
    if not engine.remote:
        # A paid stage is checked as it is made. A simulator must also know that it fits in memory.
        engine.check(experiments)
    return experiments
