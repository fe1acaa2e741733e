"""Every route goes through IBM's real client with its default suppression."""

import json

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

import qattn
from qattn.cli import main
from tests.jobs.cases import LAYER, X
from tests.state_oracle import case

OPTIONS = {"backend": "ibm_lagos", "shots": 128, "seed": 0}
#: A chip with room for many copies, which the client can fail on where it takes a few.
PACKED = {"backend": "ibm_kingston"}
COMPILED = {"projection": "compiled", "values": "compiled"}
X3 = np.array([*X, [0.5, 0.5]])
WIDE, X4 = qattn.Attention.random(4, seed=0, beta=2.0), np.array([[0.7, 0.1, 0.1, 0.1], [0.1, 0.2, 0.1, 0.6]])
Q, V = np.array([[1.0, 0.0], [0.0, -1.0]]), np.array([[1.0, 0.5, 0.0], [0.0, -1.0, 0.5]])

pytestmark = pytest.mark.filterwarnings("ignore:noise will swamp")


def token(angle):
    circuit = QuantumCircuit(1)
    circuit.ry(angle, 0)
    return circuit


ROUTES = {
    "block": (LAYER, X, {}),
    "compiled": (LAYER, X, COMPILED),
    "superposed": (LAYER, X, {"tokens": "superposed", "projection": "compiled"}),
    "postselect": (LAYER, X, COMPILED | {"softmax": "postselect"}),
    "two stages": (LAYER, X, COMPILED | {"softmax": qattn.PostSelect(2)}),
    "amplified": (LAYER, X, COMPILED | {"softmax": qattn.PostSelect(amplify="standard")}),
    "feedforward softmax": (LAYER, X, {"softmax": qattn.FeedForward(2), "values": "compiled", "shots": 500}),
    "qsvt": (LAYER, X, {"softmax": qattn.QSVT(0.1), "values": "compiled", "shots": 500}),
    "poisson": (
        qattn.Attention.random(2, seed=0, beta=0.05),
        X,
        {"softmax": "poisson", "values": "compiled"},
    ),
    "host": (LAYER, X, {"softmax": "host"}),
    "feedforward values": (LAYER, X, {"projection": "compiled", "values": "feedforward"}),
    "amplitude": (LAYER, X, {"estimator": qattn.AmplitudeEstimation(1), "values": "compiled"}),
    "cut rows": (LAYER, X3, PACKED | {"projection": "compiled", "cut": 2}),
    "cut scores": (WIDE, X4, COMPILED | {"cut": 2}),
    "cut block": (WIDE, X4, {"values": "compiled", "cut": 3}),
    "cut after postselect": (WIDE, X4, COMPILED | {"softmax": "postselect", "cut": 2}),
    "whole": (WIDE, X4, COMPILED | {"cut": False}),
    "mask": (LAYER, X3, COMPILED | {"mask": "causal"}),
    "one token": (LAYER, X[:1], {}),
    "one feature": (qattn.Attention([[1.0]], [[1.0]], [[1.0]]), np.ones((2, 1)), {}),
    "batch": (LAYER, np.array([X, X[::-1]]), COMPILED),
    "heads": (qattn.MultiHead([LAYER, qattn.Attention.random(2, seed=1)]), X, COMPILED),
    "stack": (qattn.Stack([LAYER, LAYER]), X, COMPILED),
    "circuit tokens": (LAYER, [token(0.4), token(2.5)], {}),
    "precision": (LAYER, X, COMPILED | {"shots": None, "precision": 0.05}),
    "fidelity of states": (*case("fidelity", qubits=2, tokens=2), PACKED),
    "local score of states": (*case("local", qubits=2, tokens=2), {"shots": 500}),
    "overlap of states": (*case("overlap", qubits=2, tokens=2), {"shots": 500}),
}


def assert_within_error_bars(value, stderr, exact, bias=0.0):
    assert (np.nan_to_num(np.abs(value - exact) - 5 * stderr) <= bias + 1 / 128).all()
    assert np.nanmax(stderr) < 4 / np.sqrt(128)


def assert_suppressed(ibm):
    """No job failed or was paid twice, and each circuit without branches was twirled or decoupled."""
    ibm.assert_paid_once()
    assert len(ibm.paid) == len(ibm.jobs) > 0
    for job in ibm.paid:
        options = job.request["params"]["quantum_program"]["passthrough_data"]["post_processor"]["options"]
        branches = any(item.circuit.has_control_flow_op() for item in job.program.items)
        assert (options["twirling"]["enable_gates"] or options["dynamical_decoupling"]["enable"]) != branches


@pytest.mark.parametrize("route", ROUTES)
def test_a_layer(ibm, route):
    layer, x, options = ROUTES[route]
    result, exact = qattn.run(layer, x, **OPTIONS | options), layer.reference(x, options.get("mask"))
    assert_suppressed(ibm)
    for name in ("attention", "output"):
        stderr = getattr(result, f"{name}_stderr")
        assert_within_error_bars(getattr(result, name), stderr, getattr(exact, name), result.bias_bound)


@pytest.mark.parametrize(("softmax", "version"), [("postselect", 2), ("poisson", 3), ("host", 3)])
def test_a_record_has_the_oldest_version_that_knows_its_softmax(path, softmax, version):
    result = qattn.run(LAYER, X, softmax=softmax, record=path)
    assert json.loads(path.read_text())["version"] == version
    assert np.array_equal(qattn.Job.load(path).result().output, result.output)


