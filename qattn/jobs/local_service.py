"""A backend on this machine in place of IBM's service, so that a rehearsal goes through the same record."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext

import numpy as np

from qattn._util.storage import Document
from qattn.backends.engine import BlockingEngine, Meter
from qattn.backends.service import JobReport
from qattn.compilation.stage import JobCounts, JobEntry, SamplerPub, Stage


class LocalService:
    """A job is done as soon as it is sent, and runs when its counts are asked for.

    Args:
        engine: Runs the jobs.
        seed: Gives the seed of the stage of each number.
    """

    remote = bills_waiting = False

    def __init__(self, engine: BlockingEngine, seed: Callable[[int], np.random.SeedSequence]) -> None:
        self._engine, self._seed = engine, seed

    def check_allowance(self, seconds: float) -> None:
        """Nothing is paid for."""

    def sound(self, stage: Stage, jobs: Sequence[JobEntry]) -> list[JobEntry]:
        return list(jobs)

    def mode(self, seconds: Sequence[float]) -> AbstractContextManager[object]:
        return nullcontext()

    def close_batch(self) -> None:
        """There is none."""

    def send(self, mode: object, pubs: Sequence[SamplerPub], options: Document, tags: list[str]) -> str:
        return self.find(tags[-1])[0]

    def find(self, tag: str) -> list[str]:
        return [tag.replace(".", "-")]

    def state(self, job_id: str) -> JobReport:
        return JobReport("done")

    def counts(self, number: int, stage: Stage, job: JobEntry) -> JobCounts:
        return self._engine.counts(stage, stage.jobs.index(job), self._seed(number), Meter(stage, None))

    def billed(self, job_id: str) -> None:
        """Nothing is billed."""

    def cancel(self, job_id: str) -> None:
        """No job waits."""
