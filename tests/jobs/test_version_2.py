"""Unfinished records of version 2 are taken up, and nothing that they have paid for is paid again."""

import hashlib
import json
from functools import partial

import numpy as np
import pytest

import qattn
from tests.jobs.cases import LAYER, X
from tests.jobs.released import RELEASED, beside, restore_calls, restored, restored_job

SAMPLES = RELEASED / "unfinished-2"
#: The layer and the tokens of each run.
RUNS = {
    "cut": (LAYER, np.array([*X, [0.5, 0.5]])),
    "cut-untwirled": (LAYER, np.array([*X, [0.5, 0.5]])),
    "seconds": (LAYER, X),
    "precision": (LAYER, X),
    "stack": (qattn.Stack([LAYER, LAYER]), X),
}
Q = np.array([[1.0, 0.0], [0.0, -1.0]])
K = np.array([[1.0, 0.5], [0.0, -1.0], [-0.5, 0.5]])
V = np.array([[1.0, 0.5, 0.0, -1.0], [0.0, -1.0, 0.5, 1.0]])
ANGLES = [np.linspace(0.1, 2, 6)], [np.linspace(2, 0.5, 6)], [[[0.4], [2.0]]], [1.0], [1.0]

attend = partial(qattn.scaled_dot_product_attention, backend="ibm_lagos", shots=500, details=True)
formula = partial(qattn.scaled_dot_product_attention, shots=None, details=True)
assert_same = partial(np.testing.assert_allclose, rtol=0, atol=1e-7)


def rounds_as_the_samples_did():
    """A call's record is named by the bits of its angles, which processors round differently."""
    x = np.linspace(0.01, 1, 4096)
    values = np.exp(x), np.log(x), np.arctan2(x, x[::-1]), np.sin(x), x.reshape(64, 64) @ x.reshape(64, 64)
    return hashlib.sha256(b"".join(one.tobytes() for one in values)).hexdigest()[:8] == "254bba07"


same_arithmetic = pytest.mark.skipif(
    not rounds_as_the_samples_did(), reason="this processor rounds differently"
)
pytestmark = pytest.mark.filterwarnings("ignore:noise will swamp")


def assert_within_error_bars(result, exact):
    for name in ("attention", "output"):
        stderr = getattr(result, f"{name}_stderr")
        error = np.abs(getattr(result, name) - getattr(exact, name))
        assert (error <= 5 * stderr + result.bias_bound + 1 / 500).all(), name
        assert stderr.max() < 0.2, name


def assert_paid(ibm, *ids):
    ibm.assert_paid_once()
    assert [job.id for job in ibm.paid] == list(ids)


def assert_holds_every_job(ibm, job):
    ibm.assert_paid_once()
    status = job.status()
    assert status.state == "done"
    assert [one["id"] for one in status.jobs] == list(ibm.jobs)
    assert [one["id"] for one in status.jobs if one["stage"] == 1] == ["job0"]


def returned(sample):
    """What the release's call returned."""
    return json.loads(beside(SAMPLES / sample, "result.json").read_text())


def training_step():
    rule = qattn.ParameterShift(backend="ibm_lagos", shots=200)
    tape = rule.forward(X[None], *ANGLES)
    gradients = rule.backward(tape, tape.output)
    return {"scores": tape.scores, "output": tape.output, "shots": rule.shots, **gradients}


@pytest.mark.parametrize("run", RUNS)
def test_all_stages_ran_and_were_not_collected(ibm, tmp_path, run):
    job, then = restored(ibm, tmp_path, SAMPLES / f"{run}-all.json")
    paid = list(ibm.jobs)
    assert job.status().state == "ready"
    for result in (job.result(), qattn.Job.load(job.record).result()):
        for name in ("scores", "attention", "output", "success_rate"):
            assert_same(getattr(result, name), getattr(then, name), err_msg=name)
        assert (result.shots, result.bias_bound) == (then.shots, pytest.approx(then.bias_bound))
        assert result.route.items() >= then.route.items()
    assert list(ibm.jobs) == paid
    assert_holds_every_job(ibm, job)


@pytest.mark.parametrize("run", RUNS)
def test_the_first_stage_ran(ibm, tmp_path, run):
    job, then = restored(ibm, tmp_path, SAMPLES / f"{run}-first.json")
    assert job.status().state == "ready"
    result, (layer, x) = job.result(), RUNS[run]
    assert_holds_every_job(ibm, job)
    # A pilot is not all the scores, and a stack's are those of its last layer.
    if run not in ("precision", "stack"):
        assert_same(result.scores, then.scores)
    assert_within_error_bars(result, layer.reference(x))
    assert qattn.Job.load(job.record).result().to_dict() == result.to_dict()


@pytest.mark.parametrize(("sample", "options"), [("call-all", {}), ("cut-call-all", {"cut": 2})])
@same_arithmetic
def test_a_call_was_killed_with_both_rounds_paid(ibm, sample, options):
    restore_calls(ibm, SAMPLES / sample)
    result, then = attend(Q, K, K, **options), returned(sample)
    assert_paid(ibm, "job0", "job1")
    for name in ("attention", "output", "shots"):
        assert_same(getattr(result, name), then[name], err_msg=name)


@pytest.mark.parametrize(
    ("sample", "options", "rows"),
    [("call-first", {}, "job1"), ("cut-call-first", {"cut": 2}, "job1"), ("call-failed-second", {}, "job2")],
)
@same_arithmetic
def test_a_call_ended_with_its_first_round_paid(ibm, sample, options, rows):
    restore_calls(ibm, SAMPLES / sample)
    result = attend(Q, K, K, **options)
    assert_paid(ibm, "job0", rows)
    assert_within_error_bars(result, formula(Q, K, K))


@same_arithmetic
def test_a_training_step_was_killed_with_both_passes_paid(ibm):
    restore_calls(ibm, SAMPLES / "training-all")
    step = training_step()
    assert_paid(ibm, "job0", "job1", "job2")
    for name, then in returned("training-all").items():
        assert_same(step[name], then, err_msg=name)


@same_arithmetic
def test_a_training_step_was_killed_between_its_passes(ibm):
    restore_calls(ibm, SAMPLES / "training-first")
    step, then = training_step(), returned("training-first")
    assert_paid(ibm, "job0", "job1", "job2")
    for name in ("scores", "output"):
        assert_same(step[name], then[name], err_msg=name)
    np.testing.assert_allclose(step["eta"], then["eta"], rtol=0, atol=0.1)


def test_a_run_whose_rows_the_client_could_not_twirl(ibm, tmp_path):
    job = restored_job(ibm, tmp_path, SAMPLES / "kingston-crashed.json")
    assert job.status().state == "ready"
    result = job.result()
    assert_holds_every_job(ibm, job)
    assert_within_error_bars(result, qattn.Attention.random(8, seed=0).reference(np.eye(8)))


@same_arithmetic
def test_a_call_whose_rows_the_client_could_not_twirl(ibm):
    restore_calls(ibm, SAMPLES / "kingston-call-crashed")
    result = attend(Q, Q, V, backend="ibm_kingston", cut=2)
    assert_paid(ibm, "job0", "job1")
    assert_within_error_bars(result, formula(Q, Q, V))
