"""The twin: the layer's formula in PyTorch, on the host. It runs no circuit and has no shot noise."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from qattn.circuits import Ansatz, value_splits
from qattn.torch.inputs import refuse_first
from qattn.torch.shifted import Inputs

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


def evaluate(inputs: Inputs) -> Twin:
    """Each head, not yet combined, on tokens ``(batch, n, d)`` under a mask ``(batch, n, m)``."""
    mask, x, query, key, value, beta, eta, context, bias = inputs
    y, (n, m) = x if context is None else context, mask.shape[1:]
    # A context follows the tokens through both weights, and each side then takes its own part.
    tokens = x if context is None else torch.cat([x, context], dim=1)
    (batch, count, d), angles = tokens.shape, torch.stack([query, key], dim=1)
    # The square root has no slope at 0, so there the scores pass no gradient on.
    amplitudes = torch.where(tokens > 0, torch.where(tokens > 0, tokens, 1).sqrt(), 0).reshape(-1, d).T
    if batch * count < d:
        projected = apply_ansatz(angles, amplitudes)
    else:
        weights = apply_ansatz(angles, torch.eye(d, dtype=x.dtype, device=x.device))
        projected = weights @ amplitudes.to(weights.dtype)
    parts = torch.cat([projected.real, projected.imag], dim=2).unflatten(3, (batch, count))
    queries, keys = parts.permute(3, 0, 1, 4, 2).unbind(2)
    sides = queries[:, :, :n], keys[:, :, -m:]
    by_side = [side.square().sum(dim=-1) for side in sides]
    rates = torch.stack([pad(one, (0, max(n, m) - one.shape[-1]), value=1) for one in by_side], dim=2)
    refuse_first(rates, rates <= (_VANISHING * torch.finfo(x.dtype).eps) ** 2, _no_direction)
    queries, keys = (side / rate.sqrt()[..., None] for side, rate in zip(sides, by_side, strict=True))
    scores = queries @ keys.mT
    logits = beta[:, None, None] * scores + (0 if bias is None else bias[:, None])
    attention = logits.masked_fill(~mask[:, None], -torch.inf).softmax(dim=-1)
    gate = (eta[:, None, None] / 2).sin() ** 2
    output = (1 - gate) * x[:, None] + gate * attention @ y[:, None] @ value_matrix(value).mT
    return Twin(scores, attention, output, rates)


def _no_direction(place: list[int], rate: float) -> str:
    sequence, head, side, row = place
    return (
        f"the {('query', 'key')[side]} angles of head {head} send token {row} of sequence {sequence} to "
        "zero, so it has no direction to compare; change the angles or drop that token"
    )
