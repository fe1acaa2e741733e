"""Writing the record of a new run."""

from __future__ import annotations

import os
from collections.abc import Sequence

from qattn.backends.engine import CompilingEngine
from qattn.backends.errors import retry
from qattn.backends.ibm.engine import IBMEngine
from qattn.backends.record import Record, RecordFile, default_path
from qattn.experiments.experiment import Experiment
from qattn.jobs.job import Job
from qattn.jobs.replay import keep_transpiled
from qattn.model.task import Task
from qattn.planning.settings import Settings
from qattn.results.result import Result


def free_file(record: str | os.PathLike[str] | None) -> RecordFile | None:
    """The file for a new record, checked to be free, or None if no path is given."""
    if record is None:
        return None
    if not isinstance(record, str | os.PathLike):
        raise TypeError(f"record must be the path of a new file, or None, but is {record!r:.80}")
    file = RecordFile(record)
    file.check_free()
    return file


def begin(
    task: Task,
    settings: Settings,
    engine: CompilingEngine,
    rounds: Sequence[Sequence[Experiment]],
    file: RecordFile | None,
) -> Job:
    """A run that has sent nothing yet, once it is clear that its forecast ``rounds`` can be paid for."""
    stored = task.to_dict() | settings.to_dict()
    record = Record(backend=settings.capabilities.name, task=stored)
    if isinstance(engine, IBMEngine):
        seconds = sum(map(engine.seconds, rounds))
        retry(lambda: engine.device.check_allowance(seconds))
        record = engine.new_record(stored)
    if engine.compiler.pass_manager is not None:
        record.transpiled = keep_transpiled(engine.compiler, (one for stage in rounds for one in stage))
    return Job(_created(record, file), lambda: engine)


def keep_result(task: Task, settings: Settings, result: Result, file: RecordFile | None) -> Job:
    """A finished run that had no jobs."""
    stored = task.to_dict() | settings.to_dict()
    record = Record(backend=settings.capabilities.name, task=stored, finished=True, result=result.to_dict())
    return Job.load(_created(record, file).path)


def _created(record: Record, file: RecordFile | None) -> RecordFile:
    file = file or RecordFile(default_path(record))
    file.create(record)
    return file
