"""What IBM bills stays within the budget, and no job is sent only to be cancelled."""

import json
import math
import pickle

import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.circuit import Parameter, QuantumCircuit

import qattn
from qattn.backends.budget import Budget, Correction
from qattn.backends.record import Charge, Record
from qattn.cli.errors import in_flags
from qattn.compilation.limits import FIRST_ROOM, least_cap
from qattn.compilation.stage import JobEntry, Stage
from qattn.jobs import DeviceError
from tests.jobs.cases import LAYER, QUICK, X, assert_right
from tests.mock_ibm.platform import TOO_LONG

# The two jobs of a QUICK run are estimated at 3.8 s and 2.8 s, and so are billed 4 s and 3 s.
#: The first stage takes about 100 s. Such runs are only submitted.
LONG = QUICK | {"shots": 100_000}
FAST = {"execution": {"rep_delay": 100e-6}}
BY_TIME = {name: value for name, value in QUICK.items() if name != "shots"}


@pytest.mark.usefixtures("small_jobs")
@pytest.mark.parametrize("max_seconds", [12, 100])
def test_the_caps_share_out_the_budget_and_the_bills_are_shown(ibm, path, max_seconds):
    result = qattn.run(LAYER, X, max_seconds=max_seconds, record=path, **QUICK)
    assert_right(result)
    assert max_seconds - 2 <= sum(ibm.caps) <= max_seconds
    bills = [job.bill for job in ibm.paid]
    status = qattn.Job.load(path).status()
    assert [(one["max_execution_time"], one["billed_seconds"]) for one in status.jobs] == list(
        zip(ibm.caps, bills, strict=True)
    )
    stages = json.loads(path.read_text())["stages"]
    assert [job["billed"] for stage in stages for job in stage["jobs"]] == bills
    assert result.billed_seconds == status.billed_seconds == ibm.billed
    assert result.seconds == status.seconds == pytest.approx(sum(job.seconds for job in ibm.paid), rel=0.01)


def test_a_budget_without_room_for_the_caps_is_refused(ibm):
    estimate = qattn.resources(LAYER, X, **QUICK).seconds
    with pytest.raises(ValueError, match=r"room that keeps IBM from cancelling.*max_seconds"):
        qattn.submit(LAYER, X, max_seconds=estimate + 0.01, **QUICK)
    with pytest.warns(UserWarning, match="run would refuse this.*room that keeps"):
        qattn.resources(LAYER, X, max_seconds=estimate + 0.01, **QUICK)
    assert not ibm.jobs


@pytest.mark.parametrize("options", [{}, {"max_seconds": 20, "mitigate": True}])
def test_seconds_is_spent_and_holds_the_caps(ibm, options):
    job = qattn.submit(LAYER, X, seconds=20, **BY_TIME | options)
    result = qattn.Job.load(job.record).result()
    assert_right(result)
    assert len(ibm.paid) == len(ibm.jobs)
    assert 17 <= result.billed_seconds == ibm.billed <= sum(ibm.caps) <= 20


def test_what_a_low_bill_leaves_of_seconds_goes_to_the_next_stage(ibm):
    ibm.slowness = 0.4
    job = qattn.submit(LAYER, X, seconds=20, **BY_TIME)
    job.result()
    *earlier, last = ibm.jobs.values()
    assert 19 <= sum(one.bill for one in earlier) + last.cap <= 20 < sum(ibm.caps)


def test_a_run_by_seconds_goes_on_with_more_after_a_job_ran_too_long(ibm, path):
    ibm.slowness = 1.4
    with pytest.raises(DeviceError, match="cancelled at its cap"):
        qattn.run(LAYER, X, seconds=16, record=path, **BY_TIME)
    assert ibm.billed <= 16
    job = qattn.Job.load(path, max_seconds=60)
    job.resend()
    result = job.result()
    assert_right(result)
    assert result.seconds <= 16 < result.billed_seconds == ibm.billed <= 60


@pytest.mark.parametrize("seconds", [5, 6, 7, 8])
def test_few_seconds_are_refused_before_the_first_job_or_suffice(ibm, seconds):
    try:
        qattn.run(LAYER, X, seconds=seconds, **BY_TIME)
    except ValueError as refusal:
        assert (f"over seconds={seconds}" in str(refusal), ibm.jobs, seconds < 8) == (True, {}, True)  # noqa: PT017
    else:
        assert sum(ibm.caps) <= seconds


def test_high_bills_at_a_short_delay_end_with_a_result(ibm):
    ibm.slowness, options = 1.12, BY_TIME | {"seconds": 120, "sampler_options": FAST}
    result = qattn.run(LAYER, X, **options)
    assert_right(result)
    assert len(ibm.paid) == len(ibm.jobs)
    assert 96 <= ibm.billed <= 120


@pytest.mark.parametrize("slowness", [1.0, 1.12])
def test_a_run_of_one_round_does_too(ibm, slowness):
    circuit = QuantumCircuit(1)
    circuit.ry(Parameter("angle"), 0)
    circuit.measure_all()
    ibm.slowness, options = slowness, {"backend": "ibm_lima", "mitigate": False, "sampler_options": FAST}
    qattn.sample(circuit, [1.0, 2.0], seconds=120, **options)
    assert len(ibm.paid) == len(ibm.jobs)
    assert 96 <= ibm.billed <= 120


