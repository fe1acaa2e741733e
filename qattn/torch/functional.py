"""Functions on tensors: the drop-in for PyTorch's attention, and the cosine-squared softmax."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn.attention import SDPBackend, sdpa_kernel

import qattn
from qattn.torch.inputs import MaskLike, as_mask, check_tensor, refuse

# Bound now, so that a program may put the drop-in in its place.
_HOST_ATTENTION = torch.nn.functional.scaled_dot_product_attention


class _MeasuredOutput(torch.autograd.Function):
    """Ties a measured output to its inputs, so that a backward pass cannot miss it."""

    @staticmethod
    def forward(
        ctx: Any, output: Tensor, twin: Callable[..., Tensor] | None, *inputs: Tensor | None
    ) -> Tensor:
        ctx.twin = twin
        if twin is not None:
            ctx.save_for_backward(*inputs)
        return output.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, slope: Tensor) -> tuple[Tensor | None, ...]:
        if ctx.twin is None:
            raise RuntimeError(
                "the output of qattn.torch.scaled_dot_product_attention was measured, so it has no gradient. "
                'Pass gradient="twin" to take that of PyTorch\'s formula on the host, or detach the output. '
                "qattn.torch.QuantumAttention has gradients from circuits"
            )
        needed = ctx.needs_input_grad[2:]
        inputs = [
            one.detach().double().requires_grad_(need) if one is not None and one.is_floating_point() else one
            for one, need in zip(ctx.saved_tensors, needed, strict=True)
        ]
        wanted = [one for one, need in zip(inputs, needed, strict=True) if need]
        # The fused kernel gives NaN for a causal mask with a scale of 0 or less.
        with torch.enable_grad(), sdpa_kernel(SDPBackend.MATH):
            found = iter(
                torch.autograd.grad(ctx.twin(*inputs), wanted, slope.double(), materialize_grads=True)
            )
        return None, None, *(next(found) if need else None for need in needed)


def scaled_dot_product_attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attn_mask: Tensor | None = None,
    is_causal: bool = False,
    scale: float | None = None,
    *,
    dropout_p: float = 0.0,
    enable_gqa: bool = False,
    details: bool = False,
    gradient: Literal["twin"] | None = None,
    **run_options: Any,
) -> Tensor | qattn.DotProductResult:
    """:func:`qattn.scaled_dot_product_attention` on tensors. The output has the type and device of ``query``.

    The output always comes from circuits. By default a backward pass through it raises ``RuntimeError``.
    With ``gradient="twin"`` it takes the gradient of PyTorch's own formula, on the host and without noise.

    Args:
        query: Shape ``(..., L, E)``.
        key: Shape ``(..., S, E)``.
        value: Shape ``(..., S, Ev)``.
        attn_mask: Broadcasts to ``(..., L, S)``. Booleans are True where a query may attend, and floats
            are added to the scaled scores.
        is_causal: Let each query attend only to the keys up to its own place.
        scale: The factor of the dot products. The default is ``1 / sqrt(E)``.
        dropout_p: Must be 0.
        enable_gqa: Let groups of query heads share a head of keys and values.
        details: Return the attention and the error bars as well.
        gradient: None or ``"twin"``.
        **run_options: Those of :func:`qattn.scaled_dot_product_attention`, such as ``shots``.

    Returns:
        The output, of shape ``(..., L, Ev)``. With ``details``, a :class:`qattn.DotProductResult` that
        holds the output, the attention and their standard errors as tensors.

    Example:
        >>> x = torch.tensor([[1.0, 0.0], [0.6, 0.8]])
        >>> measured = scaled_dot_product_attention(x, x, x, shots=None)
        >>> torch.allclose(measured, torch.nn.functional.scaled_dot_product_attention(x, x, x))
        True
    """
    if gradient not in (None, "twin"):
        raise ValueError(
            f'gradient must be None or "twin", but is {gradient!r}; '
            "QuantumAttention has gradients from circuits"
        )
    for name, tensor in (("query", query), ("key", key), ("value", value)):
        check_tensor(tensor, name)
        if not tensor.is_floating_point():
            raise ValueError(f"{name} has type {tensor.dtype}, but needs floating point; use {name}.float()")
    if attn_mask is not None:
        check_tensor(attn_mask, "attn_mask")
        if type(attn_mask).__name__ == "CausalBias":
            raise ValueError("attn_mask is a CausalBias, which holds no entries; give the mask as booleans")
    inputs = (query, key, value, attn_mask)
    q, k, v, mask = [
        one if one is None else (one.double() if one.is_floating_point() else one).numpy(force=True)
        for one in inputs
    ]
    flags: dict[str, Any] = {"is_causal": is_causal, "scale": scale, "enable_gqa": enable_gqa}
    if isinstance(scale, Tensor) and scale.requires_grad:
        raise ValueError(
            "scale requires a gradient, but it is taken as a number; multiply query by it instead"
        )
    result = qattn.scaled_dot_product_attention(
        q, k, v, mask, dropout_p=dropout_p, details=True, **flags, **run_options
    )
    tensors = {
        name: torch.from_numpy(getattr(result, name)).to(query.device, query.dtype)
        for name in ("output", "output_stderr", "attention", "attention_stderr")
    }
    twin = partial(_HOST_ATTENTION, **flags) if gradient else None
    tensors["output"] = _MeasuredOutput.apply(tensors["output"], twin, *inputs)
    return replace(result, **tensors) if details else tensors["output"]


def cosine_softmax(theta: Tensor, dim: int = -1, *, mask: MaskLike = None) -> Tensor:
    """Weights in proportion to ``cos²(theta / 2)``, which sum to 1 along ``dim``. Pi gives an exact zero.

    This is the differentiable formula on the host. :func:`qattn.cosine_softmax` measures the same rows.

    Args:
        theta: Free angles.
        dim: The axis of a row.
        mask: Booleans that broadcast to ``theta`` and are False where the weight must be 0, or ``"causal"``.

    Returns:
        The weights, in the shape of ``theta``.

    Example:
        >>> cosine_softmax(torch.tensor([0, math.pi / 2, math.pi]))
        tensor([0.6667, 0.3333, 0.0000])
    """
    check_tensor(theta, "theta")
    angles = theta.to(torch.promote_types(theta.dtype, torch.float32))
    refuse(angles, ~angles.isfinite(), "theta", "is {:g}; every angle must be finite")
    kind = theta.dtype if theta.is_floating_point() else angles.dtype
    # The cosine of a rounded pi / 2 is not 0, but the sine of the distance from the rounded pi is.
    pi = torch.tensor(math.pi, dtype=kind).item()
    weights = ((pi - torch.where(angles < 0, -angles, angles)) / 2).sin() ** 2
    weights = weights * as_mask(mask, tuple(theta.shape), theta.device)
    totals = weights.sum(dim=dim, keepdim=True)
    fault = "begins a row whose allowed angles are all pi, which leaves it no weight; change one"
    if theta.numel():
        refuse(totals, totals == 0, "theta", fault)
    return (weights / totals).to(kind)
