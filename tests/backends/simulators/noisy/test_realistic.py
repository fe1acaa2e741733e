import warnings
from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import PTM, average_gate_fidelity

import qattn
from qattn.backends.names import resolve
from qattn.backends.simulators import choice
from qattn.backends.simulators.noisy.realistic import RealisticNoise
from tests.device_cases import coins, dynamic, experiment, fake, ideal, run, run_all, table, triangle
from tests.emulated_cases import emulated


def test_the_seed_draws_one_drift_for_all_the_rounds_of_a_run():
    engine, one = resolve("realistic_manila"), experiment(shots=None)

    def chances(entropy, after):
        return table(run_all(engine, [one], entropy, after=after)[0])

    assert (chances(1, 0) == chances(1, 5)).all()
    assert np.abs(chances(1, 0) - chances(2, 0)).max() > 1e-3
    assert np.abs(chances(1, 0) - table(run(resolve("fake_manila"), one))).max() > 1e-2
    assert np.abs(chances(1, 0) - ideal(triangle, one.values)).max() < 0.3


def test_the_compiler_sees_only_the_fake():
    realistic, plain, one = resolve("realistic_kingston"), resolve("fake_kingston"), experiment(coins, 9)
    assert realistic.capabilities == replace(plain.capabilities, name="realistic_kingston")
    assert realistic.compiler.compile(one).layout == plain.compiler.compile(one).layout
    assert realistic.estimates([one]) == plain.estimates([one])


@pytest.mark.parametrize(("name", "factor", "kilohertz"), [("Kingston", 1.3, 0), ("Pittsburgh", 1.6, 4.2)])
def test_the_noise_has_the_sizes_that_the_manual_states(name, factor, kilohertz):
    target, noise = fake(name).target, RealisticNoise(fake(name), 7)
    pairs = [pair for pair, entry in target["cz"].items() if pair[0] < pair[1] and entry.error < 0.1]
    assert np.median([noise.zz.get(pair, 0) for pair in pairs]) / 2e3 / np.pi == pytest.approx(
        kilohertz, abs=0.1
    )

    def assert_normal(draws, mean, deviation):
        assert np.mean(draws) == pytest.approx(mean, abs=4 * deviation / len(draws) ** 0.5)
        assert np.std(draws) == pytest.approx(deviation, rel=4 / (2 * len(draws)) ** 0.5)

    rates = [noise.error_rate("cz", pair) / target["cz"][pair].error for pair in pairs]
    assert_normal(np.log(rates), np.log(factor), np.log(1.4))
    assert_normal([noise.detuning(qubit) / 2 / np.pi for qubit in range(156)], 0, 5e3)
    misread = np.array([noise.confusion(qubit)[[0, 1], [1, 0]] for qubit in range(156)])
    assert_normal(np.log(misread[:, 1] / misread[:, 0]), np.log(3), np.log(1.4) * 2**0.5)


def test_a_gate_is_a_channel_with_its_drifted_error_and_is_the_same_from_either_side():
    noise = RealisticNoise(fake("Pittsburgh"), 3)
    forward, backward = noise.error("cz", (0, 1)), noise.error("cz", (1, 0))
    assert PTM(forward).is_cptp()
    assert PTM(noise.reset(0)).is_cptp()
    assert backward == pytest.approx(forward.reshape(4, 4, 4, 4).transpose(1, 0, 3, 2).reshape(16, 16))
    # Phase errors of at most 0.02 add less than 4e-4.
    assert 0 < 1 - average_gate_fidelity(PTM(forward)) - noise.error_rate("cz", (0, 1)) < 4e-4


def test_gates_have_coherent_errors_of_the_stated_sizes():
    target, noise = fake("Pittsburgh").target, RealisticNoise(fake("Pittsburgh"), 5)
    # An X pulse that turns too far takes Y towards Z, and a ZZ phase of t takes XI towards YZ by t / 2.
    pulses = [noise.error("x", qubit) for qubit, entry in target["x"].items() if entry.error < 0.01]
    assert np.std([np.arctan2(one[3, 2], one[2, 2]) / np.pi for one in pulses]) == pytest.approx(
        0.005, rel=4 / (2 * len(pulses)) ** 0.5
    )
    gates = [noise.error("cz", pair) for pair, entry in target["cz"].items() if entry.error < 0.01]
    phases = np.abs([2 * one[14, 1] / one[1, 1] for one in gates])
    assert (phases.min(), phases.max()) == pytest.approx((0.01, 0.02), abs=5e-4)


def test_a_measurement_in_the_middle_has_the_error_of_measure_2():
    def twice(_):
        circuit = QuantumCircuit(1, 2)
        circuit.measure([0, 0], [0, 1])
        return circuit

    engine, one = resolve("realistic_pittsburgh"), experiment(twice, 1, None, angles=0)
    ((qubit,),), noise = engine.compiler.compile(one).layout, RealisticNoise(fake("Pittsburgh"), 4)
    expected = np.kron(noise.confusion(qubit)[0], noise.confusion(qubit, "measure_2")[0])
    assert table(run(engine, one, seed=4))[0] == pytest.approx(expected, abs=1e-12)


def test_a_reset_leaves_a_misread_qubit_in_1():
    circuit, noise = QuantumCircuit(1, 1), RealisticNoise(fake("Kingston"), 0)
    circuit.reset(0)
    circuit.measure(0, 0)
    assert emulated(circuit, noise)[0] == pytest.approx(noise.confusion(0)[0] @ noise.confusion(0))


def test_branches_run_and_give_counts():
    counts = table(run(resolve("realistic_kingston"), experiment(dynamic, 2, 500)))
    assert counts.sum(axis=1).tolist() == [500, 500]


def test_every_fake_is_listed_with_a_realistic_twin():
    listed = {one.name: one for one in qattn.list_backends(offline=True)}
    for name in choice.fake_classes():
        twin = listed[name.replace("fake_", "realistic_")]
        assert replace(twin, name=name, kind="fake") == listed[name]


@pytest.mark.parametrize("name", ["armonk", "melbourne", "kolkata", "sherbrooke", "miami", "fractional"])
def test_other_families_of_devices_run(name):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        engine = resolve(f"realistic_{name}")
    one = experiment(coins, 1, None, angles=1) if name == "armonk" else experiment(bindings=1, shots=None)
    found = table(run(engine, one))
    assert found.sum() == pytest.approx(1)
    assert 0 < np.abs(found - ideal(one.template.build, one.values)).sum() < 0.8
