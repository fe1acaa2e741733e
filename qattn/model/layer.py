"""Attention layers: one head, several side by side, and several in sequence."""

from __future__ import annotations

import math
import operator
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from qiskit.quantum_info import Statevector

from qattn._util.arrays import Array, Flags, Floats
from qattn._util.checks import as_matrix, as_real
from qattn._util.storage import Document
from qattn.circuits.ansatz import Ansatz
from qattn.circuits.tree import width
from qattn.model.batch import as_sequences
from qattn.model.formula import Reference, softmax, weight_matrices
from qattn.model.inputs import as_value_matrix, project
from qattn.model.layer_files import read_layer, write_layer

Part = TypeVar("Part")


class Layer(ABC):
    """What :class:`Attention`, :class:`MultiHead` and :class:`Stack` share."""

    @property
    @abstractmethod
    def d(self) -> int:
        """The number of features in a token."""

    @property
    def output_d(self) -> int:
        """The number of features in an output row."""
        return self.d

    @abstractmethod
    def formula(self, amplitudes: Array, mask: Flags) -> Reference:
        """:meth:`reference` for checked amplitudes ``(..., n, d)`` and a mask ``(..., n, n)``."""

    def reference(self, x: Any, mask: Any = None, *, normalize: bool = False) -> Reference:
        """The layer worked out classically with NumPy, to compare circuit results with.

        Args:
            x: The tokens, ``(n, d)`` or ``(sequences, n, d)``, as for :func:`qattn.run`. Tokens that are
                circuits are simulated here.
            mask: ``"causal"``, or ``(n, n)`` booleans that are True where a token may attend. A batch may
                have one such matrix for each sequence.
            normalize: Scale rows of ``x`` that are counts or percentages.

        Returns:
            ``scores`` and ``attention``, ``(n, n)`` or ``(heads, n, n)``, and ``output``, ``(n, d)``. For a
            batch, each has a first axis of sequences.
        """
        given = as_sequences(x, self.d, normalize)
        masks = given.mask(mask)
        if given.x.dtype == object:
            return self.formula(np.array([Statevector(token).data for token in given.x[0]]), masks[0])
        amplitudes = np.sqrt(given.x)
        return self.formula(amplitudes, masks) if given.batched else self.formula(amplitudes[0], masks[0])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the layer to exactly that path, as a versioned .npz file without pickles."""
        write_layer(path, partial(describe, self))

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
        _set(self, w_q=q, w_k=k, w_v=values, beta=as_real(beta, "beta"), eta=as_real(eta, "eta"))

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

    def formula(self, amplitudes: Array, mask: Flags) -> Reference:
        w_q, w_k = weight_matrices(self.w_q, self.w_k)
        queries, keys = project(w_q, amplitudes, "w_q"), project(w_k, amplitudes, "w_k")
        scores = (queries.conj() @ keys.swapaxes(-1, -2)).real
        attention = softmax(scores, mask, self.beta)
        x, gate = np.abs(amplitudes) ** 2, np.sin(self.eta / 2) ** 2
        output = (1 - gate) * x + gate * attention @ x @ self.w_v.T
        return Reference(np.where(mask, scores, np.nan), attention, output)

    def __repr__(self) -> str:
        return f"<Attention d={self.d} beta={self.beta:g} eta={self.eta:g}>"


@dataclass(frozen=True, eq=False, init=False)
class MultiHead(Layer):
    """Heads that all see the same tokens.

    Args:
        heads: :class:`Attention` layers of one size.
        combine: ``"mean"`` averages their outputs. ``"concat"`` puts them side by side and divides by
            the number of heads, so that rows still sum to 1.
    """

    heads: tuple[Attention, ...]
    combine: Literal["mean", "concat"]

    def __init__(self, heads: Iterable[Attention], combine: Literal["mean", "concat"] = "mean") -> None:
        parts = _as_parts(heads, "heads", Attention)
        if len({head.d for head in parts}) > 1:
            raise ValueError(
                f"all heads must take the same features, but they take {[head.d for head in parts]}"
            )
        if combine not in ("mean", "concat"):
            raise ValueError(f'combine must be "mean" or "concat", but is {combine!r}')
        _set(self, heads=parts, combine=combine)

    @property
    def d(self) -> int:
        """The number of features in a token."""
        return self.heads[0].d

    @property
    def output_d(self) -> int:
        """The number of features in an output row."""
        return self.d * (len(self.heads) if self.combine == "concat" else 1)

    def formula(self, amplitudes: Array, mask: Flags) -> Reference:
        parts = [head.formula(amplitudes, mask) for head in self.heads]
        return _gathered(parts, merge(self.combine, [part.output for part in parts]) / len(parts))


@dataclass(frozen=True, eq=False, init=False)
class Stack(Layer):
    """Layers in sequence: the output rows of each are the tokens of the next.

    Args:
        layers: Layers of any kind. Each must take as many features as the one before gives.
    """

    layers: tuple[Layer, ...]

    def __init__(self, layers: Iterable[Layer]) -> None:
        given = _as_parts(layers, "layers", Layer)
        parts = tuple(part for one in given for part in (one.layers if isinstance(one, Stack) else [one]))
        for number in range(1, len(parts)):
            if parts[number].d != parts[number - 1].output_d:
                raise ValueError(
                    f"layer {number} takes {parts[number].d} features, "
                    f"but the one before gives {parts[number - 1].output_d}"
                )
        _set(self, layers=parts)

    @property
    def d(self) -> int:
        """The number of features in a token."""
        return self.layers[0].d

    @property
    def output_d(self) -> int:
        """The number of features in an output row."""
        return self.layers[-1].output_d

    def formula(self, amplitudes: Array, mask: Flags) -> Reference:
        parts = []
        for layer in self.layers:
            parts.append(layer.formula(amplitudes, mask))
            amplitudes = np.sqrt(parts[-1].output)
        return _gathered(parts, parts[-1].output)


def heads_of(layer: Layer) -> list[Attention]:
    """Every head in a layer, in order."""
    if isinstance(layer, Attention):
        return [layer]
    parts = layer.heads if isinstance(layer, MultiHead) else layer.layers  # type: ignore[attr-defined]
    return [head for part in parts for head in heads_of(part)]


def merge(combine: str, outputs: Sequence[Floats]) -> Floats:
    """The heads' outputs summed or side by side, not yet divided by their number."""
    return np.concatenate(outputs, axis=-1) if combine == "concat" else np.sum(outputs, axis=0)


