"""A budget of device time is kept, is spent where it helps, and is forecast."""

from functools import cache

import numpy as np
import pytest

import qattn
from tests.device_cases import forecast
from tests.oracle import assert_within_errors, distance, formula, problem

DEVICE = {"backend": "realistic_guadalupe", "projection": "compiled"}


@cache
def spent(beta, seconds):
    layer, x = problem(6, 4, beta=beta)
    options = DEVICE | {"seconds": seconds, "seed": 0}
    return qattn.run(layer, x, **options), qattn.resources(layer, x, **options), formula(layer, x)


@pytest.mark.parametrize(("beta", "seconds"), [(1.0, 60), (1.0, 240), (6.0, 240)])
def test_the_time_is_spent_and_forecast(beta, seconds):
    result, report, expected = spent(beta, seconds)
    assert 0.85 * seconds <= result.seconds <= seconds
    assert report.seconds == pytest.approx(result.seconds, rel=0.15)
    assert report.shots == pytest.approx(result.shots, rel=0.15)
    assert_within_errors(result, expected)
    for name, error in report.expected_error.items():
        stated = getattr(result, f"{name}_stderr").sum(axis=1).mean() / np.sqrt(2 * np.pi)
        # At a large beta most of the error is what calibration misses, which is forecast only roughly.
        assert (0.6 if beta == 1 else 0.4) * stated <= error <= 1.4 * stated, name


def test_more_time_buys_less_error():
    # Without mitigation the forecast is of shot noise alone.
    reports = (qattn.resources(*problem(6, 4), seconds=one, mitigate=False, **DEVICE) for one in (60, 240))
    short, long = (report.expected_error["attention"] for report in reports)
    assert 0.4 <= long / short <= 0.55


def test_a_budget_beats_even_shots_that_take_as_long():
    # Half the pairs of two groups of tokens get next to no attention, and need next to no shots.
    eye, x = np.eye(2), np.repeat([[0.99, 0.01], [0.01, 0.99]], 8, axis=0)
    layer = qattn.Attention(eye, eye, eye, beta=8.0)
    even = qattn.resources(layer, x, shots=5000, mitigate=False, **DEVICE)
    planned = qattn.resources(layer, x, seconds=even.seconds, mitigate=False, **DEVICE)
    assert sum(planned.expected_error.values()) < 0.8 * sum(even.expected_error.values())


@pytest.mark.parametrize("beta", [0.0, 1.0])
def test_norms_get_their_share_before_any_score_is_known(beta):
    layer, x = problem(2, 2, beta=beta)
    options = {"backend": "fake_lagos", "seconds": 12, "mitigate": False}
    assert qattn.resources(layer, x, **options)["norm"].shots >= 200
    assert np.isfinite(qattn.run(layer, x, seed=0, **options).scores).all()


def test_norms_get_far_more_than_their_floor_where_scores_move_the_rows():
    options = {"backend": "fake_lagos", "seconds": 120, "mitigate": False}
    flat, moved = (qattn.resources(*problem(2, 2, beta=beta), **options)["norm"].shots for beta in (0.0, 1.0))
    assert moved > 10 * flat


@pytest.mark.parametrize("budget", [{"seconds": 100}, {"shots": 5000, "cut": 3}], ids=str)
def test_uneven_shots_share_a_job_without_mitigation_too(budget):
    assert qattn.resources(*problem(4, 8), mitigate=False, **DEVICE | budget).jobs == 2


def test_only_peaked_rows_get_a_pilot():
    for beta, first in [(1.0, "score"), (6.0, "pilot")]:
        assert forecast(*problem(3, 2, beta=beta), seconds=100, **DEVICE)[0][0].name == first


