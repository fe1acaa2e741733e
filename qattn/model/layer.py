"""Attention layers: one head, several side by side, and several in sequence."""

from __future__ import annotations

import math
import operator
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from pkgutil import resolve_name
from typing import Any, ClassVar, Literal, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from qiskit.quantum_info import Statevector

from qattn._util.arrays import Array, Flags, Floats
from qattn._util.checks import as_matrix, as_real
from qattn._util.messages import Message
from qattn._util.storage import Document
from qattn.circuits.ansatz import Ansatz
from qattn.circuits.tree import width
from qattn.model.batch import Pairs, Sequences, as_sequences
from qattn.model.formula import Reference, softmax, weight_matrices
from qattn.model.inputs import Tokens, as_tokens, as_value_matrix, project
from qattn.model.layer_files import read_layer, write_layer
from qattn.model.problem import Problem, RowProblem, ScoreProblem, are_circuits

Part = TypeVar("Part")


class Layer(ABC):
    """What all layers share.

    Attributes:
        kind: Its name in a file.
    """

    kind: ClassVar[str]

    @property
    def on_simplex(self) -> bool:
        """Whether its output rows are probability vectors, which means that no head is over states."""
        return heads_of(self)[-1].on_simplex

    @property
    @abstractmethod
    def d(self) -> int:
        """The number of features in a token."""

    @property
    def output_d(self) -> int:
        """The number of features in an output row."""
        return self.d

    def checked_tokens(self, x: Any, normalize: bool) -> Tokens:
        """One sequence of tokens in the form that the layer works with."""
        return heads_of(self)[0].checked_tokens(x, normalize)

    def checked_inputs(
        self, x: Any, mask: Any, context: Any, bias: Any, normalize: bool, most: float = math.inf
    ) -> tuple[Sequences, Pairs]:
        """The tokens, and what they attend to. Neither may be more than ``most``."""
        checked = partial(self.checked_tokens, normalize=normalize)
        given = as_sequences(x, checked).at_most(most)
        if context is None:
            return given, given.pairs(mask, None, bias)
        try:
            keys = as_sequences(context, checked).at_most(most)
        except ValueError as error:
            raise ValueError(Message("context is read as x is, and there {error}", error=error)) from None
        if isinstance(self, Stack) and len(self.layers) > 1:
            kinds = {(head.d, head.on_simplex) for head in heads_of(self)}
            if len(kinds) > 1 or are_circuits(keys.x):
                raise ValueError(
                    "every layer of a Stack attends to the context, so all must take rows of numbers of one "
                    "kind and size; run these layers one by one"
                )
        return given, given.pairs(mask, keys, bias)

    def problem(
        self, x: Array, mask: Flags, context: Array | None = None, bias: Floats | float = 0.0
    ) -> Problem:
        """The work of one head on checked tokens."""
        raise NotImplementedError(f"a {type(self).__name__} is not one head")

    @abstractmethod
    def formula(
        self, x: Array, mask: Flags, context: Array | None = None, bias: Floats | float = 0.0
    ) -> Reference:
        """:meth:`reference` for checked tokens and masks, whose first axis counts sequences."""

    @abstractmethod
    def described(self, keep: Callable[[Array], object]) -> Document:
        """The layer as JSON values, with whatever ``keep`` returns in place of each array."""

    def reference(
        self, x: Any, mask: Any = None, *, context: Any = None, bias: Any = None, normalize: bool = False
    ) -> Reference:
        """The layer worked out classically with NumPy, to compare circuit results with.

        States that are too entangled to simulate are a ``ValueError``.

        Args:
            x: The tokens, ``(n, d)`` or ``(sequences, n, d)``, as for :func:`qattn.run`. Tokens that are
                circuits are simulated here.
            mask: ``"causal"``, or ``(n, n)`` booleans that are True where a token may attend. A batch may
                have one such matrix for each sequence.
            context: ``m`` tokens from which keys and values come. Arrays of pairs are then ``(n, m)``.
            bias: Numbers in the shape of a mask, which are added to ``beta * scores``.
            normalize: Scale rows of ``x`` that are counts or percentages.

        Returns:
            ``scores`` and ``attention``, ``(n, n)`` or ``(heads, n, n)``, and ``output``, ``(n, d)``. For a
            batch, each has a first axis of sequences.
        """
        given, pairs = self.checked_inputs(x, mask, context, bias, normalize)
        found = self.formula(given.x, *pairs)
        return found if given.batched else Reference(found.scores[0], found.attention[0], found.output[0])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the layer to exactly that path, as a versioned .npz file without pickles."""
        # Version 2 adds only heads over states, so that other layers open in earlier releases too.
        write_layer(path, partial(describe, self), 1 if self.on_simplex else 2)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a layer of this class. :func:`qattn.load` reads any."""
        layer = load(path)
        if not isinstance(layer, cls):
            raise ValueError(
                f"{path} holds a layer of kind {type(layer).__name__}, not a {cls.__name__}; use qattn.load"
            )
        return layer


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Attention(Layer):
    """One head of softmax attention on probability vectors, with a gated residual::

        q_i = unit(w_q @ sqrt(x_i))        k_j = unit(w_k @ sqrt(x_j))
        scores[i, j] = Re <q_i|k_j>
        attention    = softmax over the allowed j of (beta * scores)
        output       = cos²(eta/2) * x + sin²(eta/2) * attention @ x @ w_v.T

    A layer copies its weights and cannot be changed.

    Args:
        w_q: Query weights: a real or complex ``(r, d)`` matrix, or an :class:`Ansatz`.
        w_k: Key weights, likewise.
        w_v: A ``(d, d)`` matrix whose columns are probability vectors.
        beta: The inverse temperature, any finite number.
        eta: The gate angle. 0 bypasses attention, and pi drops the residual.

    Example:
        >>> layer = Attention(np.eye(2), np.eye(2), np.eye(2), beta=2.0)
        >>> layer.reference([[1, 0], [0, 1]]).attention.round(2)
        array([[0.88, 0.12],
               [0.12, 0.88]])
    """

    w_q: Array | Ansatz
    w_k: Array | Ansatz
    w_v: Floats
    beta: float
    eta: float

    kind = "attention"
    on_simplex = True

    def __init__(
        self,
        w_q: ArrayLike | Ansatz,
        w_k: ArrayLike | Ansatz,
        w_v: ArrayLike,
        beta: float = 1.0,
        eta: float = math.pi / 2,
    ) -> None:
        q, k = _as_weights(w_q, "w_q"), _as_weights(w_k, "w_k")
        (rows_q, d), (rows_k, d_k) = (
            (2 ** width(w.d), w.d) if isinstance(w, Ansatz) else w.shape for w in (q, k)
        )
        # An ansatz pads d to a power of two, so it also goes with a (d, d) matrix.
        padded = isinstance(q, Ansatz) != isinstance(k, Ansatz) and {rows_q, rows_k} == {d, 2 ** width(d)}
        if d != d_k or (rows_q != rows_k and not padded):
            raise ValueError(f"w_q and w_k must have one shape, but have {(rows_q, d)} and {(rows_k, d_k)}")
        values = as_value_matrix(w_v, d)
        values.setflags(write=False)
        set_fields(self, w_q=q, w_k=k, w_v=values, beta=as_real(beta, "beta"), eta=as_real(eta, "eta"))

    @classmethod
    def random(
        cls,
        d: int,
        seed: int | np.random.Generator | None = None,
        *,
        beta: float = 1.0,
        eta: float = math.pi / 2,
    ) -> Attention:
        """A layer with Gaussian ``w_q`` and ``w_k``, and columns of ``w_v`` drawn evenly from the simplex.

        Args:
            d: The number of features. All three matrices are ``(d, d)``.
            seed: One seed gives one layer.
            beta: The inverse temperature.
            eta: The gate angle.
        """
        if operator.index(d) < 1:
            raise ValueError(f"d must be at least 1, but is {d}")
        rng = np.random.default_rng(seed)
        return cls(
            rng.normal(size=(d, d)), rng.normal(size=(d, d)), rng.dirichlet(np.ones(d), d).T, beta, eta
        )

    @property
    def d(self) -> int:
        """The number of features in a token."""
        return len(self.w_v)

    def checked_tokens(self, x: Any, normalize: bool) -> Tokens:
        return as_tokens(x, self.d, normalize)

    def problem(
        self, x: Array, mask: Flags, context: Array | None = None, bias: Floats | float = 0.0
    ) -> Problem:
        y = x if context is None else context
        queries = x if are_circuits(x) else np.sqrt(x)
        keys = queries if context is None else y if are_circuits(y) else np.sqrt(y)
        residual = x if abs(np.cos(self.eta / 2)) > 1e-15 else None
        return Problem(
            ScoreProblem(queries, keys, self.w_q, self.w_k, mask),
            RowProblem(mask, self.beta, bias, y, self.w_v, residual, self.eta),
        )

    def described(self, keep: Callable[[Array], object]) -> Document:
        weights = {
            name: {"ansatz": keep(w.values)} if isinstance(w, Ansatz) else {"matrix": keep(w)}
            for name, w in (("w_q", self.w_q), ("w_k", self.w_k), ("w_v", self.w_v))
        }
        return weights | {"beta": self.beta, "eta": self.eta}

    def formula(
        self, x: Array, mask: Flags, context: Array | None = None, bias: Floats | float = 0.0
    ) -> Reference:
        own = _amplitudes(x)
        theirs = own if context is None else _amplitudes(context)
        w_q, w_k = weight_matrices(self.w_q, self.w_k)
        queries, keys = project(w_q, own, "w_q"), project(w_k, theirs, "w_k")
        scores = (queries.conj() @ keys.swapaxes(-1, -2)).real
        attention, gate = softmax(scores, mask, self.beta, bias), np.sin(self.eta / 2) ** 2
        output = (1 - gate) * np.abs(own) ** 2 + gate * attention @ np.abs(theirs) ** 2 @ self.w_v.T
        return Reference(np.where(mask, scores, np.nan), attention, output)

    def __repr__(self) -> str:
        return f"<Attention d={self.d} beta={self.beta:g} eta={self.eta:g}>"


