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
from tests.device_cases import coins, dynamic, experiment, fake, ideal, run, run_all, table
from tests.emulated_cases import emulated
from tests.oracle import assert_same, distance, problem


def test_the_seed_draws_one_drift_for_all_the_rounds_of_a_run():
    engine, one = resolve("realistic_manila"), experiment(shots=None)

    def chances(entropy, after):
        return table(run_all(engine, [one], entropy, after=after)[0])

    assert (chances(1, 0) == chances(1, 5)).all()
    assert np.abs(chances(1, 0) - chances(2, 0)).max() > 1e-3
    assert np.abs(chances(1, 0) - table(run(resolve("fake_manila"), one))).max() > 1e-2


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


@pytest.mark.parametrize(
    "name", ["armonk", "manila", "melbourne", "kolkata", "sherbrooke", "miami", "fractional"]
)
def test_every_family_of_devices_errs_in_proportion_to_the_noise(name):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        engines = [resolve(f"realistic_{name}", noise=noise) for noise in (0, 1, 2.5)]
    one = experiment(coins, 1, None, angles=1) if name == "armonk" else experiment(bindings=1, shots=None)
    found = np.array([table(run(engine, one)) for engine in engines])
    assert found.sum(axis=-1) == pytest.approx(1)
    none, usual, noisier = (distance(own, ideal(one.template.build, one.values)) for own in found)
    # No shots are drawn. An outcome changes only by a fault, which a full layer and drift make likelier.
    stated = engines[0].compiler.compile(one).error
    assert none < 1e-12 < usual < 1.5 * 1.4 * stated
    # Random faults move an outcome by their rate, and coherent ones by up to its root.
    assert 2.5**0.5 < noisier / usual < 2.5


def test_the_noise_factor_multiplies_every_error_rate():
    usual, noisier = (RealisticNoise(fake("Pittsburgh"), 3, factor) for factor in (1, 4))
    assert noisier.error_rate("cz", (0, 1)) == pytest.approx(4 * usual.error_rate("cz", (0, 1)))
    assert noisier.confusion(0)[[0, 1], [1, 0]] == pytest.approx(4 * usual.confusion(0)[[0, 1], [1, 0]])
    assert noisier.coherence_times(0) == pytest.approx(np.divide(usual.coherence_times(0), 4))
    # The rate of a coherent error is the square of its angle.
    assert noisier.detuning(0) == pytest.approx(2 * usual.detuning(0))
    assert noisier.zz == pytest.approx({pair: 2 * rate for pair, rate in usual.zz.items()})


def test_the_noise_factor_comes_from_a_keyword_a_profile_or_a_record(tmp_path):
    (layer, x), profile, record = problem(2, 2), tmp_path / "noisier.toml", tmp_path / "record.json"
    profile.write_text('version = 1\nbackend = "realistic_manila"\n[options]\nnoise = 2.5\n')
    options = {"backend": "realistic_manila", "shots": 500, "seed": 1}
    usual, noisier = (qattn.run(layer, x, noise=noise, **options) for noise in (1, 2.5))
    assert (usual.scores != noisier.scores).any()
    assert noisier.provenance["options"]["noise"] == noisier.route["noise"] == 2.5
    assert_same(qattn.run(layer, x, **options | {"backend": profile}), noisier)
    qattn.submit(layer, x, noise=2.5, record=record, **options)
    assert_same(qattn.Job.load(record).result(), noisier)
    with pytest.raises(FileExistsError, match="differs in noise"):
        qattn.run(layer, x, record=record, **options)


@pytest.mark.parametrize(
    ("backend", "noise", "cause"),
    [
        ("aer", 2, "of no other backend"),
        ("fake_manila", 2, "of no other backend"),
        ("ibm_kingston", 0, "of no other backend"),
        ("realistic_manila", -1, "at least 0"),
        ("realistic_manila", np.nan, "noise"),
    ],
)
def test_a_noise_factor_that_cannot_act_is_refused(backend, noise, cause):
    with pytest.raises(ValueError, match=cause):
        qattn.run(*problem(2, 2), backend=backend, noise=noise)
