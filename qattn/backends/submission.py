"""Carrying a stage's jobs to a device and their counts back, so that each is paid for once and none is lost.

A job is marked ``sending`` in the record before its request leaves, and gets its id afterwards. Whoever
finds one in between, after a crash or a lost reply, looks for its tag at IBM before sending it again.
Each step holds the record's lock. Waiting does not, so another process can look or cancel meanwhile.
"""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Protocol

from qattn._util.storage import Document
from qattn.backends.engine import Progress
from qattn.backends.errors import DeviceError, Unavailable, retry
from qattn.backends.record import Record, RecordFile
from qattn.compilation.stage import JobCounts, JobEntry, SamplerPub, Stage, State

logger = logging.getLogger("qattn")

#: How long a job whose reply was lost may take to show in IBM's list. Only then is it sent again.
SETTLE_SECONDS = 60.0
#: How long IBM may be unavailable before a wait gives up.
PATIENCE_SECONDS = 600.0
#: The first and the longest pause between two looks.
POLL_SECONDS = (1.0, 30.0)

_PREFERENCE = ("done", "running", "queued", "failed", "cancelled")


class JobService(Protocol):
    """Where jobs go: an IBM device, or a backend on this machine. Each call is tried once."""

    #: Whether a job takes time to come back, so that it is worth pausing between looks.
    queues: bool

    def check_allowance(self, seconds: float) -> None:
        """Refuse work that cannot be paid for."""

    def batch(self, jobs: int) -> AbstractContextManager[object]:
        """What to send that many jobs through."""

    def send(self, mode: object, pubs: Sequence[SamplerPub], options: Document, tags: list[str]) -> str:
        """Submit a job, and return its id."""

    def find(self, tag: str) -> list[str]:
        """The ids of the jobs that have this tag, oldest first."""

    def state(self, job_id: str) -> tuple[State, str]:
        """A job's state, and the reason for a failure."""

    def counts(self, number: int, stage: Stage, job: JobEntry) -> JobCounts | None:
        """The counts of a job of stage ``number`` that is done, or None if they are gone."""

    def cancel(self, job_id: str) -> None:
        """Cancel a job, unless it has ended."""


