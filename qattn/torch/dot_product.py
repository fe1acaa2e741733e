"""Ordinary attention on tensors: values from circuits, and derivatives from the twin or not at all."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

import qattn
from qattn.model.operands import check_flags, logits_shape
from qattn.torch.inputs import as_generator, check_tensor
from qattn.torch.transforms import as_array, refuse_recomputation, refuse_tracing

_ARRAYS = ("output", "attention", "output_stderr", "attention_stderr")


@dataclass
class _Call:
    """The arguments of a call that are no tensors. ``result`` is set once its circuits have run."""

    dropout_p: float
    flags: dict[str, Any]
    options: Mapping[str, Any]
    result: qattn.DotProductResult | None = None


class _Measured(torch.autograd.Function):
    """The arrays of a call, and the weights that dropout kept. A derivative that reaches them is an error."""

    @staticmethod
    def forward(
        call: _Call, query: Tensor, key: Tensor, value: Tensor, mask: Tensor | None, kept: Tensor | None
    ) -> tuple[Tensor, ...]:
        # Single precision stays so, since a large entry of a mask rounds the scores away in it.
        q, k, v, bias, dropout_mask = (
            None if one is None else as_array(one, torch.float32) for one in (query, key, value, mask, kept)
        )
        if call.dropout_p and dropout_mask is None:
            shape = logits_shape(query.shape, key.shape, value.shape, call.flags["enable_gqa"])
            dropout_mask = as_generator(call.options["seed"]).random(shape) >= call.dropout_p
        call.result = qattn.scaled_dot_product_attention(
            q,
            k,
            v,
            bias,
            call.dropout_p,
            dropout_mask=dropout_mask,
            details=True,
            **call.flags,
            **call.options,
        )
        arrays = [torch.from_numpy(getattr(call.result, name)).to(query.dtype) for name in _ARRAYS]
        kept = torch.from_numpy(np.ones(arrays[1].shape, bool) if dropout_mask is None else dropout_mask)
        return tuple(one.to(query.device) for one in (*arrays, kept))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[object, ...], output: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(*output[2:])

    @staticmethod
    def backward(ctx: Any, *slopes: Tensor) -> NoReturn:
        raise RuntimeError(
            "the output of attention on circuits was measured, so it has no gradient. "
            'Pass gradient="twin" to take that of PyTorch\'s formula on the host, or detach the output. '
            "qattn.torch.QuantumAttention has gradients from circuits"
        )

    jvp = backward

    @staticmethod
    def vmap(
        info: Any, axes: tuple[int | None, ...], call: _Call, *tensors: Tensor | None
    ) -> tuple[tuple[Tensor, ...], int]:
        """The mapped axis becomes one more batch axis, so its entries have independent noise."""
        stacks = [
            one
            if one is None
            else one.expand(info.batch_size, *one.shape)
            if axis is None
            else one.movedim(axis, 0)
            for one, axis in zip(tensors, axes[1:], strict=True)
        ]
        rank = max(one.ndim for one in stacks[:3] if one is not None)
        aligned = [
            one if one is None else one.reshape(len(one), *[1] * (rank - one.ndim), *one.shape[1:])
            for one in stacks
        ]
        return _Measured.apply(call, *aligned), 0


def check_gradient(gradient: object) -> None:
    """Refuse an unknown kind of gradient."""
    if gradient not in (None, "twin"):
        raise ValueError(
            f'gradient must be None or "twin", but is {gradient!r}; '
            "QuantumAttention has gradients from circuits"
        )


def attend(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attn_mask: Tensor | None = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    scale: float | None = None,
    enable_gqa: bool = False,
    *,
    gradient: str | None = None,
    dropout_mask: Tensor | None = None,
    **options: Any,
) -> qattn.DotProductResult:
    """The drop-in's result as tensors, of which ``output`` and ``attention`` are tied to the inputs."""
    refuse_tracing()
    check_gradient(gradient)
    if "dry_run" in options:
        raise TypeError("dry_run is an option of on_circuits, and of qattn's attention function on arrays")
    check_flags(dropout_p, scale, is_causal=is_causal, enable_gqa=enable_gqa)
    if isinstance(scale, Tensor) and scale.requires_grad:
        raise ValueError(
            "scale requires a gradient, but it is taken as a number; multiply query by it instead"
        )
    query, key, value = _operand(query, "query"), _operand(key, "key"), _operand(value, "value")
    mask = None if attn_mask is None else _mask(attn_mask)
    shape, seed = logits_shape(query.shape, key.shape, value.shape, enable_gqa), options.get("seed")
    kept = None if dropout_mask is None else torch.as_tensor(dropout_mask)
    if dropout_p and kept is None and seed is None:
        # Drawn as PyTorch draws it, so that torch.manual_seed, checkpointing and vmap govern it.
        kept = torch.nn.functional.dropout(query.new_ones(shape), float(dropout_p)) != 0

    if gradient and torch.is_grad_enabled():
        # A device then keeps the record of this call, for a training run that is killed to take up.
        options["training"] = True
    flags: dict[str, Any] = {"is_causal": is_causal, "scale": scale, "enable_gqa": enable_gqa}
    call, inputs = _Call(float(dropout_p), flags, options), (query, key, value, mask)
    # With the twin, the circuits give the values alone.
    measured = [one.detach() if gradient and one is not None else one for one in inputs]
    *arrays, kept = _Measured.apply(call, *measured, kept)
    assert call.result is not None
    new_shots = call.result.shots and seed is None
    if new_shots or (isinstance(seed, np.random.Generator) and (call.result.shots or dropout_p)):
        refuse_recomputation()
    if gradient:
        for place, exact in enumerate(_twin(*inputs, kept, call.dropout_p, **flags)):
            # This adds exactly 0, and with it the twin's derivatives of every order.
            arrays[place] = arrays[place] + (exact - exact.detach()).nan_to_num(0).to(query.dtype)
    return replace(call.result, **dict(zip(_ARRAYS, arrays, strict=True)))


