"""Where a run stands."""

from __future__ import annotations

from dataclasses import asdict, dataclass

from qattn._util.storage import Document
from qattn.backends.record import Record, RecordFile
from qattn.backends.tracking import explain
from qattn.compilation.stage import JobEntry, Stage


@dataclass(frozen=True)
class JobStatus:
    """Where a run stands.

    Attributes:
        state: ``"queued"`` or ``"running"`` on the device; ``"ready"`` when nothing waits there and the
            run needs collecting to go on; ``"done"``, ``"failed"`` or ``"cancelled"``.
        message: The same in words, with what to do next.
        backend: The name of the backend.
        record: The path of the record.
        jobs: For each job so far: its ``stage`` counted from 1, the names of its ``circuits``, its
            ``id``, its ``state``, its ``executions``, its estimated device ``seconds``, its
            ``max_execution_time`` and its ``billed_seconds``.
        seconds: The estimated device time of those jobs.
        billed_seconds: What IBM has billed so far, for the jobs that were sent again too; or None.
    """

    state: str
    message: str
    backend: str
    record: str
    jobs: tuple[Document, ...]
    seconds: float = 0.0
    billed_seconds: float | None = None

    def to_dict(self) -> Document:
        """The status as JSON values, with the name and version of its format."""
        return {"format": "qattn.status", "version": 1, **asdict(self), "jobs": list(self.jobs)}

    def __str__(self) -> str:
        return f"{self.state} on {self.backend}. {self.message}"


def status_of(record: Record, file: RecordFile) -> JobStatus:
    """The status that a record shows."""
    jobs = tuple(
        {
            "stage": number + 1,
            "circuits": list(dict.fromkeys(stage.names)),
            "id": job.id,
            "state": job.state,
            "executions": job.executions,
            "seconds": job.seconds,
            "max_execution_time": job.cap,
            "billed_seconds": job.billed,
        }
        for number, stage, job in _listed(record)
    )
    bills = [charge.billed for charge in record.charges() if charge.billed is not None]
    times = estimated_seconds(record), sum(bills) if bills and not record.needs_device else None
    return JobStatus(*_summary(record, file), record.backend, str(file.path), jobs, *times)


def estimated_seconds(record: Record) -> float:
    """The estimated device time of the jobs that have given counts, or are to give them."""
    return sum(job.seconds for _, _, job in _listed(record))


def _listed(record: Record) -> list[tuple[int, Stage, JobEntry]]:
    """The jobs of the stages, and the finished ones of the stages that were replaced."""
    present = set(map(id, record.stages))
    return [
        (number, stage, job)
        for number, stage in record.numbered_stages()
        for job in stage.jobs
        if id(stage) in present or job.counts is not None
    ]


def _summary(record: Record, file: RecordFile) -> tuple[str, str]:
    jobs = [job for stage in record.stages for job in stage.jobs]
    states = {job.state for job in jobs}
    collect = file.command("collect")
    resend = f"{file.command('collect --resend')} sends only what is missing."
    if record.finished:
        return "done", f"{collect} gives the result."
    if record.cancelled:
        doubt = " A job may still be on its way, so cancel again in a minute." * ("sending" in states)
        return "cancelled", f"Nothing more is sent.{doubt} Finished jobs are kept, and {resend}"
    if lost := [job for job in jobs if job.state in ("failed", "cancelled")]:
        return "failed" if "failed" in states else "cancelled", explain(lost, record, file)
    if states & {"unsent", "sending"} or not jobs:
        return "ready", f"Some jobs have not been sent, and {collect} sends them."
    for state in ("running", "queued"):
        if state in states:
            return state, f"{collect} waits for stage {len(record.stages)}, and sends any that follow."
    return "ready", f"Stage {len(record.stages)} has run, and {collect} goes on from there."
