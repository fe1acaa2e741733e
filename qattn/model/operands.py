"""The arguments of ``scaled_dot_product_attention``, checked and broadcast by PyTorch's rules."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any, ParamSpec, TypeAlias, TypeVar

import numpy as np

from qattn._util.arrays import Array, Flags, Floats
from qattn._util.checks import as_array, as_real
from qattn._util.messages import Message
from qattn.model.problem import MAX_TOKENS

P = ParamSpec("P")
T = TypeVar("T")
Shape: TypeAlias = tuple[int, ...]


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
        kept_share: What dropout divides the weights by.
    """

    query: Floats
    key: Floats
    value: Floats
    bias: Floats
    scale: float
    dtype: np.dtype[Any]
    kept_share: float = 1.0


def takes_causal_fifth(attention: Callable[P, T]) -> Callable[P, T]:
    """Let a function in PyTorch's order also take ``is_causal`` and ``scale`` straight after the mask."""

    @wraps(attention)
    def in_either_order(*arguments: Any, **keywords: Any) -> T:
        if len(arguments) in (5, 6) and isinstance(arguments[4], bool | np.bool_):
            moved: dict[str, Any] = dict(zip(("is_causal", "scale"), arguments[4:], strict=False))
            return attention(*arguments[:4], **moved, **keywords)
        return attention(*arguments, **keywords)

    return in_either_order


def check_flags(dropout_p: Any, scale: Any, **switches: Any) -> None:
    """Refuse arguments of the wrong kind, as when they are given in a wrong order."""
    cure = "; pass the arguments after attn_mask by name"
    for name, switch in switches.items():
        if not isinstance(switch, bool | np.bool_):
            raise ValueError(f"{name} must be True or False, but is {switch!r}{cure * (name == 'is_causal')}")
    if isinstance(scale, bool | np.bool_):
        raise ValueError(f"scale must be a number or None, but is {scale!r}" + cure)
    if not 0 <= as_real(dropout_p, "dropout_p") <= 1:
        raise ValueError(f"dropout_p is {dropout_p!r}, but must be from 0 to 1")


def operands(
    query: Any, key: Any, value: Any, attn_mask: Any, is_causal: bool, scale: Any, enable_gqa: bool
) -> Operands:
    """The checked arrays."""
    if is_causal and attn_mask is not None:
        raise ValueError("attn_mask and is_causal=True cannot go together; make the mask itself causal")
    given = {"query": query, "key": key, "value": value}
    arrays = [_array(data, name) for name, data in given.items()]
    dtype = np.result_type(*(one.dtype if one.dtype.kind == "f" else float for one in arrays))
    shape = logits_shape(arrays[0].shape, arrays[1].shape, arrays[2].shape, enable_gqa)
    for array, name in zip(arrays, given, strict=True):
        _refuse(array, ~np.isfinite(array), name, "every entry must be finite")
    q, k, v = (array.astype(float) for array in arrays)
    if enable_gqa:
        k, v = (np.repeat(one, q.shape[-3] // one.shape[-3], axis=-3) for one in (k, v))
    bias = _bias(np.tri(*shape[-2:], dtype=bool) if is_causal else attn_mask, shape)
    factor = max(q.shape[-1], 1) ** -0.5 if scale is None else as_real(scale, "scale")
    q, k, v = (np.broadcast_to(one, (*shape[:-2], *one.shape[-2:])) for one in (q, k, v))
    return Operands(q, k, v, bias, factor, dtype)


def logits_shape(query: Shape, key: Shape, value: Shape, enable_gqa: bool) -> Shape:
    """The shape ``(..., L, S)`` of the logits, for operands whose shapes go together."""
    q, k, v = tuple(query), tuple(key), tuple(value)
    for name, shape in (("query", q), ("key", k), ("value", v)):
        if len(shape) < 2 + enable_gqa:
            axes = "heads, tokens, features" if enable_gqa else "tokens, features"
            raise ValueError(f"{name} must have shape (..., {axes}), but has {shape}")
    shapes = f"query, key and value have shapes {q}, {k} and {v}"
    if q[-1] != k[-1]:
        raise ValueError(f"{shapes}, but query and key need the same last axis")
    if k[-2] != v[-2]:
        raise ValueError(f"{shapes}, but each key needs one row of value")
    if enable_gqa:
        if any(not one[-3] or q[-3] % one[-3] for one in (k, v)):
            raise ValueError(f"{shapes}, but enable_gqa needs the heads of key and value to divide query's")
        k, v = ((*one[:-3], q[-3], *one[-2:]) for one in (k, v))
    try:
        batch = np.broadcast_shapes(q[:-2], k[:-2], v[:-2])
    except ValueError:
        raise ValueError(
            f"{shapes}, whose batch axes do not broadcast; "
            + Message("for heads that share keys pass {enable_gqa:True}")
        ) from None
    if max(q[-2], k[-2]) > MAX_TOKENS:
        raise ValueError(f"{shapes}, and the limit is {MAX_TOKENS:,} tokens; attend over shorter windows")
    return (*batch, q[-2], k[-2])


def with_dropout(given: Operands, dropout_p: float, dropout_mask: Any, rng: np.random.Generator) -> Operands:
    """Operands without dropout that have the same output, and whose first ``S`` keys have the kept weights.

    Each key gets a copy whose value is zero, and a dropped pair attends to the copy. So a row keeps its
    sum and its scores, and the top qubit of its source register says whether a shot was dropped.
    """
    shape = given.bias.shape
    if 2 * shape[-1] > MAX_TOKENS:
        raise ValueError(
            f"there are {shape[-1]:,} keys, and with dropout the limit is {MAX_TOKENS // 2:,}; "
            "attend over shorter windows, or pass dropout_p=0.0"
        )
    kept = rng.random(shape) >= dropout_p if dropout_mask is None else _array(dropout_mask, "dropout_mask")
    if kept.dtype != bool or kept.shape != shape:
        raise ValueError(
            f"dropout_mask must be booleans of the logits' shape {shape}, but is {kept.dtype} of {kept.shape}"
        )
    kept_share = 1 - dropout_p or 1.0
    return replace(
        given,
        key=np.concatenate([given.key, given.key], axis=-2),
        value=np.concatenate([given.value / kept_share, np.zeros(given.value.shape)], axis=-2),
        bias=np.concatenate([np.where(side, given.bias, -np.inf) for side in (kept, ~kept)], axis=-1),
        kept_share=kept_share,
    )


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


def _bias(attn_mask: Any, shape: Shape) -> Floats:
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
        raise ValueError(f"{name}{place} is {array[tuple(place)]}; " + cure)
