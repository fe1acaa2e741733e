import itertools
import logging
import traceback

import pytest

import qattn
from qattn.backends import record, submission
from qattn.jobs import DeviceError
from tests.jobs.cases import LAYER, QUICK, X, assert_right
from tests.mock_ibm import TOKEN


class Killed(BaseException):
    pass


def assert_no_token(error, *texts, token=TOKEN):
    assert error.__cause__ is None
    assert error.__context__ is None
    for text in ("".join(traceback.format_exception(error)), *texts):
        assert token not in text
        assert "eyJ" not in text  # How every access token begins.


@pytest.mark.usefixtures("small_jobs")
def test_a_kill_just_before_or_after_any_write(ibm, tmp_path, monkeypatch):
    write = record.write_json
    for moment in itertools.count(1):
        ticks, path = itertools.count(), tmp_path / f"{moment}.json"

        def dying(*arguments, ticks=ticks, moment=moment):
            if next(ticks) == moment:
                raise Killed
            write(*arguments)
            if next(ticks) == moment:
                raise Killed

        ibm.jobs.clear()
        monkeypatch.setattr(record, "write_json", dying)
        try:
            qattn.run(LAYER, X, record=path, **QUICK)
            break
        except Killed:
            assert_right(qattn.Job.load(path).result())
            assert len(ibm.jobs) == 3, moment
    # The record, two stages, the end, and for each job: before it is sent, its id, and its counts.
    assert moment == 2 * (1 + 2 + 1 + 3 * 3)


@pytest.mark.parametrize(
    ("status", "accepted"),
    [(None, True), (504, True), (503, True), (None, False), (500, False), (429, False)],
)
def test_every_submission_meets_a_fault(ibm, status, accepted, caplog):
    caplog.set_level(logging.DEBUG, "qattn")
    ibm.fail("POST /jobs", status, accepted=accepted)
    job = qattn.submit(LAYER, X, **QUICK)
    assert len(ibm.jobs) == 1
    ibm.fail("POST /jobs", status, accepted=accepted)
    assert_right(job.result())
    assert (len(ibm.jobs), ibm.requests["POST /jobs"]) == (2, 2 if accepted else 4)
    assert "keeps trying" in caplog.text
    assert TOKEN not in caplog.text


def test_a_job_that_is_slow_to_be_listed_is_waited_for(ibm, monkeypatch):
    monkeypatch.setattr(submission, "SETTLE_SECONDS", 60)
    ibm.listing_lag = 3
    ibm.fail("POST /jobs", None, accepted=True)
    assert_right(qattn.run(LAYER, X, **QUICK))
    assert len(ibm.jobs) == 2


def test_a_job_listed_too_late_has_its_repeat_cancelled(ibm):
    ibm.listing_lag, ibm.fates = 10**6, ["Running", "Queued"]
    ibm.fail("POST /jobs", None, accepted=True)
    job = qattn.submit(LAYER, X, **QUICK)
    ibm.jobs["job0"].unlisted = 0
    with pytest.raises(TimeoutError):
        job.result(timeout=0)
    ibm.finish()
    assert_right(job.result())
    assert [one.id for one in ibm.paid] == ["job0", "job2"]


@pytest.mark.parametrize(
    ("route", "status", "times", "skip"),
    [
        ("POST /identity/token", 503, 1, 0),
        ("POST /v3/resources/search", 429, 1, 0),
        ("GET /backends", 429, 3, 0),
        ("GET /backends", 429, 1, 2),
        ("GET /backends/.*/properties", 429, 1, 0),
        ("GET /instances/usage", 429, 2, 0),
        ("GET /jobs", 429, 2, 0),
        (r"GET /jobs/\w+", 502, 8, 0),
        ("GET /jobs/.*/results", None, 8, 0),
    ],
)
def test_other_requests_ride_out_faults(ibm, route, status, times, skip):
    ibm.fail(route, status, times=times, skip=skip)
    assert_right(qattn.run(LAYER, X, **QUICK))
    assert (len(ibm.jobs), ibm.faults[0].times) == (2, 0)


@pytest.mark.parametrize(
    ("route", "status", "message"),
    [
        ("POST /jobs", 429, "not available to submit a job: 429"),
        ("POST /jobs", 500, "not available to submit a job: .*500"),
        ("POST /jobs", 400, "Could not submit a job: 400"),
        (r"GET /jobs/\w+", 401, "did not accept the account's token"),
        ("GET /jobs/.*/results", 200, "Could not fetch job job0"),
    ],
)
def test_a_lasting_fault_ends_in_a_message_and_the_run_can_go_on(
    ibm, path, monkeypatch, caplog, route, status, message
):
    monkeypatch.setattr(submission, "PATIENCE_SECONDS", 0.2)
    ibm.fail(route, status, times=float("inf"))
    with pytest.raises(DeviceError, match=rf"{message}.*qattn collect .*run\.json") as caught:
        qattn.run(LAYER, X, record=path, **QUICK)
    assert_no_token(caught.value, caplog.text, path.read_text())
    ibm.faults.clear()
    assert_right(qattn.Job.load(path).result())
    assert len(ibm.jobs) == 2


