"""Every primitive, built from seeded random data of any size."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike
from qiskit.circuit import Parameter, ParameterVector, QuantumCircuit
from qiskit.circuit.library import zz_feature_map
from qiskit.circuit.parameterexpression import ParameterValueType

from qattn import circuits
from qattn._util.arrays import Array
from qattn.circuits import Angles, LoadAngles

AnglesT = TypeVar("AnglesT", bound=Angles)


class Example:
    """Dense random data for ``n`` tokens of ``d`` features, as numbers or as Parameters in their place.

    Attributes:
        bindings: The number that each Parameter handed out so far stands for.
    """

    def __init__(self, n: int, d: int, seed: int = 0, *, parameterized: bool = False) -> None:
        rng = np.random.default_rng(seed)
        self.n, self.parameterized = n, parameterized
        self.bindings: dict[Parameter, float] = {}
        self.x = rng.dirichlet(np.ones(d), n)
        self.w_q, self.w_k = rng.normal(size=(2, d, d))
        self.w_v = rng.dirichlet(np.ones(d), d).T
        self.ansatz_q, self.ansatz_k = (circuits.Ansatz.random(d, 1, rng) for _ in range(2))
        vectors = np.sqrt(self.x) @ np.stack([self.w_q.T, self.w_k.T])
        self.q, self.k = vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
        self.scores = self.q @ self.k.T
        self.theta = circuits.score_to_angle(self.scores - self.scores.max(axis=1, keepdims=True))

    def free(self, name: str, numbers: ArrayLike) -> Array:
        """An array of angles, or a ``ParameterVector``'s elements in its shape."""
        if not self.parameterized:
            return np.asarray(numbers)
        vector = list(ParameterVector(name, np.size(numbers)))
        self.bindings.update(zip(vector, np.ravel(numbers).tolist(), strict=True))
        return np.array(vector, dtype=object).reshape(np.shape(numbers))

    def angles(self, name: str, angles: AnglesT) -> AnglesT:
        """Angles, or their template."""
        return angles.with_values(self.free(name, angles.values))

    def load(self, name: str, angles_of: Callable[[Array], AnglesT], data: Array) -> Array | AnglesT:
        """Data, or the template of its angles."""
        return self.angles(name, angles_of(data)) if self.parameterized else data

    def eta(self) -> ParameterValueType:
        """The angle of the additive residual."""
        return self.free("eta", [np.pi / 2])[0]

    def token(self) -> Array | LoadAngles:
        """The first token."""
        return self.load("token", circuits.encoding_angles, self.x[0])

    def tokens(self) -> Array | LoadAngles:
        """All tokens."""
        return self.load("tokens", circuits.sequence_angles, self.x)

    def pair(self) -> Array | LoadAngles:
        """The amplitudes of the first token and the last."""
        return self.load("pair", circuits.pair_angles, np.sqrt(self.x[[0, -1]]))

    def columns(self) -> Array | LoadAngles:
        """The value matrix."""
        return self.load("w_v", circuits.value_angles, self.w_v)

    def rows(self) -> Array | LoadAngles:
        """The reloaded angles of all rows."""
        return self.load("theta", circuits.attention_angles, self.theta)

    def tests(self) -> LoadAngles:
        """The Hadamard tests of the first query."""
        return self.angles("tests", circuits.row_test_angles(self.q[0], self.k))

    def stages(self, count: int) -> list[LoadAngles]:
        """Equal stages for the first row."""
        stages = circuits.stage_angles(self.scores[0], [1 / count] * count)
        return [self.angles(f"stage{number}", stage) for number, stage in enumerate(stages)]


def _superposed_test(e: Example) -> QuantumCircuit:
    queries, keys = circuits.superposed_angles(e.q, e.k)
    return circuits.superposed_hadamard_test(e.angles("queries", queries), e.angles("keys", keys))


def _coherent_residual(e: Example) -> QuantumCircuit:
    branch = circuits.amplitude_encoding(e.load("branch", circuits.encoding_angles, e.x[-1]))
    return circuits.coherent_residual(e.token(), branch, e.eta())


def _amplified(e: Example) -> QuantumCircuit:
    step = circuits.postselect_register(e.n, e.stages(1), coherent=True)
    phases = e.free("phases", circuits.fixed_point_phases(1 / e.n))
    return circuits.amplitude_amplification(step, "flag", phases.tolist())


def _qsvt(e: Example) -> QuantumCircuit:
    phases = e.free("phases", circuits.qsvt_phases(1.0)[0])
    return circuits.qsvt_register(e.n, e.tests(), phases.tolist())


def _on_states(e: Example, build: Callable[..., QuantumCircuit], weights: int) -> QuantumCircuit:
    """A builder's circuit for a ZZ feature map on a line, and weights of Ry gates and a line of CZ gates."""
    qubits = max((e.x.shape[1] - 1).bit_length(), 2)
    layers = [QuantumCircuit(qubits) for _ in range(weights)]
    for layer, matrix in zip(layers, (e.w_q, e.w_k), strict=False):
        for qubit, angle in enumerate(np.resize(matrix, qubits)):
            layer.ry(angle, qubit)
        layer.cz(range(qubits - 1), range(1, qubits))
    circuit = build(zz_feature_map(qubits, 1, "linear"), *layers)
    values = dict(zip(circuit.parameters, np.resize(e.x, circuit.num_parameters).tolist(), strict=True))
    if not e.parameterized:
        return circuit.assign_parameters(values)
    e.bindings.update(values)
    return circuit


