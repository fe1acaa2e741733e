"""The twin: the layer's formula in PyTorch, on the host. It runs no circuit and has no shot noise."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qattn.circuits import Ansatz, value_splits
from qattn.torch.inputs import refuse_first

# A projection that leaves less than this many rounding errors of a token gives it no direction.
_VANISHING = 10


class Twin(NamedTuple):
    """What the twin gives. All of it is differentiable.

    Attributes:
        scores: ``(..., heads, n, n)``. Masked pairs have their scores too.
        attention: ``(..., heads, n, n)``.
        output: The heads' outputs, combined.
        rates: ``(..., heads, 2, n)``: how often each token would pass the post-selection of the query
            and the key circuit. Scores do not depend on them, but low rates magnify shot noise.
    """

    scores: Tensor
    attention: Tensor
    output: Tensor
    rates: Tensor


@lru_cache(maxsize=16)
def _generators(d: int, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each gate's generator: its diagonal, its one other entry in each row, and that entry's column."""
    rotations = Ansatz(np.zeros(size), d).rotations
    index = np.arange(2 << max(rotation.target for rotation in rotations))
    diagonal, across, partner = [], [], []
    for axis, target, control in rotations:
        sign = (1 - 2 * (index >> target & 1)) * (1 if control is None else index >> control & 1)
        diagonal.append(sign * (axis == "z"))
        across.append(-1j * sign * (axis == "y"))
        partner.append(index ^ 1 << target)
    return np.array(diagonal, dtype=complex), np.array(across), np.array(partner)


def apply_ansatz(angles: Tensor, vectors: Tensor) -> Tensor:
    """``Ansatz(angles, d).matrix() @ vectors``, for angles ``(..., size)`` and columns ``(d, count)``."""
    kind = angles.dtype.to_complex()
    tables = _generators(len(vectors), angles.shape[-1])
    diagonal, across = (torch.tensor(one, dtype=kind, device=angles.device) for one in tables[:2])
    partners, half = torch.tensor(tables[2], device=angles.device), angles[..., None] / 2
    # exp(-i t G / 2) = 1 + (cos(t / 2) - 1) G² - i sin(t / 2) G, where G² is 0 or 1 on each basis state.
    stay = 1 + (half.cos() - 1) * (diagonal + across).abs() - 1j * half.sin() * diagonal
    cross, size = -1j * half.sin() * across, partners.shape[1]
    state = torch.cat([vectors, vectors.new_zeros(size - len(vectors), vectors.shape[1])]).to(kind)
    gates = zip(stay[..., None].unbind(-3), cross[..., None].unbind(-3), partners, tables[1], strict=True)
    for own, other, partner, mixes in gates:
        state = own * state + other * state.index_select(-2, partner) if mixes.any() else own * state
    return state[..., : size // 2, :]


@lru_cache(maxsize=16)
def _paths(d: int) -> np.ndarray:
    """For each entry of a column, the places of its factors among the cosines, the sines and a last 1."""
    paths: list[list[int]] = [[] for _ in range(d)]
    for node, (start, middle, stop) in enumerate(value_splits(d)):
        for entry in range(start, stop):
            paths[entry].append(node + (d - 1) * (entry >= middle))
    depth = max(1, *map(len, paths))
    return np.array([path + [2 * (d - 1)] * (depth - len(path)) for path in paths])


def value_matrix(angles: Tensor) -> Tensor:
    """:func:`qattn.circuits.value_matrix` for angles of shape ``(..., d, d - 1)``."""
    one = angles.new_ones((*angles.shape[:-1], 1))
    factors = torch.cat([(angles / 2).cos() ** 2, (angles / 2).sin() ** 2, one], dim=-1)
    return factors[..., torch.tensor(_paths(angles.shape[-2]), device=angles.device)].prod(dim=-1).mT


def evaluate(
    x: Tensor, mask: Tensor, query: Tensor, key: Tensor, value: Tensor, beta: Tensor, eta: Tensor
) -> Twin:
    """Each head, not yet combined, on tokens ``(batch, n, d)`` under a mask ``(batch, n, n)``."""
    (batch, n, d), angles = x.shape, torch.stack([query, key], dim=1)
    # The square root has no slope at 0, so there the scores pass no gradient on.
    amplitudes = torch.where(x > 0, torch.where(x > 0, x, 1).sqrt(), 0).reshape(batch * n, d).T
    if batch * n < d:
        projected = apply_ansatz(angles, amplitudes)
    else:
        weights = apply_ansatz(angles, torch.eye(d, dtype=x.dtype, device=x.device))
        projected = weights @ amplitudes.to(weights.dtype)
    parts = torch.cat([projected.real, projected.imag], dim=2).unflatten(3, (batch, n)).permute(3, 0, 1, 4, 2)
    rates = parts.square().sum(dim=-1)
    refuse_first(rates, rates <= (_VANISHING * torch.finfo(x.dtype).eps) ** 2, _no_direction)
    queries, keys = (parts / rates.sqrt()[..., None]).unbind(2)
    scores = queries @ keys.mT
    attention = (beta[:, None, None] * scores).masked_fill(~mask[:, None], -torch.inf).softmax(dim=-1)
    gate = (eta[:, None, None] / 2).sin() ** 2
    output = (1 - gate) * x[:, None] + gate * attention @ x[:, None] @ value_matrix(value).mT
    return Twin(scores, attention, output, rates)


def _no_direction(place: list[int], rate: float) -> str:
    sequence, head, side, row = place
    return (
        f"the {('query', 'key')[side]} angles of head {head} send token {row} of sequence {sequence} to "
        "zero, so it has no direction to compare; change the angles or drop that token"
    )
