"""The layer as classical linear algebra."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from qattn.circuits.ansatz import Ansatz
from qattn.circuits.softmax import shifted_logits
from qattn.circuits.tree import pad
from qattn.model.inputs import project

if TYPE_CHECKING:
    from qattn.model.layer import Attention


@dataclass(frozen=True, eq=False)
class Reference:
    """What a layer gives classically.

    With several heads, ``scores`` and ``attention`` have a first axis that counts them in order.

    Attributes:
        scores: ``Re <q_i|k_j>``, and NaN where masked.
        attention: The softmax of each row.
        output: One probability vector for each token.
    """

    scores: NDArray[np.float64]
    attention: NDArray[np.float64]
    output: NDArray[np.float64]


def weight_matrices(w_q: NDArray[Any] | Ansatz, w_k: NDArray[Any] | Ansatz) -> list[NDArray[Any]]:
    """Both weights as matrices of one shape. An ansatz may have more rows than the other."""
    matrices = [w.matrix() if isinstance(w, Ansatz) else w for w in (w_q, w_k)]
    return [pad(w, max(map(len, matrices)), w.shape[1]) for w in matrices]


def softmax(logits: NDArray[np.float64], mask: NDArray[np.bool_], beta: float = 1.0) -> NDArray[np.float64]:
    """The softmax of ``beta * logits`` over the allowed entries of each row."""
    weights = np.exp(shifted_logits(logits, beta, mask))
    return weights / weights.sum(axis=-1, keepdims=True)


def evaluate(layer: Attention, amplitudes: NDArray[Any], mask: NDArray[np.bool_]) -> Reference:
    """One head on the tokens with these amplitudes."""
    w_q, w_k = weight_matrices(layer.w_q, layer.w_k)
    scores = (project(w_q, amplitudes, "w_q").conj() @ project(w_k, amplitudes, "w_k").T).real
    attention, x, gate = (
        softmax(scores, mask, layer.beta),
        np.abs(amplitudes) ** 2,
        np.sin(layer.eta / 2) ** 2,
    )
    output = (1 - gate) * x + gate * attention @ x @ layer.w_v.T
    return Reference(np.where(mask, scores, np.nan), attention, output)
