"""The softmax's tangent: how small noise in the logits flows into attention rows and outputs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qattn._util.arrays import Floats
from qattn.model.problem import RowProblem


@dataclass(frozen=True, eq=False)
class SoftmaxJacobian:
    """The derivative of ``attention @ values`` by the logits, at some attention rows.

    Attributes:
        attention: ``(..., n, m)``.
        values: ``(..., m, K)``, or None for the attention rows themselves.
    """

    attention: Floats
    values: Floats | None = None

    @cached_property
    def mean(self) -> Floats:
        """The rows themselves."""
        return self.attention if self.values is None else self.attention @ self.values

    def shift(self, change: Floats) -> Floats:
        """What a small change in the logits does to the rows."""
        return self.moved(self.attention * change)

    def variance(self, own: Floats) -> Floats:
        """The variance of each entry, where the logits have these independent variances."""
        return self.scattered(self.attention**2 * own)

    def leverage(self, importance: Floats) -> Floats:
        """The derivative of ``sum(importance * variance(own))`` by ``own``."""
        common = (importance * self.mean**2).sum(axis=-1, keepdims=True)
        if self.values is None:
            return (self.attention**2 * (importance * (1 - 2 * self.mean) + common)).clip(0)
        columns = self.values.swapaxes(-1, -2)
        cross = importance @ columns**2 - 2 * (importance * self.mean) @ columns
        return (self.attention**2 * (cross + common)).clip(0)

    def moved(self, weights: Floats) -> Floats:
        """How the rows change if each source gains that much weight, at the cost of the whole row."""
        gained = weights if self.values is None else weights @ self.values
        return gained - self.mean * weights.sum(axis=-1, keepdims=True)

    def pull(self, importance: Floats) -> Floats:
        """The derivative of ``sum(importance * moved(weights))`` by ``weights``."""
        own = importance if self.values is None else importance @ self.values.swapaxes(-1, -2)
        return own - (importance * self.mean).sum(axis=-1, keepdims=True)

    def scattered(self, variances: Floats) -> Floats:
        """The variance of ``moved(weights)``, where the weights have these independent variances."""
        common = self.mean**2 * variances.sum(axis=-1, keepdims=True)
        if self.values is None:
            return (variances * (1 - 2 * self.mean) + common).clip(0)
        return (variances @ self.values**2 - 2 * self.mean * (variances @ self.values) + common).clip(0)


def bounded_gain(problem: RowProblem) -> Floats:
    """The gain of each pair, held where its square stays finite. No score noise is small enough to tell."""
    return np.broadcast_to(np.clip(problem.gain, -1e100, 1e100), problem.mask.shape)
