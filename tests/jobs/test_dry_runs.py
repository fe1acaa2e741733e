"""IBM's own check of a run, on plans with and without mock devices."""

import pytest

import qattn
from qattn.backends.ibm.engine import IBMEngine
from qattn.jobs import DeviceError
from tests.jobs.cases import LAYER, QUICK, X, assert_right


def test_each_stage_is_checked_and_no_check_is_taken_for_a_paid_job(ibm):
    ibm.mocks = True
    # The first paid job is lost on its way, so it is looked for by its tag.
    ibm.fail("POST /jobs", 500, skip=2)
    assert_right(qattn.run(LAYER, X, **QUICK))
    assert len(ibm.jobs) == 2
    for dry, paid in zip(ibm.dry_runs.values(), ibm.jobs.values(), strict=True):
        assert (dry.request["backend"], dry.request["tags"]) == ("mock_lagos", ["qattn-dry-run"])
        assert {item.shape for item in dry.program.items} == {(1,)}
        assert dry.qubits == paid.qubits


def test_a_plan_without_mocks_makes_no_further_request(ibm, monkeypatch):
    qattn.submit(LAYER, X, **QUICK)
    requests = ibm.requests.copy()
    ibm.requests.clear()
    monkeypatch.setattr(IBMEngine, "dry_run", lambda self, rounds: None)
    qattn.submit(LAYER, X, **QUICK)
    assert (ibm.requests, ibm.dry_runs) == (requests, {})


@pytest.mark.parametrize("told", ["too many control instructions", "later stage", "Could not submit"])
def test_a_refusal_costs_nothing(ibm, path, told):
    ibm.mocks = True
    if told == "later stage":
        ibm.dry_fates = ["Completed", ("Failed", told, 1520)]
    elif told == "Could not submit":
        ibm.fail("POST /jobs", 400)
    else:
        ibm.most_instructions = 10
    with pytest.raises(DeviceError, match=f"dry run.*nothing was billed.*{told}"):
        qattn.submit(LAYER, X, record=path, **QUICK)
    assert not ibm.jobs
    assert not path.exists()


@pytest.mark.parametrize(
    ("fault", "ends"),
    [
        (403, []),
        (503, []),
        ("Queued", ["Cancelled", "Cancelled"]),
        (("Failed", "Internal Error.", 9999), ["Failed", "Failed"]),
    ],
)
def test_a_run_goes_on_without_a_verdict(ibm, monkeypatch, fault, ends):
    monkeypatch.setattr("qattn.backends.ibm.dry_run.WAIT_SECONDS", 0)
    ibm.mocks, ibm.dry_fates = True, [fault, fault]
    if isinstance(fault, int):
        ibm.fail("POST /jobs", fault)
    qattn.submit(LAYER, X, **QUICK)
    assert (len(ibm.jobs), [job.status for job in ibm.dry_runs.values()]) == (1, ends)


def test_a_session_is_not_kept_waiting(ibm):
    from qiskit_ibm_runtime import QiskitRuntimeService, Session

    ibm.mocks = True
    qattn.submit(LAYER, X, **QUICK | {"backend": Session(QiskitRuntimeService().backend("ibm_lagos"))})
    assert (len(ibm.jobs), ibm.dry_runs) == (1, {})
