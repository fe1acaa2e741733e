"""Starting a run that has a record."""

from __future__ import annotations

import logging
import os
from dataclasses import replace
from typing import Any

from qattn.api.run import prepare
from qattn.backends.engine import Progress
from qattn.backends.ibm.engine import IBMEngine
from qattn.backends.ibm.errors import retry
from qattn.backends.ibm.packing import keep_transpiled
from qattn.backends.record import Record, RecordFile, default_path
from qattn.jobs.job import Job
from qattn.model.layer import Layer
from qattn.results.result import Result
from qattn.task import Task

logger = logging.getLogger("qattn")


def submit(
    layer: Layer,
    x: Any,
    *,
    record: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Job:
    """Start a run, and return as soon as IBM has the jobs of its first stage.

    :meth:`Job.result` sends the later stages, in this process or in any other that loads the record. On a
    simulator or a fake device the run is finished when this returns.

    Args:
        layer: An :class:`Attention`, :class:`MultiHead` or :class:`Stack`.
        x: The tokens.
        record: Where to keep the job record. It must not exist. The default is a new file in
            ``~/.qattn/jobs``, or in the directory that ``QATTN_JOBS`` names.
        progress: As for :func:`run`, on a simulator.
        **options: The other options of :func:`run`.
    """
    file = _free(record)
    task = prepare(layer, x, **options)
    if not isinstance(task.engine, IBMEngine):
        return Job.load(str(_simulate(task, file, progress).record))
    job = _begin(task, task.engine, file)
    # A run that has sent nothing is missing all of its first stage.
    job.resend()
    return job


def run_recorded(task: Task, record: str | os.PathLike[str] | None, progress: Progress | None) -> Result:
    """Run a task to its end, with a job record."""
    file = _free(record)
    if not isinstance(task.engine, IBMEngine):
        return _simulate(task, file, progress)
    job = _begin(task, task.engine, file)
    logger.warning(
        "Running on %s. If this process stops, %s carries on from the job record.",
        task.engine.device.name,
        RecordFile(job.record).command("collect"),
    )
    return job.result(progress=progress)


def _free(record: str | os.PathLike[str] | None) -> RecordFile | None:
    if record is None:
        return None
    if not isinstance(record, str | os.PathLike):
        raise TypeError(f"record must be the path of a new file, or None, but is {record!r:.80}")
    file = RecordFile(record)
    file.check_free()
    return file


def _begin(task: Task, engine: IBMEngine, file: RecordFile | None) -> Job:
    """Write the record of a run on a device, once it is clear that all its stages can be paid for."""
    rounds = task.preview()
    seconds = sum(job.seconds for experiments in rounds for job in engine.plan(experiments, "").jobs)
    task.session.check_seconds(seconds)
    retry(lambda: engine.device.check_allowance(seconds))
    record = engine.new_record(task.to_dict())
    if engine.pass_manager is not None:
        record.transpiled = keep_transpiled(engine.compiler, (one for stage in rounds for one in stage))
    file = file or RecordFile(default_path(record))
    file.create(record)
    return Job(file, engine)


def _simulate(task: Task, file: RecordFile | None, progress: Progress | None) -> Result:
    record = Record(backend=task.session.capabilities.name, task=task.to_dict(), finished=True)
    file = file or RecordFile(default_path(record))
    result = task.session.drive(task.steps(), progress)
    record.result = result.to_dict()
    file.create(record)
    return replace(result, record=str(file.path))
