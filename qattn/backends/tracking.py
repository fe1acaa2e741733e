"""What has become of the jobs that were sent: their states, counts and bills, and the words for a loss."""

from __future__ import annotations

from collections.abc import Sequence

from qattn._util.messages import Message
from qattn.backends.engine import Engine
from qattn.backends.record import Charge, Record, RecordFile
from qattn.compilation.limits import MAX_CAP
from qattn.compilation.stage import JobEntry

#: Of several jobs with one tag, the first in this order counts.
_PREFERENCE = ("done", "running", "queued", "failed", "cancelled")
_ENDED = ("done", "failed", "cancelled")


def look(engine: Engine, record: Record, number: int, job: JobEntry) -> list[str]:
    """Update the id and state of a job of stage ``number``, and return the ids of its live repeats."""
    ids = [] if job.id is None else [job.id]
    if job.id is None or job.sends > 1:
        ids += [other for other in engine.find(job.tag) if other != job.id]
    reports = {one: engine.state(one) for one in ids}
    if not reports:
        return []
    best = min(reports, key=lambda one: _PREFERENCE.index(reports[one].state))
    if best != job.id:
        job.id, job.billed = best, None
        record.discarded[:] = [one for one in record.discarded if one.id != best]
    job.state, job.reason, job.timed_out = reports.pop(best)
    for twin in sorted(reports.keys() - {one.id for one in record.discarded}):
        record.discarded.append(
            Charge(stage=number, id=twin, seconds=job.seconds, cap=job.cap, executions=job.executions)
        )
    return [one for one, report in reports.items() if report.state not in _ENDED]


def open_bills(record: Record) -> list[JobEntry | Charge]:
    """The jobs that have ended, and whose bills are not known."""
    ended: list[JobEntry | Charge] = [job for _, job in record.jobs() if job.state in _ENDED]
    return [one for one in (*ended, *record.discarded) if one.billed is None]


def read_bills(engine: Engine, record: Record) -> bool:
    """Ask for the open bills, and tell whether any came."""
    waiting = open_bills(record)
    for one in waiting:
        one.billed = engine.billed(str(one.id))
    return any(one.billed is not None for one in waiting)


def explain(lost: Sequence[JobEntry], record: Record, file: RecordFile) -> str:
    """Why these jobs failed or were cancelled, and how to go on."""
    what = [_describe(job) for job in sorted(lost, key=lambda job: not job.timed_out)[:3]]
    timed_out = [job for job in lost if job.timed_out]
    if not all(map(_reached_cap, timed_out)):
        cure = "It would be stopped again, so start a new run with fewer shots."
    elif record.task is None:
        larger = Message(" with a larger {max_seconds}") if timed_out else ""
        cure = Message(
            "To send only what is missing from {path}, make the same call again{larger}.",
            path=file.path,
            larger=larger,
        )
    elif timed_out:
        cure = (
            "With the same cap it would fail again, so give the run a larger budget S: run "
            f"{file.command('collect --resend --max-seconds S')} or call "
            "Job.load(path, max_seconds=S).resend()."
        )
    else:
        cure = f"To send only what is missing, run {file.command('collect --resend')} or call Job.resend()."
    return Message("{what} {cure}", what=" ".join([*what, "Finished jobs are kept."]), cure=cure)


def _reached_cap(job: JobEntry) -> bool:
    """Whether it was stopped by its cap, and not by the limit that IBM works out for each job."""
    return job.cap is not None and job.cap < MAX_CAP and (job.billed is None or job.billed >= job.cap - 1)


def _describe(job: JobEntry) -> str:
    reason = job.reason.rstrip(".")
    if job.timed_out:
        limit = f"its cap of {job.cap} s" if _reached_cap(job) else "IBM's own limit of time"
        what = f"was cancelled at {limit}, on an estimate of {job.seconds:.0f} s"
    elif job.state == "cancelled":
        what = "was cancelled"
    else:
        what, reason = "failed", reason or "the device gave no reason"
    return f"Job {job.id} {what}{f': {reason}' if reason else ''}."
