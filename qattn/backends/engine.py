"""The interface of everything that executes experiments."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from qiskit.providers import BackendV2

from qattn._util.storage import Document
from qattn.compilation.compiler import Compiler
from qattn.compilation.stage import JobCounts, JobEntry, Stage
from qattn.compilation.staging import make_stage, workload
from qattn.experiments.capabilities import Capabilities
from qattn.experiments.experiment import Experiment
from qattn.experiments.outcomes import Outcomes

#: Told the name of the running experiment, how many of its parts are done, and how many there are.
Progress: TypeAlias = Callable[[str, int, int], None]


class Engine(ABC):
    """Executes experiments, and states what it can do and what that costs."""

    capabilities: Capabilities
    #: Whether its jobs cost money, so that every run keeps a record.
    remote = False

    def check(self, experiments: Sequence[Experiment]) -> None:  # noqa: B027
        """Raise ``ValueError`` if these experiments cannot run here. Nothing is run."""

    def seconds(self, experiments: Sequence[Experiment]) -> float:
        """The estimated device time of one round."""
        return 0.0

    @abstractmethod
    def execute(
        self,
        experiments: Sequence[Experiment],
        seed: np.random.SeedSequence,
        progress: Progress | None = None,
    ) -> list[Outcomes]:
        """The outcomes of each experiment. On a simulator they depend on ``seed`` alone."""


class CompilingEngine(Engine):
    """An engine that is sent transpiled circuits, as the jobs of a stage.

    Attributes:
        backend: What it transpiles for, if that is known.
        compiler: Transpiles.
        sampler_options: The caller's options for IBM's sampler, or None where jobs have no options.
    """

    backend: BackendV2 | None
    compiler: Compiler
    sampler_options: Document | None = None

    def seconds(self, experiments: Sequence[Experiment]) -> float:
        sampled = [experiment for experiment in experiments if experiment.shots is not None]
        return sum(job.seconds for job in workload(sampled, self.compiler, self.sampler_options).jobs)

    def stage(self, experiments: Sequence[Experiment], context: str) -> Stage:
        """The stage that runs these experiments."""
        return make_stage(experiments, self.compiler, context, self.sampler_options)


class BlockingEngine(CompilingEngine):
    """An engine whose jobs return their counts to the call that starts them."""

    @abstractmethod
    def run_job(self, stage: Stage, job: JobEntry, rng: np.random.Generator, meter: Meter) -> JobCounts:
        """The counts of one job."""

    def counts(self, stage: Stage, number: int, seed: np.random.SeedSequence, meter: Meter) -> JobCounts:
        """The counts of a stage's job, which has random numbers of its own."""
        own = np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, number))
        return self.run_job(stage, stage.jobs[number], np.random.default_rng(own), meter)

    def execute(
        self,
        experiments: Sequence[Experiment],
        seed: np.random.SeedSequence,
        progress: Progress | None = None,
    ) -> list[Outcomes]:
        self.check(experiments)
        # A simulation's time need not grow with the shots, and so must not be split by them.
        stage = make_stage(experiments, self.compiler, "", self.sampler_options, split=self.compiler.real)
        meter = Meter(stage, progress)
        for number, job in enumerate(stage.jobs):
            job.counts = self.counts(stage, number, seed, meter)
        return stage.outcomes()


class Meter:
    """Tells ``progress`` of each whole row of an experiment's pubs that is done."""

    def __init__(self, stage: Stage, progress: Progress | None) -> None:
        self._stage, self._progress = stage, progress
        self._done, self._total = [0.0] * len(stage.names), [0] * len(stage.names)
        for index, start, stop in (part for job in stage.jobs for part in job.slices):
            self._total[stage.pubs[index].experiment] += stop - start

    def add(self, pub: int, rows: float) -> None:
        """Count that many rows' worth of work on a pub of the stage."""
        number = self._stage.pubs[pub].experiment
        before = int(self._done[number] + 1e-6)
        self._done[number] += rows
        if self._progress is not None and (whole := int(self._done[number] + 1e-6)) > before:
            self._progress(self._stage.names[number], whole, self._total[number])
