import json
import os
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from packaging.version import Version
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit_ibm_runtime import QiskitRuntimeService, SamplerV2
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.api.session import RetrySession

import qattn
from qattn import DeviceError
from qattn.backends.listing import list_backends
from qattn.backends.names import resolve
from qattn.compilation import limits
from tests.device_cases import experiment_of, run_all
from tests.mock_ibm.platform import INSTANCES

ANGLES = np.linspace(0.3, 2.8, 6)[:, None]
SHOTS = 2000


def build(angles, middle=None):
    """Register a reads 1 with chance sin²(angle / 2), and b reads 2 - a."""
    a, b = ClassicalRegister(1, "a"), ClassicalRegister(2, "b")
    circuit = QuantumCircuit(QuantumRegister(3), a, b)
    circuit.ry(angles[0], 0)
    circuit.cx(0, 1)
    circuit.measure(0, a)
    if middle == "branch":
        with circuit.if_test((a[0], 0)):
            circuit.x(2)
    else:
        circuit.x(2)
        circuit.cx(1, 2)
    circuit.measure([1, 2], b)
    if middle == "reset":
        circuit.reset(0)
    return circuit


def experiment(middle=None, mitigate=False, name="toy"):
    calibration = {
        "probes": np.array([[0.0], [np.pi]]),
        "calibration_shots": 2 * SHOTS,
        "calibrate_readout": True,
    }
    return experiment_of(
        partial(build, middle=middle), ANGLES, SHOTS, name=name, **calibration if mitigate else {}
    )


def assert_right(outcomes, shots=SHOTS):
    table = outcomes.table("a", "b")
    assert (table[:, 0, 2] + table[:, 1, 1] == shots).all()
    assert outcomes.weight.sum() == np.sum(np.broadcast_to(shots, len(ANGLES)))
    error = table[:, 1, 1] / shots - np.sin(ANGLES[:, 0] / 2) ** 2
    assert (np.abs(error) < 5 * 0.5 / np.sqrt(shots)).all()


def sent_options(job):
    options = job.request["params"]["quantum_program"]["passthrough_data"]["post_processor"]["options"]
    return options["dynamical_decoupling"]["enable"], options["twirling"]["enable_gates"]


def records():
    return sorted(Path(os.environ["QATTN_JOBS"]).glob("*.json"))


def test_packed_copies_are_decoded_to_their_bindings(ibm):
    (outcomes,) = run_all(resolve("ibm_kingston"), [experiment()])
    assert_right(outcomes)
    assert len(set(outcomes.copy)) > 1
    assert [sent_options(job) for job in ibm.paid] == [(False, False)]
    assert not ibm.batches


def test_calibration_shares_the_treatment_of_what_it_calibrates(ibm):
    experiments = [experiment(middle, True) for middle in (None, "reset", "branch")]
    for outcomes in run_all(resolve("ibm_kingston"), experiments):
        assert_right(outcomes)
        for probes, readout in zip(outcomes.probes, outcomes.readout, strict=True):
            assert (probes.table("a") == 2 * SHOTS * np.eye(2)).all()
            assert readout.table("a", "b")[[0, 1], [0, 1], [0, 3]].tolist() == [2 * SHOTS] * 2
    assert [sent_options(job) for job in ibm.paid] == [(False, True), (True, False), (False, False)]
    # Each job has its experiment's circuit and both readout circuits, twice.
    assert [len(job.program.items) for job in ibm.paid] == [5, 5, 5]
    assert "measure_2" in ibm.paid[2].program.items[0].circuit.count_ops()
    assert list(ibm.batches.values()) == [ibm.batches["batch0"] | {"mode": "batch", "accepting_jobs": False}]


def test_the_callers_sampler_options_win(ibm):
    options = {"twirling": {"enable_gates": False}, "environment": {"job_tags": ["mine"]}}
    run_all(resolve("ibm_lagos", sampler_options=options), [experiment(mitigate=True)])
    (job,) = ibm.paid
    assert sent_options(job) == (True, False)
    assert job.request["tags"][0] == "mine"


def test_twirling_a_branch_is_refused_before_anything_is_sent(ibm):
    engine = resolve("ibm_lagos", sampler_options={"twirling": {"enable_gates": True}})
    with pytest.raises(ValueError, match="cannot apply to circuits with feed-forward"):
        run_all(engine, [experiment(), experiment("branch")])
    assert not ibm.jobs


@pytest.mark.parametrize("plan_has_batches", [True, False])
def test_work_is_split_at_the_limits(ibm, monkeypatch, caplog, plan_has_batches):
    monkeypatch.setattr(limits, "Limits", partial(limits.Limits, executions=3000))
    if not plan_has_batches:
        ibm.fail("POST /sessions", 403)
    shots = np.array([1000, 1001, 1000, 1000, 1000, 4001])
    (outcomes,) = run_all(resolve("ibm_lima"), [replace(experiment(), shots=shots)])
    assert_right(outcomes, shots)
    programs = [job.program for job in ibm.paid]
    assert max(p.shots * sum(len(item.circuit_arguments) for item in p.items) for p in programs) <= 3000
    assert {job.request.get("session_id") for job in ibm.paid} == {"batch0" if plan_has_batches else None}
    assert ("refused a batch" in caplog.text) != plan_has_batches