@pytest.mark.parametrize("cut", ["auto", 2])
def test_the_attention_function(ibm, cut):
    result = qattn.scaled_dot_product_attention(Q, Q, V, details=True, cut=cut, **OPTIONS)
    assert_suppressed(ibm)
    weights = np.exp(Q @ Q.T / np.sqrt(2))
    assert_within_error_bars(
        result.attention, result.attention_stderr, weights / weights.sum(axis=1)[:, None]
    )


@pytest.mark.parametrize("theta", [[0.5, 2.0], [0.5, 2.0, 1.0]])
def test_the_cosine_softmax(ibm, theta):
    result, weights = qattn.cosine_softmax(theta, **OPTIONS | PACKED), np.cos(np.array(theta) / 2) ** 2
    assert_suppressed(ibm)
    assert_within_error_bars(result.attention, result.attention_stderr, weights / weights.sum())


@pytest.mark.parametrize("cut", ["auto", 3])
def test_gradients(ibm, cut):
    angles = [np.linspace(0.1, 2, 6)], [np.linspace(2, 0.5, 6)], [[[0.4], [2.0]]], [1.0], [1.0]
    slope, gradients = np.array([[[[1.0, 0.0], [0.0, 1.0]]]]), []
    for options in (OPTIONS | {"cut": cut}, {"shots": None}):
        rule = qattn.ParameterShift(**options)
        gradients.append(rule.backward(rule.forward(X[None], *angles), slope))
    assert_suppressed(ibm)
    for name in ("value_angles", "eta", "beta", "query_angles", "key_angles"):
        # Each is a sum over two rows of half a difference of two means.
        assert np.abs(gradients[0][name] - gradients[1][name]).max() < 5 * 0.5 / np.sqrt(128)


def test_the_pytorch_function(ibm):
    torch = pytest.importorskip("torch")
    q = torch.tensor(Q, requires_grad=True)
    qattn.torch.scaled_dot_product_attention(
        q, q, torch.tensor(V), gradient="twin", **OPTIONS
    ).sum().backward()
    assert_suppressed(ibm)
    assert q.grad.any()


def test_gates_that_share_a_parameter_and_have_no_two_qubit_gate(ibm):
    angle, circuit = Parameter("angle"), QuantumCircuit(1)
    for _ in range(12):
        circuit.ry(angle**2 / 12, 0)
        circuit.barrier()
    circuit.measure_all()
    samples = qattn.sample(circuit, [1.0, 1.5], **OPTIONS)
    assert_suppressed(ibm)
    exact = np.sin(np.array([1.0, 1.5]) ** 2 / 2) ** 2
    assert_within_error_bars(samples.probabilities[:, 1], samples.probabilities_stderr[:, 1], exact)


@pytest.mark.parametrize(
    "call",
    [
        lambda: qattn.run(LAYER, X3, **OPTIONS | PACKED, projection="compiled", cut=2),
        lambda: qattn.scaled_dot_product_attention(Q, Q, V, **OPTIONS | PACKED, cut=2),
    ],
    ids=["run", "call"],
)
def test_what_the_client_would_refuse_in_a_later_stage_is_refused_for_free(ibm, monkeypatch, call):
    # Without this, the client cannot twirl the copies of a one-qubit load.
    monkeypatch.setattr("qattn.backends.ibm.preparation.as_the_client_takes", lambda pub, options: pub)
    with pytest.raises(qattn.DeviceError, match=r"prepare the row circuit.*nothing was sent.*StopIteration"):
        call()
    assert not ibm.jobs


def test_a_job_that_the_client_refuses_is_known_to_be_unsent(ibm, monkeypatch, path):
    def refuse(*_):
        raise ValueError("not today")

    with monkeypatch.context() as patch:
        patch.setattr("qiskit_ibm_runtime.SamplerV2.run", refuse)
        with pytest.raises(qattn.DeviceError, match="not today") as caught:
            qattn.run(LAYER, X, record=path, **OPTIONS | COMPILED)
    assert caught.value.record == path
    assert [job["state"] for job in qattn.Job.load(path).status(offline=True).jobs] == ["unsent"]


def test_the_demo_is_killed_after_its_first_stage_and_collected(ibm, monkeypatch, path, capsys):
    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("qattn.jobs.journals.RunJournal.read", interrupt)
        with pytest.raises(SystemExit, match="130"):
            main(["demo", "--backend", "ibm_lagos", "--seconds", "20", "--record", str(path)])
    first = list(ibm.jobs)
    with pytest.raises(SystemExit, match=r"^0$"):
        main(["collect", str(path), "--json"])
    result = qattn.Result.from_dict(json.loads(capsys.readouterr().out))
    assert_suppressed(ibm)
    assert len(first) == 1 < len(ibm.jobs)
    assert "rows" in result.route["cut_circuits"]
    assert result.billed_seconds == ibm.billed <= 20
    layer, x, _ = qattn.cli.demo.load_demo()
    exact = layer.reference(x).attention
    error, guess = (np.abs(rows - exact).sum(axis=1).mean() / 2 for rows in (result.attention, 1 / 16))
    assert error < min(result.attention_stderr.sum(axis=1).mean() / 2 * 1.2, guess / 3)
