"""Ansatz weights, tokens that are circuits, several heads, and stacks."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import real_amplitudes
from qiskit.quantum_info import Statevector
from qiskit_aer import AerSimulator

import qattn
from qattn.api.setup import open_task, read_options
from qattn.jobs.drive import finish
from qattn.model.task import Task
from qattn.planning.layers import Layers
from qattn.planning.plan import Plan
from qattn.planning.settings import Settings
from tests.device_cases import forecast
from tests.oracle import FIELDS, assert_same, assert_within_errors, coverage, distance, formula, problem


def ansatz_layer(d, mixed=False):
    plain = qattn.Attention.random(d, seed=1)
    w_k = plain.w_k if mixed else qattn.Ansatz.random(d, 1, seed=3)
    return qattn.Attention(qattn.Ansatz.random(d, 2, seed=2), w_k, plain.w_v, beta=2.0)


@pytest.mark.parametrize(("d", "mixed"), [(2, False), (3, False), (3, True)])
@pytest.mark.parametrize("options", [{}, {"tokens": "pairwise"}, {"projection": "compiled"}], ids=str)
def test_an_ansatz_stands_for_weights(d, mixed, options):
    layer, x = ansatz_layer(d, mixed), problem(3, d)[1]
    assert_same(qattn.run(layer, x, shots=None, **options), formula(layer, x))


@pytest.mark.parametrize("mixed", [False, True])
def test_an_ansatz_is_bound_rightly_on_a_backend(mixed):
    layer, x = ansatz_layer(2, mixed), problem(2, 2)[1]
    assert_within_errors(qattn.run(layer, x, backend=AerSimulator(), seed=0, shots=50_000), formula(layer, x))


def circuit_tokens():
    rng = np.random.default_rng(0)
    tokens = [real_amplitudes(2, reps=1).assign_parameters(rng.normal(size=4)) for _ in range(3)]
    tokens[0].global_phase = 0.7
    tokens[1].rz(1.1, 0)
    tokens[1].barrier()
    inner = QuantumCircuit(1, name="h", global_phase=0.4)
    inner.sx(0)
    tokens[2].append(inner.to_instruction(), [1])
    return tokens, np.array([Statevector(token).data for token in tokens])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"tokens": "superposed"},
        {"softmax": "postselect", "values": "feedforward"},
        {"backend": AerSimulator()},
    ],
    ids=lambda options: "-".join(options),
)
def test_tokens_may_be_circuits(monkeypatch, options):
    (tokens, amplitudes), plain = circuit_tokens(), qattn.Attention.random(4, seed=0)
    layer = qattn.Attention(plain.w_q + 1j * plain.w_k.T, plain.w_k, plain.w_v, beta=2.0)
    expected = formula(layer, np.abs(amplitudes) ** 2, "causal", amplitudes)
    assert_same(layer.reference(tokens, "causal"), expected)
    # A load simulates its own bare gates once in a process, to find their phase.
    qattn.run(layer, np.abs(amplitudes) ** 2, shots=None, **options)
    monkeypatch.setattr(Statevector, "from_instruction", None)
    assert_same(qattn.run(layer, tokens, shots=None, mask="causal", **options), expected)


def test_many_circuit_tokens_are_sampled_in_parts():
    (tokens, amplitudes), layer = circuit_tokens(), ansatz_layer(4)
    order = [0, 1, 2] * 3
    mask = np.eye(9, dtype=bool) | np.eye(9, k=-1, dtype=bool)
    options = {"mask": mask, "softmax": qattn.PostSelect(2, "fixed-point"), "seed": 0}
    result = qattn.run(layer, [tokens[one] for one in order], **options)
    assert_within_errors(result, formula(layer, np.abs(amplitudes[order]) ** 2, mask, amplitudes[order]))


def test_bad_circuit_tokens_are_refused():
    layer, good = qattn.Attention.random(2, seed=0), QuantumCircuit(1)
    free, measured, initialized = good.copy(), good.measure_all(inplace=False), good.copy()
    free.ry(Parameter("t"), 0)
    initialized.initialize([0, 1])
    for token, message in [
        (free, "unbound parameter t"),
        (measured, "'measure'"),
        (initialized, "prepare_state"),
        (QuantumCircuit(2), "2 qubits"),
        ([0.5, 0.5], "not a circuit"),
    ]:
        with pytest.raises(ValueError, match=f"token 1 .*{message}"):
            qattn.run(layer, [good, token])
    for options in [{"projection": "compiled"}, {"values": "compiled"}, {"softmax": "qsvt"}]:
        with pytest.raises(ValueError, match=r'never simulated.*projection="block"'):
            qattn.run(layer, [good], **options)


def network():
    """Two heads side by side, and then one head on their joined outputs."""
    heads = [qattn.Attention.random(2, seed, beta=3.0, eta=2.0) for seed in (1, 2)]
    last, x = qattn.Attention.random(4, 3, beta=3.0, eta=1.0), problem(4, 2)[1]
    parts = [formula(head, x) for head in heads]
    parts.append(formula(last, np.hstack([part.output for part in parts]) / 2))
    expected = SimpleNamespace(
        scores=np.array([part.scores for part in parts]),
        attention=np.array([part.attention for part in parts]),
        output=parts[-1].output,
    )
    return qattn.Stack([qattn.MultiHead(heads, "concat"), last]), x, expected


def test_heads_are_averaged():
    heads, x = [qattn.Attention.random(3, seed) for seed in range(3)], problem(3, 3)[1]
    result = qattn.run(qattn.MultiHead(heads), x, shots=None, mask="causal")
    parts = [formula(head, x, "causal") for head in heads]
    np.testing.assert_allclose(result.output, np.mean([part.output for part in parts], axis=0), atol=1e-9)
    np.testing.assert_allclose(result.attention, [part.attention for part in parts], atol=1e-9)
    assert result.success_rate.shape == (3, 3)


def test_a_stack_is_exact_and_survives_saving(tmp_path):
    stack, x, expected = network()
    stack.save(tmp_path / "stack")
    loaded = qattn.Stack.load(tmp_path / "stack")
    assert_same(qattn.run(loaded, x, shots=None), expected)
    assert_same(loaded.reference(x), expected, 1e-12)
    assert qattn.resources(stack, x, shots=100).shots == 3 * 100 * (16 + 8 + 4)


def test_error_bars_carry_through_heads_and_layers():
    stack, x, expected = network()
    results = [qattn.run(stack, x, seed=seed, projection="compiled") for seed in range(70)]
    last = [SimpleNamespace(scores=one.scores[2], scores_stderr=one.scores_stderr[2]) for one in results]
    assert 0.91 <= coverage(last, SimpleNamespace(scores=expected.scores[2]), "scores") <= 0.99
    for name in FIELDS:
        assert 0.92 <= coverage(results, expected, name) <= 0.98, name


def test_equal_heads_get_independent_noise_and_share_their_rounds():
    layer, x = problem(3, 2)
    result = qattn.run(qattn.MultiHead([layer, layer]), x, seed=0)
    assert (result.scores[0] != result.scores[1]).any()
    assert len(forecast(qattn.MultiHead([layer, layer]), x)) == 2


def test_a_stack_takes_a_precision():
    stack, x, expected = network()
    results = [qattn.run(stack, x, seed=seed, precision=0.01) for seed in range(3)]
    assert np.mean([distance(one.output, expected.output) for one in results]) < 0.012
    with pytest.raises(ValueError, match="give a Stack precision"):
        qattn.run(stack, x, attention_precision=0.01)


def test_parts_must_fit():
    two, three = qattn.Attention.random(2, 0), qattn.Attention.random(3, 0)
    for make, message in [
        (lambda: qattn.MultiHead([two, three]), r"\[2, 3\]"),
        (lambda: qattn.MultiHead([]), "non-empty"),
        (lambda: qattn.MultiHead([two], "sum"), '"mean" or "concat"'),
        (lambda: qattn.Stack([qattn.MultiHead([two, two], "concat"), two]), "takes 2 .* gives 4"),
        (lambda: qattn.Stack(two), "list of Layer"),
    ]:
        with pytest.raises(ValueError, match=message):
            make()


@pytest.mark.parametrize("circuits", [False, True])
def test_a_task_survives_json(circuits):
    x = circuit_tokens()[0] if circuits else problem(3, 4)[1]
    options = {"softmax": qattn.PostSelect([0.5, 1.5]), "mask": "causal", "labels": ["a", "b", "c"]}
    task, settings, engine = open_task(ansatz_layer(4), x, read_options(options, ()))
    stored = json.loads(json.dumps(task.to_dict() | settings.to_dict()))
    first, second = (
        finish(Plan(Layers.of(*pair), pair[1]), engine, None).result().to_dict()
        for pair in [(task, settings), (Task.from_dict(stored), Settings.from_dict(stored))]
    )
    assert first == second
