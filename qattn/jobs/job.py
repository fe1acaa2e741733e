"""The handle of a run that has a record."""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from qiskit.transpiler import PassManager

from qattn._util.checks import as_real
from qattn.backends.engine import BlockingEngine, CompilingEngine, Engine, Progress
from qattn.backends.errors import DeviceError
from qattn.backends.ibm.account import Account
from qattn.backends.ibm.device import Device
from qattn.backends.ibm.engine import IBMEngine
from qattn.backends.names import resolve
from qattn.backends.record import RecordFile
from qattn.backends.submission import Submission
from qattn.compilation.stage import Stage
from qattn.jobs.local_service import LocalService
from qattn.jobs.replay import Replay
from qattn.jobs.status import JobStatus, status_of
from qattn.jobs.version_1 import Version1Reader
from qattn.model.task import Task
from qattn.planning.layers import Layers
from qattn.planning.plan import Plan
from qattn.planning.settings import Settings
from qattn.results.result import Result


class Job:
    """A run and its record. Get one from :func:`qattn.submit` or :meth:`load`.

    All its state is in the record, so any number of handles and processes may share one run.
    """

    def __init__(
        self, file: RecordFile, open_engine: Callable[[], Engine], max_seconds: float | None = None
    ) -> None:
        self._file, self._open_engine, self._max_seconds = file, open_engine, max_seconds

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        backend: Any = None,
        pass_manager: PassManager | None = None,
        max_seconds: float | None = None,
    ) -> Job:
        """The run whose record is at ``path``. This does not contact IBM.

        Args:
            path: The job record.
            backend: The run's ``IBMBackend``, if its login is not one that Qiskit has saved; or the
                simulator or sampler of an unfinished run that was given one as an object.
            pass_manager: The pass manager that the run was submitted with. It is needed only for a circuit
                that could not be transpiled in advance.
            max_seconds: A budget for the whole run, in place of the one that it was submitted with.
        """
        if max_seconds is not None and as_real(max_seconds, "max_seconds") <= 0:
            raise ValueError(f"max_seconds must be above 0, but is {max_seconds!r}")
        file = RecordFile(path)
        record = file.read()
        if record.transpiled is None and pass_manager is not None:
            raise ValueError("This run was submitted without a pass_manager, so it cannot take one now.")
        if record.transpiled is not None and pass_manager is None:
            pass_manager = Replay(record.transpiled)
        if record.instance is None:
            return cls(
                file, partial(resolve, backend or record.backend, pass_manager=pass_manager), max_seconds
            )
        device = Device(record.backend, Account(record.account, record.instance))
        if backend is not None:
            given = Device.of(backend) if hasattr(backend, "service") else None
            if given is None or (given.name, given.account.instance) != (record.backend, record.instance):
                raise ValueError(
                    f"backend must be the IBMBackend {record.backend} of the instance {record.instance}, "
                    f"where the run was submitted, not {backend!r:.80}."
                )
            device = given
        engine = IBMEngine(device, pass_manager=pass_manager, sampler_options=record.sampler_options)
        return cls(file, lambda: engine, max_seconds)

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
            with self._pointing():
                record = self._submission.look()
        return status_of(record, self._file)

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
        task, settings = self._stored()
        if (stored := self._file.read().result) is not None:
            result = Result.from_dict(stored, str(self.record))
            return replace(result, record=str(self.record), _reference=task.reference)
        plan, version_1 = Plan(Layers.of(task, settings), settings), Version1Reader(settings)
        while not plan.done:
            number, stages = plan.spent.rounds, self._file.read().stages
            if number < len(stages) and not stages[number].missing:
                stage = stages[number]
            else:
                with self._pointing():
                    self._submission.add(number, partial(self._next_stage, plan))
                    stage = self._submission.collect(number, deadline, progress)
            assert isinstance(plan.work, Layers)
            with self._file.decoding():
                decoders = version_1.decoders(stage, plan.work.current) if stage.decoders is None else None
                measurements = stage.measurements(decoders)
            plan = plan.after(measurements, stage.seconds)
        self._finish()
        return replace(plan.result(), record=str(self.record))

    def cancel(self) -> JobStatus:
        """Cancel the jobs that wait or run, send no more, and return the status. Finished jobs are kept."""
        if not self._file.read().finished:
            with self._pointing():
                self._submission.cancel()
        return self.status(offline=True)

    def resend(self) -> None:
        """Send again the jobs that failed or were cancelled, and only those. This spends device time."""
        record = self._file.read()
        if record.finished:
            return
        task, settings = self._stored()
        with self._pointing():
            self._submission.renew()
            if not record.stages:
                self._submission.add(0, partial(self._next_stage, Plan(Layers.of(task, settings), settings)))
            self._submission.send(max(len(record.stages) - 1, 0))

    def __repr__(self) -> str:
        return f"Job.load({str(self.record)!r})"

    @cached_property
    def _engine(self) -> CompilingEngine:
        engine = self._open_engine()
        if not isinstance(engine, CompilingEngine):
            raise self._file.damaged("it holds neither stages nor a result")
        return engine

    @cached_property
    def _submission(self) -> Submission:
        if isinstance(self._engine, IBMEngine):
            return Submission(self._file, self._engine.device)
        assert isinstance(self._engine, BlockingEngine)
        return Submission(self._file, LocalService(self._engine, self._stored()[1].shot_seed))

    def _stored(self) -> tuple[Task, Settings]:
        """The task and the settings in the record."""
        task = self._file.read().task
        if task is None:
            raise ValueError(
                f"{self.record} holds the counts of one step of a gradient or a PyTorch call, and no layer. "
                "If that call did not finish, make it again, and it takes up these jobs."
            )
        try:
            return Task.from_dict(task), Settings.from_dict(task)
        except Exception as error:  # QPY raises many kinds.
            raise self._file.damaged(f"its task cannot be read: {error!r:.300}") from None

    def _next_stage(self, plan: Plan[Result], context: str) -> Stage:
        """The stage for the plan's next round, if the budget allows it."""
        plan = replace(
            plan,
            settings=replace(
                plan.settings, compiler=self._engine.compiler, sampler_options=self._engine.sampler_options
            ),
        )
        stage = self._engine.stage(plan.experiments, context)
        budget, seconds = (
            self._max_seconds or plan.settings.options.max_seconds,
            plan.spent.seconds + stage.seconds,
        )
        if budget is not None and seconds > budget:
            raise DeviceError(
                f"Stage {plan.spent.rounds + 1} would take the run to about {seconds:.3g} s of device time, "
                f"which is over its budget of {budget:g} s. Nothing is lost: to go on, give a larger "
                f"max_seconds to Job.load or to {self._file.command('collect')}."
            )
        return stage

    def _finish(self) -> None:
        if not self._file.read().finished:
            with self._file.editing() as record:
                record.finished = True
                self._file.write(record)

    def _pointing(self) -> AbstractContextManager[None]:
        return self._submission.pointing_at_record(f"{self._file.command('collect')} carries on from it.")
