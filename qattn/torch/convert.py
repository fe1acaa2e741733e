"""Between the angles of a module and the layers that :func:`qattn.run` takes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from qattn import Ansatz, Attention, MultiHead
from qattn._util.arrays import Array, Floats
from qattn.circuits import value_matrix, value_tree

#: The parameters of a module. Each has a first axis for the heads.
NAMES = ("query_angles", "key_angles", "value_angles", "beta", "eta")

# A fit converges slowly to a singular value of 1, and scores do not depend on the scale.
_FITTED_NORM = 0.95


def heads_from(angles: list[Floats]) -> list[Attention]:
    """The heads for arrays in the order of :data:`NAMES`."""
    return [
        Attention(Ansatz(query, len(value)), Ansatz(key, len(value)), value_matrix(value), beta, eta)
        for query, key, value, beta, eta in zip(*angles, strict=True)
    ]


def angles_from(layer: Attention | MultiHead, layers: int | None) -> tuple[list[Floats], int]:
    """Undo :func:`heads_from`, and say how many layers the ansatz has. Matrices are fitted."""
    heads: Sequence[Any] = layer.heads if isinstance(layer, MultiHead) else (layer,)
    if not isinstance(heads[0], Attention):
        raise TypeError(
            f"layer must be a qattn.Attention or MultiHead, not {type(heads[0]).__name__}; "
            "convert the layers of a Stack one by one, and put them in a torch.nn.Sequential"
        )
    pairs = [[_as_ansatz(w, layers) for w in (head.w_q, head.w_k)] for head in heads]
    deepest = max(ansatz.layers for pair in pairs for ansatz in pair)
    if layers is not None and layers < deepest:
        raise ValueError(f"layers is {layers}, but the layer holds an ansatz of {deepest}; leave it out")
    depth = deepest if layers is None else layers
    size = Ansatz.random(layer.d, depth, 0).size
    # Gates with an angle of 0 do nothing, so zeros deepen an ansatz and keep its matrix.
    query, key = (
        [np.pad(one.values, (0, size - one.size)) for one in side] for side in zip(*pairs, strict=True)
    )
    values, beta, eta = zip(*((value_tree(head.w_v), head.beta, head.eta) for head in heads), strict=True)
    return [np.array(one, dtype=float) for one in (query, key, values, beta, eta)], depth


def _as_ansatz(w: Array | Ansatz, layers: int | None) -> Ansatz:
    if isinstance(w, Ansatz):
        return w
    if not w.any():
        raise ValueError("the layer has weights that are all zero, which give no token a direction")
    w = w / np.abs(w).max()
    return Ansatz.fit(w * _FITTED_NORM / np.linalg.norm(w, 2), layers)
