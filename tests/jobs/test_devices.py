"""A device that changes during a run, and the choice of one."""

import json
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from qiskit import transpile
from qiskit_ibm_runtime import QiskitRuntimeService

import qattn
from qattn.compilation import limits
from qattn.jobs import DeviceError
from tests.jobs.cases import LAYER, QUICK, X, assert_right
from tests.mock_ibm import devices


def pairs(job):
    steps = (step for item in job.program.items for step in devices.steps(item.circuit))
    return {tuple(sorted(qubits)) for gate, qubits in steps if gate == "cx"}


@pytest.mark.parametrize("load", [False, True])
@pytest.mark.parametrize("part", ["qubit", "gate"])
def test_a_later_stage_is_placed_by_the_calibration_after_the_queue(ibm, load, part):
    qattn.run(LAYER, X, **QUICK)
    used = ibm.paid[1].qubits if part == "qubit" else pairs(ibm.paid[1])
    job = qattn.submit(LAYER, X, **QUICK)
    ibm.dead = {max(used)}
    assert_right((qattn.Job.load(job.record) if load else job).result())
    assert len(ibm.paid) == len(ibm.jobs) == 4


def test_a_resend_leaves_a_qubit_that_has_died(ibm, caplog):
    ibm.fates = ["Failed"]
    path = qattn.submit(LAYER, X, max_seconds=20, **QUICK).record
    ibm.dead = {max(ibm.jobs["job0"].qubits)}
    qattn.Job.load(path).resend()
    assert "placed anew" in caplog.text
    assert_right(qattn.Job.load(path).result())
    assert [job.id for job in ibm.paid] == ["job1", "job2"]


@pytest.mark.usefixtures("small_jobs")
def test_only_the_missing_bindings_move(ibm):
    ibm.fates = ["Completed", "Failed"]
    job = qattn.submit(LAYER, X, keep_counts=True, **QUICK)
    ibm.dead = {max(ibm.jobs["job1"].qubits)}
    job.resend()
    result = job.result()
    assert_right(result)
    assert [one.id for one in ibm.paid] == ["job0", "job2", "job3"]
    assert (result.shots, result.billed_seconds) == (6 * QUICK["shots"], ibm.billed)
    assert qattn.Job.load(job.record).result().to_dict() == result.to_dict()
    document = json.loads(job.record.read_text())
    document["replaced"][0]["again"] = [[0, 1]]
    job.record.write_text(json.dumps(document))
    with pytest.raises(ValueError, match="damaged"):
        qattn.Job.load(job.record)


@pytest.mark.parametrize("cut", [False, 2])
def test_each_part_of_a_moved_stage_is_corrected_by_its_own_calibration(ibm, monkeypatch, cut):
    """The old qubits misread often, and the new ones never."""
    monkeypatch.setattr(limits, "Limits", partial(limits.Limits, executions=6 * QUICK["shots"]))
    monkeypatch.setattr("qattn.compilation.compiler.MAX_PACKED_QUBITS", 0)
    x = np.array([[0.95, 0.05], [0.1, 0.9], [0.5, 0.5]])
    options = QUICK | {"mitigate": True, "cut": cut, "sampler_options": {"twirling": {"enable_gates": False}}}
    ibm.readout_error, ibm.fates = 0.15, ["Failed"]
    job = qattn.submit(LAYER, x, **options)
    job.cancel()
    ibm.readout_error, ibm.dead = 0.0, {max(ibm.jobs["job0"].qubits)}
    job.resend()
    assert_right(job.result(), x=x)
    (again,) = json.loads(job.record.read_text())["replaced"][0]["again"]
    assert 0 < len(again) < 9


def test_a_pass_manager_that_needs_a_dead_qubit_is_replaced(ibm):
    def manager(first):
        lagos = QiskitRuntimeService().backend("ibm_lagos")
        return SimpleNamespace(
            run=lambda circuit: transpile(circuit, lagos, initial_layout=first[: circuit.num_qubits])
        )

    path = qattn.submit(LAYER, X, pass_manager=manager([3, 1, 0, 2]), **QUICK).record
    ibm.dead = {1}
    with pytest.raises(DeviceError, match=r"no longer suits.*Job.load\(path, pass_manager=...\)"):
        qattn.Job.load(path).result()
    assert_right(qattn.Job.load(path, pass_manager=manager([5, 4, 6, 3])).result())
    assert len(ibm.jobs) == 2


def test_the_record_keeps_how_the_backend_was_opened(ibm):
    ibm.queues["ibm_fractional"], ibm.fates = 1, ["Failed"]
    service = QiskitRuntimeService()
    backend = service.backend("ibm_fractional", use_fractional_gates=True, calibration_id="tuned")
    decoupled = {"dynamical_decoupling": {"enable": True}, "twirling": {"enable_gates": False}}
    path = qattn.submit(LAYER, X, sampler_options=decoupled, **QUICK | {"backend": backend}).record
    with pytest.raises(ValueError, match="use_fractional_gates=True and calibration_id='tuned'"):
        qattn.Job.load(path, backend=service.backend("ibm_fractional"))
    ibm.calibrations_read.clear()
    job = qattn.Job.load(path)
    job.resend()
    assert_right(job.result())
    assert [one.request["calibration_id"] for one in ibm.jobs.values()] == ["tuned"] * 3
    assert set(ibm.calibrations_read) == {"tuned"}
    assert all({"rx", "rzz"} & set(one.program.items[0].circuit.count_ops()) for one in ibm.paid)


def test_least_busy_passes_over_a_device_that_is_too_narrow(ibm):
    ibm.queues = {"ibm_lima": 1, "ibm_lagos": 5}
    assert qattn.submit(LAYER, X, **QUICK | {"backend": "least_busy"}).status().backend == "ibm_lima"
    wide = {"backend": "least_busy", "shots": 100, "projection": "compiled", "cut": False, "mitigate": False}
    x = np.random.default_rng(0).dirichlet([1, 1], 3)
    with pytest.warns(UserWarning, match="noise"):
        assert qattn.submit(LAYER, x, **wide).status().backend == "ibm_lagos"
    with pytest.raises(ValueError, match="but ibm_lagos has 7"):
        qattn.submit(qattn.Attention.random(4, seed=0), np.eye(4), **wide)