def test_a_small_job_goes_first_and_its_bill_sets_the_caps_of_jobs_of_a_minute(ibm):
    ibm.fates, ibm.slowness, ibm.billing_lag = ["Queued"] * 9, 1.4, 1
    job = qattn.submit(LAYER, X, max_seconds=260, **LONG)
    assert [one.seconds <= 1.4 * 10 for one in ibm.jobs.values()] == [True]
    ibm.finish()
    with pytest.raises(TimeoutError):
        job.result(timeout=0.2)
    assert len(ibm.paid) == len(ibm.jobs) == len(job.status().jobs) > 2
    assert len(ibm.jobs) == len(json.loads(job.record.read_text())["forecast"][0])
    assert max(one["seconds"] for one in job.status().jobs) <= 60


@given(st.floats(5, 10), st.floats(2, 60), st.floats(1, 1.14))
def test_whole_seconds_in_a_bill_never_hide_a_rate_from_the_next_cap(first, second, slowness):
    charge = Charge(stage=0, id="a", seconds=first, cap=None, billed=math.ceil(slowness * first), done=True)
    assert Correction.of([charge]).least_cap(second) >= slowness * second - 1e-9


def test_the_repetition_delay_is_estimated(ibm):
    slow = LONG | {"sampler_options": {"execution": {"rep_delay": 500e-6}}}
    enough = 1.2 * qattn.resources(LAYER, X, **LONG).seconds
    with pytest.raises(ValueError, match="over max_seconds"):
        qattn.submit(LAYER, X, max_seconds=enough, **slow)
    status = qattn.submit(LAYER, X, max_seconds=2 * enough, **slow).status()
    assert status.jobs[0]["seconds"] == pytest.approx(ibm.paid[0].seconds, rel=0.01)
    with pytest.raises(ValueError, match=r"rep_delay=0.002, but ibm_lagos takes from 0 to 0.0005"):
        qattn.submit(LAYER, X, sampler_options={"execution": {"rep_delay": 2e-3}}, **QUICK)


def test_a_callers_own_cap_is_sent_unless_it_is_too_short(ibm):
    with pytest.raises(ValueError, match=r"a job needs about 6\d s.*over max_execution_time=20"):
        qattn.submit(LAYER, X, sampler_options={"max_execution_time": 20}, **LONG)
    with (
        pytest.raises(ValueError, match="max_execution_time=20"),
        pytest.warns(DeprecationWarning, match="max_exec"),
    ):
        qattn.submit(LAYER, X, sampler_options={"environment": {"max_execution_time": 20}}, **LONG)
    assert not ibm.jobs
    for max_seconds in (None, 1000, 12):
        qattn.submit(LAYER, X, sampler_options={"max_execution_time": 20}, max_seconds=max_seconds, **QUICK)
    assert ibm.caps == [20, 20, 6]


def test_a_new_budget_wins_over_an_own_cap_that_proved_too_short(ibm, path):
    ibm.slowness = 2
    job = qattn.submit(LAYER, X, sampler_options={"max_execution_time": 5}, record=path, **QUICK)
    with pytest.raises(DeviceError, match=r"a job needs about 8 s.*over max_execution_time=5"):
        job.resend()
    assert_right(qattn.Job.load(path, max_seconds=60).result())
    assert len(ibm.jobs) == 3


def test_jobs_that_are_sent_again_count(ibm):
    ibm.fates = [("Failed", "The circuit was not valid.", 1519)] * 6
    job = qattn.submit(LAYER, X, max_seconds=12, **QUICK)
    job.resend()
    with pytest.raises(DeviceError, match="counting 8 s spent, which is over max_seconds=12") as caught:
        job.resend()
    error = pickle.loads(pickle.dumps(caught.value))
    assert (error.option, error.needed, error.left, error.record) == ("max_seconds", 5, 4, job.record)
    assert isinstance(error, qattn.BudgetError)
    assert isinstance(error, ValueError)
    assert "over --max-seconds 12" in in_flags(error)
    assert (len(ibm.jobs), ibm.billed, job.status().billed_seconds) == (2, 8, 8)


def test_system_errors_are_free_once_their_bills_have_come(ibm):
    ibm.fates, ibm.billing_lag = ["Failed"] * 3, 1
    job = qattn.submit(LAYER, X, max_seconds=9, **QUICK)
    for _ in range(3):
        job.resend()
    assert job.result().billed_seconds == ibm.billed == 7


def test_a_job_whose_bill_stays_open_counts_at_its_cap(ibm):
    ibm.fates, ibm.billing_lag = ["Failed"] * 2, 10**6
    job = qattn.submit(LAYER, X, max_seconds=10, **QUICK)
    job.resend()
    with pytest.raises(DeviceError, match="counts 10 s for jobs whose bills are still open"):
        job.resend()
    result = qattn.Job.load(job.record, max_seconds=30).result()
    assert result.billed_seconds is None
    for one in ibm.jobs.values():
        one.unbilled = 0
    assert job.status().billed_seconds == ibm.billed


