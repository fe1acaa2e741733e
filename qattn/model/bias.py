"""How a route's bias compounds through stacked layers, as a bound that is worked out on the host."""

from __future__ import annotations

import numpy as np

from qattn._util.arrays import Array, Floats
from qattn.model.batch import Pairs
from qattn.model.formula import weight_matrices
from qattn.model.inputs import unit_scale
from qattn.model.layer import Attention, Layer, MultiHead, merge

# Past this the exponential overflows once it is squared. A bound that large says nothing anyway.
_MOST_LOGIT = 300.0


def compounded_bias(
    layer: Layer, x: Floats, drift: Floats, bias: float, pairs: Pairs
) -> tuple[float, Floats]:
    """Bounds for a layer whose tokens are off already.

    Args:
        layer: An ``Attention`` or a ``MultiHead``.
        x: The tokens that it ran on, ``(sequences, n, d)``.
        drift: The most by which each entry of ``x`` differs from what exact layers would have given.
        bias: The route's own bound on the relative error of the weights, for the tokens that it is given.
        pairs: What the tokens attend to. A context is exact, and so has no drift.

    Returns:
        The bound on the relative error of any attention weight, and the drift of the output.
    """
    if isinstance(layer, MultiHead):
        bounds, drifts = zip(
            *(compounded_bias(head, x, drift, bias, pairs) for head in layer.heads), strict=True
        )
        return max(bounds), merge(layer.combine, drifts) / len(drifts)
    assert isinstance(layer, Attention)
    y, y_drift = (x, drift) if pairs.context is None else (pairs.context, np.zeros(pairs.context.shape))
    w_q, w_k = weight_matrices(layer.w_q, layer.w_k)
    queries, keys = _turn(w_q, x, drift), _turn(w_k, y, y_drift)
    # A score is a cosine, so it moves by no more than its two vectors turn.
    logits = abs(layer.beta) * np.minimum(queries[..., None] + keys[..., None, :], 2) * pairs.mask
    # A weight moves with its own logit, and with the sum that it is divided by.
    growth = np.exp((logits + logits.max(axis=-1, keepdims=True)).clip(max=_MOST_LOGIT))

    attention, values = layer.formula(x, *pairs).attention, y @ layer.w_v.T
    # The weights' errors sum to 0, so only the spread of the values counts. Cauchy-Schwarz bounds the rest.
    spread = (attention @ values**2 - (attention @ values) ** 2).clip(0)
    reweighted = np.sqrt((attention * (bias + growth - 1) ** 2).sum(axis=-1, keepdims=True) * spread)
    carried = (attention * growth) @ y_drift @ layer.w_v.T
    gate = np.sin(layer.eta / 2) ** 2
    output = (1 - gate) * drift + gate * (reweighted + carried).clip(max=1)
    most = float(growth.max())
    return bias * most + (most - 1), output


def _turn(w: Array, x: Floats, drift: Floats) -> Floats:
    """The largest angle by which ``w @ sqrt(x)`` turns, if each entry of ``x`` moves by up to ``drift``."""
    amplitudes = np.sqrt(x)
    shift = np.maximum(np.sqrt(x + drift) - amplitudes, amplitudes - np.sqrt((x - drift).clip(0)))
    w = unit_scale(w)
    moved = np.minimum(
        np.linalg.norm(w, 2) * np.linalg.norm(shift, axis=-1), np.linalg.norm(shift @ np.abs(w).T, axis=-1)
    )
    share = moved / np.linalg.norm(amplitudes @ w.T, axis=-1)
    return np.where(share < 1, np.arcsin(share.clip(max=1)), np.pi)