class Submission:
    """Moves one record forward."""

    def __init__(self, file: RecordFile, device: JobService) -> None:
        self.file, self.device = file, device

    def add(self, number: int, make: Callable[[str], Stage]) -> Stage:
        """Stage ``number`` of the record. If it is new, ``make`` is given its context and returns it."""
        record = self.file.read()
        if number < len(record.stages):
            return record.stages[number]
        self._check_wanted(record)
        stage = make(record.context(number))
        for place, job in enumerate(stage.jobs):
            # With the digest in the tag, a copy of the record never adopts a job that it would misread.
            job.tag = f"qattn-{record.id}-{number}-{place}-{job.digest!s:.8}"
        with self.file.editing() as record:
            if number == len(record.stages):
                record.stages.append(stage)
                self.file.write(record)
            return record.stages[number]

    def send(self, number: int) -> None:
        """Return once IBM has every job of the stage."""
        self._wait(number, lambda stage: all(job.id for job in stage.jobs), None, None)

    def collect(self, number: int, deadline: float | None, progress: Progress | None) -> Stage:
        """The stage, with all its counts. If the record has them, the device is not asked."""
        return self._wait(number, lambda stage: not stage.missing, deadline, progress)

    def look(self) -> Record:
        """The record, with the states that its jobs have at IBM now. Nothing is changed."""

        def look() -> Record:
            record = self.file.read()
            for job in _missing(record):
                self._look(job)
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
                for job in _missing(record):
                    for other in {*self._look(job), job.id} - {None}:
                        self.device.cancel(str(other))
                self._refresh(record)

        retry(cancel)

    def renew(self) -> None:
        """Lift a cancellation, and make the jobs that failed or were cancelled due again."""

        def renew() -> None:
            with self.file.editing() as record:
                self._refresh(record)
                for job in _missing(record):
                    if job.state in ("failed", "cancelled"):
                        job.earlier.append(str(job.id))
                        job.tag = f"{job.tag.partition('.')[0]}.{len(job.earlier)}"
                        job.id, job.state, job.sends, job.reason = None, "unsent", 0, ""
                record.cancelled = False
                self.file.write(record)

        retry(renew)

    @contextmanager
    def pointing_at_record(self, cure: str) -> Iterator[None]:
        """Make whatever ends the block early say where the record is, and the ``cure``."""
        note = f"Nothing is lost: the job record is {self.file.path}. {cure}"
        try:
            yield
        except DeviceError as error:
            if self.file.path.name not in str(error):
                error.args = (f"{error} {note}",)
            raise
        except KeyboardInterrupt as interruption:
            interruption.add_note(f"Jobs that were sent go on. {note}")
            raise

    def _wait(
        self, number: int, enough: Callable[[Stage], bool], deadline: float | None, progress: Progress | None
    ) -> Stage:
        stage = self.file.read().stages[number]
        pause, outage = POLL_SECONDS[0] * self.device.queues, None
        while not enough(stage):
            try:
                stage = self._step(number)
                outage = None if all(job.id for job in stage.jobs) else outage
            except Unavailable as error:
                if outage is None:
                    outage = time.monotonic()
                    logger.warning("%s qattn keeps trying for %.0f s.", error, PATIENCE_SECONDS)
                if time.monotonic() - outage >= PATIENCE_SECONDS:
                    raise
            if progress is not None:
                progress(stage.names[0], len(stage.jobs) - len(stage.missing), len(stage.jobs))
            if enough(stage):
                break
            left = pause if deadline is None else deadline - time.monotonic()
            if left <= 0 and deadline is not None and self.device.queues:
                raise TimeoutError(
                    f"{len(stage.missing)} of the {len(stage.jobs)} jobs of stage {number + 1} are not done "
                    f"yet. They go on, and {self.file.command('collect')} waits for them."
                )
            time.sleep(max(min(pause, left), 0))
            pause = min(1.5 * pause, POLL_SECONDS[1])
        return stage

    def _step(self, number: int) -> Stage:
        """Take in what is done, and send what is due."""
        with self.file.editing() as record:
            stage = record.stages[number]
            if not stage.missing:
                return stage
            self._refresh(record)
            if lost := [job for job in stage.missing if job.state in ("failed", "cancelled")]:
                self._check_wanted(record)
                raise DeviceError(f"{' '.join(map(describe, lost[:3]))} {self._resend()}")
            if any(job.id is None for job in stage.missing):
                self._check_wanted(record)
            if due := [job for job in stage.missing if job.state == "unsent"]:
                self._send(record, stage, due)
            return stage

    def _send(self, record: Record, stage: Stage, due: list[JobEntry]) -> None:
        with self.file.decoding():
            pubs = [stage.sampler_pubs(job) for job in due]
        self.device.check_allowance(sum(job.seconds for job in due))
        with self.device.batch(len(due)) as mode:
            for job, own in zip(due, pubs, strict=True):
                job.state, job.sends, job.missing_since = "sending", job.sends + 1, None
                self.file.write(record)
                try:
                    job.id = self.device.send(mode, own, job.options, [f"qattn-{record.id}", job.tag])
                except DeviceError as error:
                    if error.status is not None and error.status < 500 and error.status != 408:
                        job.state, job.sends = "unsent", job.sends - 1
                        self.file.write(record)
                    raise
                job.state = "queued"
                self.file.write(record)

    def _refresh(self, record: Record) -> None:
        """Bring every job up to date, and write down each change before going on."""
        for number, stage in enumerate(record.stages):
            for job in stage.missing:
                before = job.model_copy()
                for twin in self._look(job):
                    logger.warning("Job %s repeats job %s, so it is cancelled.", twin, job.id)
                    self.device.cancel(twin)
                if job.state == "sending":
                    job.missing_since = job.missing_since or time.time()
                    if time.time() - job.missing_since >= SETTLE_SECONDS:
                        job.state = "unsent"
                if job.state == "done":
                    self._fetch(number, stage, job)
                if job != before:
                    self.file.write(record)

    def _look(self, job: JobEntry) -> list[str]:
        """Update a job's id and state from IBM, and return the ids of any live jobs that repeat it."""
        ids = [] if job.id is None else [job.id]
        if job.id is None or job.sends > 1:
            ids += [other for other in self.device.find(job.tag) if other != job.id]
        states = {one: self.device.state(one) for one in ids}
        if states:
            job.id = min(states, key=lambda one: _PREFERENCE.index(states[one][0]))
            job.state, job.reason = states.pop(job.id)
        return [one for one, (state, _) in states.items() if state in ("queued", "running")]

    def _fetch(self, number: int, stage: Stage, job: JobEntry) -> None:
        counts = self.device.counts(number, stage, job)
        if counts is None:
            job.state, job.reason = "failed", "It ran, but IBM has no result for it."
        else:
            job.receive(counts)

    def _check_wanted(self, record: Record) -> None:
        if record.finished:
            raise self.file.damaged("its run is finished, and yet it lacks jobs")
        if record.cancelled:
            raise DeviceError(f"The run was cancelled. {self._resend()}")

    def _resend(self) -> str:
        how = f"run {self.file.command('collect --resend')} or call Job.resend()"
        if self.file.read().task is None:
            how = f"make the same call again, which carries on from {self.file.path}"
        return f"Finished jobs are kept. To send only what is missing, {how}."


def describe(job: JobEntry) -> str:
    """A sentence on a job that failed or was cancelled."""
    if job.state == "cancelled":
        return f"Job {job.id} was cancelled."
    return f"Job {job.id} failed: {job.reason.rstrip('.') or 'IBM gave no reason'}."


def _missing(record: Record) -> list[JobEntry]:
    return [job for stage in record.stages for job in stage.missing]
