"""The channels of a scheduled circuit, held against Aer and against what IBM's client sends."""

from itertools import pairwise

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import PTM, Kraus
from qiskit.transpiler import PassManager
from qiskit.transpiler.passes import ALAPScheduleAnalysis, PadDelay
from qiskit_aer import AerSimulator
from qiskit_aer.noise import thermal_relaxation_error
from qiskit_ibm_runtime.executor.dynamical_decoupling import generate_dd_pass_manager
from qiskit_ibm_runtime.options_models.dynamical_decoupling import DynamicalDecouplingOptions
from samplomatic import build
from samplomatic.transpiler import generate_boxing_pass_manager

from qattn.backends.simulators.noisy.noise import DeviceNoise
from qattn.backends.simulators.noisy.realistic import RealisticNoise
from qattn.backends.simulators.noisy.timeline import BRANCH_WAIT
from qattn.backends.simulators.suppression import decoupled
from qattn.compilation.sampler_options import Suppression
from tests.device_cases import fake
from tests.emulated_cases import emulated

LINE = [(0, 1), (1, 2), (2, 3)]


def scrambler(seed):
    """Random rotations and CZs on the first four qubits of a Heron, with uneven waits."""
    rng, circuit = np.random.default_rng(seed), QuantumCircuit(4, 4)
    circuit.sx(range(4))
    for pair in [*LINE, *(LINE[k] for k in rng.choice(3, 9, p=[0.6, 0.25, 0.15]))]:
        circuit.cz(*pair)
        qubit = pair[rng.integers(2)]
        for angle in rng.uniform(-3, 3, 2):
            circuit.rz(angle, qubit)
            circuit.sx(qubit)
    circuit.rz(1.0, range(4))
    circuit.sx(range(4))
    circuit.measure(range(4), range(4))
    return circuit


def loud(seed, zz=(3e4, -2e4, 5e4)):
    """Pittsburgh with so much ZZ and detuning that a slip in either shows."""
    noise = RealisticNoise(fake("Pittsburgh"), seed)
    noise.zz = {pair: 2 * np.pi * rate for pair, rate in zip(LINE, zz, strict=False)}
    noise.detuning = lambda qubit: 2 * np.pi * (4e4, -3e4, 2e4, 5e4)[qubit]
    return noise


def on_aer(padded, noise):
    """Aer's density matrix for a padded circuit, with ZZ between every two moments at which a gate plays."""
    target, clock, moments = noise.target, [0.0] * 4, []
    for item in padded.data:
        qubits = tuple(padded.find_bit(qubit).index for qubit in item.qubits)
        seconds = item.params[0] * target.dt if item.name == "delay" else target[item.name][qubits].duration
        if item.name != "measure":
            moments.append((clock[qubits[0]] + seconds / 2, seconds, item, qubits))
        for qubit in qubits:
            clock[qubit] += seconds
    moments.sort(key=lambda moment: round(moment[0], 13))
    circuit = QuantumCircuit(4)
    for (before, *_), (now, seconds, item, qubits) in pairwise([(0,), *moments]):
        for pair, rate in noise.zz.items():
            circuit.cp(-rate * (now - before), *pair)
        if item.name == "delay":
            t1, t2 = noise.coherence_times(qubits[0])
            circuit.rz(-noise.detuning(qubits[0]) * seconds, qubits[0])
            circuit.append(thermal_relaxation_error(t1, min(t2, 2 * t1), seconds), qubits)
            continue
        circuit.append(item.operation, qubits)
        if item.name == "cz":
            circuit.cp(noise.zz[qubits] * seconds, *qubits)
        if item.name != "rz":
            circuit.append(Kraus(PTM(noise.error(item.name, qubits))), qubits)
    circuit.save_probabilities()
    held = AerSimulator(method="density_matrix").run(circuit, shots=1).result().data()["probabilities"]
    low, high = (np.kron(noise.confusion(q + 1), noise.confusion(q)) for q in (0, 2))
    return held @ np.kron(high, low)


def by_ibms_client(circuit, options):
    return generate_dd_pass_manager(fake("Pittsburgh"), DynamicalDecouplingOptions(**options)).run(circuit)


def decoupling(sequence):
    return {"enable": bool(sequence), "sequence_type": sequence or "XX", "skip_reset_qubits": True}


