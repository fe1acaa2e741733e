"""Carrying a stage's jobs to a device and their counts back, so that each is paid for once and none is lost.

A job is marked ``sending`` in the record before its request leaves, and gets its id afterwards. Whoever
finds one in between, after a crash or a lost reply, looks for its tag at IBM before sending it again.
Each step holds the record's lock. Waiting does not, so another process can look or cancel meanwhile.
"""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from qattn._util.errors import DeviceError
from qattn._util.messages import Message
from qattn.backends import errors, tracking
from qattn.backends.budget import Budget
from qattn.backends.engine import Engine
from qattn.backends.errors import TooManyCircuits, Unavailable, Unusable, retry
from qattn.backends.record import Charge, Record, RecordFile
from qattn.backends.relocation import put_aside
from qattn.compilation.stage import JobEntry, Stage
from qattn.experiments.experiment import Experiment
from qattn.options.options import Progress

logger = logging.getLogger("qattn")

#: How long a job whose reply was lost may take to show in IBM's list. Only then is it sent again.
SETTLE_SECONDS = 60.0
#: How long IBM may be unavailable, with no job accepted, before a wait gives up.
PATIENCE_SECONDS = 600.0
#: The first and the longest pause between two looks.
POLL_SECONDS = (1.0, 30.0)

#: Plans a round for the device as it is now. It is called only if a stage has to be made.
Round: TypeAlias = Callable[[], Sequence[Experiment]]


