"""What a record's jobs are sent to."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import NamedTuple, Protocol

from qattn._util.storage import Document
from qattn.compilation.stage import JobCounts, JobEntry, SamplerPub, Stage, State


class JobReport(NamedTuple):
    """A job's state, why it failed or was cancelled, and whether that was for passing its cap."""

    state: State
    reason: str = ""
    timed_out: bool = False


class JobService(Protocol):
    """Where jobs go: an IBM device, or a backend on this machine. Each call is tried once."""

    #: Whether its jobs wait in a queue and are billed.
    remote: bool

    @property
    def bills_waiting(self) -> bool:
        """Whether the time between its jobs is billed too."""

    def check_allowance(self, seconds: float) -> None:
        """Refuse work that cannot be paid for."""

    def sound(self, stage: Stage, jobs: Sequence[JobEntry]) -> list[JobEntry]:
        """Those of the jobs whose qubits and gates all work now."""

    def mode(self, seconds: Sequence[float]) -> AbstractContextManager[object]:
        """What to send one job through, given its estimate and then those of the jobs that follow it."""

    def close_batch(self) -> None:
        """No more jobs follow for now."""

    def send(self, mode: object, pubs: Sequence[SamplerPub], options: Document, tags: list[str]) -> str:
        """Submit a job, and return its id."""

    def find(self, tag: str) -> list[str]:
        """The ids of the jobs that have this tag, oldest first."""

    def state(self, job_id: str) -> JobReport:
        """Where a job stands."""

    def counts(self, number: int, stage: Stage, job: JobEntry) -> JobCounts | None:
        """The counts of a job of stage ``number`` that is done, or None if they are gone."""

    def billed(self, job_id: str) -> float | None:
        """The seconds that a job which has ended was billed, or None while that is not known."""

    def cancel(self, job_id: str) -> None:
        """Cancel a job, unless it has ended."""
