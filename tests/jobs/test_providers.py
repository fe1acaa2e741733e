"""Other makers' devices: their gates and limits, junk, and runs that are taken up again."""

import json
from contextlib import suppress

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, Parameter
from qiskit.circuit.library import CZGate, RGate, RXGate, RXXGate, SXGate, XGate, iSwapGate, real_amplitudes
from qiskit.primitives import BackendSamplerV2
from qiskit.providers import JobStatus

import qattn
from qattn.backends import provider
from qattn.jobs import DeviceError
from tests.jobs.cases import LAYER, X, assert_right
from tests.mock_provider import RZ, Device, Forgetful, line_target

# A device that works raises no doubt.
pytestmark = pytest.mark.filterwarnings("error:.*do not trust")
OPTIONS = {"shots": 2000, "projection": "compiled", "seed": 1}
RAW = OPTIONS | {"mitigate": False}
#: One twirl for each binding keeps a calibrated run short.
ONE_TWIRL = OPTIONS | {"sampler_options": {"twirling": {"num_randomizations": 1}}}
A, B = Parameter("a"), Parameter("b")


@pytest.fixture(autouse=True)
def ibm(tmp_path, monkeypatch):
    """Nothing here concerns IBM, so its mock is not started."""
    monkeypatch.setenv("QATTN_JOBS", str(tmp_path))


def bell():
    circuit = QuantumCircuit(2)
    circuit.ry(A, 0)
    circuit.cx(0, 1)
    circuit.measure_all()
    return circuit


@pytest.mark.parametrize(
    "target",
    [
        line_target([RZ, RXGate(np.pi / 2), CZGate()]),
        line_target([RZ, RXGate(np.pi / 2), RXXGate(np.pi / 2)]),
        line_target([RZ, RXGate(np.pi / 2), CZGate()], error=None),
        line_target([RZ, RGate(A, B), RXXGate(A)]),
        line_target([RZ, SXGate(), iSwapGate()]),
        line_target(qubits=range(1, 7)),
        line_target(qubits=range(1, 7), error=None),
    ],
    ids=["rx", "rxx", "rx without errors", "r", "iswap and no id", "no qubit 0", "nor errors"],
)
def test_only_what_the_target_allows_is_sent(target):
    assert_right(qattn.run(LAYER, X, backend=Device(target), **RAW))
    samples = qattn.sample(bell(), [1.0], backend=Device(target), shots=2000)
    wanted = [np.cos(0.5) ** 2, 0, 0, np.sin(0.5) ** 2]
    assert samples.probabilities[0] == pytest.approx(wanted, abs=5 * 0.5 / np.sqrt(2000))


def test_gates_that_qiskit_cannot_write_are_named():
    ions = line_target([Gate("gpi", 1, [A]), Gate("gpi2", 1, [A]), Gate("ms", 2, [A, B])])
    with pytest.raises(ValueError, match=r"one-qubit rotations.*'gpi', 'gpi2'"):
        qattn.run(LAYER, X, backend=Device(ions), **OPTIONS)
    with pytest.raises(ValueError, match=r"a two-qubit gate.*'ms'"):
        qattn.run(LAYER, X, backend=Device(line_target([RZ, SXGate(), Gate("ms", 2, [A, B])])), **OPTIONS)


@pytest.mark.parametrize("error", [0.01, None])
def test_rows_are_cut_to_fit_whatever_the_two_qubit_gate(error):
    device = Device(line_target([RZ, SXGate(), XGate(), iSwapGate()], error=error))
    report = qattn.resources(qattn.Attention.random(8, seed=0), np.eye(8)[:2], backend=device, **OPTIONS)
    assert report.route["cut"]
    assert max(cost.qubits for cost in report.values()) <= 6


def test_a_cut_counts_the_residuals_qubits_against_the_device():
    layer, x = qattn.Attention.random(2, seed=0, beta=2.0), np.vstack([X, X[:, ::-1]])
    assert_right(qattn.run(layer, x, backend="fake_manila", cut=4, **OPTIONS), layer, x)


@pytest.mark.parametrize("how", ["max_shots", "validator", "sampler"])
def test_shots_are_split_and_the_report_counts_what_is_billed(how):
    device = Device()
    device.max_circuits = 7
    if how == "validator":
        device.options.set_validator("shots", (1, 500))
    else:
        device.max_shots = 500
    if how == "sampler":
        plan = qattn.plan(LAYER, X, backend=BackendSamplerV2(backend=device), **RAW)
        assert {shots for _, _, shots in plan.pubs()} == {500}
        return
    report = qattn.resources(LAYER, X, backend=device, **RAW)
    assert_right(qattn.run(LAYER, X, backend=device, **RAW))
    assert (report.jobs, report.bound_circuits) == (len(device.jobs), len(device.sent))
    assert report.executions == device.executions


