import json
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_ibm_runtime import QiskitRuntimeService

import qattn
from qattn.backends.simulators.choice import fake_device
from qattn.compilation import limits
from qattn.jobs import DeviceError
from tests.jobs.cases import LAYER, QUICK, SHOTS, X, assert_right
from tests.mock_ibm import TOKEN


def test_a_whole_layer_with_mitigation_and_again_offline(ibm, caplog):
    ibm.readout_error = 0.1
    result = qattn.run(LAYER, X, backend="ibm_kingston", shots=SHOTS, labels=["=a", "b"], max_seconds=60)
    assert_right(result)
    assert (result.route["backend"], result.route["mitigated"]) == ("ibm_kingston", True)
    assert Path(result.record).parent == Path(os.environ["QATTN_JOBS"]).resolve()
    assert result.record in caplog.text
    assert TOKEN not in Path(result.record).read_text()
    ibm.assert_paid_once()
    ibm.requests.clear()
    job = qattn.Job.load(result.record)
    assert job.result().to_dict() == result.to_dict()
    assert job.status().state == job.cancel().state == "done"
    job.resend()
    assert not ibm.requests


def test_the_feedforward_route_is_one_stage(ibm):
    layer = qattn.Attention(LAYER.w_q, LAYER.w_k, LAYER.w_v, beta=1.0)
    options = QUICK | {"backend": "least_busy", "softmax": qattn.FeedForward(tests=3)}
    ibm.queues = {"ibm_lagos": 5, "ibm_lima": 1}
    job = qattn.submit(layer, X, **options)
    sent = len(ibm.jobs)
    assert_right(job.result(), layer)
    assert len(ibm.jobs) == sent
    assert ibm.paid[0].program.items[0].circuit.has_control_flow_op()


@pytest.mark.parametrize(
    ("layer", "x", "options"),
    [
        (LAYER, X, {"mask": "causal", "softmax": qattn.PostSelect(stages=2)}),
        (LAYER, X[:1], {"mitigate": True}),
        (qattn.Attention([[1.0]], [[1.0]], [[1.0]]), [[1.0], [1.0]], {"mitigate": True}),
        (qattn.Stack([LAYER, LAYER]), X, {}),
    ],
    ids=["postselect", "one token", "one feature", "stack"],
)
def test_other_shapes_of_run(layer, x, options):
    assert_right(qattn.run(layer, x, **QUICK | options), layer, x, mask=options.get("mask"))


def test_a_run_split_into_batches(ibm, monkeypatch):
    monkeypatch.setattr(limits, "Limits", partial(limits.Limits, executions=SHOTS))
    assert_right(qattn.run(LAYER, X, **QUICK))
    assert [job.request["session_id"] for job in ibm.paid][-3:] == ["batch0", "batch1", "batch1"]
    assert not any(batch["accepting_jobs"] for batch in ibm.batches.values())
    ibm.assert_paid_once()


def test_submit_returns_at_once_and_the_status_follows(ibm, tmp_path):
    ibm.fates = ["Queued", "Running"]
    job = qattn.submit(LAYER, X, record=tmp_path / "run.json", **QUICK)
    assert job.record == tmp_path / "run.json"
    assert job.status().state == "queued"
    with pytest.raises(TimeoutError, match=r"stage 1.*run\.json"):
        job.result(timeout=0.05)
    ibm.finish()
    before = job.record.read_bytes()
    assert (job.status().state, job.status(offline=True).state) == ("ready", "queued")
    assert (job.record.read_bytes(), len(ibm.jobs)) == (before, 1)
    with pytest.raises(TimeoutError, match="stage 2"):
        qattn.Job.load(job.record).result(timeout=0)
    status = job.status()
    assert status.state == "running"
    assert [(one["stage"], one["id"], one["state"]) for one in status.jobs] == [
        (1, "job0", "done"),
        (2, "job1", "running"),
    ]
    ibm.finish()
    seen = []
    assert_right(job.result(progress=lambda *told: seen.append(told)))
    assert seen == [("row", 1, 1)]


