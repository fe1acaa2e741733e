"""The layer as classical linear algebra."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qattn._util.arrays import Array, Flags, Floats
from qattn.circuits.ansatz import Ansatz
from qattn.circuits.tree import pad
from qattn.model.problem import RowProblem


@dataclass(frozen=True, eq=False)
class Reference:
    """What a layer gives classically.

    With several heads, ``scores`` and ``attention`` have an axis that counts them in order. For a batch,
    an axis of sequences comes first in all three arrays.

    Attributes:
        scores: ``Re <q_i|k_j>``, and NaN where masked.
        attention: The softmax of each row.
        output: One probability vector for each token.
    """

    scores: Floats
    attention: Floats
    output: Floats


def weight_matrices(w_q: Array | Ansatz, w_k: Array | Ansatz) -> list[Array]:
    """Both weights as matrices of one shape. An ansatz may have more rows than the other."""
    matrices = [w.matrix() if isinstance(w, Ansatz) else w for w in (w_q, w_k)]
    return [pad(w, max(map(len, matrices)), w.shape[1]) for w in matrices]


def softmax(scores: Floats, mask: Flags, beta: float = 1.0, bias: Floats | float = 0.0) -> Floats:
    """The softmax of ``beta * scores + bias`` over the allowed entries of each row."""
    weights = np.exp(RowProblem(mask, beta, bias).logits(scores))
    return weights / weights.sum(axis=-1, keepdims=True)
