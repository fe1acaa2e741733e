"""The arguments of ``scaled_dot_product_attention``, checked and broadcast by PyTorch's rules."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from qattn._util.arrays import Array, Flags, Floats
from qattn._util.checks import as_array, as_real
from qattn.model.problem import MAX_TOKENS


@dataclass(frozen=True, eq=False)
class Operands:
    """Arrays that share their batch axes. They may be views that repeat the caller's data.

    Attributes:
        query: ``(..., L, E)``.
        key: ``(..., S, E)``.
        value: ``(..., S, Ev)``.
        bias: ``(..., L, S)``, added to the logits. It is minus infinity where masked.
        scale: Multiplies the dot products.
        dtype: The type of the output.
    """

    query: Floats
    key: Floats
    value: Floats
    bias: Floats
    scale: float
    dtype: np.dtype[Any]


def check_flags(attn_mask: Any, is_causal: Any, scale: Any, dropout_p: Any, enable_gqa: Any) -> None:
    """Refuse what circuits do not offer, and PyTorch's order of arguments, which means something else."""
    order = "; pass dropout_p, is_causal and scale by name, since PyTorch has them in another order"
    for name, flag, cure in (("is_causal", is_causal, order), ("enable_gqa", enable_gqa, "")):
        if not isinstance(flag, bool | np.bool_):
            raise ValueError(f"{name} must be True or False, but is {flag!r}{cure}")
    if isinstance(scale, bool | np.bool_):
        raise ValueError(f"scale must be a number or None, but is {scale!r}{order}")
    if as_real(dropout_p, "dropout_p") != 0:
        raise ValueError(
            f"dropout_p is {dropout_p!r}, but the circuits have no dropout; pass dropout_p=0.0, "
            "or call eval() on the model"
        )
    if is_causal and attn_mask is not None:
        raise ValueError("attn_mask and is_causal=True cannot go together; make the mask itself causal")


def operands(
    query: Any, key: Any, value: Any, attn_mask: Any, is_causal: bool, scale: Any, enable_gqa: bool
) -> Operands:
    """The checked arrays."""
    given = {"query": query, "key": key, "value": value}
    arrays = [_array(data, name) for name, data in given.items()]
    dtype = np.result_type(*(one.dtype if one.dtype.kind == "f" else float for one in arrays))
    q, k, v = (_vectors(array, name, enable_gqa) for array, name in zip(arrays, given, strict=True))
    shapes = f"query, key and value have shapes {q.shape}, {k.shape} and {v.shape}"
    if q.shape[-1] != k.shape[-1]:
        raise ValueError(f"{shapes}, but query and key need the same last axis")
    if k.shape[-2] != v.shape[-2]:
        raise ValueError(f"{shapes}, but each key needs one row of value")
    if enable_gqa:
        if any(not one.shape[-3] or q.shape[-3] % one.shape[-3] for one in (k, v)):
            raise ValueError(f"{shapes}, but enable_gqa needs the heads of key and value to divide query's")
        k, v = (np.repeat(one, q.shape[-3] // one.shape[-3], axis=-3) for one in (k, v))
    try:
        batch = np.broadcast_shapes(*(one.shape[:-2] for one in (q, k, v)))
    except ValueError:
        raise ValueError(
            f"{shapes}, whose batch axes do not broadcast; for heads that share keys pass enable_gqa=True"
        ) from None
    pairs = (q.shape[-2], k.shape[-2])
    if max(pairs) > MAX_TOKENS:
        raise ValueError(f"{shapes}, and the limit is {MAX_TOKENS:,} tokens; attend over shorter windows")
    bias = _bias(np.tri(*pairs, dtype=bool) if is_causal else attn_mask, (*batch, *pairs))
    factor = max(q.shape[-1], 1) ** -0.5 if scale is None else as_real(scale, "scale")
    q, k, v = (np.broadcast_to(one, (*batch, *one.shape[-2:])) for one in (q, k, v))
    return Operands(q, k, v, bias, factor, dtype)


def _array(data: Any, name: str) -> Array:
    if getattr(data, "requires_grad", False):
        raise ValueError(
            f"{name} is a tensor that requires a gradient, which an array would lose; "
            "use qattn.torch.scaled_dot_product_attention, or detach it"
        )
    array = as_array(data, name)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers, but its type is {array.dtype}")
    return array


def _vectors(array: Array, name: str, heads: bool) -> Floats:
    if array.ndim < 2 + heads:
        axes = "heads, tokens, features" if heads else "tokens, features"
        raise ValueError(f"{name} must have shape (..., {axes}), but has {array.shape}")
    _refuse(array, ~np.isfinite(array), name, "every entry must be finite")
    return array.astype(float)


def _bias(attn_mask: Any, shape: tuple[int, ...]) -> Floats:
    mask = np.zeros(()) if attn_mask is None else _array(attn_mask, "attn_mask")
    if mask.dtype.kind in "iu":
        raise ValueError(
            f"attn_mask has type {mask.dtype}, which could mean either kind of mask; give booleans that are "
            "True where a query may attend, or floats to add to the logits"
        )
    bias = np.where(mask, 0.0, -np.inf) if mask.dtype.kind == "b" else mask.astype(float)
    _refuse(bias, ~(bias < np.inf), "attn_mask", "an additive mask holds finite numbers and -inf")
    try:
        return np.broadcast_to(bias, shape)
    except ValueError:
        raise ValueError(
            f"attn_mask has shape {mask.shape}, which does not broadcast to the logits' shape {shape}"
        ) from None


def _refuse(array: Array, wrong: Flags, name: str, cure: str) -> None:
    if wrong.any():
        place = np.argwhere(wrong)[0].tolist()
        raise ValueError(f"{name}{place} is {array[tuple(place)]}; {cure}")