@dataclass(frozen=True, eq=False, init=False)
class MultiHead(Layer):
    """Heads that all see the same tokens.

    Args:
        heads: :class:`Attention` layers of one size, or :class:`StateAttention` layers of one size.
        combine: ``"mean"`` averages their outputs. ``"concat"`` puts them side by side, and divides
            probabilities by the number of heads, so that they still sum to 1.
    """

    heads: tuple[Layer, ...]
    combine: Literal["mean", "concat"]

    kind = "multihead"

    def __init__(self, heads: Iterable[Layer], combine: Literal["mean", "concat"] = "mean") -> None:
        parts = _as_parts(heads, "heads", Layer)
        if len({head.kind for head in parts}) > 1 or isinstance(parts[0], MultiHead | Stack):
            raise ValueError(
                "heads must be a non-empty list of Attention objects, or of StateAttention objects, but is "
                f"{parts!r:.80}"
            )
        if len({head.d for head in parts}) > 1:
            raise ValueError(
                f"all heads must take the same features, but they take {[head.d for head in parts]}"
            )
        if combine not in ("mean", "concat"):
            raise ValueError(f'combine must be "mean" or "concat", but is {combine!r}')
        if combine == "mean" and len(sizes := {head.output_d for head in parts}) > 1:
            raise ValueError(f'heads with {sorted(sizes)} observables have no mean; use combine="concat"')
        set_fields(self, heads=parts, combine=combine)

    @property
    def d(self) -> int:
        """The number of features in a token."""
        return self.heads[0].d

    @property
    def output_d(self) -> int:
        """The number of features in an output row."""
        sizes = [head.output_d for head in self.heads]
        return sum(sizes) if self.combine == "concat" else sizes[0]

    @property
    def divisor(self) -> int:
        # Expectation values side by side stay as they are.
        return len(self.heads) if self.on_simplex or self.combine == "mean" else 1

    def described(self, keep: Callable[[Array], object]) -> Document:
        return {"combine": self.combine, "heads": [describe(head, keep) for head in self.heads]}

    def formula(
        self, x: Array, mask: Flags, context: Array | None = None, bias: Floats | float = 0.0
    ) -> Reference:
        parts = [head.formula(x, mask, context, bias) for head in self.heads]
        return _gathered(parts, merge(self.combine, [part.output for part in parts]) / self.divisor)