def on_host(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attn_mask: Tensor | None = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    scale: float | None = None,
    enable_gqa: bool = False,
) -> tuple[Tensor, Tensor]:
    """Output and weights by PyTorch's formula, for the attention that a caller keeps off the circuits."""
    query, key, value = _operand(query, "query"), _operand(key, "key"), _operand(value, "value")
    shape = logits_shape(query.shape, key.shape, value.shape, enable_gqa)
    kept = torch.nn.functional.dropout(query.new_ones(shape), float(dropout_p)) != 0
    output, weights = _twin(
        query, key, value, attn_mask, kept, dropout_p, is_causal=is_causal, scale=scale, enable_gqa=enable_gqa
    )
    return output.to(query.dtype), weights.to(query.dtype)


def _operand(tensor: Tensor, name: str) -> Tensor:
    check_tensor(tensor, name)
    if not tensor.is_floating_point():
        raise ValueError(f"{name} has type {tensor.dtype}, but needs floating point; use {name}.float()")
    return _autocast(tensor)


def _mask(mask: Tensor) -> Tensor:
    if type(mask).__name__ == "CausalBias":
        raise ValueError("attn_mask is a CausalBias, which holds no entries; give the mask as booleans")
    check_tensor(mask, "attn_mask")
    return _autocast(mask)


def _autocast(tensor: Tensor) -> Tensor:
    """The tensor as autocast hands it to PyTorch's own attention."""
    place = tensor.device.type
    casts = torch.amp.is_autocast_available(place) and torch.is_autocast_enabled(place)
    if casts and tensor.is_floating_point() and tensor.dtype != torch.float64:
        return tensor.to(torch.get_autocast_dtype(place))
    return tensor


def _twin(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    mask: Tensor | None,
    kept: Tensor,
    dropout_p: float,
    *,
    is_causal: bool,
    scale: float | None,
    enable_gqa: bool,
) -> tuple[Tensor, Tensor]:
    """Output and weights by the formula. PyTorch's kernels give no weights, and take no dropout mask."""
    kind = torch.float64 if torch.float64 in (query.dtype, key.dtype, value.dtype) else torch.float32
    q, k, v = query.to(kind), key.to(kind), value.to(kind)
    if enable_gqa:
        k, v = (one.repeat_interleave(q.shape[-3] // one.shape[-3], dim=-3) for one in (k, v))
    if is_causal:
        mask = torch.ones(kept.shape[-2:], dtype=torch.bool, device=q.device).tril()
    with torch.autocast(q.device.type, enabled=False):
        logits = (q * (max(q.shape[-1], 1) ** -0.5 if scale is None else float(scale))) @ k.mT
        if mask is not None:
            logits = logits + mask.to(kind) if mask.is_floating_point() else logits.where(mask, -torch.inf)
        attends = (logits != -torch.inf).any(dim=-1, keepdim=True)
        weights = logits.where(attends, 0).softmax(dim=-1) * (attends & kept) / (1 - dropout_p or 1)
        return weights @ v, weights
