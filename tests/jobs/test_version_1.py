"""Unfinished job records of version 1 collect to the values that the release which wrote them gave."""

import json

import numpy as np
import pytest

import qattn
from tests.jobs.released import RELEASED, restored

SAMPLES = RELEASED / "unfinished-1"


@pytest.mark.parametrize("path", sorted(SAMPLES.glob("*-all.json")), ids=lambda path: path.stem)
def test_all_stages_ran_and_were_not_collected(ibm, tmp_path, path):
    job, then = restored(ibm, tmp_path, path)
    paid = len(ibm.jobs)
    assert job.status().state == "ready"
    for result in (job.result(), qattn.Job.load(job.record).result()):
        for name in ("scores", "attention", "output", "success_rate"):
            np.testing.assert_allclose(getattr(result, name), getattr(then, name), rtol=0, atol=1e-7)
        assert (result.shots, result.bias_bound) == (then.shots, pytest.approx(then.bias_bound))
        assert result.route.items() >= then.route.items()
    assert len(ibm.jobs) == paid


@pytest.mark.parametrize("path", sorted(SAMPLES.glob("*-first.json")), ids=lambda path: path.stem)
def test_the_first_stage_ran(ibm, tmp_path, path):
    job, then = restored(ibm, tmp_path, path)
    result = job.result()
    ibm.assert_paid_once()
    stages = json.loads(job.record.read_text())["stages"]
    assert [one["id"] for one in stages[0]["jobs"]] == ["job0"]
    if len(stages) == 2 and path.stem not in ("precision-first", "superposed-first"):
        np.testing.assert_allclose(result.scores, then.scores, rtol=0, atol=1e-7)
    for name in ("attention", "output"):
        spread = np.hypot(getattr(result, f"{name}_stderr"), getattr(then, f"{name}_stderr"))
        assert (np.abs(getattr(result, name) - getattr(then, name)) <= 5 * spread).all()
    assert qattn.Job.load(job.record).result().to_dict() == result.to_dict()


def test_a_failed_stage_is_sent_again_off_a_qubit_that_has_died(ibm, tmp_path):
    job, then = restored(ibm, tmp_path, SAMPLES / "compiled-first.json")
    ibm.jobs["job0"].status, ibm.dead = "Failed", {max(ibm.jobs["job0"].qubits)}
    job.resend()
    result = qattn.Job.load(job.record).result()
    assert len(ibm.paid) == len(ibm.jobs) - 1
    assert (
        np.abs(result.output - then.output) <= 5 * np.hypot(result.output_stderr, then.output_stderr)
    ).all()
