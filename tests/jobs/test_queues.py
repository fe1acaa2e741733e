"""Batches, sessions and IBM's limits on what is sent."""

import time
from datetime import UTC, datetime, timedelta
from functools import partial

import numpy as np
import pytest
from qiskit_ibm_runtime import Batch, QiskitRuntimeService, SamplerV2, Session

import qattn
from qattn.backends import submission
from qattn.backends.simulators.choice import fake_device
from qattn.compilation import limits
from qattn.jobs import DeviceError
from tests.jobs.cases import LAYER, QUICK, X, assert_right


@pytest.fixture
def lagos():
    return QiskitRuntimeService().backend("ibm_lagos")


def modes(ibm):
    return [job.request.get("session_id") for job in ibm.jobs.values()]


@pytest.mark.usefixtures("small_jobs")
def test_five_jobs_a_minute_go_into_one_batch_however_long_that_takes(ibm, monkeypatch):
    class Clock:
        """Each pause takes four minutes, so the stage takes longer than qattn's patience."""

        now, time = 0, time.time

        def monotonic(self):
            return self.now

        def sleep(self, _):
            self.now += 240

    monkeypatch.setattr(submission, "time", clock := Clock())
    ibm.rate_limit, ibm.fates = 2, ["Queued"] * 16
    qattn.submit(LAYER, X, max_seconds=200, **QUICK | {"shots": 16_000})
    assert clock.now > 2 * submission.PATIENCE_SECONDS
    assert modes(ibm) == ["batch0"] * 16
    assert [batch["accepting_jobs"] for batch in ibm.batches.values()] == [False]
    assert sum(ibm.caps) <= 200


@pytest.mark.parametrize(("life", "shots", "executions"), [(8 * 3600, 4e7, 1e7), (600, 1e6, 4e5)])
def test_no_batch_gets_more_than_it_can_run_in_its_life(ibm, monkeypatch, life, shots, executions):
    monkeypatch.setattr(limits, "Limits", partial(limits.Limits, executions=int(executions)))
    monkeypatch.setattr("qattn.compilation.compiler.MAX_PACKED_QUBITS", 0)
    ibm.batch_life, ibm.limited = life, False
    qattn.submit(LAYER, X, **QUICK | {"shots": int(shots)})
    assert len(ibm.paid) == len(ibm.jobs)
    assert ibm.billed > 1.3 * life
    assert 1 < len(ibm.batches) <= len(ibm.jobs) / 2


@pytest.mark.usefixtures("small_jobs")
def test_a_batch_that_ibm_closes_is_replaced(ibm):
    ibm.fail("POST /jobs", 429, skip=1, then=lambda: ibm.batches["batch0"].update(accepting_jobs=False))
    assert_right(qattn.run(LAYER, X, **QUICK))
    assert len(ibm.jobs) == 3


@pytest.mark.parametrize(
    ("limit", "rule", "most"),
    [("instructions", "most_instructions", 30_000), ("payload", "largest_request", 15_000)],
)
def test_jobs_are_split_to_what_ibm_takes(ibm, monkeypatch, limit, rule, most):
    x, options = np.random.default_rng(0).dirichlet([1, 1], 40), QUICK | {"shots": 10}
    monkeypatch.setattr(submission, "PATIENCE_SECONDS", 0)
    setattr(ibm, rule, most)
    with pytest.raises(DeviceError, match=r"too many control instructions|not available to submit"):
        qattn.run(LAYER, x, **options)
    ibm.jobs.clear()
    monkeypatch.setattr(limits, "Limits", partial(limits.Limits, **{limit: most}))
    qattn.submit(LAYER, x, **options)
    assert len(ibm.paid) == len(ibm.jobs) > 1


@pytest.mark.parametrize("kind", [Session, Batch])
def test_a_session_or_batch_is_a_backend_and_outlives_the_process(ibm, lagos, kind):
    job = qattn.submit(LAYER, X, **QUICK | {"backend": kind(lagos)})
    assert_right(qattn.Job.load(job.record).result())
    assert modes(ibm) == ["batch0", "batch0"]
    assert ibm.batches["batch0"]["accepting_jobs"]


def test_a_session_on_a_fake_device_is_that_device(ibm):
    with Session(fake_device("fake_lagos")) as session:
        assert qattn.run(LAYER, X, **QUICK | {"backend": session}).route["backend"] == "fake_lagos"
    assert not ibm.requests


def test_ibms_sampler_gets_the_guards_and_keeps_its_mode_and_options(ibm, lagos):
    sampler = SamplerV2(Batch(lagos), {"environment": {"job_tags": ["mine"]}, "default_shots": 7})
    result = qattn.run(LAYER, X, max_seconds=20, **QUICK | {"backend": sampler})
    assert_right(result)
    assert (modes(ibm), sum(ibm.caps), result.billed_seconds) == (["batch0"] * 2, 20, ibm.billed)
    assert ibm.paid[0].request["tags"][0] == "mine"


def test_a_run_joins_a_with_block_on_its_device_and_goes_on_after_it(ibm, lagos, caplog):
    with Batch(lagos) as batch:
        job = qattn.submit(LAYER, X, **QUICK)
        qattn.submit(LAYER, X, **QUICK | {"backend": "ibm_lima"})
    assert_right(job.result())
    assert modes(ibm) == ["batch0", "batch1", None]
    assert "batch0 is closed" in caplog.text
    with pytest.raises(ValueError, match="batch is closed"):
        qattn.submit(LAYER, X, **QUICK | {"backend": batch})


def test_a_mode_that_ends_too_soon_gets_no_job(ibm, lagos):
    with pytest.raises(ValueError, match="the batch ends after 5 s"):
        qattn.submit(LAYER, X, **QUICK | {"backend": Batch(lagos, max_time=5)})
    job = qattn.submit(LAYER, X, **QUICK | {"backend": Batch(lagos, max_time=600)})
    ibm.batches["batch1"]["started_at"] = f"{datetime.now(UTC) - timedelta(seconds=599):%FT%TZ}"
    job.result()
    assert modes(ibm) == ["batch1", None]


def test_a_session_is_billed_by_the_clock_so_qattn_says_so_and_does_not_idle(ibm, lagos, monkeypatch):
    pauses = []

    def sleep(seconds):
        pauses.append(seconds)
        if len(pauses) == 5:
            ibm.finish()

    ibm.fates, ibm.billing_lag = ["Running"], 10**6
    with pytest.warns(UserWarning, match="bills a session for all the time that it is active"):
        job = qattn.submit(LAYER, X, max_seconds=20, **QUICK | {"backend": Session(lagos)})
    monkeypatch.setattr(submission.time, "sleep", sleep)
    job.result()
    assert set(pauses) == {submission.POLL_SECONDS[0]}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_ibms_deprecated_sampler_gets_the_guards_too(ibm, lagos):
    server_side = pytest.importorskip("qiskit_ibm_runtime.server_side")
    sampler = server_side.SamplerV2(lagos, options={"max_execution_time": 30, "default_shots": 7})
    qattn.submit(LAYER, X, **QUICK | {"backend": sampler})
    assert ibm.caps == [30]
