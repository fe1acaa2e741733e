"""The handle of a run that has a record."""

from __future__ import annotations

import os
import time
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import Any

from qattn.backends.engine import Progress
from qattn.backends.ibm.account import Account
from qattn.backends.ibm.device import Device
from qattn.backends.ibm.engine import IBMEngine
from qattn.backends.ibm.errors import DeviceError
from qattn.backends.ibm.packing import Replay
from qattn.backends.ibm.submission import Submission
from qattn.backends.record import RecordFile, Stage
from qattn.compilation.stage import matches
from qattn.experiments.experiment import Experiment
from qattn.jobs.status import JobStatus, status_of
from qattn.model.inputs import as_real
from qattn.model.options import settle
from qattn.results.result import Result
from qattn.task import Task


class Job:
    """A run and its record. Get one from :func:`qattn.submit` or :meth:`load`.

    All its state is in the record, so any number of handles and processes may share one run.
    """

    def __init__(self, file: RecordFile, engine: IBMEngine, max_seconds: float | None = None) -> None:
        self._max_seconds = max_seconds
        self._file, self._engine, self._submission = file, engine, Submission(file, engine.device)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        backend: Any = None,
        pass_manager: Any = None,
        max_seconds: float | None = None,
    ) -> Job:
        """The run whose record is at ``path``. This does not contact IBM.

        Args:
            path: The job record.
            backend: The run's ``IBMBackend``, if its login is not one that Qiskit has saved.
            pass_manager: The pass manager that the run was submitted with. It is needed only for a circuit
                that could not be transpiled in advance.
            max_seconds: A budget for the whole run, in place of the one that it was submitted with.
        """
        if max_seconds is not None and as_real(max_seconds, "max_seconds") <= 0:
            raise ValueError(f"max_seconds must be above 0, but is {max_seconds!r}")
        file = RecordFile(path)
        record = file.read()
        device = Device(record.backend, Account(record.account, record.instance))
        if backend is not None:
            given = Device.of(backend) if hasattr(backend, "service") else None
            if given is None or (given.name, given.account.instance) != (record.backend, record.instance):
                raise ValueError(
                    f"backend must be the IBMBackend {record.backend} of the instance {record.instance}, "
                    f"where the run was submitted, not {backend!r:.80}."
                )
            device = given
        if record.transpiled is None and pass_manager is not None:
            raise ValueError("This run was submitted without a pass_manager, so it cannot take one now.")
        if record.transpiled is not None and pass_manager is None:
            pass_manager = Replay(record.transpiled)
        engine = IBMEngine(device, pass_manager=pass_manager, sampler_options=record.sampler_options)
        return cls(file, engine, max_seconds)

    @property
    def record(self) -> Path:
        """The path of the job record."""
        return self._file.path

    def status(self, *, offline: bool = False) -> JobStatus:
        """Where the run stands. This changes nothing, and sends no job.

        Args:
            offline: Tell what the record last knew, without asking IBM.
        """
        with self._pointing():
            return status_of(self._file.read() if offline else self._submission.look(), self._file)

    def result(self, timeout: float | None = None, *, progress: Progress | None = None) -> Result:
        """Wait for each stage, send the next, and return the result.

        The result is worked out from the counts in the record, so a finished run needs no network.

        Args:
            timeout: The seconds to wait, after which ``TimeoutError`` is raised and the jobs go on.
                With 0, what is done is taken in and what is due is sent.
            progress: Is told the name of the stage, how many of its jobs are done, and how many it has.

        Raises:
            DeviceError: If a job failed or was cancelled, or IBM refuses or cannot be reached.
        """
        if timeout is not None and timeout != float("inf") and as_real(timeout, "timeout") < 0:
            raise ValueError(f"timeout must be None or at least 0 seconds, but is {timeout!r}")
        deadline = None if timeout is None else time.monotonic() + timeout
        task = self._task()
        if (stored := self._file.read().result) is not None:
            result = Result.from_dict(stored, str(self.record))
            return replace(result, record=str(self.record), _reference=task.reference)
        steps, outcomes, number = task.steps(), None, 0
        with self._pointing():
            while True:
                try:
                    experiments = steps.send(outcomes)  # type: ignore[arg-type]
                except StopIteration as end:
                    self._finish()
                    return replace(end.value, record=str(self.record))
                self._add(task, number, experiments)
                outcomes = self._submission.collect(number, deadline, progress)
                number += 1

    def cancel(self) -> JobStatus:
        """Cancel the jobs that wait or run, send no more, and return the status. Finished jobs are kept."""
        with self._pointing():
            self._submission.cancel()
        return self.status(offline=True)

    def resend(self) -> None:
        """Send again the jobs that failed or were cancelled, and only those. This spends device time."""
        record = self._file.read()
        if record.finished:
            return
        task = self._task()
        with self._pointing():
            self._submission.renew()
            if not record.stages:
                self._add(task, 0, next(task.steps()))
            self._submission.send(max(len(record.stages) - 1, 0))

    def __repr__(self) -> str:
        return f"Job.load({str(self.record)!r})"

    def _task(self) -> Task:
        """The run, without an engine: its steps are the same each time, so stored outcomes replay them."""
        task = self._file.read().task
        if task is None:
            raise ValueError(
                f"{self.record} holds the counts of one step of a gradient or a PyTorch call, and no layer. "
                "If that call did not finish, make it again, and it takes up these jobs."
            )
        try:
            amounts = ("shots", "precision", "attention_precision", "max_seconds")
            settle({name: task["options"][name] for name in amounts}, ideal=False)
            return Task.from_dict(task, None)
        except Exception as error:  # QPY raises many kinds.
            raise self._file.damaged(f"its task cannot be read: {error!r:.300}") from None

    def _add(self, task: Task, number: int, experiments: list[Experiment]) -> None:
        """Plan a stage, unless the record has it already."""

        def plan(prefix: str) -> Stage:
            stage = self._engine.plan(experiments, prefix)
            budget = self._max_seconds or task.options.max_seconds
            seconds = sum(
                job.seconds for one in (*self._file.read().stages[:number], stage) for job in one.jobs
            )
            if budget is not None and seconds > budget:
                raise DeviceError(
                    f"Stage {number + 1} would take the run to about {seconds:.3g} s of device time, "
                    f"which is over its budget of {budget:g} s. Nothing is lost: to go on, give a larger "
                    f"max_seconds to Job.load or to {self._file.command('collect')}."
                )
            return stage

        if not matches(self._submission.add(number, plan), experiments):
            raise ValueError(
                f"Stage {number + 1} of {self.record} holds other circuits than this qattn plans for it. "
                f"Collect it with qattn {self._file.read().qattn}, which wrote it."
            )

    def _finish(self) -> None:
        if not self._file.read().finished:
            with self._file.editing() as record:
                record.finished = True
                self._file.write(record)

    def _pointing(self) -> AbstractContextManager[None]:
        return self._submission.pointing_at_record(f"{self._file.command('collect')} carries on from it.")
