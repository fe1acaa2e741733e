"""Checks on the tensors that a layer is given. They follow those of :func:`qattn.run`."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

#: Booleans that are True where an entry may have weight, ``"causal"``, or None for no mask.
MaskLike: TypeAlias = Tensor | ArrayLike | None
_SUM_SLACK, _ROUND_OFF = 0.02 + 1e-7, 1e-6


def check_tensor(data: object, name: str) -> None:
    """Refuse what is no real tensor."""
    if not isinstance(data, Tensor):
        raise TypeError(f"{name} must be a tensor, not {type(data).__name__}; use torch.as_tensor({name})")
    if data.is_complex():
        raise ValueError(f"{name} must hold real numbers, but its type is {data.dtype}")


def refuse(values: Tensor, wrong: Tensor, name: str, fault: str) -> None:
    """Raise ``ValueError`` for the first wrong entry. ``fault`` has a field for its value."""
    if wrong.any():
        place = wrong.nonzero()[0].tolist()
        raise ValueError(f"{name}{place or ''} {fault.format(values[tuple(place)].item())}")


def on_simplex(x: Tensor, d: int) -> Tensor:
    """Tokens with round-off taken out, so that their gradient lies along the simplex."""
    if x.ndim < 2 or x.shape[-1] != d or not x.shape[-2]:
        raise ValueError(
            f"x must have shape (..., tokens, {d}) with at least one token, but has {tuple(x.shape)}"
        )
    cure = "tokens are probability vectors, such as x.softmax(-1) gives"
    refuse(x, ~x.isfinite(), "x", "is {:g}; every entry must be finite")
    refuse(x, x < -_ROUND_OFF, "x", "is {:g}, but " + cure)
    x = torch.where(x < 0, 0, x)
    sums = x.sum(dim=-1)
    refuse(sums, (sums - 1).abs() > _SUM_SLACK, "x", "sums to {:g} and not to 1, but " + cure)
    return x / sums[..., None]


def as_mask(mask: MaskLike, shape: tuple[int, ...], device: torch.device) -> Tensor:
    """Booleans of that shape, which are True where an entry may have weight."""
    if mask is None or (isinstance(mask, str) and mask == "causal" and len(shape) > 1):
        allowed = torch.ones(shape[-2:], dtype=torch.bool, device=device)
        return (allowed if mask is None else allowed.tril()).expand(shape)
    if isinstance(mask, str):
        raise ValueError(f'mask must be None, "causal" for a matrix, or booleans, but is {mask!r}')
    given = mask.to(device) if isinstance(mask, Tensor) else torch.tensor(np.array(mask), device=device)
    cure = "is {:g}; use True where a token may attend, and False elsewhere"
    refuse(given, (given != 0) & (given != 1), "mask", cure)
    try:
        return given.bool().expand(shape)
    except RuntimeError:
        raise ValueError(
            f"mask has shape {tuple(given.shape)}, which does not broadcast to {shape}"
        ) from None
