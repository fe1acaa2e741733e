"""Attention layers: one head, several side by side, and several in sequence."""

from __future__ import annotations

import math
import operator
import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from qiskit.quantum_info import Statevector

from qattn.circuits.ansatz import Ansatz
from qattn.circuits.tree import width
from qattn.model.formula import Reference, evaluate
from qattn.model.inputs import as_mask, as_matrix, as_real, as_tokens, as_value_matrix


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
    def _evaluate(self, amplitudes: NDArray[Any], mask: NDArray[np.bool_]) -> Reference: ...

    def reference(self, x: Any, mask: Any = None, *, normalize: bool = False) -> Reference:
        """The layer worked out classically with NumPy, to compare circuit results with.

        The arguments are those of :func:`qattn.run`. Tokens that are circuits are simulated here.
        """
        tokens = as_tokens(x, self.d, normalize)
        if isinstance(tokens, tuple):
            amplitudes = np.array([Statevector(token).data for token in tokens])
        else:
            amplitudes = np.sqrt(tokens)
        return self._evaluate(amplitudes, as_mask(mask, len(tokens), len(tokens)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the layer to exactly that path, as a versioned .npz file without pickles."""
        from qattn.model.layer_files import save

        save(self, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a layer of this class. :func:`qattn.load` reads any."""
        from qattn.model.layer_files import load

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
    """

    w_q: NDArray[Any] | Ansatz
    w_k: NDArray[Any] | Ansatz
    w_v: NDArray[np.float64]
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
        """A layer with Gaussian ``w_q`` and ``w_k``, and columns of ``w_v`` drawn evenly from the simplex."""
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

    def _evaluate(self, amplitudes: NDArray[Any], mask: NDArray[np.bool_]) -> Reference:
        return evaluate(self, amplitudes, mask)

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

    def _evaluate(self, amplitudes: NDArray[Any], mask: NDArray[np.bool_]) -> Reference:
        parts = [head._evaluate(amplitudes, mask) for head in self.heads]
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

    def _evaluate(self, amplitudes: NDArray[Any], mask: NDArray[np.bool_]) -> Reference:
        parts = []
        for layer in self.layers:
            parts.append(layer._evaluate(amplitudes, mask))
            amplitudes = np.sqrt(parts[-1].output)
        return _gathered(parts, parts[-1].output)


def classical(layer: Layer, amplitudes: NDArray[Any], mask: NDArray[np.bool_]) -> Reference:
    """The formula of any layer on amplitudes and a mask that need no checks."""
    return layer._evaluate(amplitudes, mask)


def heads_of(layer: Layer) -> list[Attention]:
    """Every head in a layer, in order."""
    if isinstance(layer, Attention):
        return [layer]
    parts = layer.heads if isinstance(layer, MultiHead) else layer.layers  # type: ignore[attr-defined]
    return [head for part in parts for head in heads_of(part)]


def merge(combine: str, outputs: Sequence[NDArray[np.float64]]) -> NDArray[np.float64]:
    """The heads' outputs summed or side by side, not yet divided by their number."""
    return np.concatenate(outputs, axis=-1) if combine == "concat" else np.sum(outputs, axis=0)


def by_head(arrays: Iterable[NDArray[np.float64]], dimensions: int) -> NDArray[np.float64]:
    """Arrays of that many dimensions, or stacks of them, along one first axis."""
    return np.concatenate([array.reshape(-1, *array.shape[-dimensions:]) for array in arrays])


def _gathered(parts: Sequence[Reference], output: NDArray[np.float64]) -> Reference:
    return Reference(
        by_head((one.scores for one in parts), 2), by_head((one.attention for one in parts), 2), output
    )


def _set(layer: Layer, **fields: Any) -> None:
    for name, value in fields.items():
        object.__setattr__(layer, name, value)


def _as_weights(w: ArrayLike | Ansatz, name: str) -> NDArray[Any] | Ansatz:
    if isinstance(w, Ansatz):
        if w.values.dtype == object or w.values.ndim != 1:
            raise ValueError(f"{name} must be an ansatz with one number for each angle, and no Parameters")
        return w
    matrix = as_matrix(w, name, allow_complex=True)
    matrix.setflags(write=False)
    return matrix


def _as_parts(parts: Iterable[Any], name: str, kind: type) -> tuple[Any, ...]:
    given = tuple(parts) if isinstance(parts, Iterable) else ()
    if not given or not all(isinstance(part, kind) for part in given):
        raise ValueError(f"{name} must be a non-empty list of {kind.__name__} objects, but is {parts!r:.80}")
    return given
