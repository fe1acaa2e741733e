"""Cut and dynamic routes under realistic noise, and what a result says where it is not calibrated."""

import numpy as np
import pytest

import qattn
from tests.device_cases import forecast
from tests.oracle import FIELDS, assert_within_errors, coverage, distance, formula, problem


def test_cut_rows_come_through_noise_that_swamps_whole_ones():
    layer, x = problem(8, 8, beta=3.0)
    options = {"backend": "realistic_guadalupe", "projection": "compiled", "seconds": 600}
    results = [qattn.run(layer, x, seed=seed, **options) for seed in range(3)]
    raw, expected = qattn.run(layer, x, seed=0, mitigate=False, **options), formula(layer, x)
    for name in ("attention", "output"):
        error = np.mean([distance(getattr(one, name), getattr(expected, name)) for one in results])
        assert error < distance(getattr(raw, name), getattr(expected, name)) / 2, name
    # 192 entries, whose rows share their errors, know a coverage of 95% to about 3%.
    for name in FIELDS:
        assert coverage(results, expected, name) >= 0.86, name
    assert "caveat" not in results[0].route
    assert raw.route["caveat"] == "error bars leave out gate errors in the scores and rows"


@pytest.mark.parametrize(("option", "name"), [("values", "output"), ("softmax", "scores")])
def test_dynamic_routes_are_calibrated(option, name):
    layer, x = problem(2, 4)
    options = {"backend": "realistic_kingston", "projection": "compiled", option: "feedforward"}
    on, off = (
        qattn.run(layer, x, shots=1_000_000, seed=0, mitigate=flag, **options) for flag in (True, False)
    )

    def standard_errors_off(result):
        error = getattr(result, name) - getattr(formula(layer, x), name)
        return np.abs(error / getattr(result, f"{name}_stderr")).max()

    assert standard_errors_off(on) < 5 < standard_errors_off(off)
    assert "caveat" not in on.route


def test_the_residuals_gate_is_calibrated_too():
    # A pulse that is 0.5% off moves the gate by 0.004, which is many standard errors at these shots.
    layer, x = problem(3, 3)
    options = {"backend": "realistic_kingston", "projection": "compiled", "values": "feedforward"}
    assert_within_errors(qattn.run(layer, x, shots=1_000_000, seed=0, **options), formula(layer, x), 4)


@pytest.mark.parametrize("cut", [False, "auto"])
@pytest.mark.filterwarnings("ignore:noise will swamp")
def test_a_warning_advises_cutting_only_where_it_is_off(cut):
    warnings = qattn.resources(*problem(2, 2), backend="fake_lagos", tokens="superposed", cut=cut).warnings
    assert any("noise will swamp" in one for one in warnings)
    assert any('cut="auto"' in one for one in warnings) == (cut is False)


def test_a_route_without_probes_says_so():
    options = {"backend": "fake_guadalupe", "projection": "compiled", "tokens": "superposed", "shots": 200}
    result = qattn.run(*problem(2, 2), seed=0, **options)
    assert result.route["caveat"] == "error bars leave out gate errors in the scores"
    assert "error bars leave out gate errors" in " ".join(str(result).split())


def test_a_load_is_shuffled_like_its_probes():
    layer, x = problem(4, 8)
    options = {"backend": "fake_guadalupe", "projection": "compiled", "cut": 3, "seed": 0}
    (load,) = [one for one in forecast(layer, x, **options)[-1] if one.decoder.part == "residual"]
    assert len({tuple(order) for order in load.decoder.entries}) == 4
    for probe in load.decoder.known:
        assert np.isclose(np.sort(x), np.sort(probe)).all(axis=1).any()
        assert not np.isclose(x, probe).all(axis=1).any()


@pytest.mark.filterwarnings("ignore:the backend's noise")
def test_few_shots_on_flat_rows_keep_the_error_bars_near_the_error():
    layer, x = problem(8, 8)
    options = {"backend": "realistic_kingston", "projection": "compiled", "precision": 0.02}
    result = qattn.run(layer, x, seed=0, **options)
    assert result.output_stderr.sum(axis=1).mean() / np.sqrt(2 * np.pi) < 0.03
    assert_within_errors(result, formula(layer, x))
