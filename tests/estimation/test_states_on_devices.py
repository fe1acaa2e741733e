"""Attention over states on noisy devices, with the default options."""

import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import efficient_su2, zz_feature_map

import qattn
from tests.state_oracle import SCORES, assert_within_errors, bound, case, formula

DEVICE = {"backend": "realistic_kingston", "seed": 0}


def distance(rows, exact):
    return np.abs(rows - exact).sum(axis=-1).mean() / 2


@pytest.mark.parametrize("score", SCORES)
def test_calibration_undoes_the_noise(score):
    layer, x = case(score, qubits=4)
    result, exact = qattn.run(layer, x, seconds=60, **DEVICE), formula(layer, x)
    assert result.seconds <= 60
    assert_within_errors(result, exact, 0.05)
    raw = qattn.run(layer, x, seconds=60, mitigate=False, **DEVICE)
    assert abs(result.scores - exact.scores).mean() < abs(raw.scores - exact.scores).mean() / 2


def test_tokens_of_different_forms_are_calibrated_by_a_mirror_of_each():
    layer, x = case(key=bound(efficient_su2(3, reps=1), np.random.default_rng(1), 0.1))
    tokens = [layer.feature_map.assign_parameters(x[0]), QuantumCircuit(3)]
    assert_within_errors(
        qattn.run(layer, tokens, shots=10_000, backend="fake_manila", seed=0), formula(layer, tokens), 0.05
    )


@pytest.mark.filterwarnings("ignore:noise will swamp")
def test_a_wide_line_is_rehearsed_and_its_mirror_forecast():
    x = np.random.default_rng(0).normal(1.5, 0.04, (3, 30))
    layer = qattn.StateAttention(zz_feature_map(30, 1, "linear"), observables=["Z" * 2 + "I" * 28], beta=5.0)
    result, exact = qattn.run(layer, x, seconds=100, **DEVICE), layer.reference(x)
    assert_within_errors(result, exact, 0.05)
    assert distance(result.attention, exact.attention) < distance(1 / 3, exact.attention) / 5
    # A pair of a token with itself is a mirror, which the transpiler must not cancel.
    mirror = np.diag(qattn.run(layer, x, seconds=100, mitigate=False, **DEVICE).scores).mean()
    assert mirror < 0.7
    assert qattn.resources(layer, x, backend=DEVICE["backend"]).mirror_signal == pytest.approx(
        mirror, rel=0.4
    )


@pytest.mark.parametrize("kind", ["states", "amplitudes"])
def test_tokens_that_share_their_gates_need_only_controlled_rotations(kind):
    def ising(time):
        circuit = QuantumCircuit(4)
        for _ in range(2):
            for qubit in range(3):
                circuit.rzz(time, qubit, qubit + 1)
            circuit.rx(time, circuit.qubits)
        return circuit

    layer = qattn.StateAttention(score="overlap") if kind == "states" else qattn.Attention(*[np.eye(16)] * 3)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        report = qattn.resources(layer, [ising(0.3), ising(0.7)], backend="fake_kingston")
    assert report["score"].two_qubit_gates <= 100
    advice = str(report).partition("\n\n")[2] + "".join(str(one.message) for one in said)
    assert "compiled" not in advice
