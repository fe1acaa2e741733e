"""Where a plan meets a budget: its forecast before the first job, and each round when its stage is made."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace

from qattn.backends.budget import Budget, check_job_cap
from qattn.backends.engine import CompilingEngine
from qattn.backends.errors import DeviceError, retry
from qattn.backends.ibm.engine import IBMEngine
from qattn.backends.record import RecordFile
from qattn.compilation.limits import JOB_SECONDS, least_cap
from qattn.experiments.experiment import Experiment
from qattn.model.options import Options
from qattn.planning.plan import Plan


def budget_seconds(options: Options) -> float | None:
    """The most device time that a run with these options may be billed."""
    return min(filter(None, (options.seconds, options.max_seconds)), default=None)


def forecast_seconds(rounds: Sequence[Sequence[Experiment]], engine: IBMEngine) -> list[list[float]]:
    """The estimate of each job of each round."""
    return [[job.seconds for job in engine.jobs(experiments)] for experiments in rounds]


def check_caps(forecast: Sequence[Sequence[float]], options: Options, engine: IBMEngine) -> None:
    """Raise ``ValueError`` unless each job of a forecast can get a cap that it is safe under."""
    estimates = [seconds for stage in forecast for seconds in stage]
    check_job_cap(engine.job_cap, estimates)
    if (budget := budget_seconds(options)) is None or not estimates:
        return
    if budget == options.seconds:
        # Later rounds shrink to what the first one leaves.
        least = [*forecast[0], *(JOB_SECONDS for stage in forecast[1:] for _ in stage)]
        if (total := sum(map(least_cap, least))) > budget:
            raise ValueError(
                f"seconds={budget:g} is too little: the jobs of this run need {total} s, with the room that "
                "keeps IBM from cancelling them"
            )
    elif (total := sum(map(least_cap, estimates))) > budget:
        raise ValueError(
            f"this run needs about {sum(estimates):.3g} s of device time, and {total} s with the room that "
            f"keeps IBM from cancelling its jobs, which is over max_seconds={budget:g}; take fewer shots or "
            "tokens, or raise max_seconds"
        )
    if engine.device.bills_waiting:
        warnings.warn(
            f"IBM bills a session for all the time that it is active, and the budget of {budget:g} s holds "
            "only its jobs. The session's max_time limits the whole bill",
            stacklevel=2,
        )


def next_round(
    plan: Plan[object], engine: CompilingEngine, budget: Budget, file: RecordFile, number: int
) -> list[Experiment]:
    """The plan's next round, for the device as it is calibrated now and for what the bills have left.

    ``number`` is the place of its stage in the record.
    """
    if isinstance(engine, IBMEngine):
        retry(engine.device.recalibrate)
    settings = replace(plan.settings, compiler=engine.compiler, sampler_options=engine.sampler_options)
    if (seconds := settings.options.seconds) is None or not engine.remote:
        return replace(plan, settings=settings).experiments
    # Jobs that were lost, and bills over their estimates, are made up for as far as the budget allows.
    record = file.read()
    done = [one for one in (*budget.earlier, *record.charges()) if one.done and one.stage < number]
    useful = sum(min(one.cost, one.seconds) for one in done)
    left = min(seconds - useful, budget.time_left(record, number))
    try:
        return replace(plan, settings=settings, spent=replace(plan.spent, seconds=seconds - left)).experiments
    except ValueError as error:
        if left >= seconds - useful or not str(error).startswith("seconds="):
            raise
        raise DeviceError(
            f"The bills so far leave too little of the budget of {budget.seconds:g} s for the next stage. "
            f"Nothing is lost: to go on, {budget.cure}."
        ) from None
