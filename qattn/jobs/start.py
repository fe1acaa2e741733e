"""Beginning a run: what is checked before it spends anything, and its record."""

from __future__ import annotations

import logging
import os
from collections.abc import Sequence
from functools import partial
from typing import TypeVar

from qattn.backends.engine import Engine
from qattn.backends.errors import retry
from qattn.backends.record import Record, RecordFile, default_path
from qattn.experiments.experiment import Experiment
from qattn.jobs.drive import drive
from qattn.jobs.job import Job, RecordedTask
from qattn.jobs.journals import Journal
from qattn.jobs.provenance import KeepingJournal, calibration_date, with_device
from qattn.jobs.replay import keep_transpiled
from qattn.options.options import Progress
from qattn.planning.plan import Plan
from qattn.results.result import Result
from qattn.results.samples import Samples

T = TypeVar("T", Result, Samples)
Rounds = Sequence[Sequence[Experiment]]

logger = logging.getLogger("qattn")


def free_file(record: str | os.PathLike[str] | None) -> RecordFile | None:
    """The file for a new record, checked to be free, or None if no path is given."""
    if record is None:
        return None
    file = RecordFile(record)
    file.check_free()
    return file


def run_to_end(
    task: RecordedTask,
    plan: Plan[T],
    engine: Engine,
    rounds: Rounds,
    file: RecordFile | None,
    progress: Progress | None,
) -> T:
    """The result of a plan whose forecast ``rounds`` were admitted. It has a record if it is paid for."""
    if file is None and not engine.remote:
        journal = KeepingJournal()
        finished = drive(plan, engine, journal, progress).result()
        return with_device(finished, journal.records, calibration_date(engine))
    job = begin(task, plan, engine, rounds, file, progress)
    if engine.remote:
        logger.warning(
            "Running on %s. If this process stops, %s carries on from the job record.",
            engine.capabilities.name,
            job._file.command("collect"),
        )
    return job.result(progress=progress)


def begin(
    task: RecordedTask,
    plan: Plan[T],
    engine: Engine,
    rounds: Rounds,
    file: RecordFile | None,
    progress: Progress | None,
) -> Job[T]:
    """A run with a record, which has sent nothing yet. One that has no jobs to record is finished."""
    stored, settings = task.to_dict() | plan.settings.to_dict(), plan.settings
    stored["calibrated"] = calibration_date(engine)
    if engine.compiler is None or settings.options.exact:
        result = drive(plan, engine, Journal(), progress).result()
        record = Record(
            backend=settings.capabilities.name, task=stored, finished=True, result=result.to_dict()
        )
    else:
        record, rounds = engine.new_record(stored), [plan.experiments, *rounds[1:]]
        if engine.remote:
            record.forecast = list(map(engine.estimates, rounds))
            seconds = sum(map(sum, record.forecast))
            retry(partial(engine.check_allowance, seconds))
            engine.check_lifetime(seconds)
        for experiments in rounds:
            engine.rehearse(experiments)
        engine.dry_run(rounds)
        if engine.compiler.pass_manager is not None:
            record.transpiled = keep_transpiled(engine.compiler, (one for stage in rounds for one in stage))
    file = file or RecordFile(default_path(record))
    file.create(record)
    return Job(file, lambda: engine)
