import warnings
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.providers.basic_provider import BasicSimulator
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error, pauli_error
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qattn.backends.names import resolve
from qattn.backends.simulators.local import LocalEngine, capabilities_of
from qattn.backends.simulators.noiseless.probabilities import probabilities
from qattn.backends.simulators.sampling import AER_SEED_STRIDE
from qattn.experiments.capabilities import Capabilities
from tests.device_cases import (
    Foreign,
    SpyAer,
    assert_sampled_from,
    coins,
    dynamic,
    experiment,
    fake,
    ideal,
    line,
    run,
    run_all,
    table,
    triangle,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*has no QubitProperties")


def noise():
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(0.1, 2), "cx")
    model.add_all_qubit_quantum_error(pauli_error([("X", 0.1), ("I", 0.9)]), "measure")
    model.add_all_qubit_readout_error(ReadoutError([[0.95, 0.05], [0.2, 0.8]]))
    model.add_readout_error(ReadoutError([[0.7, 0.3], [0, 1]]), [1], warnings=False)
    return model


def test_traits():
    assert capabilities_of(fake("Kingston")) == Capabilities(
        "fake_kingston", True, True, True, True, 156, gate_error=pytest.approx(0.004, rel=0.2)
    )
    assert not capabilities_of(fake("Miami")).feedforward
    assert not capabilities_of(fake("Miami")).reset
    quiet = AerSimulator(), AerSimulator(noise_model=NoiseModel()), line(noise_info=False), BasicSimulator()
    assert not any(capabilities_of(backend).noisy for backend in quiet)
    assert all(
        capabilities_of(b).noisy for b in (AerSimulator(noise_model=noise()), line(), Foreign(line().target))
    )


@pytest.mark.parametrize("backend", [AerSimulator, BasicSimulator, lambda: line(noise_info=False)])
def test_noiseless_backends_give_the_circuits_outcomes(backend):
    engine, one = LocalEngine(backend()), experiment(shots=[3000, 6000, 3000])
    expected = ideal(triangle, one.values)
    assert table(run(engine, replace(one, shots=None))) == pytest.approx(expected, abs=1e-12)
    counts = table(run(engine, one))
    assert counts.sum(axis=1).tolist() == [3000, 6000, 3000]
    assert_sampled_from(counts, expected)
    assert (counts == table(run(engine, one))).all()
    assert (counts != table(run(engine, one, seed=1))).any()


def test_dynamic_circuits_are_exact_after_routing():
    one = experiment(dynamic, 2, None)
    found = table(run(LocalEngine(line(noise_info=False, control_flow=True)), one))
    for row, values in zip(found, one.values, strict=True):
        assert row == pytest.approx(np.bincount(*probabilities(dynamic(values)), 16), abs=1e-12)


def test_exact_probabilities_under_a_noise_model_are_those_of_its_shots():
    engine, one = LocalEngine(AerSimulator(noise_model=noise())), experiment(shots=100_000)
    chances = table(run(engine, replace(one, shots=None)))
    assert_sampled_from(table(run(engine, one)), chances)
    assert np.abs(chances - ideal(triangle, one.values)).max() > 0.1


@pytest.mark.parametrize(
    ("build", "model", "shots", "runs"),
    [
        (triangle, None, 5000, 1),
        (triangle, noise, 5000, 1),
        (dynamic, None, 2000, 1),
        (dynamic, noise, 2500, 6),
    ],
)
def test_the_backends_own_run_gets_the_compiled_circuits_in_few_calls(build, model, shots, runs):
    backend = SpyAer(noise_model=model and model())
    engine, both = LocalEngine(backend), [experiment(build, shots=shots, seed=seed) for seed in (0, 1)]
    run_all(engine, both)
    assert len(backend.calls) == runs
    expected = [engine.compiler.compile(one).circuit.assign_parameters(v) for one in both for v in one.values]
    assert [circuit for circuits, _ in backend.calls for circuit in circuits] == expected
    assert not any("parameter_binds" in options for _, options in backend.calls)


def test_aer_seeds_the_circuits_of_a_run_a_stride_apart():
    result = AerSimulator().run([coins([1.0])] * 2, shots=1, seed_simulator=5).result()
    assert [one.seed_simulator for one in result.results] == [5, 5 + AER_SEED_STRIDE]


class Seeds:
    """Keeps the results of each run."""

    def run(self, circuits, **options):
        job = super().run(circuits, **options | self.extra)
        self.results.append(job.result().results)
        return job


