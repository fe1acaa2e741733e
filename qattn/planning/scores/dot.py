"""The score of ``Attention``: the dot product of two unit vectors, from a Hadamard test."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
from qiskit.circuit import QuantumCircuit

from qattn._util.arrays import Array, Flags, Floats, Integers
from qattn._util.messages import Message
from qattn.circuits.ansatz import Ansatz
from qattn.circuits.rotations import Rotations
from qattn.circuits.tree import width
from qattn.estimation.means import Means
from qattn.experiments.decoders import Quantity
from qattn.experiments.experiment import Experiment
from qattn.model.formula import weight_matrices
from qattn.model.inputs import unit_scale
from qattn.model.problem import ScoreProblem, are_circuits
from qattn.planning.scores.encoding import ScoreEncoding, score_encoding
from qattn.planning.scores.expected import expected_means, flat_means
from qattn.planning.scores.experiments import score_experiments
from qattn.planning.scores.in_rows import RowTests, state_tests, vector_tests
from qattn.planning.scores.score import Score, Size
from qattn.planning.settings import Settings
from qattn.states.prepared import Gates, States


class DotScore(Score):
    """``Re <q_i|k_j>``, with the weights on the host, as one block, or as two encodings."""

    def __init__(self, problem: ScoreProblem, encoding: ScoreEncoding) -> None:
        self.problem, self.encoding, self.quantities = problem, encoding, tuple(encoding.quantities)

    @classmethod
    def of(cls, problem: ScoreProblem, settings: Settings) -> Self:
        return cls(problem, score_encoding(problem, settings))

    def experiments(
        self,
        head: int,
        shots: Mapping[Quantity, Integers],
        settings: Settings,
        rng: np.random.Generator,
        name: str | None = None,
        cut: int | None = None,
    ) -> list[Experiment]:
        return score_experiments(head, self.encoding, shots, settings, rng, name, cut)

    def expected(
        self, experiments: Sequence[Experiment], mask: Flags, settings: Settings
    ) -> dict[Quantity, Means]:
        return expected_means(experiments, self.encoding, mask, settings)

    def typical(
        self, experiments: Sequence[Experiment], mask: Flags, settings: Settings
    ) -> dict[Quantity, Means]:
        return flat_means(experiments, self.encoding, mask, settings)

    def scale(self, quantity: Quantity) -> float:
        return self.encoding.quantities[quantity].scale

    def size(self, settings: Settings, cut: int | None = None) -> Size:
        weighted, b = len(self.quantities) > 1, width(self.problem.d)
        if cut is not None:
            return _block_test(cut - 2) if weighted else _plain_test(cut)
        ansatz_angles = [w.size for w in (self.problem.w_q, self.problem.w_k) if isinstance(w, Ansatz)]
        if not weighted:
            size = _plain_test(width(self.encoding.keys.shape[-1]) + 1)
        elif len(ansatz_angles) == 2:
            size = Size(b + 2, 2.5 * max(ansatz_angles) + 2 ** (b + 1))
        else:
            # A matrix beside an ansatz is synthesised whole under the test qubit.
            size = Size(b + 2, _block_test(b).gates * (8 if ansatz_angles else 1))
        if settings.options.tokens == "pairwise":
            return size
        indices = sum(width(count) for count in self.problem.mask.shape[1:])
        return Size(
            size.qubits + max(2, min(indices, settings.capabilities.tile_qubits - size.qubits)), size.gates
        )

    def obstacle(self, settings: Settings, cut: int | None = None) -> str | None:
        options = settings.options
        if are_circuits(self.problem.queries):
            return "tokens that are circuits"
        if not options.softmax.reloads:
            return Message("the tests of {softmax:{name}}", name=options.softmax.name)
        if options.estimator is not None:
            return Message("{estimator:amplitude}")
        if options.tokens == "superposed":
            return Message("{tokens:superposed}")
        return Message("{projection:block} further") if cut == 2 and len(self.quantities) > 1 else None

    def row_tests(self) -> RowTests:
        problem = self.problem
        if not are_circuits(problem.queries):
            return vector_tests(*self.unit_vectors())
        tokens = [
            [(gates := Rotations.of(token), gates.angles()) for token in side.ravel()]
            for side in (problem.queries, problem.keys)
        ]
        w_q, w_k = weight_matrices(problem.w_q, problem.w_k)
        weights = _as_gates(w_q, w_k, problem.queries.flat[0].num_qubits)
        queries = States.of(tokens[0], problem.queries.shape)
        same = problem.keys is problem.queries and not weights
        keys = queries if same else States.of(tokens[1], problem.keys.shape, *weights)
        return state_tests(queries, keys, fidelity=False)

    def unit_vectors(self) -> tuple[Floats, Floats]:
        return self.encoding.queries, self.encoding.keys


def _as_gates(w_q: Array, w_k: Array, qubits: int) -> list[Gates]:
    """The gates of the unitary that both weights come to in a score, or none for the identity."""
    w_q, w_k = (w / (np.linalg.norm(w, 2) or 1) for w in (unit_scale(w_q), unit_scale(w_k)))
    matrix, identity = w_q.conj().T @ w_k, np.eye(2**qubits)
    if matrix.shape != identity.shape or not np.allclose(matrix.conj().T @ matrix, identity, 0, 1e-10):
        raise ValueError(
            Message(
                "a test inside a row cannot divide by norms, so tokens that are circuits need w_q and w_k to "
                "be multiples of unitaries on all {qubits} of their qubits; {softmax:compiled} and "
                "{softmax:host} take any weights",
                qubits=qubits,
            )
        )
    if np.allclose(matrix, identity, 0, 1e-13):
        return []
    circuit = QuantumCircuit(qubits)
    circuit.unitary(matrix, circuit.qubits)
    return [(gates := Rotations.of(circuit), gates.angles())]


def _plain_test(qubits: int) -> Size:
    return Size(qubits, 2 ** (qubits - 1))


def _block_test(data_qubits: int) -> Size:
    return Size(data_qubits + 2, 0.65 * 4**data_qubits)
