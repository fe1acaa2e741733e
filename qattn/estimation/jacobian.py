"""How noise in the scores flows into attention rows and outputs. It serves error bars and shot plans."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qattn._util.arrays import Floats, shares
from qattn.estimation.scores import Scores
from qattn.model.problem import RowProblem

# Past this standard error in a logit, the softmax is no longer close to its tangent.
_LINEAR_UP_TO = 0.3
_DRAWS = 200


@dataclass(frozen=True, eq=False)
class SoftmaxJacobian:
    """The derivative of ``attention @ values`` by the logits, at some attention rows.

    Attributes:
        attention: ``(..., n, m)``.
        values: ``(..., m, K)``, or None for the attention rows themselves.
    """

    attention: Floats
    values: Floats | None = None

    def mean(self) -> Floats:
        """The rows themselves."""
        return self.attention if self.values is None else self.attention @ self.values

    def shift(self, change: Floats) -> Floats:
        """What a small change in the logits does to the rows."""
        moved = self.attention * (change - (self.attention * change).sum(axis=-1, keepdims=True))
        return moved if self.values is None else moved @ self.values

    def variance(self, own: Floats) -> Floats:
        """The variance of each entry, where the logits have these independent variances."""
        weight, mean = self.attention**2 * own, self.mean()
        if self.values is None:
            return (weight * (1 - 2 * mean) + mean**2 * weight.sum(axis=-1, keepdims=True)).clip(0)
        cross = weight @ self.values**2 - 2 * mean * (weight @ self.values)
        return (cross + mean**2 * weight.sum(axis=-1, keepdims=True)).clip(0)

    def leverage(self, importance: Floats) -> Floats:
        """The derivative of ``sum(importance * variance(own))`` by ``own``."""
        mean = self.mean()
        common = (importance * mean**2).sum(axis=-1, keepdims=True)
        if self.values is None:
            return (self.attention**2 * (importance * (1 - 2 * mean) + common)).clip(0)
        columns = self.values.swapaxes(-1, -2)
        cross = importance @ columns**2 - 2 * (importance * mean) @ columns
        return (self.attention**2 * (cross + common)).clip(0)


def bounded_gain(problem: RowProblem) -> Floats:
    """The gain of each pair, held where its square stays finite. No score noise is small enough to tell."""
    return np.broadcast_to(np.clip(problem.gain, -1e100, 1e100), problem.mask.shape)


def reload_variances(
    problem: RowProblem, scores: Scores, values: Floats, rng: np.random.Generator
) -> list[Floats]:
    """The variance that score noise gives each attention weight and each output entry."""
    gain, attention = bounded_gain(problem), shares(np.exp(problem.logits(scores.values)))
    own, shared = gain**2 * scores.own, gain * scores.shared
    jacobians = [SoftmaxJacobian(attention), SoftmaxJacobian(attention, problem.gate * values)]
    variances = [one.variance(own) + (one.shift(shared) ** 2).sum(axis=0) for one in jacobians]
    nonlinear = (own + (shared**2).sum(axis=0)).max(axis=-1) > _LINEAR_UP_TO**2
    logits = problem.logits(scores.values).clip(-1e300)
    for row in zip(*np.nonzero(nonlinear), strict=True):
        noise = rng.normal(size=(_DRAWS, own.shape[-1])) * np.sqrt(own[row])
        draws = logits[row] + noise + rng.normal(size=(_DRAWS, len(shared))) @ shared[:, *row]
        change = shares(np.exp(draws - draws.max(axis=1, keepdims=True))) - attention[row]
        variances[0][row] = (change**2).mean(axis=0)
        variances[1][row] = ((problem.gate * change @ values[row[0]]) ** 2).mean(axis=0)
    return variances