@pytest.mark.parametrize("case", ["dynamic", "statevector", "clifford", "hidden", "foreign"])
def test_no_two_bindings_or_neighbouring_seeds_share_random_numbers(case):
    base, arguments = (Foreign, [AerSimulator().target]) if case == "foreign" else (AerSimulator, [])
    backend = type("Backend", (Seeds, base), {"results": [], "extra": {}})(*arguments)
    if case in ("statevector", "clifford"):
        backend.set_options(noise_model=noise(), method="automatic" if case == "clifford" else case)
    if case == "hidden":
        backend.extra = {"noise_model": noise(), "method": "statevector"}
    one = experiment(dynamic if case in ("dynamic", "foreign") else triangle, 2, 2200)
    one = (
        replace(one, template=one.template.map_angles(lambda angles, _: angles.with_values(np.zeros((2, 3)))))
        if case == "clifford"
        else one
    )
    for seed in (5, 6):
        assert run(LocalEngine(backend), one, seed).shots == 4400
    if case == "clifford":
        assert [[own.metadata["method"] for own in call] for call in backend.results] == [
            ["density_matrix"] * 2
        ] * 2
        return
    # One binding is kept from each call. Where the noise was hidden, the first call's second was run again.
    assert [len(call) for call in backend.results] == ([2, 1, 2, 1] if case == "hidden" else [1] * 4)
    assert all(
        abs(a[0].seed_simulator - b[0].seed_simulator) > 2200 for a, b in combinations(backend.results, 2)
    )


def test_unknown_hardware_gets_full_jobs_and_no_exact_probabilities():
    backend = Foreign(line().target, hardware=True, max_circuits=3)
    one = experiment(bindings=8, shots=500)
    assert_sampled_from(table(run(resolve(backend), one)), ideal(triangle, one.values))
    assert [len(circuits) for circuits, _ in backend.calls] == [3, 3, 2]
    with pytest.raises(ValueError, match="foreign can only be sampled"):
        resolve(backend).check([experiment(shots=None)])


def test_a_fake_device_whose_run_was_replaced_has_it_called():
    backend, seen = FakeManilaV2(), []
    backend.run = lambda circuits, **options: seen.extend(circuits) or AerSimulator().run(circuits, **options)
    assert run(LocalEngine(backend), experiment()).shots == 300
    assert len(seen) == 3


@pytest.mark.parametrize("backend", [AerSimulator, lambda: fake("ManilaV2")])
@pytest.mark.parametrize("shots", [None, 50])
def test_progress_counts_up_to_all_the_bindings(backend, shots):
    calls = []
    one = experiment(shots=shots, calibration_shots=50, calibrate_readout=True)
    run(LocalEngine(backend()), one, progress=lambda *call: calls.append(call))
    assert calls[-1] == ("test", 5, 5)
    assert calls == sorted(set(calls))


def chain(angles):
    circuit = QuantumCircuit(len(angles))
    circuit.ry(angles[0], 0)
    circuit.cx(range(len(angles) - 1), range(1, len(angles)))
    circuit.cx(range(len(angles) - 1), range(1, len(angles)))
    circuit.measure_all()
    return circuit


@pytest.mark.parametrize(
    ("backend", "one", "message"),
    [
        (
            lambda: fake("Kingston"),
            experiment(chain, angles=45),
            r'45 qubits .* 524,288.0 GiB.*backend="aer"',
        ),
        (
            lambda: AerSimulator(noise_model=noise()),
            experiment(chain, 1, None, 13),
            "13 qubits.*number of shots",
        ),
        (lambda: AerSimulator(noise_model=noise()), experiment(dynamic, 1, None), "mid-circuit measurements"),
    ],
)
def test_check_refuses_what_cannot_be_simulated(backend, one, message):
    with pytest.raises(ValueError, match=message):
        LocalEngine(backend()).check([one])


def test_sampler_options_are_not_ignored():
    with pytest.raises(ValueError, match="sampler_options are options of IBM's runtime"):
        LocalEngine(AerSimulator(), sampler_options={"twirling": {"enable_gates": True}})


def test_gates_that_a_devices_noise_model_misses_are_warned_of():
    model = NoiseModel.from_backend(line(3))
    with pytest.warns(UserWarning, match=r"errors for 'cx' on some qubits only, and none on \(2, 0\)"):
        LocalEngine(AerSimulator(noise_model=model)).check([experiment()])
    with warnings.catch_warnings(action="error"):
        LocalEngine(AerSimulator(noise_model=model, coupling_map=line(3).coupling_map)).check([experiment()])
        LocalEngine(AerSimulator(noise_model=noise())).check([experiment()])
