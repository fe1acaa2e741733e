"""Checks on the tensors that a layer is given. They follow those of :func:`qattn.run`."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from qattn.torch.transforms import as_array, refuse_graph

#: Booleans that are True where an entry may have weight, ``"causal"``, or None for no mask.
MaskLike: TypeAlias = Tensor | ArrayLike | None
_SUM_SLACK, _ROUND_OFF = 0.02 + 1e-7, 1e-6


def check_tensor(data: object, name: str) -> None:
    """Refuse what is no real tensor."""
    if isinstance(data, torch.fx.Proxy):
        refuse_graph()
    if not isinstance(data, Tensor):
        raise TypeError(f"{name} must be a tensor, not {type(data).__name__}; use torch.as_tensor({name})")
    if data.is_complex():
        raise ValueError(f"{name} must hold real numbers, but its type is {data.dtype}")
    if data.is_nested or data.layout != torch.strided:
        cure = "pad it, and give a mask" if data.is_nested else f"use {name}.to_dense()"
        raise ValueError(f"{name} is a {'nested' if data.is_nested else 'sparse'} tensor; {cure}")


class _Refusal(torch.autograd.Function):
    """Raises for the first wrong entry. It is a ``Function`` since ``vmap`` shows values to nothing else."""

    @staticmethod
    def forward(values: Tensor, wrong: Tensor, message: Callable[[list[int], float], str]) -> None:
        if len(places := np.argwhere(as_array(wrong))):
            raise ValueError(message(places[0].tolist(), float(as_array(values)[tuple(places[0])])))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[object, ...], output: None) -> None:
        """There is nothing to differentiate."""

    @staticmethod
    def vmap(
        info: Any, axes: tuple[int, int, None], values: Tensor, wrong: Tensor, message: Callable[..., str]
    ) -> tuple[None, None]:
        """Entry by entry, so that a place is one in the tensor that the mapped function was given."""
        for entry in zip(values.unbind(axes[0]), wrong.unbind(axes[1]), strict=True):
            _Refusal.apply(*entry, message)
        return None, None


def refuse_first(values: Tensor, wrong: Tensor, message: Callable[[list[int], float], str]) -> None:
    """Raise ``ValueError`` if an entry is wrong, with the message for the place and value of the first."""
    try:
        if not wrong.any():
            return
    except RuntimeError:
        pass  # Under vmap a tensor has no truth value.
    _Refusal.apply(values.detach(), wrong, message)


def refuse(values: Tensor, wrong: Tensor, name: str, fault: str) -> None:
    """Raise ``ValueError`` for the first wrong entry of ``name``. ``fault`` has a field for its value."""
    refuse_first(values, wrong, lambda place, value: f"{name}{place or ''} {fault.format(value)}")


def on_simplex(x: Tensor, d: int, name: str = "x") -> Tensor:
    """Tokens with round-off taken out, so that their gradient lies along the simplex."""
    if x.ndim < 2 or x.shape[-1] != d or not x.shape[-2]:
        raise ValueError(
            f"{name} must have shape (..., tokens, {d}) with at least one token, but has {tuple(x.shape)}"
        )
    cure = "tokens are probability vectors, such as x.softmax(-1) gives"
    refuse(x, ~x.isfinite(), name, "is {:g}; every entry must be finite")
    refuse(x, x < -_ROUND_OFF, name, "is {:g}, but " + cure)
    x = torch.where(x < 0, 0, x)
    sums = x.sum(dim=-1)
    refuse(sums, (sums - 1).abs() > _SUM_SLACK, name, "sums to {:g} and not to 1, but " + cure)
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


def as_generator(seed: object) -> np.random.Generator:
    """A stream of random numbers that is the caller's own, and follows from ``seed``."""
    if isinstance(seed, np.random.Generator):
        return np.random.default_rng(list(seed.bytes(16)))
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or int(seed) < 0:
        raise ValueError(f"seed must be an integer of at least 0, a NumPy Generator or None, but is {seed!r}")
    return np.random.default_rng(int(seed))
