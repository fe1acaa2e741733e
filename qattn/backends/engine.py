"""What a plan's circuits run on. An engine owns all that is its vendor's."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import numpy as np
from qiskit.providers import BackendV2

from qattn._util.storage import Document
from qattn.backends.record import Record
from qattn.compilation.compiler import Compiler
from qattn.compilation.limits import Limits
from qattn.compilation.stage import JobCounts, JobEntry, Stage, State
from qattn.compilation.staging import make_stage, workload
from qattn.experiments.capabilities import Capabilities
from qattn.experiments.experiment import Experiment
from qattn.experiments.outcomes import Outcomes
from qattn.options.options import Progress

# A simulation's time need not grow with the shots, so more than this are not split into a device's jobs.
_MOST_SHOTS_TO_SPLIT = 100 * Limits.executions


class JobReport(NamedTuple):
    """A job's state, why it failed or was cancelled, and whether that was for passing its cap."""

    state: State
    reason: str = ""
    timed_out: bool = False


class Engine:
    """Runs circuits, and states what it can do and what that costs.

    One with a ``compiler`` is sent transpiled circuits as jobs, and must give their :meth:`counts`. As it
    stands here a job is free, and is done as soon as it is sent. A service with a queue overrides the methods
    about jobs, and tries each call once. One without a compiler must :meth:`execute` circuits as they are
    built.

    Attributes:
        backend: What it transpiles for, if that is known.
        sampler_options: The caller's options for IBM's sampler, or None where jobs have no options.
        remote: Its jobs wait in a queue and are billed, so that every run keeps a record.
        tags_jobs: It can :meth:`find` a job whose id was never written down.
        provisional: Its device was chosen among several, for the work that was known then.
    """

    capabilities: Capabilities
    compiler: Compiler | None = None
    backend: BackendV2 | None = None
    sampler_options: Document | None = None
    remote = False
    tags_jobs = True
    provisional = False

    def execute(
        self,
        experiments: Sequence[Experiment],
        seed: np.random.SeedSequence,
        progress: Progress | None = None,
    ) -> list[Outcomes]:
        """The outcomes of each experiment, where nothing is transpiled. They depend on ``seed`` alone."""
        raise NotImplementedError(f"{type(self).__name__} has no compiler, so it must define execute")

    def counts(
        self, stage: Stage, job: JobEntry, seed: np.random.SeedSequence, progress: Progress | None
    ) -> JobCounts | None:
        """The counts of a job that is done, or None if they are gone. A simulator runs the job now."""
        raise NotImplementedError(f"{type(self).__name__} has a compiler, so it must define counts")

    # Before anything is paid for.

    def check(self, experiments: Sequence[Experiment]) -> None:
        """Raise ``ValueError`` if these experiments cannot run here."""

    def rehearse(self, experiments: Sequence[Experiment]) -> None:
        """Do all that sending a round takes, short of sending it, so that a refusal is free."""

    def dry_run(self, rounds: Sequence[Sequence[Experiment]]) -> None:
        """Have the service itself check a new run, if it does that for free."""

    def check_allowance(self, seconds: float) -> None:
        """Refuse work that cannot be paid for."""

    def check_lifetime(self, seconds: float) -> None:
        """Refuse a new run that would outlast the session that the caller gave for it."""

    def estimates(self, experiments: Sequence[Experiment]) -> list[float]:
        """The device seconds of each job that a round would take."""
        sampled = [experiment for experiment in experiments if experiment.shots is not None]
        if self.compiler is None:
            return []
        return [job.seconds for job in workload(sampled, self.compiler, self.sampler_options).jobs]

    # Records and stages.

    def new_record(self, task: Document | None) -> Record:
        """The record of a run on this engine that has not begun."""
        return Record(backend=self.capabilities.name, sampler_options=self.sampler_options or {}, task=task)

    def for_record(self, record: Record) -> Engine:
        """This engine or, if it is provisional, one like it on the device where that record began."""
        return self

    def identity(self) -> list[object]:
        """JSON values that are equal for engines whose counts could stand in for each other."""
        return [self.capabilities.name, self.sampler_options]

    def recalibrate(self) -> None:
        """Bring the compiler up to date with the device."""

    def stage(self, experiments: Sequence[Experiment], context: str) -> Stage:
        """The jobs that run a round."""
        assert self.compiler is not None
        shots = sum(one.shots.sum(dtype=float) for one in experiments if one.shots is not None)
        split = self.compiler.real or self.remote or 0 < shots <= _MOST_SHOTS_TO_SPLIT
        return make_stage(experiments, self.compiler, context, self.sampler_options, split)

    # Jobs.

    @property
    def job_cap(self) -> int | None:
        """The most seconds that the caller allows any one job."""
        return (self.sampler_options or {}).get("max_execution_time")

    @property
    def bills_time(self) -> bool:
        """Whether its jobs are billed by the second, and so get caps."""
        return self.remote

    @property
    def bills_waiting(self) -> bool:
        """Whether the time between its jobs is billed too."""
        return False

    def sound(self, stage: Stage, jobs: Sequence[JobEntry]) -> list[JobEntry]:
        """Those of the jobs whose qubits and gates all work now."""
        return list(jobs)

    def mode(self, seconds: Sequence[float]) -> AbstractContextManager[object]:
        """What to send one job through, given its estimate and then those of the jobs that follow it."""
        return nullcontext()

    def close_batch(self) -> None:
        """No more jobs follow for now."""

    def send(self, mode: object, stage: Stage, job: JobEntry, run_tag: str) -> str:
        """Submit a job under its own tag and its run's, and return its id."""
        return job.tag.replace(".", "-")

    def find(self, tag: str) -> list[str]:
        """The ids of the jobs that have this tag, oldest first."""
        return []

    def state(self, job_id: str) -> JobReport:
        """Where a job stands."""
        return JobReport("done")

    def billed(self, job_id: str) -> float | None:
        """The seconds that a job which has ended was billed, or None while that is not known."""
        return None

    def cancel(self, job_id: str) -> None:
        """Cancel a job, unless it has ended."""


class Meter:
    """Tells ``progress`` of each whole row of an experiment's pubs that a simulator has done."""

    def __init__(self, stage: Stage, progress: Progress | None) -> None:
        self._stage, self._progress = stage, progress
        self._done, self._total = [0.0] * len(stage.names), [0] * len(stage.names)
        for job in stage.jobs:
            for index, start, stop in job.slices:
                self._total[stage.pubs[index].experiment] += stop - start
                self._done[stage.pubs[index].experiment] += (stop - start) * (job.counts is not None)

    def add(self, pub: int, rows: float) -> None:
        """Count that many rows' worth of work on a pub of the stage."""
        number = self._stage.pubs[pub].experiment
        before = int(self._done[number] + 1e-6)
        self._done[number] += rows
        if self._progress is not None and (whole := int(self._done[number] + 1e-6)) > before:
            self._progress(self._stage.names[number], whole, self._total[number])
