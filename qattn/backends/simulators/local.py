"""The engine for any ``BackendV2`` that runs on this machine."""

from __future__ import annotations

import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.transpiler import PassManager
from qiskit_aer import AerSimulator

from qattn._util.messages import Message
from qattn.backends.engine import Engine, Meter
from qattn.backends.simulators import feasibility
from qattn.backends.simulators.copies import apart, joined, sample_pubs, whole
from qattn.backends.simulators.noiseless.gates import MAX_QUBITS
from qattn.backends.simulators.noiseless.probabilities import probabilities
from qattn.backends.simulators.noisy.aer_model import ModelNoise, noisy_probabilities
from qattn.backends.simulators.noisy.device import SimulatedDevice
from qattn.backends.simulators.suppression import check_decoupling
from qattn.compilation.circuit_analysis import is_static, used_qubits
from qattn.compilation.compiler import Compiler
from qattn.compilation.conformance import NARROWER
from qattn.compilation.dispatch import Pub, dispatch
from qattn.compilation.sampler_options import (
    RANDOMIZATIONS,
    Suppression,
    local_options,
    options_for,
    twirl_count,
)
from qattn.compilation.schedule import pooled_shots
from qattn.compilation.slot_map import SlotMap
from qattn.compilation.stage import JobCounts, JobEntry, Stage
from qattn.compilation.targets import (
    capabilities_of,
    is_device_like,
    is_stock_aer,
    is_stock_fake,
    runs_on_aer,
)
from qattn.experiments.experiment import Experiment
from qattn.experiments.outcomes import Tally
from qattn.experiments.statistics import reduced
from qattn.options.options import Progress

#: A simulator takes packed copies as one state. At these widths that is slow, and yet not refused at once.
_SLOW_WIDTHS = range(11, 37)


