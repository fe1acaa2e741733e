"""Functions on tensors: the drop-in for PyTorch's attention, and the cosine-squared softmax."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, Literal

import torch
from torch import Tensor

import qattn
from qattn.model.operands import takes_causal_fifth
from qattn.torch.dot_product import attend
from qattn.torch.inputs import MaskLike, as_mask, check_tensor, refuse
from qattn.torch.transforms import uncompiled


@uncompiled
@takes_causal_fifth
def scaled_dot_product_attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attn_mask: Tensor | None = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    scale: float | None = None,
    *,
    enable_gqa: bool = False,
    details: bool = False,
    gradient: Literal["twin"] | None = None,
    **run_options: Any,
) -> Tensor | qattn.DotProductResult:
    """PyTorch's function of this name, on circuits. The output has the type and device that it has there.

    The output always comes from circuits. By default a derivative of it raises ``RuntimeError``. With
    ``gradient="twin"`` its derivatives of all orders are those of PyTorch's formula, without noise.

    Args:
        query: Shape ``(..., L, E)``.
        key: Shape ``(..., S, E)``.
        value: Shape ``(..., S, Ev)``.
        attn_mask: Broadcasts to ``(..., L, S)``. Booleans are True where a query may attend, and floats
            are added to the scaled scores.
        dropout_p: The chance that a weight is dropped. Which ones are follows ``seed``, or without one
            PyTorch's generator. True or False in this place is ``is_causal``, and ``scale`` may follow it.
        is_causal: Let each query attend only to the keys up to its own place.
        scale: The factor of the dot products. The default is ``1 / sqrt(E)``.
        enable_gqa: Let groups of query heads share a head of keys and values.
        details: Return the attention and the error bars as well. They are detached.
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
    operands = (query, key, value, attn_mask)
    result = attend(*operands, dropout_p, is_causal, scale, enable_gqa, gradient=gradient, **run_options)
    return replace(result, attention=result.attention.detach()) if details else result.output


@uncompiled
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