@dataclass(frozen=True, eq=False, init=False)
class Stack(Layer):
    """Layers in sequence: the output rows of each are the tokens of the next.

    Args:
        layers: Layers of any kind. Each must take as many features as the one before gives.
    """

    layers: tuple[Layer, ...]

    kind = "stack"

    def __init__(self, layers: Iterable[Layer]) -> None:
        given = _as_parts(layers, "layers", Layer)
        parts = tuple(part for one in given for part in (one.layers if isinstance(one, Stack) else [one]))
        for number in range(1, len(parts)):
            if parts[number].on_simplex and not parts[number - 1].on_simplex:
                raise ValueError(
                    f"layer {number} takes probability vectors, but the one before gives expectation values; "
                    "only a StateAttention can follow a StateAttention"
                )
            if not parts[number].d:
                raise ValueError(
                    f"layer {number} needs a feature_map, to make states of the rows that it is given"
                )
            if parts[number].d != parts[number - 1].output_d:
                raise ValueError(
                    f"layer {number} takes {parts[number].d} features, "
                    f"but the one before gives {parts[number - 1].output_d}"
                )
        set_fields(self, layers=parts)

    @property
    def d(self) -> int:
        """The number of features in a token."""
        return self.layers[0].d

    @property
    def output_d(self) -> int:
        """The number of features in an output row."""
        return self.layers[-1].output_d

    def described(self, keep: Callable[[Array], object]) -> Document:
        return {"layers": [describe(part, keep) for part in self.layers]}

    def formula(
        self, x: Array, mask: Flags, context: Array | None = None, bias: Floats | float = 0.0
    ) -> Reference:
        parts = []
        for layer in self.layers:
            parts.append(layer.formula(x, mask, context, bias))
            x = parts[-1].output
        return _gathered(parts, parts[-1].output)


