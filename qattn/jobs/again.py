"""Making a call again: the record that it names is taken up, if it is the record of that very call."""

from __future__ import annotations

import json
import os
from dataclasses import asdict
from typing import Any

from qattn._util.storage import Document
from qattn.backends.engine import Engine
from qattn.backends.record import Record, RecordFile
from qattn.compilation.fingerprint import circuit_fingerprint
from qattn.jobs.job import Job, RecordedTask
from qattn.model.task import Task
from qattn.options.options import Options
from qattn.planning.sampling import Sampling
from qattn.planning.settings import Settings


def earlier_record(path: str | os.PathLike[str] | None) -> RecordFile | None:
    """The record of a run that is at ``path``, or None. Any other file there is a ``FileExistsError``."""
    if path is None:
        return None
    file = RecordFile(path)
    if not file.path.is_file():
        file.check_free()
        return None
    try:
        is_run = file.read().task is not None
    except ValueError as error:
        raise _in_the_way(file, f"It cannot be taken up: {str(error).rstrip('.')}") from None
    if not is_run:
        raise _in_the_way(file, "It is the record of a gradient or a PyTorch call")
    return file


def taken_up(
    file: RecordFile, task: RecordedTask, settings: Settings, engine: Engine, given: Options
) -> Job[Any]:
    """The run in a record, if it is the one that a call asks for. Only ``max_seconds`` may have changed."""
    record = file.read()
    assert record.task is not None
    with file.decoding():
        stored = (Sampling if "circuit" in record.task else Task).from_dict(record.task)
        theirs = _facts(stored, Settings.from_dict(record.task), record)
    new = engine.new_record(None)
    new.transpiled = None if given.pass_manager is None else {}
    ours = _facts(task, settings, new)
    free = {"max_seconds"}
    free |= {"seed"} if given.seed is None else set()
    # Today's choice of the least busy device need not be that of the record.
    free |= {"backend"} if engine.provisional and record.instance is not None else set()
    # A run without jobs transpiles and sends nothing.
    free |= {"pass_manager", "sampler_options"} if record.result is not None else set()
    differing = [name for name in ours | theirs if name not in free and ours.get(name) != theirs.get(name)]
    if differing:
        raise _in_the_way(file, f"It is the record of another run, which differs in {', '.join(differing)}")
    budget = given.max_seconds if given.max_seconds != record.task["options"].get("max_seconds") else None
    if not engine.remote:
        return Job(file, lambda: engine, budget)
    backend = None if isinstance(given.backend, str | os.PathLike) else given.backend
    return Job.load(file.path, backend=backend, pass_manager=given.pass_manager, max_seconds=budget)


def _facts(task: RecordedTask, settings: Settings, record: Record) -> Document:
    """All that tells one run from another, as JSON values, by the names that the caller knows."""
    facts: Document
    if isinstance(task, Task):
        # An option is called tokens too.
        facts = {"x" if name == "tokens" else name: one for name, one in task.hashes.items()}
        facts["labels"] = task.labels, task.context_labels
    else:
        # Saving changes the class of some gates, so both circuits are compared as they are read back.
        template = Sampling.from_dict(task.to_dict()).template
        facts = {
            "circuit": circuit_fingerprint(template.gates),
            "bindings": template.bound_to.values.tolist(),
        }
    # A real device is the same one after a calibration. A simulated one with other errors is not.
    device = asdict(settings.capabilities)
    errors = [] if record.instance is not None else [device["noisy"], device["gate_error"]]
    facts |= settings.options.to_dict() | {"seed": settings.entropy, "backend": [record.backend, *errors]}
    facts |= {"sampler_options": record.sampler_options, "pass_manager": record.transpiled is not None}
    return json.loads(json.dumps(facts))


def _in_the_way(file: RecordFile, reason: str) -> FileExistsError:
    return FileExistsError(
        f"{file.path} exists, and a job record never replaces a file. {reason}. Give another path, or carry "
        f"an earlier run on with {file.command('collect')}."
    )
