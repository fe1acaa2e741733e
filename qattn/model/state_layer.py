"""Attention over tokens that are quantum states."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from qiskit.circuit import Operation, QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from qattn._util.arrays import Array, Flags, Floats
from qattn._util.checks import as_matrix, as_real, same_size
from qattn._util.messages import Message
from qattn._util.packing import pack_circuits, unpack_circuits
from qattn._util.storage import Document
from qattn.circuits.rotations import Rotations
from qattn.circuits.standard_gates import gates_only, given_circuits
from qattn.experiments.state_templates import StateReading
from qattn.model.formula import Reference, softmax
from qattn.model.inputs import Tokens
from qattn.model.layer import Layer, set_fields
from qattn.model.problem import Problem, RowProblem, StatePairs, are_circuits
from qattn.options.routes import SCORES, class_in
from qattn.states.observables import as_observables, z_on_each
from qattn.states.prepared import Gates, States, pairs_by_form
from qattn.states.simulation import exact_parities
from qattn.states.values import StateValues

WEIGHTS = ("query", "key", "value")


@dataclass(frozen=True, eq=False, init=False, repr=False)
class StateAttention(Layer):
    """One head of softmax attention on quantum states ``|x_i>``, with unitaries ``Q``, ``K`` and ``V``::

        attention    = softmax over the allowed j of (beta * scores)
        output[i, k] = cos²(eta/2) <x_i|O_k|x_i> + sin²(eta/2) Σ_j attention[i, j] <x_j|V† O_k V|x_j>

    The tokens are rows of values for the feature map, in the order of its ``parameters``, or a list of
    circuits. A layer copies its circuits and cannot be changed.

    Args:
        feature_map: A circuit whose parameters take a token's values, or None if the tokens are circuits.
        query: The unitary circuit ``Q``, without free parameters. None is the identity.
        key: ``K``, likewise.
        value: ``V``, likewise.
        observables: The ``O_k``, as ``SparsePauliOp`` or Pauli labels. The default is Z on each qubit in
            order.
        score: ``"fidelity"`` is ``|<x_i|Q† K|x_j>|²``. ``"local"`` is the mean over the qubits of the chance
            of reading 0 in the same circuit, which does not vanish with the width. ``"overlap"`` is
            ``Re <x_i|Q† K|x_j>``.
        beta: The inverse temperature, any finite number.
        eta: The gate angle. 0 bypasses attention, and pi drops the residual.

    Example:
        >>> from qiskit.circuit.library import zz_feature_map
        >>> layer = StateAttention(zz_feature_map(2, reps=1), beta=4.0)
        >>> layer.reference([[0.1, 0.2], [0.1, 0.25], [1.5, 2.0]]).attention[0].round(2)
        array([0.49, 0.45, 0.06])
    """

    feature_map: QuantumCircuit | None
    query: QuantumCircuit | None
    key: QuantumCircuit | None
    value: QuantumCircuit | None
    observables: tuple[SparsePauliOp, ...] | None
    score: str
    beta: float
    eta: float

    kind = "states"
    on_simplex = False

    def __init__(
        self,
        feature_map: QuantumCircuit | None = None,
        query: QuantumCircuit | None = None,
        key: QuantumCircuit | None = None,
        value: QuantumCircuit | None = None,
        observables: Sequence[SparsePauliOp | str] | None = None,
        score: Literal["fidelity", "local", "overlap"] | str = "fidelity",
        beta: float = 1.0,
        eta: float = math.pi / 2,
    ) -> None:
        if not isinstance(score, str) or score not in (scores := [name for name in SCORES if name != "dot"]):
            raise ValueError(f"score must be one of {', '.join(map(repr, scores))}, but is {score!r}")
        given = dict(zip(("feature_map", *WEIGHTS), (feature_map, query, key, value), strict=True))
        circuits = {name: None if one is None else as_circuit(one, name) for name, one in given.items()}
        operators = None if observables is None else as_observables(observables)
        set_fields(self, **circuits, observables=operators, score=score)
        set_fields(self, beta=as_real(beta, "beta"), eta=as_real(eta, "eta"))
        widths = {name: gates.qubits for name, gates in self.rotations.items()}
        same_size(
            "qubits", **widths, **{f"observable {k}": one.num_qubits for k, one in enumerate(operators or ())}
        )
        for name in WEIGHTS:
            if name in widths and (free := self.rotations[name].parameters):
                raise ValueError(
                    f"{name} has the unbound parameter {free[0].name}; bind it with assign_parameters, or "
                    "train it with qattn.torch.QuantumStateAttention"
                )
        if "feature_map" in widths and not self.d:
            raise ValueError(
                "feature_map has no parameters, so all tokens would be one state; give None in its place, "
                "and the tokens as a list of circuits"
            )
        if operators is None and widths:
            set_fields(self, observables=z_on_each(max(widths.values())))

    @cached_property
    def rotations(self) -> dict[str, Rotations]:
        # The feature map and the weights that are given, by name.
        circuits = {name: getattr(self, name) for name in ("feature_map", *WEIGHTS)}
        return {name: Rotations.of(one, name) for name, one in circuits.items() if one is not None}

    @property
    def d(self) -> int:
        """The number of values in a token, or 0 without a feature map."""
        return 0 if self.feature_map is None else self.feature_map.num_parameters

    @property
    def output_d(self) -> int:
        return len(self.observables or ())

    def checked_tokens(self, x: Any, normalize: bool) -> Tokens:
        if normalize:
            raise ValueError(
                Message("{normalize:True} is for probability vectors, and these tokens are states")
            )
        if isinstance(x, QuantumCircuit | Operation):
            raise ValueError("x is one circuit; pass a list with a circuit for each token")
        x = list(x) if isinstance(x, Iterator) else x
        if (circuits := given_circuits(x)) is not None:
            tokens = tuple(gates_only(one, f"token {k}", from_zero=True) for k, one in enumerate(circuits))
            first, qubits = (
                ("the layer", self.observables[0].num_qubits)
                if self.observables
                else ("token 0", tokens[0].num_qubits)
            )
            for number, token in enumerate(tokens):
                if token.num_qubits != qubits:
                    raise ValueError(
                        f"token {number} has {token.num_qubits} qubits, but {first} has {qubits}"
                    )
                if token.parameters:
                    raise ValueError(
                        f"token {number} has the unbound parameter {token.parameters[0].name}; bind it first"
                    )
            return tokens
        if self.feature_map is None:
            raise ValueError(
                "this layer has no feature_map, so x must be a list with a circuit for each token"
            )
        rows = as_matrix(x, "x")
        if rows.shape[1] != self.d:
            cure = "; it looks transposed, since tokens are rows" if len(rows) == self.d else ""
            raise ValueError(
                f"x has {rows.shape[1]} columns, but the feature map has {self.d} parameters{cure}"
            )
        return rows

    def problem(
        self, x: Array, mask: Flags, context: Array | None = None, bias: Floats | float = 0.0
    ) -> Problem:
        tokens, keys = self.token_gates(x), None if context is None else self.token_gates(context)
        weights = {name: (one, one.angles()) for name, one in self.rotations.items() if name in WEIGHTS}
        return state_problem(self, tokens, weights, self.beta, self.eta, mask, keys, bias)

    def token_gates(self, x: Array) -> list[Gates]:
        # For all tokens at once, or for each in turn.
        if are_circuits(x):
            return [(gates := Rotations.of(token), gates.angles()) for token in x.ravel()]
        feature_map = self.rotations["feature_map"]
        return [(feature_map, feature_map.angles(x.reshape(-1, self.d)))]

    def formula(
        self, x: Array, mask: Flags, context: Array | None = None, bias: Floats | float = 0.0
    ) -> Reference:
        problem = self.problem(x, mask, context, bias)
        pairs, values, scores = problem.scores, problem.values, np.zeros(mask.shape)
        assert isinstance(pairs, StatePairs)
        assert values is not None
        score = class_in(SCORES, self.score)
        statistics = (score.statistic(pairs.queries.qubits),)
        for places, query, key in pairs_by_form(pairs.queries, pairs.keys, mask):
            parities = exact_parities("score", score.test(query, key), len(places), statistics)
            scores.flat[places] = score.from_parity(parities[:, 0])
        attention = softmax(scores, mask, self.beta, bias)
        readings = {}
        for part, shares in values.mixtures(attention).items():
            shape = len(shares), shares.shape[-1]
            means = np.zeros((math.prod(shape), len(values.observables)))
            for basis in values.bases:
                for places, states in values.states(part, basis, shape).by_form(np.ones(shape, bool)):
                    parities = exact_parities("value", StateReading(states), len(places), basis.statistics)
                    np.add.at(means, np.ix_(places, basis.owners), parities * basis.weights)
            readings[part] = means.reshape(*shape, -1)
        return Reference(np.where(mask, scores, np.nan), attention, values.output(attention, readings))

    def described(self, keep: Callable[[Array], object]) -> Document:
        circuits = {name: pack_circuits([getattr(self, name)]) for name in self.rotations}
        observables = self.observables and [
            [[label, value.real] for label, value in one.to_list()] for one in self.observables
        ]
        return {
            "circuits": circuits,
            "observables": observables,
            "score": self.score,
            "beta": self.beta,
            "eta": self.eta,
        }

    @classmethod
    def rebuilt(cls, node: Document) -> StateAttention:
        # Undoes ``described``.
        try:
            circuits = {name: unpack_circuits(text)[0] for name, text in node["circuits"].items()}
        except ImportError:  # The circuits need a newer Qiskit.
            raise
        except Exception as error:  # QPY raises many kinds.
            raise ValueError(f"its circuits cannot be read ({error!r:.200})") from None
        observables = node["observables"] and [
            SparsePauliOp.from_list(terms) for terms in node["observables"]
        ]
        return cls(
            **circuits, observables=observables, score=node["score"], beta=node["beta"], eta=node["eta"]
        )

    def __repr__(self) -> str:
        qubits = f" qubits={self.observables[0].num_qubits}" if self.observables else ""
        return f"<StateAttention{qubits} score={self.score!r} beta={self.beta:g} eta={self.eta:g}>"


def state_problem(
    layer: StateAttention,
    tokens: Sequence[Gates],
    weights: Mapping[str, Gates],
    beta: float,
    eta: float,
    mask: Flags,
    context: Sequence[Gates] | None = None,
    bias: Floats | float = 0.0,
) -> Problem:
    """The work of a head that has a layer's score and observables, for these gates and angles."""
    query, key, value = ((weights[name],) if name in weights else () for name in WEIGHTS)
    # Equal weights cancel in every score.
    if _same_gates(query, key):
        query = key = ()
    keys = queries = States.of(tokens, mask.shape[:2], *query)
    if context is not None or query or key:
        keys = States.of(context or tokens, mask.shape[::2], *key)
    values = StateValues(tokens, value, layer.observables or z_on_each(queries.qubits), eta, context)
    return Problem(StatePairs(layer.score, queries, keys, mask), RowProblem(mask, beta, bias), values)


def as_circuit(given: object, name: str) -> QuantumCircuit:
    """A copy of a circuit, or a circuit that holds one gate."""
    if isinstance(given, Operation):
        return QuantumCircuit(given.num_qubits, given.num_clbits).compose(given)
    if not isinstance(given, QuantumCircuit) or not given.num_qubits:
        raise ValueError(
            f"{name} must be a QuantumCircuit on at least one qubit, or None, but is {given!r:.80}"
        )
    return given.copy()


def _same_gates(first: tuple[Gates, ...], second: tuple[Gates, ...]) -> bool:
    return len(first) == len(second) and all(
        one.gates == other.gates and np.array_equal(own, theirs)
        for (one, own), (other, theirs) in zip(first, second, strict=True)
    )
