"""The handle of a run that has a record."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any, Generic, TypeAlias, TypeVar, cast

from qiskit.transpiler import PassManager

from qattn._util.checks import as_real
from qattn._util.messages import Message
from qattn.backends.budget import Budget
from qattn.backends.engine import Engine
from qattn.backends.names import reopen
from qattn.backends.record import RecordFile
from qattn.backends.submission import Submission
from qattn.backends.tracking import open_bills, read_bills
from qattn.jobs.drive import drive
from qattn.jobs.journals import RunJournal
from qattn.jobs.provenance import with_device
from qattn.jobs.replay import Replay
from qattn.jobs.status import JobStatus, estimated_seconds, status_of
from qattn.model.task import Task
from qattn.options.options import DECLARATIONS, Progress
from qattn.planning.layers import Layers
from qattn.planning.plan import Plan
from qattn.planning.sampling import Sampling
from qattn.planning.settings import Settings
from qattn.results.result import Result
from qattn.results.samples import Samples

T = TypeVar("T", Result, Samples)
#: What a record may be about: a layer with its tokens, or a caller's circuit with its bindings.
RecordedTask: TypeAlias = Task | Sampling


class Job(Generic[T]):
    """A run and its record. Get one from :func:`qattn.submit` or :meth:`load`.

    All its state is in the record, so any number of handles and processes may share one run.
    """

    def __init__(
        self,
        file: RecordFile,
        open_engine: Callable[[], Engine],
        max_seconds: float | None = None,
        total_shots: int | None = None,
    ) -> None:
        self._file, self._open_engine = file, open_engine
        self._max_seconds, self._total_shots = max_seconds, total_shots

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        backend: Any = None,
        pass_manager: PassManager | None = None,
        max_seconds: float | None = None,
        total_shots: int | None = None,
    ) -> Job[Any]:
        """The run whose record is at ``path``. This does not contact IBM.

        Args:
            path: The job record.
            backend: The run's ``IBMBackend``, if its login is not one that Qiskit has saved; a ``Session`` or
                ``Batch`` on it to go on in; or the device, simulator or sampler of an unfinished run that
                was given one as an object.
            pass_manager: The pass manager that the run was submitted with. It is needed only for a circuit
                that could not be transpiled in advance.
            max_seconds: A budget for the whole run, in place of the one that it was submitted with. It also
                wins over a ``max_execution_time`` in the sampler's options that proves too short.
            total_shots: A larger budget of shots, from which lost jobs can be sent again. It buys no more
                shots than were planned.
        """
        for name, given in (("max_seconds", max_seconds), ("total_shots", total_shots)):
            if given is not None:
                DECLARATIONS[name].checked(given, name)
        file = RecordFile(path)
        record = file.read()
        if record.transpiled is None and pass_manager is not None:
            raise ValueError("This run was submitted without a pass_manager, so it cannot take one now.")
        if record.transpiled is not None and pass_manager is None:
            pass_manager = Replay(record.transpiled)
        opening = cache(partial(reopen, record, backend, pass_manager))
        if backend is not None:
            opening()
        return cls(file, opening, max_seconds, total_shots)

    @property
    def record(self) -> Path:
        """The path of the job record."""
        return self._file.path

    def status(self, *, offline: bool = False) -> JobStatus:
        """Where the run stands. This changes nothing, and sends no job.

        Args:
            offline: Tell what the record last knew, without asking IBM.
        """
        record = self._file.read()
        if not (offline or record.finished):
            with self._submission() as submission:
                record = submission.look()
        elif not offline and record.instance and open_bills(record):
            read_bills(self._open_engine(), record)
        return status_of(record, self._file)

    def result(self, timeout: float | None = None, *, progress: Progress | None = None) -> T:
        """Wait for each stage, send the next, and return the result.

        The result is worked out from the counts in the record, so a finished run needs no network. That of a
        run of :func:`qattn.sample` is its :class:`Samples`.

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
        record, (task, settings) = self._file.read(), self._stored()
        result: Result | Samples
        if record.result is None:
            engine = None if record.finished else self._open_engine()
            result = drive(
                _plan(task, settings), engine, self._journal(settings), progress, deadline=deadline
            ).result()
            record = self._file.finish()
            bills = [charge.billed for charge in record.charges()]
            billed = None if None in bills else float(sum(bill or 0 for bill in bills))
            result = replace(result, seconds=estimated_seconds(record), billed_seconds=billed)
            result = with_device(result, [record], (record.task or {}).get("calibrated"))
        elif isinstance(task, Task):
            result = replace(Result.from_dict(record.result, str(self.record)), _reference=task.reference)
        else:
            result = Samples.from_dict(record.result, str(self.record))
        return cast(T, replace(result, record=str(self.record)))

    def cancel(self) -> JobStatus:
        """Cancel the jobs that wait or run, send no more, and return the status. Finished jobs are kept."""
        if not self._file.read().finished:
            with self._submission() as submission:
                submission.cancel()
        return self.status(offline=True)

    def resend(self) -> None:
        """Send again the jobs that failed or were cancelled, and only those. This spends device time."""
        if self._file.read().finished:
            return
        with self._submission() as submission:
            submission.renew()
        task, settings = self._stored()
        drive(_plan(task, settings), submission.engine, self._journal(settings), wait=False)

    def __repr__(self) -> str:
        return f"Job.load({str(self.record)!r})"

    def _journal(self, settings: Settings) -> RunJournal:
        cure = Message(
            "give a larger {max_seconds} to Job.load or to {collect}", collect=self._file.command("collect")
        )
        budget = replace(Budget.of(settings.options, self._file.read().forecast), cure=cure)
        if self._max_seconds is not None:
            budget = replace(
                budget, seconds=self._max_seconds, option="max_seconds", renewed=True, shots=None
            )
        if self._total_shots is not None:
            budget = replace(budget, shots=self._total_shots)
        return RunJournal(self._file, budget)

    @contextmanager
    def _submission(self) -> Iterator[Submission]:
        """For what sends no new job, and so needs no budget."""
        settings = self._stored()[1]
        with self._file.pointed_at(self._journal(settings).resume):
            yield Submission(self._file, self._open_engine(), Budget(), settings.shot_seed)

    def _stored(self) -> tuple[RecordedTask, Settings]:
        """The task and the settings in the record."""
        task = self._file.read().task
        if task is None:
            raise ValueError(
                f"{self.record} holds the counts of one step of a gradient or a PyTorch call, and no layer. "
                "If that call did not finish, make it again, and it takes up these jobs."
            )
        try:
            return (Sampling if "circuit" in task else Task).from_dict(task), Settings.from_dict(task)
        except ImportError:  # Its circuits need a newer Qiskit.
            raise
        except Exception as error:  # QPY raises many kinds.
            raise self._file.damaged(f"its task cannot be read: {error!r:.300}") from None


def _plan(task: RecordedTask, settings: Settings) -> Plan[Any]:
    return Plan(Layers.of(task, settings) if isinstance(task, Task) else task, settings)
