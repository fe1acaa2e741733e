"""The engine for a caller's own ``SamplerV2``."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from qiskit.primitives import BaseSamplerV2, StatevectorSampler
from qiskit.providers import BackendV2
from qiskit.transpiler import PassManager
from qiskit_aer.primitives import SamplerV2 as AerSampler

from qattn.backends.engine import BlockingEngine, Meter
from qattn.compilation.compiler import Compiler
from qattn.compilation.stage import JobCounts, JobEntry, Stage
from qattn.compilation.targets import capabilities_of
from qattn.experiments.capabilities import Capabilities


class SamplerEngine(BlockingEngine):
    """Runs jobs through a sampler, with the sampler's own options and its own random numbers.

    Circuits are transpiled for the sampler's backend where it has one, and else to ``cx`` and ``u``.
    """

    def __init__(self, sampler: BaseSamplerV2, pass_manager: PassManager | None = None) -> None:
        self._sampler, self.backend = sampler, _backend_of(sampler)
        self.compiler = Compiler(self.backend, pass_manager=pass_manager)
        self.compiler.pack = self.compiler.real
        name = type(sampler).__name__
        if self.backend is not None:
            self.capabilities = replace(capabilities_of(self.backend), exact=False)
        elif isinstance(sampler, StatevectorSampler):
            self.capabilities = Capabilities(name, reset=False, feedforward=False)
        else:
            self.capabilities = Capabilities(name, noisy=True)

    def run_job(self, stage: Stage, job: JobEntry, rng: np.random.Generator, meter: Meter) -> JobCounts:
        counts = stage.counts_in(job, self._sampler.run(stage.sampler_pubs(job)).result())
        for index, start, stop in job.slices:
            meter.add(index, stop - start)
        return counts


def _backend_of(sampler: BaseSamplerV2) -> BackendV2 | None:
    # Aer's sampler has no public way to its simulator, whose noise acts only on the gates that it names.
    backend = getattr(sampler, "_backend" if isinstance(sampler, AerSampler) else "backend", None)
    backend = backend() if callable(backend) else backend
    return backend if isinstance(backend, BackendV2) else None
