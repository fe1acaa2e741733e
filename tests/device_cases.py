"""Small experiments with known outcomes, and backends that record what they are sent."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.providers import BackendV2
from qiskit.providers import Options as BackendOptions
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Statevector
from qiskit.transpiler import CouplingMap
from qiskit_aer import AerSimulator

from qattn.api.setup import open_task, read_options
from qattn.circuits.angles import Angles
from qattn.experiments.decoders import RowDecoder
from qattn.experiments.experiment import Experiment
from qattn.experiments.template import Template
from qattn.jobs.drive import finish
from qattn.options.options import Options
from qattn.planning.layers import Layers
from qattn.planning.plan import Plan, Spent
from qattn.planning.settings import Settings


def triangle(angles):
    """Three qubits that all interact, so a line needs routing, read into two registers out of order."""
    low, high = ClassicalRegister(1, "low"), ClassicalRegister(2, "high")
    circuit = QuantumCircuit(QuantumRegister(3, "q"), low, high, name="triangle")
    circuit.ry(angles[0], 0)
    circuit.cry(angles[1], 0, 1)
    circuit.cx(1, 2)
    circuit.ry(angles[2], 2)
    circuit.cx(2, 0)
    circuit.measure([2, 0, 1], [0, 1, 2])
    return circuit


def coins(angles):
    """Unconnected qubits, where bit ``k`` reads 1 with probability ``sin²(angles[k] / 2)``."""
    circuit = QuantumCircuit(len(angles), len(angles), name="coins")
    for qubit, angle in enumerate(angles):
        circuit.ry(angle, qubit)
    circuit.measure(circuit.qubits, circuit.clbits)
    return circuit


def dynamic(angles):
    """A measurement, a reset of an entangled qubit, and branches with and without an ``else``."""
    first, last = ClassicalRegister(2, "first"), ClassicalRegister(2, "last")
    circuit = QuantumCircuit(QuantumRegister(3, "q"), first, last, name="dynamic")
    circuit.ry(angles[0], 0)
    circuit.cry(angles[1], 0, 1)
    circuit.measure(0, first[0])
    circuit.ry(angles[2], 0)
    circuit.cx(0, 2)
    circuit.reset(0)
    circuit.cx(1, 0)
    circuit.measure(0, first[1])
    with circuit.if_test((first, 1)):
        circuit.ry(0.9, 1)
        circuit.cx(1, 2)
    with circuit.if_test((first[1], 1)) as otherwise:
        circuit.ry(0.7, 2)
    with otherwise:
        circuit.x(1)
    circuit.measure([1, 2], last)
    return circuit


@dataclass(frozen=True, eq=False)
class Built(Template):
    build: Callable
    given: Angles

    def circuit(self):
        return self.build(self.given.values)


def experiment_of(build, values, shots, probes=None, name="test", **more):
    """An experiment on ``build(angles)``, with a row of angles for each binding and each probe."""
    rows = values if probes is None else np.vstack([values, probes])
    each = None if shots is None else np.broadcast_to(shots, len(values)).astype(np.int64)
    decoder = RowDecoder(0, np.arange(len(values)), np.ones(len(values)))
    return Experiment(
        name, Built(build, Angles(rows)), decoder, len(values), each, len(rows) - len(values), **more
    )


def experiment(build=triangle, bindings=3, shots=100, angles=3, seed=0, **more):
    return experiment_of(
        build, np.random.default_rng(seed).uniform(0.5, 2.6, (bindings, angles)), shots, **more
    )


def forecast(layer, x, **options):
    """The rounds of experiments that a run is expected to have."""
    task, settings, _ = open_task(layer, x, read_options(options, ()))
    return Plan(Layers.of(task, settings), settings).forecast()


def ideal(build, values):
    """The probabilities of a static circuit for each binding, from Qiskit's own linear algebra."""
    rows = []
    for own in values:
        circuit = build(own)
        read = {
            circuit.find_bit(item.clbits[0]).index: circuit.find_bit(item.qubits[0]).index
            for item in circuit.data
            if item.name == "measure"
        }
        state = Statevector(circuit.remove_final_measurements(inplace=False))
        rows.append(state.probabilities([read[bit] for bit in sorted(read)]))
    return np.array(rows)


def table(outcomes):
    """The weights, with a column for each outcome."""
    return outcomes.table(*reversed(outcomes.registers)).reshape(outcomes.bindings, -1)


def assert_sampled_from(counts, chances):
    """Every count is within five standard deviations, and two shots, of its mean."""
    mean = counts.sum(axis=-1, keepdims=True) * chances
    assert (np.abs(counts - mean) <= 5 * np.sqrt(mean * (1 - chances).clip(0)) + 2).all()


@dataclass(frozen=True)
class OneRound:
    """Some experiments as a plan's work, whose result is their outcomes."""

    given: list
    outcomes: list | None = None
    done: bool = False

    def experiments(self, settings, rng):
        return self.given

    def measured(self, measurements, settings, rng):
        return OneRound(self.given, [one.outcomes for one in measurements], True)

    def predicted(self, experiments, settings, rng):
        return OneRound(self.given, done=True)

    def result(self, settings, spent):
        return self.outcomes


def run_all(engine, experiments, seed=0, progress=None, after=0):
    """The outcomes of one round, which follows that many others, through the loop that every call takes."""
    options = Options.of({}).settled()
    settings = Settings(options, engine.capabilities, seed, engine.compiler, engine.sampler_options)
    return finish(Plan(OneRound(experiments), settings, Spent(rounds=after)), engine, progress).result()


def run(engine, one, seed=0, progress=None):
    return run_all(engine, [one], seed, progress)[0]


@cache
def fake(name):
    from qiskit_ibm_runtime import fake_provider

    return getattr(fake_provider, f"Fake{name}")()


def line(qubits=5, **options):
    return GenericBackendV2(qubits, coupling_map=CouplingMap.from_line(qubits), **{"seed": 3} | options)


class SpyAer(AerSimulator):
    """Keeps the circuits and options of each run."""

    def __init__(self, **options):
        super().__init__(**options)
        self.calls = []

    def run(self, circuits, **options):
        self.calls.append((circuits, options))
        return super().run(circuits, **options)


class Foreign(BackendV2):
    """A backend that qattn knows nothing of. With ``hardware`` it has a queue, and takes no seed."""

    def __init__(self, target, hardware=False, max_circuits=None):
        super().__init__(name="foreign")
        self._own, self._most, self.calls = target, max_circuits, []
        if hardware:
            self.retrieve_job = {}.get
        else:
            self.options.update_options(seed_simulator=None)

    @property
    def target(self):
        return self._own

    @property
    def max_circuits(self):
        return self._most

    @classmethod
    def _default_options(cls):
        return BackendOptions(shots=1024)

    def run(self, circuits, **options):
        self.calls.append((circuits, options))
        job = AerSimulator().run(circuits, **{"seed_simulator": 10**6 * len(self.calls)} | options)
        job.result()
        return job