def test_a_limit_on_circuits_that_is_not_stated_is_found(path):
    device = Device()
    device.limit, device.max_shots = 3, 500
    result = qattn.run(LAYER, X, backend=device, record=path, **RAW)
    assert_right(result)
    assert device.executions == qattn.resources(LAYER, X, backend=device, **RAW).executions
    assert (qattn.Job.load(path).result().output == result.output).all()


def test_a_bit_that_is_mostly_misread_is_corrected():
    def misread(bits, rng):
        return bits ^ (rng.random(bits.shape) < np.where(bits, 0.668, 0.013))

    samples = qattn.sample(bell(), [np.pi / 2], backend=Device(spoil=misread), shots=20_000)
    assert (abs(samples.probabilities - [0.5, 0, 0, 0.5]) < 5 * samples.probabilities_stderr + 1e-3).all()
    assert samples.probabilities_stderr.max() < 0.03


JUNK = {
    "zeros": lambda bits, rng: 0 * bits,
    "random": lambda bits, rng: rng.integers(2, size=bits.shape),
    "inverted": lambda bits, rng: 1 - bits,
    "reversed": lambda bits, rng: bits[:, ::-1],
    "half the shots": lambda bits, rng: bits[::2],
}


@pytest.mark.parametrize("options", [RAW, ONE_TWIRL], ids=["raw", "calibrated"])
@pytest.mark.parametrize("kind", JUNK)
def test_junk_comes_with_a_warning(kind, options):
    layer, x = qattn.Attention.random(2, seed=0, beta=2.0), [[0.9, 0.1], [0.3, 0.7]]
    with pytest.warns(UserWarning, match="do not trust|came back with"):
        qattn.run(layer, x, backend=Device(spoil=JUNK[kind]), **options)


@pytest.mark.parametrize(
    ("faults", "told"),
    [
        ({"edit": lambda results: results[1:]}, "results came back for"),
        ({"spoil": lambda bits, rng: np.hstack([bits, 1 + 0 * bits])}, "came back from a circuit of"),
        ({"spoil": lambda bits, rng: bits[:0]}, "no shots"),
        ({"edit": lambda results: [one | {"data": {"counts": {"0x0": 0.5}}} for one in results]}, "no count"),
    ],
)
def test_a_result_of_the_wrong_form_fails_its_job_which_can_be_sent_again(faults, told, path):
    device = Device(**faults)
    with pytest.raises(DeviceError, match=told):
        qattn.run(LAYER, X, backend=device, record=path, **RAW)
    device.edit = device.spoil = None
    (job := qattn.Job.load(path, backend=device)).resend()
    assert_right(job.result())


def test_results_in_another_order_are_matched_by_name():
    assert_right(qattn.run(LAYER, X, backend=Device(edit=lambda results: results[::-1]), **RAW))


def test_a_run_is_submitted_at_once_and_found_cancelled_and_resent_by_another_process(path):
    device = Device()
    device.holds, device.max_circuits = True, 1
    qattn.submit(LAYER, X, backend=device, record=path, **RAW)
    provider._OPEN_JOBS.clear()
    assert json.loads(path.read_text())["version"] == 3
    with pytest.raises(ValueError, match=r"on maker.*backend=device"):
        qattn.Job.load(path).result()
    job = qattn.Job.load(path, backend=device)
    assert (job.status().state, [one["id"] for one in job.status().jobs]) == ("queued", list(device.jobs))
    with pytest.raises(TimeoutError):
        job.result(timeout=0)
    cancelled = len(device.jobs)
    assert job.cancel().state == "cancelled"
    job.resend()
    device.finish()
    assert_right(job.result())
    assert len(device.jobs) == cancelled + qattn.resources(LAYER, X, backend=device, **RAW).jobs
    assert qattn.Job.load(path).status().state == "done"


def test_only_a_lost_job_is_paid_for_again(path):
    device = Device()
    device.holds, device.max_circuits = True, 1
    qattn.submit(LAYER, X, backend=device, record=path, **RAW)
    provider._OPEN_JOBS.clear()
    device.finish()
    device.jobs["arn:maker:task/0"] = None
    job = qattn.Job.load(path, backend=device)
    with pytest.raises(DeviceError, match="task/0 failed: maker could not find it"):
        job.result()
    job.resend()
    assert_right(job.result())
    assert len(device.jobs) == 1 + qattn.resources(LAYER, X, backend=device, **RAW).jobs


