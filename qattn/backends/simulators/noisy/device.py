"""A device that qattn simulates itself, from its target."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2

from qattn.backends.simulators.noisy.density import channel_seconds
from qattn.backends.simulators.noisy.emulation import Emulator
from qattn.backends.simulators.noisy.noise import DeviceNoise
from qattn.backends.simulators.noisy.realistic import RealisticNoise
from qattn.compilation.circuit_analysis import mid_circuit_measurements, used_qubits
from qattn.compilation.compiler import Compiled
from qattn.compilation.conformance import convert_mid_circuit_measurements
from qattn.compilation.costs import two_qubit_gates
from qattn.compilation.dispatch import Pub
from qattn.compilation.fingerprint import Cache, circuit_fingerprint
from qattn.compilation.sampler_options import Suppression
from qattn.experiments.experiment import Experiment
from qattn.experiments.outcomes import Tally
from qattn.experiments.statistics import Statistics

#: An experiment is not looked at closely if a whole density matrix has at most so many numbers, and if a
#: generous estimate is below so many seconds.
_QUICK_SIZE, _QUICK_SECONDS = 4**8, 150.0


class SimulatedDevice:
    """Runs pubs under the noise that a backend's target states.

    With ``realistic`` they run under a real device's noise, whose error rates are multiplied by ``factor``.
    """

    def __init__(self, backend: BackendV2, realistic: bool, factor: float) -> None:
        self._backend, self._realistic, self._factor = backend, realistic, factor
        self._emulators: Cache[Emulator] = Cache(32)

    def run(
        self,
        pub: Pub,
        suppression: Suppression,
        statistics: Statistics,
        rng: np.random.Generator,
        done: Callable[[float], None],
    ) -> list[list[Tally]]:
        """A tally for each row and copy. ``done`` is told each number of rows' worth of work."""
        # The seeds of all the jobs of a run are spawned from one entropy, so they have one drift.
        seed, circuit = rng.bit_generator.seed_seq, pub.circuit
        assert isinstance(seed, np.random.SeedSequence)
        copies = pub.slots.shape[1]
        sent = (circuit_fingerprint(circuit), repr(circuit.metadata), copies, suppression, statistics)
        emulator = self._emulators.get(
            (sent, repr(seed.entropy)), lambda: self._emulator(circuit, copies, suppression, statistics, seed)
        )
        return emulator.run(pub, rng, done)

    def seconds(self, experiment: Experiment, compiled: Compiled, suppression: Suppression) -> float:
        """About how long simulating an experiment takes. It is infinite if that does not fit in memory."""
        bindings, single = experiment.bindings + experiment.probes * compiled.copies, compiled.single
        qubits = len(used_qubits(single))
        if (size := 4**qubits * 2 ** len(mid_circuit_measurements(single))) <= _QUICK_SIZE:
            generous = bindings * (2 * two_qubit_gates(single) + qubits) * channel_seconds(size)
            if generous < _QUICK_SECONDS:
                return generous
        seed = np.random.SeedSequence(0)
        emulator = self._emulator(compiled.circuit, compiled.copies, suppression, experiment.statistics, seed)
        shots = None if experiment.shots is None else math.ceil(experiment.shots.mean())
        return emulator.seconds(shots) * bindings / compiled.copies

    def _emulator(
        self,
        circuit: QuantumCircuit,
        copies: int,
        suppression: Suppression,
        statistics: Statistics,
        seed: np.random.SeedSequence,
    ) -> Emulator:
        target, width = self._backend.target, circuit.num_clbits // copies
        if not self._realistic:
            return Emulator(circuit, width, DeviceNoise(target), suppression, statistics)
        sent = convert_mid_circuit_measurements(circuit, target)
        noise = RealisticNoise(self._backend, seed.entropy, self._factor)
        return Emulator(sent, width, noise, suppression, statistics)
