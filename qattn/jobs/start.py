"""Writing the record of a new run."""

from __future__ import annotations

import os
from collections.abc import Sequence

from qattn.backends.engine import CompilingEngine
from qattn.backends.errors import retry
from qattn.backends.ibm.device import Device
from qattn.backends.ibm.engine import IBMEngine
from qattn.backends.record import Record, RecordFile, default_path
from qattn.experiments.experiment import Experiment
from qattn.jobs.job import Job
from qattn.jobs.replay import keep_transpiled
from qattn.jobs.rounds import forecast_seconds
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
    record = Record(
        backend=settings.capabilities.name, sampler_options=engine.sampler_options or {}, task=stored
    )
    if isinstance(engine, IBMEngine):
        forecast = forecast_seconds(rounds, engine)
        _check_time_left(engine.device, sum(map(sum, forecast)))
        record = engine.new_record(stored)
        record.forecast = forecast
    if engine.compiler.pass_manager is not None:
        record.transpiled = keep_transpiled(engine.compiler, (one for stage in rounds for one in stage))
    return Job(_created(record, file), lambda: engine)


def keep_result(task: Task, settings: Settings, result: Result, file: RecordFile | None) -> Job:
    """A finished run that had no jobs."""
    stored = task.to_dict() | settings.to_dict()
    record = Record(backend=settings.capabilities.name, task=stored, finished=True, result=result.to_dict())
    return Job.load(_created(record, file).path)


def _check_time_left(device: Device, seconds: float) -> None:
    """Refuse a run that the instance's limit, or the end of the caller's mode, would cut short."""
    retry(lambda: device.check_allowance(seconds))
    if (mode := device.modes.given) is None:
        return
    if (life := retry(lambda: device.modes.life_left(device.backend))) < seconds:
        raise ValueError(
            f"this run needs about {seconds:.0f} s of device time, but the {mode.kind} ends after "
            f"{life:.0f} s, and IBM then fails its jobs; give it a longer max_time, or give the device "
            "itself as the backend"
        )


def _created(record: Record, file: RecordFile | None) -> RecordFile:
    file = file or RecordFile(default_path(record))
    file.create(record)
    return file