def test_a_failed_call_is_taken_up_by_the_same_call_but_counts_are_not_reused(ibm):
    experiments = [experiment(), replace(experiment(), shots=np.full(6, 1000))]
    ibm.fates = ["Completed", "Failed"]
    with pytest.raises(DeviceError, match=r"Job job1 failed.*same call"):
        run_all(resolve("ibm_lagos"), experiments)
    first, second = run_all(resolve("ibm_lagos"), experiments, seed=1)
    assert_right(first)
    assert_right(second, 1000)
    assert [job.id for job in ibm.paid] == ["job0", "job2"]
    (path,) = records()
    assert all(job["counts"] for job in json.loads(path.read_text())["stages"][0]["jobs"])
    run_all(resolve("ibm_lagos"), experiments)
    assert (len(ibm.paid), len(records())) == (4, 2)


def test_jobs_on_sound_qubits_go_as_they_are_and_the_others_move(ibm):
    def single(angles):
        circuit = QuantumCircuit(1, 1)
        circuit.ry(angles[0], 0)
        circuit.measure(0, 0)
        return circuit

    experiments = [experiment(), experiment_of(single, ANGLES[:1], 500, name="single")]
    ibm.fates = ["Failed", "Failed"]
    with pytest.raises(DeviceError):
        run_all(resolve("ibm_lagos"), experiments)
    wide, narrow = (job.qubits for job in ibm.jobs.values())
    ibm.dead = {max(wide - narrow)}
    first, second = run_all(resolve("ibm_lagos"), experiments)
    assert_right(first)
    assert second.shots == 500
    assert [job.program.shots for job in ibm.paid] == [500, SHOTS]
    assert (len(ibm.jobs), ibm.paid[0].qubits) == (4, narrow)


def test_a_backend_object_runs_on_its_own_instance(ibm):
    with pytest.raises(ValueError, match=r"mock:lab::, but IBM's sampler would bill .*mock:open"):
        resolve(QiskitRuntimeService().backend("ibm_lagos", instance="lab"))
    backend = QiskitRuntimeService(instance="lab").backend("ibm_lagos")
    backend.service.backend("ibm_lima", instance="open")
    ibm.fail("POST /jobs", None, accepted=True)
    assert_right(run_all(resolve(backend), [experiment()])[0])
    assert [job.instance for job in ibm.jobs.values()] == [INSTANCES["lab"]]


def test_the_client_alone_pays_twice_for_a_gateway_error_and_qattn_does_not(ibm):
    engine = resolve("ibm_lagos")
    ibm.fail("POST /jobs", 502, accepted=True)
    run_all(engine, [experiment()])
    assert len(ibm.jobs) == 1
    ibm.fail("POST /jobs", 502, accepted=True)
    SamplerV2(engine.device.backend).run([(engine.compiler.compile(experiment()).single, [0.1], 10)])
    assert len(ibm.jobs) == 3
    with pytest.raises(AssertionError, match="twice"):
        ibm.assert_paid_once()


def test_least_busy_minds_feedforward(ibm):
    ibm.queues = {"ibm_lagos": 5, "ibm_lima": 1}
    assert resolve("least_busy").capabilities.name == "ibm_lima"
    capabilities = resolve("least_busy", needs_feedforward=True).capabilities
    assert (capabilities.name, capabilities.feedforward, capabilities.noisy, capabilities.exact) == (
        "ibm_lagos",
        True,
        True,
        False,
    )
    del ibm.queues["ibm_lagos"]
    with pytest.raises(DeviceError, match=r"supports feed-forward. Its devices are: ibm_lima"):
        resolve("least_busy", needs_feedforward=True)


def test_an_unknown_device_suggests_one_of_the_account():
    with pytest.raises(DeviceError, match=r"no device called 'ibm_lagoss'. Did you mean 'ibm_lagos'"):
        resolve("ibm_lagoss")


def test_a_device_gives_no_exact_probabilities():
    with pytest.raises(ValueError, match="exact probabilities, which ibm_lagos cannot give"):
        qattn.sample(build([1.0]), backend="ibm_lagos", shots=None)


def test_a_client_that_repeats_submissions_in_another_way_does_not_pay_twice(ibm, monkeypatch):
    engine, request = resolve("ibm_lagos"), RetrySession.request

    def repeating(*arguments, **options):
        try:
            return request(*arguments, **options)
        except RequestsApiError:
            return request(*arguments, **options)

    monkeypatch.delattr("qiskit_ibm_runtime.api.session.PostForcelistRetry.is_retry")
    monkeypatch.setattr(RetrySession, "request", repeating)
    ibm.fail("POST /jobs", 502, accepted=True)
    assert_right(run_all(engine, [experiment()])[0])
    assert ibm.requests["POST /jobs"] == 1


def test_a_client_that_qattn_cannot_step_in_beneath_is_refused(ibm, monkeypatch):
    engine = resolve("ibm_lagos")
    # As with another HTTP library: an answer comes, and urllib3 has seen no request.
    monkeypatch.setattr(QiskitRuntimeService, "usage", lambda self: {})
    with pytest.raises(
        DeviceError, match="has changed so that qattn cannot keep it from sending a job twice"
    ):
        run_all(engine, [experiment()])
    monkeypatch.delattr("qiskit_ibm_runtime.RuntimeJobV2.instance")
    with pytest.raises(DeviceError, match="has changed so that qattn cannot tell which instance would pay"):
        resolve("ibm_lagos")
    assert not ibm.jobs


def test_an_older_client_is_refused_before_any_request(ibm, monkeypatch):
    monkeypatch.setattr("qattn._util.versions.installed", lambda _: Version("0.45.0"))
    for backend, options in [("ibm_lagos", None), ("fake_lagos", {"twirling": {"enable_gates": False}})]:
        with pytest.raises(ImportError, match=r"needs qiskit-ibm-runtime 0\.52\.1 or later"):
            resolve(backend, sampler_options=options)
    with pytest.warns(UserWarning, match=r"Real devices are not listed.*0\.52\.1"):
        list_backends()
    assert not ibm.requests