def test_two_collectors_and_a_stale_copy_share_the_jobs(ibm, tmp_path):
    path = qattn.submit(LAYER, X, **QUICK).record
    copy = shutil.copy(path, tmp_path)
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(lambda _: qattn.Job.load(path).result(), range(2)))
    results.append(qattn.Job.load(copy).result())
    assert all((result.output == results[0].output).all() for result in results)
    assert len(ibm.jobs) == 2


def test_a_callers_pass_manager_outlives_the_process(ibm):
    manager = generate_preset_pass_manager(1, fake_device("fake_lagos"), layout_method="trivial")
    job = qattn.submit(LAYER, X, pass_manager=manager, **QUICK)
    document = json.loads(job.record.read_text())
    job.record.write_text(json.dumps(document | {"transpiled": {}}))
    with pytest.raises(DeviceError, match=r"Job.load\(path, pass_manager=...\)"):
        qattn.Job.load(job.record).result()
    job.record.write_text(json.dumps(document))
    assert_right(qattn.Job.load(job.record).result())
    (row,) = json.loads(job.record.read_text())["stages"][1]["pubs"]
    circuit = ibm.paid[1].program.items[0].circuit
    assert (row["rows"], circuit.layout.initial_index_layout()[:3]) == (2, [0, 1, 2])


def test_a_login_that_is_not_saved_can_be_given_again(ibm, monkeypatch):
    service = QiskitRuntimeService()
    job = qattn.submit(LAYER, X, **QUICK | {"backend": service.backend("ibm_lagos")})
    monkeypatch.setenv("QISKIT_IBM_TOKEN", "another-account")
    with pytest.raises(ValueError, match="must be the IBMBackend ibm_lagos"):
        qattn.Job.load(job.record, backend=service.backend("ibm_lima"))
    assert_right(qattn.Job.load(job.record, backend=service.backend("ibm_lagos")).result())


def test_the_budget_holds_before_and_during_a_run(ibm):
    with pytest.raises(ValueError, match="max_seconds=5"):
        qattn.submit(LAYER, X, **QUICK, max_seconds=5)
    assert not ibm.jobs
    path = qattn.submit(LAYER, X, **QUICK, max_seconds=30).record
    with pytest.raises(DeviceError, match="counting 4 s spent, which is over max_seconds=5"):
        qattn.Job.load(path, max_seconds=5).result()
    assert len(ibm.jobs) == 1
    assert_right(qattn.Job.load(path).result())


@pytest.mark.parametrize("backend", ["aer", "fake_lagos"])
def test_a_rehearsal_finishes_at_once(ibm, backend):
    options = QUICK | {"backend": backend, "seed": 3}
    job = qattn.submit(LAYER, X, **options)
    assert job.status().state == "done"
    result = qattn.Job.load(job.record).result()
    assert result.to_dict() == qattn.run(LAYER, X, **options).to_dict() | {"record": str(job.record)}
    assert np.array_equal(result.reference().output, LAYER.reference(X).output)
    assert not ibm.requests


def test_a_rehearsal_has_the_stages_of_a_real_run_and_survives_an_interruption(tmp_path):
    def interrupt(name, done, total):
        if name == "row":
            raise KeyboardInterrupt

    options, path = QUICK | {"seed": 3, "mitigate": True}, tmp_path / "run.json"
    real = qattn.submit(LAYER, X, **options)
    real.result()
    options["backend"] = "fake_lagos"
    with pytest.raises(KeyboardInterrupt):
        qattn.submit(LAYER, X, record=path, progress=interrupt, **options)
    rehearsal = qattn.Job.load(path)
    assert rehearsal.status().state == "ready"
    assert np.array_equal(rehearsal.result().output, qattn.run(LAYER, X, **options).output)
    first, second = (
        [[one[name] for name in ("stage", "circuits", "state", "executions")] for one in job.status().jobs]
        for job in (real, rehearsal)
    )
    assert first == second
    assert [stage for stage, *_ in first] == [1, 2]