def _observable(feature_map: QuantumCircuit, value: QuantumCircuit) -> QuantumCircuit:
    return circuits.observable_circuit(feature_map, "X" * feature_map.num_qubits, value)


def _row(e: Example) -> QuantumCircuit:
    return circuits.row_circuit(
        *(build(name, e) for name in ("softmax_register", "value_channel", "gated_residual"))
    )


#: For each builder of ``qattn.circuits``, in the order of the paper: what it is, and an example of it.
PRIMITIVES: dict[str, tuple[str, Callable[[Example], QuantumCircuit]]] = {
    "amplitude_encoding": ("One token as amplitudes", lambda e: circuits.amplitude_encoding(e.token())),
    "sequence_encoding": ("All tokens under an index", lambda e: circuits.sequence_encoding(e.tokens())),
    "block_encoding": (
        "A matrix as the corner of a unitary",
        lambda e: circuits.block_encoding(e.load("w", circuits.block_angles, e.w_q)),
    ),
    "ansatz_circuit": (
        "One layer of the rotation-CRY ansatz",
        lambda e: circuits.ansatz_circuit(e.angles("w", e.ansatz_q)),
    ),
    "projection_circuit": (
        "A token through an ansatz, post-selected",
        lambda e: circuits.projection_circuit(e.token(), e.angles("w", e.ansatz_q)),
    ),
    "hadamard_test": (
        "The score of a query and a key",
        lambda e: circuits.hadamard_test(e.load("pair", circuits.pair_angles, np.stack([e.q[0], e.k[-1]]))),
    ),
    "superposed_hadamard_test": ("The scores of all pairs at once", _superposed_test),
    "composed_hadamard_test": (
        "A score through two controlled encodings",
        lambda e: circuits.composed_hadamard_test(
            e.pair(), e.angles("w_q", e.ansatz_q), e.angles("w_k", e.ansatz_k)
        ),
    ),
    "block_hadamard_test": (
        "A score through one block encoding",
        lambda e: circuits.block_hadamard_test(e.pair(), e.w_q, e.w_k),
    ),
    "norm_circuit": ("The norm of a projected token", lambda e: circuits.norm_circuit(e.token(), e.w_q)),
    "swap_test": (
        "The squared score",
        lambda e: circuits.swap_test(
            e.load("q", circuits.state_angles, e.q[0]), e.load("k", circuits.state_angles, e.k[-1])
        ),
    ),
    "attention_map": ("Every attention row under a query index", lambda e: circuits.attention_map(e.rows())),
    "softmax_register": (
        "One attention row from scores",
        lambda e: circuits.softmax_register(e.load("row", circuits.softmax_angles, e.scores[0])),
    ),
    "cosine_softmax_register": (
        "One attention row from free angles",
        lambda e: circuits.cosine_softmax_register(e.load("row", circuits.cosine_softmax_angles, e.theta[0])),
    ),
    "postselect_register": (
        "One row by two post-selected stages",
        lambda e: circuits.postselect_register(e.n, e.stages(2)),
    ),
    "superposed_postselect": (
        "All rows by one post-selected stage",
        lambda e: circuits.superposed_postselect(
            [e.load("stage", partial(circuits.flag_angles, superposed=True), e.theta)]
        ),
    ),
    "amplitude_amplification": ("A stage under fixed-point amplification", _amplified),
    "feedforward_register": (
        "One row by four tests and feed-forward",
        lambda e: circuits.feedforward_register(e.n, e.tests(), circuits.feedforward_table(1.0, 4)[0]),
    ),
    "poisson_register": (
        "One row's term of two tests, in the exact mixture",
        lambda e: circuits.poisson_register(e.n, e.tests(), 2),
    ),
    "qsvt_register": ("One row coherently, within 0.1%", _qsvt),
    "value_channel": ("The values, in two loads", lambda e: circuits.value_channel(e.tokens(), e.columns())),
    "learnable_value_channel": (
        "The same from free angles",
        lambda e: circuits.learnable_value_channel(e.tokens(), e.free("w_v", circuits.value_tree(e.w_v))),
    ),
    "compiled_values": (
        "The values, multiplied out on the host",
        lambda e: circuits.compiled_values(e.load("values", circuits.sequence_angles, e.x @ e.w_v.T)),
    ),
    "feedforward_values": (
        "The values, by measuring and branching",
        lambda e: circuits.feedforward_values(e.x, e.w_v),
    ),
    "gated_residual": ("The residual that is exact", lambda e: circuits.gated_residual(e.token(), e.eta())),
    "coherent_residual": ("The residual of amplitudes", _coherent_residual),
    "attention_cascade": (
        "The sublayer as one unitary",
        lambda e: circuits.attention_cascade(e.rows(), e.tokens(), e.columns()),
    ),
    "row_circuit": ("One token's attention and output", _row),
    "whole_layer": (
        "All rows, on the paper's registers",
        lambda e: circuits.whole_layer(e.rows(), e.tokens(), e.columns(), e.eta()),
    ),
    "fidelity_test": ("The fidelity of two states", lambda e: _on_states(e, circuits.fidelity_test, 2)),
    "overlap_test": (
        "The overlap of states that share gates",
        lambda e: _on_states(e, circuits.overlap_test, 2),
    ),
    "observable_circuit": ("A state, read in a Pauli basis", lambda e: _on_states(e, _observable, 1)),
}


def build(name: str, example: Example) -> QuantumCircuit:
    """A primitive, built from the example's data."""
    return PRIMITIVES[name][1](example)
