"""A plan through the caller's own sampler, and a sampler as a backend."""

import pickle

import numpy as np
import pytest
from qiskit.primitives import StatevectorSampler
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import QiskitRuntimeService, SamplerV2

import qattn
from tests.device_cases import fake
from tests.mock_ibm import TOKEN, hurried, mock_ibm  # noqa: F401
from tests.oracle import assert_within_errors, formula, problem

LAYER, X = problem(3, 2, beta=1.0)
ROUTES = {
    "block": {},
    "compiled": {"projection": "compiled", "values": "compiled", "mask": "causal"},
    "superposed": {"tokens": "superposed", "mask": "causal"},
    "postselect": {"softmax": qattn.PostSelect(2)},
    "amplified": {"softmax": qattn.PostSelect(amplify="standard")},
    "feedforward": {"softmax": qattn.FeedForward(5), "values": "feedforward"},
    "qsvt": {"softmax": "qsvt"},
    "amplitude": {"estimator": qattn.AmplitudeEstimation(4)},
    "precision": {"precision": 0.02, "shots": None},
}


def seeded():
    return StatevectorSampler(seed=np.random.default_rng(0))


def finish(plan, sampler):
    while not plan.done:
        pubs, plan = plan.pubs(), pickle.loads(pickle.dumps(plan))
        assert len({shots for _, _, shots in pubs}) == 1
        plan = plan.advance(sampler.run(pubs).result())
    return pickle.loads(pickle.dumps(plan)).result()


@pytest.mark.parametrize("route", ROUTES)
def test_every_route_runs_on_the_callers_sampler(route):
    options = {"shots": 2000} | ROUTES[route]
    result = finish(qattn.plan(LAYER, X, seed=0, **options), AerSampler(seed=1))
    assert_within_errors(result, formula(LAYER, X, options.get("mask")))


def test_stacks_of_heads_run_on_the_statevector_sampler():
    layer = qattn.Stack([qattn.MultiHead([LAYER, problem(3, 2, seed=4)[0]]), LAYER])
    result = finish(qattn.plan(layer, X, shots=1000), seeded())
    assert_within_errors(result, layer.reference(X))
    assert result.shots == qattn.resources(layer, X, shots=1000).shots


def test_with_a_backend_the_pubs_are_transpiled_and_calibrated():
    device = fake("GuadalupeV2")
    plan = qattn.plan(LAYER, X, backend=device, shots=4000, projection="compiled", seed=0)
    for circuit, _, _ in plan.pubs():
        for item in circuit.data:
            qubits = tuple(circuit.find_bit(qubit).index for qubit in item.qubits)
            assert device.target.instruction_supported(item.name, qubits)
    result = finish(plan, AerSampler.from_backend(device, seed=0))
    assert result.route["mitigated"]
    assert_within_errors(result, formula(LAYER, X))


@pytest.mark.usefixtures("mock_ibm", "hurried")
def test_ibms_sampler_takes_a_plan_whose_pickle_holds_no_token():
    device = QiskitRuntimeService().backend("ibm_kingston")
    plan = qattn.plan(LAYER, X, backend=device, precision=0.03, seed=0)
    assert TOKEN.encode() not in pickle.dumps(plan)
    assert_within_errors(finish(plan, SamplerV2(device)), formula(LAYER, X))
    assert_within_errors(qattn.run(LAYER, X, backend=SamplerV2(device), shots=1000), formula(LAYER, X))


def test_results_of_other_circuits_are_refused_and_nothing_is_lost():
    sampler, plan = seeded(), qattn.plan(LAYER, X, shots=100)
    right = sampler.run(plan.pubs()).result()
    others = [qattn.plan(LAYER, X[::-1], shots=100), qattn.plan(LAYER, X, shots=50), plan.advance(right)]
    wrong = [sampler.run(other.pubs()).result() for other in others]
    for results in [
        *wrong,
        list(right)[:-1],
        [*right, right[0]],
        [right[0], right[2], right[1]],
        [{"0": 1}],
        None,
    ]:
        with pytest.raises(ValueError, match="not those of this plan's pubs"):
            plan.advance(results)
    with pytest.raises(ValueError, match="not done"):
        plan.result()
    plan = plan.advance(list(right))
    plan = plan.advance(sampler.run(plan.pubs()).result())
    assert (plan.done, plan.pubs(), plan.result().shots) == (True, [], 100 * (9 + 6 + 3))
    with pytest.raises(ValueError, match="is done"):
        plan.advance(right)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shots": None}, "exact probabilities"),
        ({"record": "run.json"}, "record does not apply"),
        ({"max_seconds": 1}, "over max_seconds=1"),
    ],
)
def test_what_a_plan_cannot_honour_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        qattn.plan(LAYER, X, **options)


def test_a_sampler_is_a_backend():
    result = qattn.run(LAYER, X, backend=seeded(), shots=2000)
    assert_within_errors(result, formula(LAYER, X))
    assert (result.route["backend"], result.route["mitigated"]) == ("StatevectorSampler", False)
    with pytest.raises(ValueError, match="StatevectorSampler has no feed-forward"):
        qattn.run(LAYER, X, backend=seeded(), values="feedforward")


def test_a_samplers_noise_model_is_felt_and_mitigated():
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(0.2, 2), "cz")
    sampler = AerSampler(seed=0, options={"backend_options": {"noise_model": model}})
    raw, mitigated = (
        qattn.run(LAYER, X, backend=sampler, projection="compiled", mitigate=flag, seed=0)
        for flag in (False, True)
    )
    assert np.abs((raw.scores - formula(LAYER, X).scores) / raw.scores_stderr).max() > 10
    assert_within_errors(mitigated, formula(LAYER, X))