def by_head(arrays: Iterable[Floats], leading: int, trailing: int) -> Floats:
    """Arrays joined on an axis of heads, between their ``leading`` and ``trailing`` axes. Some have it."""
    parts = [array.reshape(*array.shape[:leading], -1, *array.shape[-trailing:]) for array in arrays]
    return np.concatenate(parts, axis=leading)


def _gathered(parts: Sequence[Reference], output: Floats) -> Reference:
    scores = by_head((part.scores for part in parts), output.ndim - 2, 2)
    return Reference(scores, by_head((part.attention for part in parts), output.ndim - 2, 2), output)


def _set(layer: Layer, **fields: object) -> None:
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
    """A layer as JSON values, with whatever ``keep`` returns in place of each array."""
    if isinstance(layer, MultiHead):
        return {
            "kind": "multihead",
            "combine": layer.combine,
            "heads": [describe(h, keep) for h in layer.heads],
        }
    if isinstance(layer, Stack):
        return {"kind": "stack", "layers": [describe(part, keep) for part in layer.layers]}
    assert isinstance(layer, Attention)
    weights = {
        name: {"ansatz": keep(w.values)} if isinstance(w, Ansatz) else {"matrix": keep(w)}
        for name, w in (("w_q", layer.w_q), ("w_k", layer.w_k), ("w_v", layer.w_v))
    }
    return {"kind": "attention", **weights, "beta": layer.beta, "eta": layer.eta}


def rebuild(node: Document, fetch: Callable[..., Array]) -> Any:
    """The layer that :func:`describe` described, where ``fetch`` undoes ``keep``."""
    if node["kind"] == "multihead":
        return MultiHead([rebuild(head, fetch) for head in node["heads"]], node["combine"])
    if node["kind"] == "stack":
        return Stack([rebuild(part, fetch) for part in node["layers"]])
    if node["kind"] != "attention":
        raise ValueError(f"{node['kind']!r} is no kind of layer")
    w_v = fetch(node["w_v"]["matrix"])
    w_q, w_k = (
        Ansatz(fetch(w["ansatz"]), len(w_v)) if "ansatz" in w else fetch(w["matrix"])
        for w in (node["w_q"], node["w_k"])
    )
    return Attention(w_q, w_k, w_v, node["beta"], node["eta"])


def load(path: str | os.PathLike[str]) -> Layer:
    """Read the :class:`Attention`, :class:`MultiHead` or :class:`Stack` at ``path``. Nothing is unpickled."""
    return read_layer(path, rebuild)
