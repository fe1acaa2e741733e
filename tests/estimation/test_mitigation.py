"""Accuracy under noise, on fake devices and noise models."""

import numpy as np
import pytest
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error

import qattn
from tests.device_cases import forecast
from tests.oracle import FIELDS, assert_same, assert_within_errors, distance, formula, problem


def rmse(result, expected):
    return np.sqrt(np.mean((result.scores - expected.scores) ** 2))


# What mitigation gains scatters widely between problems, so it is held on average.
@pytest.mark.parametrize(("projection", "limit", "gain"), [("compiled", 0.012, 2), ("block", 0.02, 1.5)])
def test_accuracy_on_a_fake_heron(projection, limit, gain):
    layer, x = problem(4, 4)
    expected, options = formula(layer, x), {"backend": "fake_kingston", "projection": projection}
    result = qattn.run(layer, x, shots=20_000, seed=1, **options)
    assert distance(result.attention, expected.attention) < limit
    assert distance(result.output, expected.output) < limit
    assert_within_errors(result, expected)
    assert result.shots == qattn.resources(layer, x, shots=20_000, **options).shots
    errors = []
    for seed in range(3):
        layer, x = problem(4, 4, seed=seed)
        on, off = (
            qattn.run(layer, x, shots=100_000, seed=1, mitigate=flag, **options) for flag in (True, False)
        )
        assert (on.route["mitigated"], off.route["mitigated"]) == (True, False)
        assert on.shots > off.shots
        expected = formula(layer, x)
        errors.append([[rmse(one, expected), distance(one.output, expected.output)] for one in (on, off)])
    mitigated, raw = np.mean(errors, axis=0)
    assert (mitigated < raw / [gain, 1]).all()


def noisy(readout=0.0, gate=0.0):
    model = NoiseModel()
    model.add_all_qubit_readout_error(ReadoutError([[1 - readout, readout], [2 * readout, 1 - 2 * readout]]))
    model.add_all_qubit_quantum_error(depolarizing_error(gate, 2), "cx")
    return AerSimulator(noise_model=model)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"tokens": "superposed"},
        {"softmax": qattn.PostSelect(2)},
        {"softmax": qattn.QSVT(1e-3)},
        {"estimator": qattn.AmplitudeEstimation(2)},
    ],
    ids=str,
)
def test_readout_errors_are_taken_out(options):
    layer, x = problem(2, 2, beta=0.5)
    options = {"backend": noisy(readout=0.05), "shots": 30_000, "seed": 0, **options}
    assert_within_errors(qattn.run(layer, x, **options), formula(layer, x))
    with pytest.raises(AssertionError):
        assert_within_errors(qattn.run(layer, x, mitigate=False, **options), formula(layer, x))


def test_mitigated_error_bars_hold_the_noise_of_the_calibration():
    layer, x = problem(3, 2)
    expected, options = (
        formula(layer, x),
        {"backend": noisy(0.06, 0.02), "projection": "compiled", "shots": 1000},
    )
    results = [qattn.run(layer, x, seed=seed, values="compiled", **options) for seed in range(12)]
    for name in FIELDS:
        ratios = [
            (getattr(one, name) - getattr(expected, name)) / getattr(one, f"{name}_stderr") for one in results
        ]
        # At least 36 independent ratios, so their root mean square is within 35% of its true value.
        assert 0.55 < np.sqrt(np.mean(np.square(ratios))) < 1.35, name


def test_a_masked_token_stays_out_under_noise():
    eye = np.eye(2)
    layer = qattn.Attention(eye, eye, eye, eta=np.pi)
    for mitigate in (True, False):
        result = qattn.run(
            layer, eye, backend=noisy(gate=0.1), mask="causal", seed=0, mitigate=mitigate, shots=500
        )
        assert result.attention[0, 1] == 0
        np.testing.assert_allclose(result.attention.sum(axis=1), 1)


def test_probes_owe_nothing_to_the_tokens():
    layer, x = problem(3, 4)
    rounds = [forecast(layer, tokens, backend=noisy(0.01), seed=0) for tokens in (x, x[:, ::-1])]
    for first, second in zip(*([one for part in each for one in part] for each in rounds), strict=True):
        assert (first.values != second.values).any()
        assert first.probes
        np.testing.assert_array_equal(first.values[first.bindings :], second.values[second.bindings :])


def test_noiseless_backends_are_not_calibrated():
    layer, x = problem(2, 2)
    on, off = (qattn.run(layer, x, backend=AerSimulator(), seed=0, mitigate=flag) for flag in (True, False))
    assert_same(on, off, 0)
    assert on.shots == off.shots == 10 * 10_000


def test_a_precision_that_noise_spoils_warns():
    options = {"projection": "compiled", "values": "compiled", "precision": 0.03, "seed": 0}
    with pytest.warns(UserWarning, match="where the precision allows 0.03"):
        qattn.run(*problem(2, 2), backend=noisy(readout=0.2), **options)


def test_swamped_circuits_warn():
    with pytest.warns(UserWarning, match="do not trust"):
        result = qattn.run(*problem(2, 4), backend=noisy(gate=0.9), projection="compiled", shots=2000, seed=0)
    assert result.scores_stderr.min() > 0.2


def test_a_run_that_noise_will_swamp_warns_before_it_spends(monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("qattn.backends.simulators.local.LocalEngine.counts", stop)
    with pytest.warns(UserWarning, match="noise will swamp the row"), pytest.raises(KeyboardInterrupt):
        qattn.run(*problem(8, 8), backend="fake_guadalupe", projection="compiled", cut=False)
