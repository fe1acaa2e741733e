"""The engine for a caller's own ``SamplerV2``."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from qiskit.primitives import BaseSamplerV2, StatevectorSampler
from qiskit.providers import BackendV2
from qiskit.transpiler import PassManager
from qiskit_aer.primitives import SamplerV2 as AerSampler

from qattn.backends.engine import Engine, Meter
from qattn.backends.simulators import feasibility
from qattn.compilation.circuit_analysis import used_qubits
from qattn.compilation.compiler import Compiler
from qattn.compilation.stage import JobCounts, JobEntry, Stage
from qattn.compilation.targets import capabilities_of
from qattn.experiments.capabilities import Capabilities
from qattn.experiments.experiment import Experiment
from qattn.options.options import Progress

#: The bytes and the seconds that a simulating sampler takes for a shot, of which it makes a string.
_STRING_BYTES, _STRING_SECONDS = 200, 2e-6
#: The bytes that it takes to read a shot out of any sampler's result.
_READING_BYTES = 32


class SamplerEngine(Engine):
    """Runs jobs through a sampler, with the sampler's own options and its own random numbers.

    Circuits are transpiled for the sampler's backend where it has one, and else to ``cx`` and ``u``.
    """

    compiler: Compiler

    def __init__(self, sampler: BaseSamplerV2, pass_manager: PassManager | None = None) -> None:
        self._sampler, self.backend = sampler, _backend_of(sampler)
        self.compiler = Compiler(self.backend, pass_manager=pass_manager)
        self.compiler.pack = self.compiler.real
        self._announced, name = False, type(sampler).__name__
        if self.backend is not None:
            self.capabilities = replace(capabilities_of(self.backend), exact=False)
        elif isinstance(sampler, StatevectorSampler):
            self.capabilities = Capabilities(name, reset=False, feedforward=False)
        else:
            self.capabilities = Capabilities(name, noisy=True)

    def check(self, experiments: Sequence[Experiment]) -> None:
        """Raise ``ValueError`` if the shots or a state would not fit in memory, and warn of a long run.

        A sampler returns every shot. Only the jobs of a real device are split, and so always fit.
        """
        if self.compiler.real:
            return
        name, seconds = type(self._sampler).__name__, defaultdict[str, float](float)
        by_statevector = isinstance(self._sampler, StatevectorSampler)
        simulates = by_statevector or (self.backend is not None and capabilities_of(self.backend).exact)
        for experiment in experiments:
            if (shots := experiment.shots) is None:
                continue
            what, most, total = experiment.name, int(shots.max()), int(shots.sum(dtype=float))
            if not simulates:
                feasibility.check_shots(what, name, most, _READING_BYTES)
                feasibility.check_shots(what, name, total, 1)
                continue
            # Qiskit's own sampler makes strings of one binding at a time, and the others of all at once.
            feasibility.check_shots(what, name, most if by_statevector else total, _STRING_BYTES)
            circuit = self.compiler.compile(experiment).single
            if by_statevector:
                feasibility.check_state(what, name, len(used_qubits(circuit)))
            each = feasibility.aer_seconds(self.backend, circuit, shots.mean())
            seconds[what] += each * (experiment.bindings + experiment.probes) + total * _STRING_SECONDS
        if not self._announced and (message := feasibility.announcement(name, seconds)):
            self._announced = True
            warnings.warn(message, stacklevel=2)

    def counts(
        self, stage: Stage, job: JobEntry, seed: np.random.SeedSequence, progress: Progress | None
    ) -> JobCounts:
        meter = Meter(stage, progress)
        counts = stage.counts_in(job, self._sampler.run(stage.sampler_pubs(job)).result())
        for index, start, stop in job.slices:
            meter.add(index, stop - start)
        return counts


def _backend_of(sampler: BaseSamplerV2) -> BackendV2 | None:
    # Aer's sampler has no public way to its simulator, whose noise acts only on the gates that it names.
    backend = getattr(sampler, "_backend" if isinstance(sampler, AerSampler) else "backend", None)
    backend = backend() if callable(backend) else backend
    return backend if isinstance(backend, BackendV2) else None
