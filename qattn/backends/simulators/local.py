"""The engine for any ``BackendV2`` that runs on this machine."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial

import numpy as np
import psutil
from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.transpiler import PassManager
from qiskit_aer import AerSimulator

from qattn.backends.engine import BlockingEngine, Meter
from qattn.backends.simulators import density, exact
from qattn.backends.simulators.emulation import emulate, noisy_probabilities, parts_of
from qattn.backends.simulators.noise import DeviceNoise, ModelNoise
from qattn.backends.simulators.sampling import MAX_DENSITY_QUBITS, sample
from qattn.backends.simulators.statevector import MAX_QUBITS
from qattn.compilation.circuit_analysis import components, is_static, used_qubits
from qattn.compilation.compiler import Compiler
from qattn.compilation.conformance import NARROWER
from qattn.compilation.dispatch import Pub
from qattn.compilation.stage import JobCounts, JobEntry, Stage
from qattn.compilation.targets import capabilities_of, is_stock_fake, runs_on_aer
from qattn.experiments.experiment import Experiment
from qattn.experiments.outcomes import Tally


class LocalEngine(BlockingEngine):
    """Runs experiments through a backend's own ``run``.

    IBM's fake devices are the exception. Their ``run`` spends seconds on the noise of idle qubits and
    cannot hold copies side by side, so each unconnected part is simulated with only its own noise.

    Args:
        backend: A simulator, a fake device, or any other ``BackendV2``.
        pass_manager: Transpiles in place of qattn's own choice.
        sampler_options: These belong to IBM's runtime, so any that are given are refused.
    """

    backend: BackendV2

    def __init__(
        self, backend: BackendV2, *, pass_manager: PassManager | None = None, sampler_options: object = None
    ) -> None:
        if sampler_options is not None and sampler_options != {}:
            raise ValueError(
                f"sampler_options are options of IBM's runtime, which does not run {backend.name!r}, so they "
                "would have no effect. Leave them out, or use a real device. A simulator takes its own "
                "options through backend.set_options(...)"
            )
        self.backend, self.capabilities = backend, capabilities_of(backend)
        self._emulated, self._warned = is_stock_fake(backend), False
        self.compiler = Compiler(backend, pass_manager=pass_manager, pack=self._emulated)
        self.sampler_options = {} if self.compiler.ibm else None

    def check(self, experiments: Sequence[Experiment]) -> None:
        """Raise ``ValueError`` if an experiment does not fit the backend or this machine's memory."""
        for experiment in experiments:
            if experiment.shots is None and not self.capabilities.exact:
                raise ValueError(
                    f"shots=None needs exact probabilities, but {self.capabilities.name} can only be "
                    'sampled. Give a number of shots, or use backend="aer" or an AerSimulator'
                )
            # The template is looked at first, since transpiling one that is far too wide takes long.
            if experiment.circuit.num_qubits <= (self.capabilities.qubits or np.inf):
                self._check_memory(experiment.name, experiment.circuit)
        for experiment in experiments:
            circuit = self.compiler.compile(experiment).single
            self._check_memory(experiment.name, circuit)
            if experiment.shots is None:
                self._check_exact(experiment.name, circuit)
            self._warn_of_missed_noise(experiment.name, circuit)

    def run_job(self, stage: Stage, job: JobEntry, rng: np.random.Generator, meter: Meter) -> JobCounts:
        pubs, indices = stage.job_pubs(job), [index for index, _, _ in job.slices]
        through_run = [k for k, pub in enumerate(pubs) if pub.shots is not None and not self._emulated]
        sampled = sample(
            self.backend, [pubs[k] for k in through_run], rng, lambda k: meter.add(indices[through_run[k]], 1)
        )
        counts = []
        for number, (pub, index) in enumerate(zip(pubs, indices, strict=True)):
            entry = stage.pubs[index]
            slot_map = stage.slot_maps[entry.experiment]
            if number in through_run:
                rows = [slot_map.by_copy(row) for row in sampled[through_run.index(number)]]
            else:
                rows = self._simulate(pub, entry.postselect, slot_map.width, rng, partial(meter.add, index))
            counts.append([[(read.tolist(), weights.tolist()) for read, weights in row] for row in rows])
        return counts

    @cached_property
    def _noise(self) -> DeviceNoise | ModelNoise:
        if isinstance(self.backend, AerSimulator):
            return ModelNoise(self.backend.options.noise_model)
        return DeviceNoise(self.backend.target)

    def _simulate(
        self,
        pub: Pub,
        postselect: str | None,
        width: int,
        rng: np.random.Generator,
        done: Callable[[float], None],
    ) -> list[list[Tally]]:
        """A tally for each row and copy, without the backend's ``run``."""
        tallies: Iterator[Tally]
        if not self.capabilities.noisy:
            bound = map(pub.circuit.assign_parameters, pub.values)
            tallies = (exact.probabilities(circuit, postselect) for circuit in bound)
        elif isinstance(self._noise, ModelNoise):
            tallies = noisy_probabilities(pub.circuit, pub.values, self._noise.model, self._noise.confusion)
        else:
            return emulate(pub, width, self._noise, rng, done)
        rows = []
        for tally in tallies:
            rows.append([tally])
            done(1)
        return rows

    def _warn_of_missed_noise(self, what: str, circuit: QuantumCircuit) -> None:
        """A device's noise model without its coupling map leaves the gates on all other pairs perfect."""
        if self._warned or not isinstance(self._noise, ModelNoise) or self.backend.coupling_map is not None:
            return
        if self.capabilities.noisy and (missed := self._noise.missed(circuit)):
            self._warned = True
            warnings.warn(
                f"the noise model has errors for {missed[0][0]!r} on some qubits only, and none on "
                f"{missed[0][1]}, which the {what} circuit uses. To route onto a device's couplings, use "
                "AerSimulator.from_backend(device) or the device's name",
                stacklevel=2,
            )

    def _check_memory(self, what: str, circuit: QuantumCircuit) -> None:
        """Raise ``ValueError`` if the circuit's state would not fit in memory."""
        method = self.backend.options.method if runs_on_aer(self.backend) else "automatic"
        if self._emulated:
            method, qubits = "automatic", max(map(len, components(circuit)), default=0)
        elif self.capabilities.exact and method in ("automatic", "statevector", "density_matrix"):
            qubits = len(used_qubits(circuit))
        else:
            return
        need = 16 * (4 if method == "density_matrix" else 2) ** qubits
        if need > (have := psutil.virtual_memory().total // 2):
            raise ValueError(
                f"simulating {qubits} qubits of the {what} circuit on {self.capabilities.name} takes "
                f"{need / 2**30:,.1f} GiB, but half of this machine's memory is {have / 2**30:,.1f} GiB. "
                f"{NARROWER}"
            )

    def _check_exact(self, what: str, circuit: QuantumCircuit) -> None:
        """Raise ``ValueError`` if the compiled circuit's probabilities are out of reach."""
        qubits = len(used_qubits(circuit))
        if not self.capabilities.noisy:
            fits = qubits <= MAX_QUBITS
        elif isinstance(self._noise, DeviceNoise):
            fits = all(density.sizes(part.circuit) for part in parts_of(circuit, circuit.num_clbits))
        elif is_static(circuit):
            fits = qubits <= MAX_DENSITY_QUBITS
        else:
            raise ValueError(
                f"shots=None cannot follow the mid-circuit measurements of the {what} circuit under the "
                f'noise model of {self.capabilities.name}. Give a number of shots, or use backend="aer"'
            )
        if not fits:
            raise ValueError(
                f"the exact probabilities of the {what} circuit ({qubits} qubits) on "
                f"{self.capabilities.name} would not fit in memory. Give a number of shots. {NARROWER}"
            )
