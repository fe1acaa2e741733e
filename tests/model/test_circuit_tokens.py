"""Tokens that are circuits mean in `run` and in `reference` what they mean to Qiskit."""

import numpy as np
import pandas as pd
import pytest
from qiskit import transpile
from qiskit.circuit import QuantumCircuit
from qiskit.circuit.library import PauliEvolutionGate, QFTGate, StatePreparation
from qiskit.primitives import StatevectorSampler
from qiskit.quantum_info import SparsePauliOp, Statevector, random_clifford
from qiskit.transpiler import CouplingMap
from qiskit_aer import AerSimulator

import qattn
from qattn.model.task import Task

pytestmark = pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")

PLAIN = qattn.Attention(np.eye(4), np.eye(4), np.eye(4))


def holding(*operations, name=None):
    circuit = QuantumCircuit(2, name=name)
    for one in operations:
        circuit.append(one, range(one.num_qubits))
    return circuit


def own(name):
    inner = QuantumCircuit(2, name=name)
    inner.h(0)
    return holding(inner.to_gate())


def evolution():
    return holding(PauliEvolutionGate(SparsePauliOp(["X", "Z"]), 1.0))


def awkward():
    """Tokens, and their states."""
    original = holding(StatePreparation([0.6, 0, 0.8j, 0]), QFTGate(2))
    original.global_phase = 0.7
    line = CouplingMap.from_line(5)
    moved = transpile(original, None, ["rz", "sx", "cz"], line, initial_layout=[3, 2], seed_transpiler=0)
    others = [own("swap"), evolution(), holding(random_clifford(2, seed=2))]
    return [*others, moved], np.array([Statevector(one).data for one in (*others, original)])


@pytest.mark.parametrize(
    ("token", "score"),
    [(own("swap"), 0.5**0.5), (own("cx"), 0.5**0.5), (evolution(), np.cos(2**0.5))],
    ids=["swap", "cx", "evolution"],
)
def test_known_scores(token, score):
    tokens = [QuantumCircuit(2), token]
    assert qattn.run(PLAIN, tokens, shots=None).scores[0, 1] == pytest.approx(score, abs=1e-12)
    assert PLAIN.reference(tokens).scores[0, 1] == pytest.approx(score, abs=1e-12)


@pytest.mark.parametrize(
    "backend", ["aer", AerSimulator(), StatevectorSampler(seed=1)], ids=lambda one: type(one).__name__
)
def test_each_kind_of_backend_sees_the_same_states(backend):
    tokens, states = awkward()
    result = qattn.run(PLAIN, tokens[1:], backend=backend, shots=2000, seed=0, mask="causal")
    error = result.scores - (states[1:].conj() @ states[1:].T).real
    assert np.nanmax(np.abs(error)) < 5 / np.sqrt(2000)


def test_a_job_record_holds_the_same_states():
    tokens, states = awkward()
    task = Task.of(PLAIN, tokens)
    again = Task.from_dict(task.to_dict())
    assert list(again.x[0]) == list(task.x[0])
    np.testing.assert_allclose([Statevector(token).data for token in again.x[0]], states, atol=1e-9)


@pytest.mark.parametrize(
    "form",
    [
        iter,
        lambda tokens: np.fromiter(tokens, dtype=object),
        lambda tokens: pd.Series(np.fromiter(tokens, dtype=object)),
        lambda tokens: dict(enumerate(tokens)).values(),
        lambda tokens: [token.to_gate() for token in tokens],
    ],
    ids=["iterator", "array", "series", "values", "gates"],
)
def test_any_collection_of_circuits(form):
    tokens = [own("cx"), evolution()]
    scores = PLAIN.reference(tokens).scores
    np.testing.assert_allclose(qattn.run(PLAIN, form(tokens), shots=None).scores, scores, atol=1e-12)
    np.testing.assert_allclose(PLAIN.reference(form(tokens)).scores, scores, atol=1e-12)


@pytest.mark.parametrize(
    ("x", "cause"),
    [
        ([Statevector([0.6, 0, 0.8, 0])], r"amplitudes are not probabilities; pass state\.probabilities"),
        ({"a": own("a")}, "dictionary"),
        (np.array([own("a"), own("b")], dtype=object), "split the circuits|is Instruction"),
        (QFTGate(2), "one circuit"),
    ],
)
def test_lookalikes_are_refused(x, cause):
    with pytest.raises(ValueError, match=cause):
        qattn.run(PLAIN, x, normalize=True)
