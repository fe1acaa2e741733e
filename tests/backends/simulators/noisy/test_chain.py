from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector

from qattn.backends.names import resolve
from qattn.backends.simulators.local import LocalEngine
from qattn.backends.simulators.noisy import emulation
from qattn.backends.simulators.noisy.chain import ChainSimulator
from qattn.backends.simulators.noisy.channels import Bindings
from qattn.backends.simulators.noisy.parts import noisy_parts
from qattn.backends.simulators.noisy.realistic import RealisticNoise
from qattn.compilation.sampler_options import Suppression
from qattn.experiments.state_templates import StateReading
from qattn.experiments.statistics import Statistic, histograms
from tests.device_cases import assert_sampled_from, fake, run, table
from tests.emulated_cases import emulated
from tests.prepared_cases import (
    along_a_line,
    assert_same,
    assorted,
    bricks,
    counted,
    each_z,
    experiment_on,
    feature_map,
    local,
    pairs,
    prepared,
    turns,
)


def engine_for(chip, qubits):
    return LocalEngine(fake(chip), pass_manager=along_a_line(fake(chip), qubits), realistic=True)


def by_chain(circuit, values, noise, suppression, statistics, split_zz=False):
    chain = ChainSimulator(noisy_parts(circuit, noise, suppression, split_zz), circuit.num_clbits, statistics)
    columns = {parameter: column for column, parameter in enumerate(circuit.parameters)}
    return [np.vstack(list(chain.chances(Bindings(values, columns, np.float64))))]


@pytest.mark.parametrize(
    ("chip", "twirled", "split_zz", "tolerance"),
    [("Kingston", False, False, 1e-12), ("Boston", True, False, 1e-12), ("Boston", False, True, 0.003)],
)
def test_a_chain_agrees_with_the_density_matrix(chip, twirled, split_zz, tolerance):
    experiment = experiment_on(pairs(feature_map(7), 7), assorted(7))
    circuit = engine_for(chip, 7).compiler.compile(experiment).circuit
    values = experiment.values[:, [parameter.index for parameter in circuit.parameters]]
    noise, suppression = RealisticNoise(fake(chip), 1), Suppression(twirl_gates=twirled)
    found = by_chain(circuit, values, noise, suppression, assorted(7), split_zz)
    assert_same(found, counted(emulated(circuit, noise, suppression, values), assorted(7)), tolerance)


@pytest.mark.parametrize("rate", [2e5, 6e6])
def test_split_zz_keeps_its_effect_on_each_qubit_and_strong_zz_stays_whole(rate):
    """The two ends of a line touch. Bits are read out of order, and one qubit is not read."""
    circuit, angles = QuantumCircuit(8, 7), ParameterVector("angle", 8)
    for qubit in (0, 3, 7):
        circuit.sx(qubit)
        circuit.rz(angles[qubit], qubit)
    for first in (0, 1):
        for low in range(first, 7, 2):
            circuit.cz(low, low + 1)
    circuit.sx(range(8))
    circuit.measure([7, 1, 2, 3, 5, 6, 0], range(7))
    noise, twirled = RealisticNoise(fake("Kingston"), 1), Suppression(twirl_gates=True)
    noise.zz, values = {(0, 7): rate}, np.random.default_rng(0).uniform(0, 6, (2, 3))
    statistics = (*each_z(7), Statistic(((0, 6),), 1))
    (found,) = by_chain(circuit, values, noise, twirled, statistics, split_zz=True)
    change = abs(found - np.hstack(counted(emulated(circuit, noise, twirled, values), statistics)))
    assert change[:, :14].max() < 1e-12
    assert change.max() < 2e-3
    assert (change.max() > 1e-12) == (rate < 1e6)


def test_a_qubit_that_is_used_after_its_measurement_is_left_to_other_methods():
    circuit = QuantumCircuit(1, 2)
    circuit.measure(0, 0)
    circuit.measure(0, 1)
    parts = noisy_parts(circuit, RealisticNoise(fake("Kingston"), 1), Suppression())
    assert ChainSimulator(parts, 2, each_z(2)).seconds == np.inf


@pytest.mark.parametrize("other_method", ["_seconds_by_chains", "_seconds_by_parts"])
def test_packed_copies_by_either_method(monkeypatch, other_method):
    engine = LocalEngine(fake("Kingston"), realistic=True)
    experiment = experiment_on(pairs(feature_map(3), 3), (), calibrate_readout=True, calibration_shots=3000)
    assert engine.compiler.compile(experiment).copies > 1
    chances = counted(table(run(engine, experiment)), assorted(3))
    monkeypatch.setattr(emulation.Emulator, other_method, lambda *_: 1e-1)
    monkeypatch.setattr(emulation.Emulator, "seconds", lambda *_: 0.0)
    experiment = replace(experiment, statistics=assorted(3))
    assert_same(histograms(run(engine, experiment), assorted(3)), chances, 1e-12)
    sampled = run(engine, replace(experiment, shots=np.full(4, 3000)))
    for counts, own in zip(histograms(sampled, assorted(3)), chances, strict=True):
        assert_sampled_from(counts, own)


def test_a_hundred_qubits_on_a_realistic_device():
    statistics = (local(100), *each_z(100)[::33])
    template = StateReading(prepared(feature_map(100), 100, [0, 1], 1))
    engine = engine_for("Kingston", 100)
    experiment = experiment_on(template, statistics, calibrate_readout=True, calibration_shots=2000)
    exact = histograms(run(engine, experiment), statistics)
    ideal = histograms(run(resolve("aer"), experiment), statistics)
    # A qubit meets 6 CZ gates and a measurement, which together fail less than one time in ten.
    assert 0 < abs((exact[0] - ideal[0]) @ np.arange(101)).max() / 100 < 0.02
    assert_same(exact[1:], ideal[1:], 0.1)
    outcomes = run(engine, replace(experiment, shots=np.full(2, 2000)))
    assert (outcomes.own_shots, outcomes.shots) == (4000, 8000)
    for counts, chances in zip(histograms(outcomes, statistics), exact, strict=True):
        assert_sampled_from(counts, chances)


def test_a_wide_and_deep_circuit_is_refused_before_it_runs():
    deep = pairs((turns(40) + bricks("cz", 40)) * 5, 40)
    with pytest.raises(ValueError, match=r"too entangled.*40 qubits.*sent to a device"):
        engine_for("Kingston", 40).check([experiment_on(deep, (local(40),), 100)])