@pytest.mark.parametrize("kind", [Device, Forgetful])
def test_a_killed_run_keeps_every_count_that_came_back(kind, path):
    device = kind()
    device.max_circuits, device.dies_at = 1, 1
    with pytest.raises(KeyboardInterrupt):
        qattn.run(LAYER, X, backend=device, record=path, **RAW)
    provider._OPEN_JOBS.clear()
    device.dies_at = None
    assert_right(qattn.Job.load(path, backend=device).result())
    assert device.executions == qattn.resources(LAYER, X, backend=device, **RAW).executions


def test_total_shots_holds_the_bill_with_its_calibration(path):
    device, options = Device(), ONE_TWIRL | {"shots": None, "total_shots": 60_000}
    assert_right(qattn.run(LAYER, X, backend=device, record=path, **options))
    assert 54_000 <= device.executions <= 60_000
    qattn.sample(bell(), [1.0, 2.0], backend=(device := Device()), total_shots=5000)
    assert 4500 <= device.executions <= 5000


@pytest.mark.parametrize("fate", ["failed", "killed", "cancelled while running", "cancelled in the queue"])
def test_a_first_try_counts_against_total_shots_if_it_may_have_been_billed(fate, path, monkeypatch):
    device, options = Device(), RAW | {"shots": None, "total_shots": 20_000, "record": path}
    device.holds, device.max_circuits, run = fate != "killed", 1, device.run

    def killed(circuits, shots):
        run(circuits, shots=shots)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, suppress(KeyboardInterrupt):
        patch.setattr(device, "run", killed if fate == "killed" else run)
        qattn.submit(LAYER, X, backend=device, **options)
    job, first = qattn.Job.load(path, backend=device), device.jobs["arn:maker:task/0"]
    for other in list(device.jobs.values())[1:]:
        other.state = JobStatus.DONE
    if fate == "failed":
        first.state = JobStatus.ERROR
    elif fate == "cancelled while running":
        first.state, first.cancel = JobStatus.RUNNING, lambda: setattr(first, "state", JobStatus.CANCELLED)
    if fate.startswith("cancelled"):
        assert job.cancel().billed_seconds is None
    device.holds = False
    job.resend()
    assert_right(job.result())
    free = device.sent[0][1] * (fate == "cancelled in the queue")
    assert device.sent[0][1] > 500
    assert 19_500 <= device.executions - free <= 20_000


def test_a_resend_over_total_shots_is_refused_until_the_budget_is_raised(path):
    device = Device(edit=lambda results: results[1:])
    with pytest.raises(DeviceError, match="results came back for"):
        qattn.sample(bell(), [1.0, 2.0], backend=device, total_shots=5000, mitigate=False, record=path)
    device.edit = None
    with pytest.raises(qattn.BudgetError, match=r"total_shots=5000.*counts [\d,]+ in lost jobs.*Job.load"):
        qattn.Job.load(path, backend=device).resend()
    assert len(device.jobs) == 1
    samples = qattn.Job.load(path, backend=device, total_shots=10_000).result()
    assert (len(device.jobs), samples.probabilities.shape) == (2, (2, 4))


def test_attention_over_states_keeps_to_the_gates_and_the_budget():
    layer = qattn.StateAttention(real_amplitudes(2, reps=1), beta=2.0)
    x, device = (
        np.random.default_rng(0).normal(size=(2, 4)),
        Device(line_target([RZ, RXGate(np.pi / 2), CZGate()])),
    )
    options = {"sampler_options": ONE_TWIRL["sampler_options"], "total_shots": 50_000, "seed": 1}
    assert_right(qattn.run(layer, x, backend=device, **options), layer, x)
    assert 45_000 <= device.executions <= 50_000


def test_a_budget_of_time_uses_the_stated_durations_and_says_what_it_assumes():
    device = Device(line_target(error=None, duration=1e-3))
    with pytest.warns(UserWarning, match="assumes an IBM Heron's 250 µs between shots, and 2 s.*total_shots"):
        report = qattn.resources(LAYER, X, backend=device, seconds=60, projection="compiled")
    # No circuit is shorter than a gate and a measurement.
    assert report.executions < 60 / 2e-3
    assert "The time assumes" in str(report)
