"""The handle of a run that has a record."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from qiskit.transpiler import PassManager

from qattn._util.checks import as_real
from qattn.backends.budget import Budget
from qattn.backends.engine import BlockingEngine, CompilingEngine, Engine, Progress
from qattn.backends.ibm.account import Account
from qattn.backends.ibm.device import Device
from qattn.backends.ibm.engine import IBMEngine
from qattn.backends.ibm.modes import mode_and_backend
from qattn.backends.names import resolve
from qattn.backends.record import Record, RecordFile
from qattn.backends.relocation import measurements
from qattn.backends.submission import Round, Submission
from qattn.backends.tracking import open_bills, read_bills
from qattn.jobs.local_service import LocalService
from qattn.jobs.replay import Replay
from qattn.jobs.rounds import budget_seconds, next_round
from qattn.jobs.status import JobStatus, estimated_seconds, status_of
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
            backend: The run's ``IBMBackend``, if its login is not one that Qiskit has saved; a ``Session`` or
                ``Batch`` on it to go on in; or the simulator or sampler of an unfinished run that was given
                one as an object.
            pass_manager: The pass manager that the run was submitted with. It is needed only for a circuit
                that could not be transpiled in advance.
            max_seconds: A budget for the whole run, in place of the one that it was submitted with. It also
                wins over a ``max_execution_time`` in the sampler's options that proves too short.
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
            options = record.sampler_options or None
            opening = partial(
                resolve, backend or record.backend, pass_manager=pass_manager, sampler_options=options
            )
            return cls(file, opening, max_seconds)
        device = _device(record, backend)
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
        elif not offline and record.forecast and open_bills(record):
            read_bills(self._submission.device, record)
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
        for plan in self._plans(task, settings):
            if not plan.done:
                with self._pointing():
                    self._submission.collect(plan.spent.rounds, self._round(plan), deadline, progress)
        record = self._file.read()
        record = record if record.finished else self._file.finish()
        result = replace(plan.result(), record=str(self.record))
        if record.instance is None:
            return result
        bills = [charge.billed for charge in record.charges()]
        billed = None if None in bills else float(sum(bill or 0 for bill in bills))
        return replace(result, seconds=estimated_seconds(record), billed_seconds=billed)

    def cancel(self) -> JobStatus:
        """Cancel the jobs that wait or run, send no more, and return the status. Finished jobs are kept."""
        if not self._file.read().finished:
            with self._pointing():
                self._submission.cancel()
        return self.status(offline=True)

    def resend(self) -> None:
        """Send again the jobs that failed or were cancelled, and only those. This spends device time."""
        if self._file.read().finished:
            return
        task, settings = self._stored()
        with self._pointing():
            self._submission.renew()
            plan = next(self._plans(task, settings))
            # A stage that follows a finished one is not missing, and goes only when the run is collected.
            if not plan.done and plan.spent.rounds < max(len(self._file.read().stages), 1):
                self._submission.send(plan.spent.rounds, self._round(plan))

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
        engine, settings = self._engine, self._stored()[1]
        cure = f"give a larger max_seconds to Job.load or to {self._file.command('collect')}"
        seconds = self._max_seconds or budget_seconds(settings.options)
        budget = Budget(seconds, cure, self._file.read().forecast)
        if isinstance(engine, IBMEngine):
            budget = replace(budget, job_cap=engine.job_cap, raises_job_cap=self._max_seconds is not None)
            return Submission(self._file, engine, engine.device, budget)
        assert isinstance(engine, BlockingEngine)
        return Submission(self._file, engine, LocalService(engine, settings.shot_seed), budget)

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
        except ImportError:  # Its circuits need a newer Qiskit.
            raise
        except Exception as error:  # QPY raises many kinds.
            raise self._file.damaged(f"its task cannot be read: {error!r:.300}") from None

    def _plans(self, task: Task, settings: Settings) -> Iterator[Plan[Result]]:
        """The plan before each round whose counts the caller must get into the record, and at its end."""
        plan, version_1 = Plan(Layers.of(task, settings), settings), Version1Reader(settings)
        record = self._file.read()
        while not plan.done:
            number = plan.spent.rounds
            if number >= len(record.stages) or record.stages[number].missing:
                yield plan
                record = self._file.read()
            stage = record.stages[number]
            assert isinstance(plan.work, Layers)
            with self._file.decoding():
                decoders = version_1.decoders(stage, plan.work.current) if stage.decoders is None else None
                measured = measurements(record, number, decoders)
            plan = plan.after(measured, sum(one.cost for one in record.charges() if one.stage == number))
        yield plan

    def _round(self, plan: Plan[Result]) -> Round:
        return partial(next_round, plan, self._engine, self._submission.budget, self._file, plan.spent.rounds)

    def _pointing(self) -> AbstractContextManager[None]:
        return self._submission.pointing_at_record(f"{self._file.command('collect')} carries on from it.")


def _device(record: Record, backend: object) -> Device:
    """The device of a run, by the login of the caller's ``backend`` if one is given."""
    settings = record.use_fractional_gates, record.calibration_id
    if backend is None:
        return Device(record.backend, Account(record.account, record.instance), *settings, record.mode)
    mode, own = mode_and_backend(backend)
    device = Device.of(own, mode) if hasattr(own, "service") else None
    if device is None or (device.name, device.account.instance) != (record.backend, record.instance):
        raise ValueError(
            f"backend must be the IBMBackend {record.backend} of the instance {record.instance}, "
            f"where the run was submitted, not {backend!r:.80}."
        )
    # A record of version 1 does not tell how its backend was opened.
    if settings not in ((False, None), (device.use_fractional_gates, device.calibration_id)):
        raise ValueError(
            f"backend must be opened as the run's was, with use_fractional_gates={settings[0]} and "
            f"calibration_id={settings[1]!r}."
        )
    return device