@pytest.mark.parametrize(
    "options",
    [{"projection": "block"}, {"softmax": "postselect"}, {"estimator": qattn.AmplitudeEstimation(2)}],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:noise will swamp")
def test_other_routes_keep_the_budget(options):
    assert 80 <= qattn.resources(*problem(2, 2), seconds=100, **DEVICE | options).seconds <= 100


def test_heads_and_stacked_layers_share_one_budget():
    (layer, x), other = problem(3, 2), problem(3, 2, seed=1)[0]
    model = qattn.Stack([qattn.MultiHead([layer, other]), layer])
    result = qattn.run(model, x, seconds=120, seed=0, **DEVICE)
    assert 100 <= result.seconds <= 120
    assert_within_errors(result, model.reference(x))


def test_the_drop_in_keeps_one_budget_for_all_its_heads():
    q, k, v = np.random.default_rng(0).normal(size=(3, 2, 3, 4))
    exact = qattn.scaled_dot_product_attention(q, k, v, shots=None, details=True)
    result = qattn.scaled_dot_product_attention(
        q, k, v, backend=DEVICE["backend"], seconds=120, seed=0, details=True
    )
    assert 100 <= result.seconds <= 120
    assert distance(result.attention, exact.attention) < 0.03


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seconds": 60}, "aer is no device"),
        ({"seconds": 60, "shots": 10, **DEVICE}, "shots and seconds cannot go together"),
        ({"seconds": 0, **DEVICE}, "seconds must be above 0"),
        ({"seconds": 2, **DEVICE}, "which is over seconds=2"),
        ({"seconds": 60, "max_seconds": 30, **DEVICE}, "over max_seconds=30"),
    ],
)
def test_a_budget_that_cannot_be_kept_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        qattn.run(*problem(2, 2), **options)


@pytest.mark.parametrize(("written", "cut"), [("2", 2), ("false", False), ('"auto"', False)])
def test_a_profile_holds_the_budget_and_the_cut(tmp_path, written, cut):
    profile = tmp_path / "mine.toml"
    profile.write_text(f'version = 1\nbackend = "fake_guadalupe"\n[options]\nseconds = 90\ncut = {written}')
    options = {"backend": profile, "projection": "compiled", "values": "compiled"}
    report = qattn.resources(*problem(2, 4), **options)
    assert report.route["cut"] == cut
    assert 75 <= report.seconds <= 90
    assert qattn.resources(*problem(2, 4), shots=10, **options).seconds < 20


def test_the_error_falls_smoothly_with_a_small_budget_and_noise_says_so():
    eye, options = np.eye(8), {"backend": "fake_manila", "projection": "compiled", "seed": 0}
    layer = qattn.Attention(eye, eye, eye, beta=3.0)
    reports = [qattn.resources(layer, eye[:6], seconds=one, **options) for one in (8, 13, 14)]
    short, middle, long = (report.expected_error["attention"] for report in reports)
    # Shot noise goes with the root of the time that the two jobs' starts leave.
    assert long <= middle <= 1.15 * long < short <= 2 * long
    with pytest.warns(UserWarning, match="mostly noise.*raise total_shots"):
        qattn.run(layer, eye[:6], total_shots=600, **options)


@pytest.mark.filterwarnings("ignore:this result is mostly noise", "ignore:noise leaves")
@pytest.mark.parametrize(("option", "amount"), [("seconds", 3), ("total_shots", 10)])
def test_a_refusal_names_a_budget_that_does(option, amount):
    (layer, x), options = problem(3, 2, beta=40.0), {"backend": "fake_manila", "projection": "compiled"}
    with pytest.raises(qattn.BudgetError, match=f"over {option}={amount}") as refusal:
        qattn.run(layer, x, **options, **{option: amount})
    assert qattn.run(layer, x, **options, **{option: refusal.value.needed}).shots


@pytest.mark.parametrize("layer", [problem(3, 2)[0], qattn.Stack([problem(3, 2, beta=6.0)[0]] * 2)])
def test_total_shots_are_spent_on_a_simulator_too(layer, tmp_path):
    x, record = problem(3, 2)[1], tmp_path / "run.json"
    result = qattn.run(layer, x, total_shots=100_000, seed=0, record=record)
    assert 95_000 <= result.shots <= 100_000
    assert_within_errors(result, layer.reference(x))
    assert '"version": 3' in record.read_text().replace('":3', '": 3')