# The client moves each pulse by up to 4 ns, onto its clock.
@pytest.mark.parametrize(("sequence", "bound"), [(None, 1e-4), ("XX", 3e-3), ("XpXm", 3e-3), ("XY4", 3e-3)])
def test_idle_noise_and_decoupling_agree_with_aers_density_matrix(sequence, bound):
    circuit, target = scrambler(1), fake("Pittsburgh").target
    plain = PassManager([ALAPScheduleAnalysis(target=target), PadDelay(target=target)])
    expected = on_aer(
        by_ibms_client(circuit, decoupling(sequence)) if sequence else plain.run(circuit), loud(2)
    )
    suppression = Suppression.of({"dynamical_decoupling": decoupling(sequence)})
    assert np.abs(emulated(circuit, loud(2), suppression) - expected).sum() < bound
    assert np.abs(emulated(circuit, loud(2, zz=()), suppression) - expected).sum() > 0.02


@pytest.mark.parametrize("sequence", ["XX", "XpXm", "XY4"])
def test_qattn_decouples_a_circuit_as_ibms_client_does(sequence):
    suppression = Suppression.of({"dynamical_decoupling": decoupling(sequence)})
    own = decoupled(scrambler(1), fake("Pittsburgh").target, suppression)
    theirs = by_ibms_client(scrambler(1), decoupling(sequence))
    theirs.global_phase = own.global_phase
    assert own == theirs
    assert "x" in own.count_ops()


@pytest.mark.parametrize("sequence", [None, "XpXm"])
def test_twirling_is_the_mean_over_the_randomizations_of_ibms_client(sequence):
    circuit, noise = scrambler(3), loud(4)
    boxing = generate_boxing_pass_manager(enable_measures=False, twirling_strategy="active_accum")
    template, samplex = build(boxing.run(circuit))
    values = samplex.sample({}, num_randomizations=2000, rng=0)["parameter_values"]
    sent = by_ibms_client(template, decoupling(sequence)) if sequence else template
    mean = emulated(sent, noise, values=values).mean(axis=0)
    options = {"dynamical_decoupling": decoupling(sequence), "twirling": {"enable_gates": True}}
    # The mean's own standard errors add up to 0.002.
    assert np.abs(emulated(circuit, noise, Suppression.of(options)) - mean).sum() < 0.005
    assert np.abs(emulated(circuit, noise) - mean).sum() > 0.1


class OnlyDetuned(DeviceNoise):
    """No noise but a phase of one radian a microsecond on a qubit that waits."""

    idles = True

    def error(self, name, qubits):
        return None

    def idle(self, qubit, seconds):
        return turn(1e6 * seconds)

    def confusion(self, qubit, name="measure"):
        return np.eye(2)


def turn(angle):
    cos, sin = np.cos(angle), np.sin(angle)
    return np.array([[1, 0, 0, 0], [0, cos, -sin, 0], [0, sin, cos, 0], [0, 0, 0, 1]])


@pytest.mark.parametrize("taken", [0, 1])
def test_a_qubit_waits_through_a_measurement_and_a_branch_and_through_the_body_if_it_runs(taken):
    target, circuit = fake("Kingston").target, QuantumCircuit(4, 2)
    circuit.sx(2)
    circuit.barrier()
    if taken:
        circuit.x(0)
    circuit.measure(0, 0)
    with circuit.if_test((circuit.clbits[0], 1)):
        circuit.rz(0, 2)
        circuit.delay(400, 3, unit="ns")
    circuit.sx(2)
    circuit.measure(2, 1)
    seconds = target["measure"][0,].duration + BRANCH_WAIT + taken * (target["x"][0,].duration + 400e-9)
    expected = np.zeros(4)
    expected[[taken, 2 + taken]] = np.sin(5e5 * seconds) ** 2, np.cos(5e5 * seconds) ** 2
    assert emulated(circuit, OnlyDetuned(target))[0] == pytest.approx(expected, abs=1e-9)


def test_decoupling_undoes_detuning_but_not_the_zz_of_two_qubits_that_it_flips_together():
    circuit = QuantumCircuit(2, 2)
    circuit.cz(0, 1)
    circuit.sx([0, 1])
    circuit.delay(1, [0, 1], unit="us")
    circuit.sx([0, 1])
    circuit.measure([0, 1], [0, 1])
    noise = OnlyDetuned(fake("Kingston").target)
    suppression = Suppression.of({"dynamical_decoupling": decoupling("XpXm")})
    assert emulated(circuit, noise)[0, 3] == pytest.approx(np.cos(0.5) ** 4)
    assert emulated(circuit, noise, suppression)[0, 3] == pytest.approx(1)
    noise.zz = {(0, 1): 1e6}
    # From the middle of one SX to that of the next, only the ZZ term of the phase on 11 is left.
    assert emulated(circuit, noise, suppression)[0, 3] == pytest.approx(np.cos(1.032 / 4) ** 2, abs=2e-4)