def test_a_high_bill_corrects_the_estimate_of_the_next_stage(ibm, path):
    ibm.slowness = 2
    job = qattn.submit(LAYER, X, max_seconds=30, record=path, **QUICK)
    # The second stage would fit by its first estimate, and be cancelled.
    with pytest.raises(DeviceError, match="counting 8 s spent, which is over max_seconds=13"):
        qattn.Job.load(path, max_seconds=ibm.billed + 5).result()
    assert len(ibm.jobs) == 1
    assert_right(job.result())


def test_a_job_that_reaches_its_cap_is_not_sent_again_with_the_same(ibm, path):
    ibm.slowness = 1.4
    job = qattn.submit(LAYER, X, max_seconds=9, record=path, **QUICK)
    told = r"job0 was cancelled at its cap of 5 s.*1305.*RAN TOO LONG.*--resend --max-seconds S"
    with pytest.raises(DeviceError, match=told):
        job.result()
    with pytest.raises(DeviceError, match="over max_seconds=9"):
        job.resend()
    assert len(ibm.jobs) == 1
    assert qattn.Job.load(path, max_seconds=24).result().billed_seconds == ibm.billed <= 24


@pytest.mark.parametrize("max_seconds", [None, 1000])
def test_no_resend_is_advised_for_a_job_that_ibms_own_limit_stopped(ibm, max_seconds):
    ibm.fates = [TOO_LONG]
    message = qattn.submit(LAYER, X, max_seconds=max_seconds, **QUICK).status().message
    assert all(words in message for words in ("IBM's own limit", "1305", "fewer shots"))
    assert "resend" not in message


def test_the_reason_for_a_cancellation_is_told(ibm):
    ibm.fates = [("Cancelled", "The instance was suspended.", 1234)]
    with pytest.raises(DeviceError, match="job0 was cancelled: Error code 1234; The instance was suspended"):
        qattn.run(LAYER, X, **QUICK)


@pytest.mark.parametrize("unit_seconds", [None, 60])
def test_an_allocation_is_no_limit(ibm, unit_seconds):
    ibm.allowance, ibm.limited, ibm.unit_seconds = 1, False, unit_seconds
    assert qattn.run(LAYER, X, **QUICK).billed_seconds == ibm.billed == 7


def test_a_limit_in_resource_units(ibm):
    ibm.allowance, ibm.unit_seconds = 5, 60
    with pytest.raises(DeviceError, match=r"has 5 s left \(0.0833 resource units at an assumed 60 s each"):
        qattn.submit(LAYER, X, **QUICK)
    ibm.allowance, ibm.unit_seconds = 12, 10
    qattn.run(LAYER, X, **QUICK)
    with pytest.raises(DeviceError, match=r"has 5 s left \(0.5 resource units at 10 s each, as last billed"):
        qattn.submit(LAYER, X, **QUICK)
    assert len(ibm.jobs) == 2


@given(
    st.lists(st.lists(st.floats(2, 500), min_size=1, max_size=4), min_size=1, max_size=3),
    st.floats(1, 3),
    st.lists(st.one_of(st.none(), st.floats(0, 2)), min_size=12, max_size=12),
)
def test_bills_and_open_caps_never_pass_the_budget(forecast, ample, slowness):
    seconds = ample * sum(least_cap(one, FIRST_ROOM) for stage in forecast for one in stage)
    budget, record, factors = Budget(seconds, "", forecast), Record(backend="any"), iter(slowness)
    for number, estimates in enumerate(forecast):
        jobs = [JobEntry(slices=[], shots=1, options={}, seconds=one) for one in estimates]
        try:
            budget.set_caps(record, number, jobs)
        except DeviceError:
            assert any((job.billed or 0) > math.ceil(job.seconds) for _, job in record.jobs())
            return
        before = [job.cap if job.billed is None else job.billed for _, job in record.jobs()]
        assert sum(before) + sum(job.cap for job in jobs) <= seconds
        for job, factor in zip(jobs, factors, strict=False):
            assert job.cap >= 1.05 * job.seconds
            job.state, job.counts = "done", []
            job.billed = None if factor is None else min(math.ceil(factor * job.seconds), job.cap)
        record.stages.append(Stage(names=["any"], keys=[], circuits="", pubs=[], jobs=jobs))


def test_a_lost_job_counts_against_total_shots_only_if_ibm_billed_it(ibm):
    ibm.fates = ["Failed", ("Failed", "Bad luck.", 1)]
    job = qattn.submit(LAYER, X, **QUICK | {"shots": None, "total_shots": 20_000})
    job.resend()
    with pytest.raises(qattn.BudgetError, match="over total_shots=20000") as refusal:
        job.resend()
    assert [one.bill > 0 for one in ibm.jobs.values()] == [False, True]
    assert refusal.value.spent == job.status().jobs[0]["executions"]