def heads_of(layer: Layer) -> list[Layer]:
    """Every head in a layer, in order."""
    if isinstance(layer, MultiHead | Stack):
        parts = layer.heads if isinstance(layer, MultiHead) else layer.layers
        return [head for part in parts for head in heads_of(part)]
    return [layer]


def merge(combine: str, outputs: Sequence[Floats]) -> Floats:
    """The heads' outputs summed or side by side, not yet divided by their number."""
    return np.concatenate(outputs, axis=-1) if combine == "concat" else np.sum(outputs, axis=0)


def by_head(arrays: Iterable[Floats], leading: int, trailing: int) -> Floats:
    """Arrays joined on an axis of heads, between their ``leading`` and ``trailing`` axes. Some have it."""
    parts = [array.reshape(*array.shape[:leading], -1, *array.shape[-trailing:]) for array in arrays]
    return np.concatenate(parts, axis=leading)


def _amplitudes(x: Array) -> Array:
    return np.array([[Statevector(token).data for token in x[0]]]) if are_circuits(x) else np.sqrt(x)


def _gathered(parts: Sequence[Reference], output: Floats) -> Reference:
    scores = by_head((part.scores for part in parts), output.ndim - 2, 2)
    return Reference(scores, by_head((part.attention for part in parts), output.ndim - 2, 2), output)


def set_fields(layer: Layer, **fields: object) -> None:
    """Fill in a frozen layer as it is made."""
    for name, value in fields.items():
        object.__setattr__(layer, name, value)


def _as_weights(w: ArrayLike | Ansatz, name: str) -> Array | Ansatz:
    if isinstance(w, Ansatz):
        if w.values.dtype == object or w.values.ndim != 1:
            raise ValueError(f"{name} must be an ansatz with one number for each angle, and no Parameters")
        return w
    matrix = as_matrix(w, name, allow_complex=True)
    matrix.setflags(write=False)
    return matrix


def _as_parts(parts: Iterable[Part], name: str, kind: type) -> tuple[Part, ...]:
    given = tuple(parts) if isinstance(parts, Iterable) else ()
    if not given or not all(isinstance(part, kind) for part in given):
        raise ValueError(f"{name} must be a non-empty list of {kind.__name__} objects, but is {parts!r:.80}")
    return given


def describe(layer: Layer, keep: Callable[[Array], object]) -> Document:
    """A layer as JSON values that name its kind."""
    return {"kind": layer.kind} | layer.described(keep)


def rebuild(node: Document, fetch: Callable[..., Array]) -> Any:
    """The layer that :func:`describe` described, where ``fetch`` undoes ``keep``."""
    if node["kind"] == "multihead":
        return MultiHead([rebuild(head, fetch) for head in node["heads"]], node["combine"])
    if node["kind"] == "stack":
        return Stack([rebuild(part, fetch) for part in node["layers"]])
    if node["kind"] == "states":
        # That class is built on this module.
        return resolve_name("qattn.model.state_layer:StateAttention").rebuilt(node)
    if node["kind"] != "attention":
        raise ValueError(f"{node['kind']!r} is no kind of layer")
    w_v = fetch(node["w_v"]["matrix"])
    w_q, w_k = (
        Ansatz(fetch(w["ansatz"]), len(w_v)) if "ansatz" in w else fetch(w["matrix"])
        for w in (node["w_q"], node["w_k"])
    )
    return Attention(w_q, w_k, w_v, node["beta"], node["eta"])


def load(path: str | os.PathLike[str]) -> Layer:
    """Read the layer at ``path``, of whichever class. Nothing is unpickled."""
    return read_layer(path, rebuild)