class LocalEngine(Engine):
    """Runs experiments through a backend's own ``run``.

    IBM's fake devices are the exception. Their ``run`` spends seconds on the noise of idle qubits and
    cannot hold copies side by side, so each unconnected part is simulated with only its own noise.
    A backend with couplings and errors gets the packing, twirling and decoupling of an IBM device.

    Args:
        backend: A simulator or a fake device.
        pass_manager: Transpiles in place of qattn's own choice.
        sampler_options: Twirling and decoupling, as IBM's sampler names them.
        realistic: Give a fake the noise that it lacks.
        noise: The factor on the error rates of such a realistic device.
    """

    backend: BackendV2
    compiler: Compiler

    def __init__(
        self,
        backend: BackendV2,
        *,
        pass_manager: PassManager | None = None,
        sampler_options: object = None,
        realistic: bool = False,
        noise: float = 1.0,
    ) -> None:
        self.backend, self.capabilities = backend, capabilities_of(backend)
        if realistic:
            self.capabilities = replace(self.capabilities, name=backend.name.replace("fake_", "realistic_"))
        self._emulated = is_stock_fake(backend)
        if device := self._emulated or is_device_like(backend):
            self.sampler_options = local_options(sampler_options, self.capabilities.name)
        elif sampler_options is not None and sampler_options != {}:
            raise ValueError(
                f"sampler_options are options of IBM's runtime, which does not run {backend.name!r}, so they "
                "would have no effect. Leave them out, or use a backend with couplings and errors. A "
                "simulator takes its own options through backend.set_options(...)"
            )
        self.compiler = Compiler(backend, pass_manager=pass_manager, pack=device)
        self._side_by_side, self._warned, self._announced = not is_stock_aer(backend), False, False
        self._device = SimulatedDevice(backend, realistic, noise)

    def check(self, experiments: Sequence[Experiment]) -> None:
        """Raise ``ValueError`` if an experiment does not fit, and warn if simulating all will take long."""
        name = self.capabilities.name
        for experiment in experiments:
            if experiment.shots is None and not self.capabilities.exact:
                raise ValueError(
                    Message(
                        "{shots:None} needs exact probabilities, but {name} can only be sampled. Give a "
                        "number of shots, or use {backend:aer} or an AerSimulator",
                        name=name,
                    )
                )
            # The template is looked at first, since transpiling one that is far too wide takes long.
            if experiment.circuit.num_qubits <= (self.capabilities.qubits or np.inf):
                self._check_memory(experiment, experiment.circuit)
        seconds: dict[str, float] = defaultdict(float)
        for experiment in experiments:
            circuit = self.compiler.compile(experiment).single
            self._check_memory(experiment, circuit)
            self._warn_of_missed_noise(experiment.name, circuit)
            if not self._emulated:
                check_decoupling(
                    self.compiler.compile(experiment).circuit, self.backend, self.sampler_options
                )
            if self._emulates(experiment.shots is None):
                seconds[experiment.name] += self._check_emulation(experiment)
            elif self.capabilities.exact:
                seconds[experiment.name] += self._check_aer(experiment, circuit)
        if not self._announced and (message := feasibility.announcement(name, seconds)):
            self._announced = True
            warnings.warn(message, stacklevel=2)

    def counts(
        self, stage: Stage, job: JobEntry, seed: np.random.SeedSequence, progress: Progress | None
    ) -> JobCounts:
        rng, meter = np.random.default_rng(seed), Meter(stage, progress)
        indices, suppression = [index for index, _, _ in job.slices], Suppression.of(job.options)
        slot_maps = [stage.slot_maps[stage.pubs[index].experiment] for index in indices]
        pubs = list(zip(stage.job_pubs(job), slot_maps, strict=True))
        found: dict[int, list[list[Tally]]] = {}
        for number, (pub, slot_map) in enumerate(pubs):
            done = partial(meter.add, indices[number])
            if self._emulates(pub.shots is None):
                found[number] = self._device.run(pub, suppression, slot_map.statistics, rng, done)
            elif pub.shots is None:
                rows = self._probabilities(pub, stage.pubs[indices[number]].postselect, done)
                found[number] = [[reduced(slot_map.statistics, tally) for tally in row] for row in rows]
        if rest := [number for number in range(len(pubs)) if number not in found]:
            sampled = self._sample(
                [pubs[number] for number in rest], job, rng, lambda k, rows: meter.add(indices[rest[k]], rows)
            )
            found.update(zip(rest, sampled, strict=True))
        return [
            [[(read.tolist(), weights.tolist()) for read, weights in row] for row in found[number]]
            for number in range(len(pubs))
        ]

    @cached_property
    def _model(self) -> ModelNoise | None:
        noisy = isinstance(self.backend, AerSimulator) and self.capabilities.noisy
        return ModelNoise(self.backend.options.noise_model) if noisy else None

    def _emulates(self, exactly: bool) -> bool:
        """Whether qattn itself simulates the noise that the target states."""
        return self._emulated or (exactly and self.capabilities.noisy and self._model is None)

    def _probabilities(
        self, pub: Pub, postselect: str | None, done: Callable[[float], None]
    ) -> list[list[Tally]]:
        """The probabilities of each row and copy, without noise or under the caller's noise model."""
        found, pieces = [], apart(pub)
        for piece in pieces:
            circuit, values, rows = piece.pub.circuit, piece.pub.values, []
            if self._model is None:
                tallies = (probabilities(circuit.assign_parameters(own), postselect) for own in values)
            else:
                tallies = (tally for tally in noisy_probabilities(circuit, values, self._model))
            for tally in tallies:
                rows.append([tally])
                done(len(pub.values) / len(pieces) / len(values))
            found.append((piece, rows))
        return joined(pub, found)

    def _sample(
        self,
        pubs: list[tuple[Pub, SlotMap]],
        job: JobEntry,
        rng: np.random.Generator,
        done: Callable[[int, float], None],
    ) -> list[list[list[Tally]]]:
        """Shots from the backend's own ``run``, which gets the copies side by side if it can hold them."""
        count = job.options.get("twirling", {}).get("num_randomizations", 1)
        if not (self.sampler_options or {}).get("twirling", {}).keys() - {"enable_gates"}:
            count = min(count, RANDOMIZATIONS)
        run = partial(sample_pubs, self.backend, pubs, Suppression.of(job.options), count, rng, done)
        packed = max((len(used_qubits(pub.circuit)) for pub, _ in pubs if pub.slots.shape[1] > 1), default=0)
        if packed and self._takes_side_by_side(packed):
            try:
                return run(whole)
            except RuntimeError as error:
                # A backend of the caller's own may turn out to be Aer inside.
                if "Insufficient memory" not in str(error):
                    raise
                self._side_by_side = False
        return run(apart)

    def _takes_side_by_side(self, qubits: int) -> bool:
        """Whether to try copies of so many qubits in all as one circuit."""
        if runs_on_aer(self.backend):
            return self._side_by_side and qubits >= _SLOW_WIDTHS.stop
        return self._side_by_side and qubits not in _SLOW_WIDTHS

    def _warn_of_missed_noise(self, what: str, circuit: QuantumCircuit) -> None:
        """A device's noise model without its coupling map leaves the gates on all other pairs perfect."""
        if self._warned or self._model is None or self.backend.coupling_map is not None:
            return
        if missed := self._model.missed(circuit):
            self._warned = True
            warnings.warn(
                f"the noise model has errors for {missed[0][0]!r} on some qubits only, and none on "
                f"{missed[0][1]}, which the {what} circuit uses. To route onto a device's couplings, use "
                "AerSimulator.from_backend(device) or the device's name",
                stacklevel=2,
            )

    def _check_memory(self, experiment: Experiment, circuit: QuantumCircuit) -> None:
        """Raise ``ValueError`` if the circuit's state would not fit in memory."""
        what, name = experiment.name, self.capabilities.name
        method = self.backend.options.method if runs_on_aer(self.backend) else "automatic"
        if self._emulated:
            # The registers of a dynamic circuit need not be held together, nor the qubits of a chain.
            held = is_static(circuit) and not experiment.statistics
            feasibility.check_state(what, name, feasibility.widest_part(circuit) if held else 0)
        elif self.capabilities.exact and method in ("automatic", "statevector", "density_matrix"):
            feasibility.check_state(what, name, len(used_qubits(circuit)), method == "density_matrix")

    def _check_emulation(self, experiment: Experiment) -> float:
        """The seconds that an emulated experiment takes. Raises ``ValueError`` if it does not fit."""
        compiled, name = self.compiler.compile(experiment), self.capabilities.name
        options = options_for([compiled.single], experiment.calibrate_readout, self.sampler_options or {})
        seconds = self._device.seconds(experiment, compiled, Suppression.of(options))
        if seconds == math.inf and experiment.statistics:
            raise ValueError(
                f"the {experiment.name} circuit is too entangled to simulate under the noise of {name}. On "
                f"{len(used_qubits(compiled.single))} qubits, its gates must lie along a line in about a "
                "dozen layers, with only weak ZZ between them. It can still be sent to a device"
            )
        if seconds == math.inf and experiment.shots is None:
            raise self._too_large(experiment.name, compiled.single)
        if seconds == math.inf and experiment.shots is not None:
            feasibility.check_shots(experiment.name, name, int(experiment.shots.max()))
            feasibility.check_state(experiment.name, name, feasibility.widest_part(compiled.single))
            raise ValueError(
                f"simulating the {experiment.name} circuit on {name} would not fit in memory. Use fewer "
                "shots. " + NARROWER
            )
        return seconds

    def _check_aer(self, experiment: Experiment, circuit: QuantumCircuit) -> float:
        """The seconds that an experiment takes on Aer, or at least on Qiskit's own simulator.

        Raises ``ValueError`` if it does not fit.
        """
        what, name, shots = experiment.name, self.capabilities.name, experiment.shots
        if shots is not None:
            feasibility.check_shots(what, name, int(shots.max()))
        elif self.capabilities.noisy and not is_static(circuit):
            raise ValueError(
                Message(
                    "{shots:None} cannot follow the mid-circuit measurements of the {what} circuit under the "
                    "noise model of {name}. Give a number of shots, or use {backend:aer}",
                    what=what,
                    name=name,
                )
            )
        elif len(used_qubits(circuit)) > (
            feasibility.MAX_DENSITY_QUBITS if self.capabilities.noisy else MAX_QUBITS
        ):
            raise self._too_large(what, circuit)
        twirls = self.sampler_options is not None and experiment.calibrate_readout and is_static(circuit)
        compiled, seconds = self.compiler.compile(experiment), 0.0
        randomizations = RANDOMIZATIONS if twirls and shots is not None else 1
        count = twirl_count(randomizations, compiled.copies, experiment.pooled)
        for pub in dispatch(experiment, compiled, pooled_shots([experiment], [compiled.copies]))[0]:
            each = feasibility.aer_seconds(self.backend, circuit, pub.shots and pub.shots / count)
            seconds += each * count * int((pub.slots >= 0).sum())
        return seconds

    def _too_large(self, what: str, circuit: QuantumCircuit) -> ValueError:
        return ValueError(
            f"the exact probabilities of the {what} circuit ({len(used_qubits(circuit))} qubits) on "
            f"{self.capabilities.name} would not fit in memory. Give a number of shots. " + NARROWER
        )
