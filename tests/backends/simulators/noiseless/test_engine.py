"""The simulator's shortcuts give what the whole circuits give, on Aer and on NumPy alike."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from qiskit.circuit.library import real_amplitudes

import qattn
from qattn.backends.simulators.noiseless.engine import AerEngine, NumpyEngine
from qattn.backends.simulators.noiseless.probabilities import probabilities
from qattn.circuits import Ansatz
from tests.device_cases import assert_sampled_from, forecast, table
from tests.oracle import assert_same, formula, problem

RNG = np.random.default_rng(0)
LAYER, X = problem(3, 3, eta=2.0)
BATCH = np.stack([X, problem(3, 3, seed=1)[1]])
COMPLEX = qattn.Attention(*RNG.normal(size=(2, 3, 3)) + 1j * RNG.normal(size=(2, 3, 3)), LAYER.w_v)
ANSATZ = qattn.Attention(Ansatz.random(3, 1, seed=0), Ansatz.random(3, 2, seed=1), LAYER.w_v)
CIRCUITS = [real_amplitudes(2, reps=1).assign_parameters(RNG.normal(size=4)) for _ in range(3)]
ROUTES = {
    "default": (LAYER, BATCH, {"mask": "causal"}),
    "compiled": (COMPLEX, BATCH, {"projection": "compiled", "values": "compiled"}),
    "pairwise": (LAYER, X, {"tokens": "pairwise"}),
    "no residual": (qattn.Attention(LAYER.w_q, LAYER.w_k, LAYER.w_v, eta=np.pi), X, {}),
    "ansatz": (ANSATZ, BATCH, {}),
    "pairwise ansatz": (ANSATZ, X, {"tokens": "pairwise"}),
    "postselect": (LAYER, X, {"softmax": qattn.PostSelect(2)}),
    "amplified": (LAYER, X, {"softmax": qattn.PostSelect(1, amplify="fixed-point")}),
    "qsvt": (LAYER, X, {"softmax": "qsvt"}),
    "feedforward": (LAYER, X[:2], {"softmax": qattn.FeedForward(2), "values": "feedforward"}),
    "amplitude": (LAYER, X, {"projection": "compiled", "estimator": qattn.AmplitudeEstimation(2)}),
    "cut": (*problem(2, 5), {"cut": 3}),
    "circuits": (problem(3, 4)[0], CIRCUITS, {}),
}
every_route = pytest.mark.parametrize("route", ROUTES)


def of_whole_circuits(experiment):
    """Binding by binding, with no stack, no branches and no parts."""
    bound = (experiment.template.bound(k).circuit() for k in range(experiment.bindings))
    return np.array([np.bincount(*probabilities(one), 2**one.num_clbits) for one in bound])


def outcomes_of(experiment, engine=NumpyEngine, **changes):
    whole = replace(experiment, **{"keep_counts": True, "postselect": None} | changes)
    return engine().execute([whole], np.random.SeedSequence(0))[0]


def experiments_of(route):
    layer, x, options = ROUTES[route]
    return [one for experiments in forecast(layer, x, **options) for one in experiments]


@every_route
def test_every_experiment_has_the_outcomes_of_its_whole_circuit(route):
    for experiment in experiments_of(route):
        expected, exact = of_whole_circuits(experiment), outcomes_of(experiment, shots=None)
        assert list(exact.registers) == [bits.name for bits in experiment.circuit.cregs]
        np.testing.assert_allclose(table(exact), expected, atol=1e-12)
        if experiment.index_shots is None:
            assert_sampled_from(table(outcomes_of(experiment, shots=20 * experiment.shots)), expected)
        else:
            even = np.full_like(experiment.index_shots, 20_000)
            assert_sampled_from(table(outcomes_of(experiment, index_shots=even)), expected)


@every_route
def test_one_seed_gives_one_result_on_both_and_with_the_counts_kept(route):
    layer, x, options = ROUTES[route]
    result = qattn.run(layer, x, backend="numpy", seed=0, **options)
    assert result.route["backend"] == "numpy"
    assert_same(result, qattn.run(layer, x, backend="aer", seed=0, **options), 1e-12)
    if "softmax" not in options:
        assert_same(result, qattn.run(layer, x, backend="numpy", seed=0, keep_counts=True, **options), 0)


@pytest.mark.parametrize("engine", [AerEngine, NumpyEngine])
@pytest.mark.parametrize("route", ["default", "pairwise ansatz"])
def test_a_spoiled_angle_changes_the_outcomes_as_it_changes_the_circuit(engine, route):
    for experiment in experiments_of(route):
        clean = table(outcomes_of(experiment, engine, shots=None))
        for target, _ in experiment.template.angles():

            def spoil(angles, picks, target=target, bindings=experiment.bindings):
                own = angles if picks is None or angles.values.ndim == 1 else angles[picks[:bindings]]
                return own.with_values(own.values + 0.3 * (angles is target) * (np.arange(own.size) == 0))

            spoiled = replace(experiment, template=experiment.template.map_angles(spoil))
            found = table(outcomes_of(spoiled, engine, shots=None))
            np.testing.assert_allclose(found, of_whole_circuits(spoiled), atol=1e-12)
            assert np.abs(found - clean).max() > 1e-5


def test_numpy_needs_neither_aer_nor_the_formula(monkeypatch):
    expected = LAYER.reference(X)
    monkeypatch.setattr("qiskit_aer.AerSimulator.run", None)
    monkeypatch.setattr("qattn.Attention.formula", None)
    assert_same(qattn.run(LAYER, X, backend="numpy", shots=None), expected)


def test_the_counts_of_very_many_shots_add_up():
    result = qattn.run(LAYER, X, backend="numpy", shots=10**12, keep_counts=True, seed=0)
    assert [sum(own.values()) for own in result.experiments[-1].counts] == [10**12] * len(X)


def test_a_long_simulation_is_announced_after_its_first_bindings(monkeypatch):
    clock, seen = itertools.count(step=3600), []
    monkeypatch.setattr("qattn.backends.simulators.noiseless.engine.perf_counter", lambda: next(clock))
    monkeypatch.setattr("qattn.backends.simulators.noiseless.simulator._STACK_QUBITS", 0)
    with pytest.warns(UserWarning, match="on numpy will take about 2 hours, mostly for the row circuits"):
        qattn.run(LAYER, X, backend="numpy", softmax="qsvt", progress=lambda *told: seen.append(told))
    assert seen[:3] == [("row", done, 3) for done in (1, 2, 3)]


@pytest.mark.parametrize(("n", "d"), [(5, 8), (64, 16), (20, 100)])
def test_loads_with_many_levels_are_exact_once_fused_for_aer(n, d):
    layer, x = problem(n, d)
    assert_same(qattn.run(layer, x, backend="aer", shots=None), formula(layer, x))