@pytest.mark.usefixtures("small_jobs")
@pytest.mark.parametrize(
    ("fate", "message"),
    [("Failed", "job0 failed: .*electronics were reset"), ("Cancelled", "job0 was cancelled")],
)
def test_a_lost_job_is_sent_again_only_on_request(ibm, path, fate, message):
    ibm.fates = [fate]
    job = qattn.submit(LAYER, X, record=path, **QUICK)
    assert job.status().state == fate.lower()
    for _ in range(2):
        with pytest.raises(DeviceError, match=f"{message}.*collect --resend"):
            job.result()
    assert [one["state"] for one in job.status(offline=True).jobs] == [fate.lower(), "done"]
    assert len(ibm.jobs) == 2
    job.resend()
    job.resend()
    assert_right(job.result())
    assert [one.id for one in ibm.paid] == ["job1", "job2", "job3"]
    ibm.assert_paid_once()


def test_a_job_that_ibm_no_longer_has(ibm):
    job = qattn.submit(LAYER, X, **QUICK)
    kept = ibm.jobs.pop("job0")
    with pytest.raises(DeviceError, match="IBM has no such job"):
        job.result()
    ibm.jobs["job0"] = kept
    job.resend()
    assert_right(job.result())
    assert len(ibm.jobs) == 2


@pytest.mark.usefixtures("small_jobs")
def test_cancelling_keeps_what_is_done(ibm):
    ibm.fates = ["Completed", "Queued"]
    job = qattn.submit(LAYER, X, **QUICK)
    status = qattn.Job.load(job.record).cancel()
    assert (status.state, [one["state"] for one in status.jobs]) == ("cancelled", ["done", "cancelled"])
    assert ibm.jobs["job1"].status == "Cancelled"
    with pytest.raises(DeviceError, match="The run was cancelled"):
        job.result()
    job.resend()
    assert_right(job.result())
    assert [one.id for one in ibm.paid] == ["job0", "job2", "job3"]


def test_cancelling_between_stages_sends_no_more(ibm):
    job = qattn.submit(LAYER, X, **QUICK)
    job.cancel()
    with pytest.raises(DeviceError, match="The run was cancelled"):
        job.result()
    assert len(ibm.jobs) == 1


def test_cancelling_finds_a_job_whose_reply_was_lost(ibm, path, monkeypatch):
    monkeypatch.setattr(submission, "PATIENCE_SECONDS", 0)
    ibm.fates = ["Queued"]
    ibm.fail("POST /jobs", None, accepted=True)
    with pytest.raises(DeviceError):
        qattn.submit(LAYER, X, record=path, **QUICK)
    qattn.Job.load(path).cancel()
    assert ibm.jobs["job0"].status == "Cancelled"


def test_an_interruption_says_where_the_record_is(ibm, path):
    def interrupt(*_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt, match=r"qattn collect .*run\.json"):
        qattn.run(LAYER, X, record=path, progress=interrupt, **QUICK)
    assert len(ibm.paid) == 1


@pytest.mark.parametrize("token", ["wrong-token-4711", "wrong-token-4711\n"])
def test_a_bad_token(ibm, monkeypatch, caplog, token):
    monkeypatch.setenv("QISKIT_IBM_TOKEN", token)
    with pytest.raises(DeviceError, match=r"did not accept the account's token.*save_account") as caught:
        qattn.run(LAYER, X, **QUICK)
    assert_no_token(caught.value, caplog.text, token=token.strip())
    assert ibm.requests == {"POST /identity/token": 1}


def test_an_exhausted_allowance(ibm, path):
    ibm.allowance = 5  # Enough for the first stage alone.
    with pytest.raises(DeviceError, match="the allowance has 5 s left"):
        qattn.submit(LAYER, X, record=path, **QUICK)
    assert not ibm.jobs
    ibm.allowance = 60
    job = qattn.submit(LAYER, X, record=path, **QUICK)
    ibm.allowance = 0
    with pytest.raises(DeviceError, match=r"used up.*qattn collect"):
        job.result()
    assert len(ibm.jobs) == 1
    ibm.allowance = 600
    assert_right(job.result())
    assert len(ibm.jobs) == 2
