"""What noise in the scores does to a softmax, also where it is too large for the tangent.

The tangent misses three things. A weight is the exponential of its logit, so one that was measured near 0
may truly be large. That exponential, and the clipping of scores, also bias each weight, and a bias does not
average out over many sources as noise does. And no weight can pass 1. All three have closed forms here, so
nothing is resampled.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from qattn._util.arrays import Block, Floats, row_blocks, shares
from qattn.estimation.jacobian import SoftmaxJacobian, bounded_gain
from qattn.estimation.scores import Scores
from qattn.model.problem import RowProblem

# While no logit has a larger standard error than this, the tangent is all that is needed.
_LINEAR_UP_TO = 0.15
# Past this standard error, a logit moves its row no further along the tangent.
_SATURATED = 1.5
# Half of what a rise of this many standard errors adds to a weight is about its root-mean-square error.
_LIKELY = 1.7
# A source that such a rise gives this share of its row may well be its true leader.
_LEADING = 0.9
#: A logit is taken to lie within this many standard errors of its estimate.
UNLIKELY = 4.0
# What such a rise does to a row must lie within this many of the row's standard errors.
_TAIL = 5.0
# Where no count was seen, the mean may be 10 counts, which is UNLIKELY times the root of 1 plus this.
_UNSEEN_COUNTS = 5


@dataclass(frozen=True, eq=False)
class NoisyLogits:
    """The logits of measured scores. Every array ends in the axes ``(sequences, n, m)``."""

    problem: RowProblem
    scores: Scores

    @cached_property
    def attention(self) -> Floats:
        """The softmax of the logits as measured."""
        return shares(np.exp(self._logits))

    @cached_property
    def gain(self) -> Floats:
        """What a score is multiplied by."""
        return bounded_gain(self.problem)

    @cached_property
    def variance(self) -> Floats:
        """The variance of each logit."""
        return self.gain**2 * self.scores.variance

    @cached_property
    def gap(self) -> Floats:
        """The standard error of the gap between each logit and the rest of its row."""
        return np.sqrt(self._apart + self._rest)

    @cached_property
    def widest_gap(self) -> Floats:
        """The same with room for counts that are so few that they also understate their own variance."""
        unseen = _UNSEEN_COUNTS * (self.gain * self.scores.step) ** 2
        return np.sqrt(self.gap**2 + unseen + (self.attention**2 * unseen).sum(axis=-1, keepdims=True))

    def raised(self, rise: Floats) -> Floats:
        """The logarithm of each weight, if its gap alone truly is that much higher. No score passes 1."""
        # The largest logit is 0, so its weight is one over the row's sum.
        weights = self._logits + np.log(self.attention.max(axis=-1, keepdims=True))
        return weights + np.minimum(rise, self._room + UNLIKELY * np.sqrt(self._rest))

    def bias(self) -> Floats:
        """The weight that noise adds to each source on average, as ``SoftmaxJacobian.moved`` takes it.

        Its size holds better than its sign, which shots that follow the estimates can turn round.
        """
        stderr = np.sqrt(self.variance)
        convexity = np.minimum(np.minimum(self.variance / 2, _LIKELY * stderr), self._room / 2)
        # The mean of what clipping cuts off a normal error, this many standard errors from the nearer end.
        end = (np.abs(self.gain) * (1 - np.abs(self.scores.values)) / stderr.clip(1e-100)).clip(max=30)
        clipped = stderr * (np.exp(-(end**2) / 2) / np.sqrt(2 * np.pi) - end * ndtr(-end))
        expected = self._logits + convexity - np.sign(self.gain * self.scores.values) * np.log1p(clipped)
        top = expected.max(axis=-1, keepdims=True)
        weights = np.exp(expected - top)
        return (weights - np.exp(self._logits - top)) / weights.sum(axis=-1, keepdims=True)

    def row_variances(self, values: Floats, own: list[Floats]) -> list[Floats]:
        """The squared errors of attention and of ``attention @ values``, with those of their ``own`` shots.

        Each is the tangent's variance and the squared bias, or more where another source may lead the
        row, or where one source alone could move the entry far beyond that. They overwrite ``own``.
        """
        # Rows do not depend on each other, and a few at a time stay in the processor's cache.
        blocks = row_blocks(self.problem.mask.shape)
        linear = all(self._of(block).variance.max() <= _LINEAR_UP_TO**2 for block in blocks)
        for block in blocks:
            found = self._of(block)._row_variances(values[block[0]], [one[block] for one in own], linear)
            for whole, part in zip(own, found, strict=True):
                whole[block] = part
        return own

    def _of(self, block: Block) -> NoisyLogits:
        """Some rows of some sequences."""
        problem = self.problem
        if problem.mask[block].size == problem.mask.size:
            return self

        def part(array: Floats | float) -> Floats | float:
            return np.broadcast_to(array, problem.mask.shape)[block] if np.ndim(array) else array

        return NoisyLogits(
            replace(problem, mask=problem.mask[block], gain=part(problem.gain), bias=part(problem.bias)),
            self.scores.part(block),
        )

    def _row_variances(self, values: Floats, own: list[Floats], linear: bool) -> list[Floats]:
        jacobians = [SoftmaxJacobian(self.attention), SoftmaxJacobian(self.attention, values)]
        if linear:
            tangents = self._tangents(jacobians, self.attention, self.gain * self.scores.shared)
            return [rows + tangent for rows, tangent in zip(own, tangents, strict=True)]

        damping, bias = _SATURATED / np.sqrt(self._apart).clip(_SATURATED), self.bias()
        tangents = self._tangents(jacobians, damping * self.attention, self._shared)
        taken = self._taken(_LIKELY * self.gap)
        # However many sources may lead, they cannot all do so.
        likely = (taken / 2) ** 2 / ((taken / 2) ** 2).sum(axis=-1, keepdims=True).clip(1)
        # A small gap has a short tail, where three standard errors are enough to guard against.
        reach = np.minimum(3 + self.gap**2 / 2, UNLIKELY)
        one_source = np.maximum(likely, (self._taken(reach * self.widest_gap) / _TAIL) ** 2)
        variances = []
        for one, rows, tangent in zip(jacobians, own, tangents, strict=True):
            usual = tangent + one.moved(bias) ** 2
            other_leader = one.scattered(likely * (taken > _LEADING))
            tail = rows * (3 / _TAIL) ** 2 + _by_one_source(one, one_source)
            variances.append(np.maximum(rows + np.maximum(usual, other_leader), tail))
        return variances

    def _tangents(self, jacobians: list[SoftmaxJacobian], weights: Floats, shared: Floats) -> list[Floats]:
        """The variance along each tangent, where each logit moves that much weight."""
        apart, together = (weights * self.gain) ** 2 * self.scores.own, weights * shared
        return [one.scattered(apart) + (one.moved(together) ** 2).sum(axis=0) for one in jacobians]

    def _taken(self, rise: Floats) -> Floats:
        """The share of its row that each source takes over, if its gap alone truly is that much higher."""
        raised = self.raised(rise)
        gained = (np.exp(raised.clip(max=50)) - self.attention).clip(0)
        return gained / (1 + gained)

    @cached_property
    def _logits(self) -> Floats:
        return self.problem.logits(self.scores.values)

    @cached_property
    def _room(self) -> Floats:
        """How far each logit can rise before its score reaches 1 or -1."""
        return np.abs(self.gain) - self.gain * self.scores.values

    @cached_property
    def _shared(self) -> Floats:
        """The noise that a row's logits share, less what moves them all alike and so changes nothing."""
        shared = self.gain * self.scores.shared
        return (shared - (self.attention * shared).sum(axis=-1, keepdims=True)) * self.problem.mask

    @cached_property
    def _apart(self) -> Floats:
        """The variance of each logit, as far as it can change the row."""
        return self.gain**2 * self.scores.own + (self._shared**2).sum(axis=0)

    @cached_property
    def _rest(self) -> Floats:
        """The variance that the other sources give the logarithm of a row's sum."""
        each = (self.attention * self.gain) ** 2 * self.scores.own
        return (each.sum(axis=-1, keepdims=True) - each).clip(0) * self.problem.mask


def _by_one_source(jacobian: SoftmaxJacobian, squares: Floats) -> Floats:
    """The squared change of each entry, if any one source takes over the root of ``squares`` of its row."""
    if jacobian.values is not None:
        # The largest share, in a typical direction. A source that holds most of the row has little to take.
        squares = squares * (jacobian.attention <= 0.5)
        return squares.max(axis=-1, keepdims=True) * jacobian.scattered(shares(squares))
    most = squares.max(axis=-1, keepdims=True)
    is_most = np.arange(squares.shape[-1]) == squares.argmax(axis=-1)[..., None]
    by_others = np.where(is_most, np.where(is_most, 0, squares).max(axis=-1, keepdims=True), most)
    return np.maximum(squares * (1 - jacobian.attention) ** 2, by_others * jacobian.attention**2)