class Submission:
    """Moves one record forward.

    Args:
        file: The record.
        engine: Where its jobs go.
        budget: What they are held to.
        seed: Gives a simulator the seed for the stage of each number.
        progress: Is told how far a stage has come.
    """

    def __init__(
        self,
        file: RecordFile,
        engine: Engine,
        budget: Budget,
        seed: Callable[[int], np.random.SeedSequence],
        progress: Progress | None = None,
    ) -> None:
        self.file, self.engine, self.budget, self._seed, self._progress = file, engine, budget, seed, progress
        #: Whether some jobs wait for others: for the first bill, or to be placed anew off dead qubits.
        self._held_back = False

    def send(self, number: int, planned: Round) -> None:
        """Return once the device has every job of stage ``number`` that can be sent."""
        if self._add(number, planned):
            self._wait(number, planned, lambda stage: self._held_back or all(job.id for job in stage.jobs))

    def collect(self, number: int, planned: Round, deadline: float | None) -> None:
        """Return once the record has all the counts of stage ``number``."""
        if self._add(number, planned):
            self._wait(number, planned, lambda stage: not stage.missing, deadline)
            self._await_bills(deadline)

    def look(self) -> Record:
        """The record, with the states and bills that its jobs have at IBM now. Nothing is changed."""

        def look() -> Record:
            record = self.file.read()
            for number, job in _missing(record):
                tracking.look(self.engine, record, number, job)
            tracking.read_bills(self.engine, record)
            return record

        return retry(look)

    def cancel(self) -> None:
        """Send nothing more, cancel the jobs that wait or run, and keep the counts of those that are done."""

        def cancel() -> None:
            with self.file.editing() as record:
                if record.finished:
                    return
                record.cancelled = True
                self.file.write(record)
                for number, job in _missing(record):
                    for other in {*tracking.look(self.engine, record, number, job), job.id} - {None}:
                        self.engine.cancel(str(other))
                waiting = [job for _, job in _missing(record) if job.state == "queued"]
                self._refresh(record)
                for job in waiting if not self.engine.bills_time else ():
                    # Such a device tells no bills. A job that never left its queue is taken to be free.
                    job.billed = 0.0 if job.state == "cancelled" else job.billed
                self.file.write(record)

        retry(cancel)

    def renew(self) -> None:
        """Lift a cancellation, and make the jobs that failed or were cancelled due again."""

        def renew() -> None:
            with self.file.editing() as record:
                self._refresh(record)
                for number, job in _missing(record):
                    if job.state in ("failed", "cancelled"):
                        record.discarded.append(Charge.of(number, job))
                        job.renew()
                record.cancelled = False
                self.file.write(record)

        retry(renew)
        self._await_bills(None)

    def _add(self, number: int, planned: Round) -> bool:
        """Put stage ``number`` in the record, if it is new and in budget. An empty round has none."""
        record = self.file.read()
        if number < len(record.stages):
            return True
        self._check_wanted(record)
        if not (experiments := planned()):
            return False
        stage = self._stage(record, number, experiments)
        self._hold_to_budget(record, number, stage.jobs)
        with self.file.editing() as record:
            if number == len(record.stages):
                record.stages.append(stage)
                self.file.write(record)
        return True

    def _hold_to_budget(self, record: Record, number: int, due: Sequence[JobEntry]) -> None:
        self.budget.check_shots(record, due)
        if self.engine.bills_time:
            self.budget.set_caps(record, number, due, self.engine.job_cap)
        else:
            self.budget.check(record, due)

    def _stage(self, record: Record, number: int, experiments: Sequence[Experiment]) -> Stage:
        try:
            stage = self.engine.stage(experiments, record.context(number))
        except ValueError as error:
            if record.transpiled is None or not self.engine.remote:
                raise
            raise DeviceError(
                f"The run's own pass manager no longer suits the device: {error}. Carry on in Python with a "
                "new one: Job.load(path, pass_manager=...).result()."
            ) from None
        for place, job in enumerate(stage.jobs):
            # With the digest in the tag, a copy of the record never adopts a job that it would misread.
            job.tag = f"qattn-{record.id}-{number}-{place}-{job.digest!s:.8}"
        return stage

    def _wait(
        self,
        number: int,
        planned: Round,
        enough: Callable[[Stage], bool],
        deadline: float | None = None,
    ) -> None:
        stage, self._held_back = self.file.read().stages[number], False
        # Other makers' backends include simulators, whose jobs are done in a moment.
        pause = POLL_SECONDS[0] * (1.0 if self.engine.bills_time else 0.02 * self.engine.remote)
        outage, accepted = None, 0
        try:
            while not enough(stage):
                try:
                    if self.budget.seconds and {bool(job.id) for job in stage.jobs} == {True, False}:
                        # The jobs that were held back go by the bills of the others.
                        with self.file.editing() as record:
                            self._refresh(record)
                        self._await_bills(deadline)
                    stage = self._step(number, planned)
                    outage = outage if any(job.state == "sending" for job in stage.jobs) else None
                except Unavailable as error:
                    if outage is None:
                        logger.warning("%s qattn keeps trying for %.0f s.", error, PATIENCE_SECONDS)
                    # IBM takes five jobs a minute, so a large stage is refused many times on its way.
                    sent = sum(job.id is not None for job in self.file.read().stages[number].jobs)
                    if outage is None or sent > accepted:
                        outage, accepted = time.monotonic(), sent
                    if time.monotonic() - outage >= PATIENCE_SECONDS:
                        raise
                if self._progress is not None and self.engine.remote:
                    self._progress(stage.names[0], len(stage.jobs) - len(stage.missing), len(stage.jobs))
                if enough(stage):
                    break
                left = pause if deadline is None else deadline - time.monotonic()
                if left <= 0 and deadline is not None and self.engine.remote:
                    raise TimeoutError(
                        f"{len(stage.missing)} of the {len(stage.jobs)} jobs of stage {number + 1} are not "
                        f"done yet. They go on, and {self.file.command('collect')} waits for them."
                    )
                time.sleep(max(min(pause, left), 0))
                pause = min(1.5 * pause, POLL_SECONDS[0 if self.engine.bills_waiting else 1])
        finally:
            self.engine.close_batch()

    def _await_bills(self, deadline: float | None) -> None:
        """Wait a little for bills, which come after their jobs' results. Until then a job counts in full."""
        for pause in errors.PAUSES if self.engine.bills_time and not self.engine.bills_waiting else ():
            if not tracking.open_bills(self.file.read()):
                return
            if deadline is not None and time.monotonic() + pause > deadline:
                return
            time.sleep(pause)
            with self.file.editing() as record:
                if tracking.read_bills(self.engine, record):
                    self.file.write(record)

    def _step(self, number: int, planned: Round) -> Stage:
        """Take in what is done, and send what is due."""
        with self.file.editing() as record:
            stage = record.stages[number]
            if not stage.missing:
                return stage
            self._refresh(record)
            if lost := [job for job in stage.missing if job.state in ("failed", "cancelled")]:
                self._check_wanted(record)
                raise self.file.failure(tracking.explain(lost, record, self.file))
            if any(job.id is None for job in stage.missing):
                self._check_wanted(record)
            if not (due := [job for job in stage.missing if job.state == "unsent"]):
                return stage
            with self.file.decoding():
                _ = stage.transpiled
            sound = self.engine.sound(stage, due)
            if not sound and len(due) == len(stage.missing):
                logger.warning("Stage %d is placed anew, since a qubit or gate of it has died.", number + 1)
                rest = put_aside(record, number, planned())
                stage = record.stages[number] = self._stage(record, number, rest)
                sound = due = stage.jobs
            if sound and self.engine.bills_time:
                sound = self.budget.ready(record, number, sound)
            if sound:
                self._hold_to_budget(record, number, sound)
                self._send(record, number, sound)
            self._held_back = len(sound) < len(due)
            return stage

    def _send(self, record: Record, number: int, jobs: list[JobEntry]) -> None:
        stage = record.stages[number]
        with self.file.decoding():
            for job in jobs:
                stage.job_pubs(job)
        seconds = [job.seconds for job in jobs]
        self.engine.check_allowance(sum(seconds))
        for place, job in enumerate(jobs):
            with self.engine.mode(seconds[place:]) as mode:
                job.state, job.sends, job.missing_since = "sending", job.sends + 1, None
                self.file.write(record)
                try:
                    job.id = self.engine.send(mode, stage, job, f"qattn-{record.id}")
                except DeviceError as error:
                    if error.refused:
                        job.state, job.sends = "unsent", job.sends - 1
                        if isinstance(error, TooManyCircuits):
                            stage.halve(job)
                        self.file.write(record)
                    if isinstance(error, TooManyCircuits):
                        continue
                    raise
                job.state = "queued"
                self.file.write(record)
            if not self.engine.tags_jobs:
                self._keep_finished(record, number)
        self.engine.close_batch()

    def _keep_finished(self, record: Record, number: int) -> None:
        """Take in the oldest jobs as they end, since the device may not find them after a crash."""
        for job in (job for job in record.stages[number].missing if job.state == "queued"):
            if self.engine.state(str(job.id)).state != "done":
                return
            job.state = "done"
            self._fetch(number, record.stages[number], job)
            self.file.write(record)

    def _refresh(self, record: Record) -> None:
        """Bring every job up to date, and write down each change before going on."""
        for number, job in _missing(record):
            before = job.model_copy(), len(record.discarded)
            for twin in tracking.look(self.engine, record, number, job):
                logger.warning("Job %s repeats job %s, so it is cancelled.", twin, job.id)
                self.engine.cancel(twin)
            if job.state == "sending":
                job.missing_since = job.missing_since or time.time()
                if time.time() - job.missing_since >= SETTLE_SECONDS * self.engine.tags_jobs:
                    job.state = "unsent"
                    if not self.engine.tags_jobs:
                        # The device may have it, and cannot be asked.
                        record.discarded.append(Charge.of(number, job).model_copy(update={"seconds": 0.0}))
            if job.state == "done":
                self._fetch(number, record.stages[number], job)
            if (job, len(record.discarded)) != before:
                self.file.write(record)
        if tracking.read_bills(self.engine, record):
            self.file.write(record)

    def _fetch(self, number: int, stage: Stage, job: JobEntry) -> None:
        """Take in the counts and the bill of a job that is done. On a simulator it has its own seed."""
        seed, place = self._seed(number), next(k for k, one in enumerate(stage.jobs) if one is job)
        own = np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, place))
        # The result of a private job can be read once, so nothing that may fail comes after it.
        job.billed = self.engine.billed(str(job.id))
        try:
            counts = self.engine.counts(stage, job, own, self._progress)
        except Unusable as error:
            job.state, job.reason = "failed", str(error)
            return
        if counts is None:
            job.state, job.reason = "failed", "It ran, but IBM has no result for it."
        else:
            job.receive(counts)

    def _check_wanted(self, record: Record) -> None:
        if record.cancelled:
            raise self.file.failure(
                Message("The run was cancelled. {how}", how=tracking.explain([], record, self.file))
            )


def _missing(record: Record) -> list[tuple[int, JobEntry]]:
    return [(number, job) for number, stage in enumerate(record.stages) for job in stage.missing]
