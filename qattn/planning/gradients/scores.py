"""Derivatives of the scores, by the parameter-shift rule on the Hadamard tests and the norm circuits.

The rule for an angle ``t`` follows from the frequencies in ``t`` of the statistic that is measured.

- The test's statistic ``P(ancilla=0, test=0) - P(ancilla=0, test=1)`` is ``Re <u|w_q† w_k|v>``. That is
  linear in each gate, so a rotation and a CRY alike give it the one frequency 1/2. The probabilities
  themselves have the frequency 1 as well, but it cancels in their difference.
- A post-selection rate is quadratic in each gate. A rotation gives it the frequency 1. The generator of
  a CRY also has the eigenvalue 0, which adds the frequency 1/2 and needs four terms.

A token is moved by the rotations ``cos(t/2) |token> + sin(t/2) |direction>`` of its load, one for each
direction at right angles to it. The rules for a plain rotation hold for these too.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qattn._util.arrays import Flags, Floats
from qattn.circuits.ansatz import Ansatz
from qattn.circuits.tree import pad
from qattn.estimation.scores import cells_in_use, measured_means
from qattn.experiments.decoders import Quantity
from qattn.experiments.experiment import Experiment, Measurement
from qattn.model.problem import MAX_BOUND_WORK, ScoreProblem
from qattn.planning.scores.encoding import composed_encoding
from qattn.planning.scores.experiments import score_experiments
from qattn.planning.settings import Settings

#: A derivative is the sum of ``weight * (f(t + shift) - f(t - shift))`` over a rule's ``(shift, weight)``.
Rule = tuple[tuple[float, float], ...]
HALF_FREQUENCY: Rule = ((np.pi, 1 / 4),)
WHOLE_FREQUENCY: Rule = ((np.pi / 2, 1 / 2),)
BOTH_FREQUENCIES: Rule = ((np.pi / 2, (2 + 2**0.5) / 8), (3 * np.pi / 2, (2**0.5 - 2) / 8))

_QUANTITIES: tuple[Quantity, Quantity] = ("overlap", "query_norm")


class Side(NamedTuple):
    """The queries or the keys: an ansatz, and the amplitudes ``(batch, n, d)`` that it acts on."""

    ansatz: Ansatz
    states: Floats


class Term(NamedTuple):
    """A shifted side, the derivative that it belongs to (the angles, then the directions), and its weight."""

    side: Side
    slot: int
    weight: float


@dataclass(frozen=True, eq=False)
class Slopes:
    """Measured derivatives for one side. The first axis counts its angles, and then the tokens' directions.

    Attributes:
        overlap: ``(slots, batch, n, n)``, with queries before keys.
        rate: ``(slots, batch, n)``.
        rates: The post-selection rates themselves, ``(batch, n)``, and 1 for a token that is in no pair.
    """

    overlap: Floats
    rate: Floats
    rates: Floats


def directions(states: Floats) -> Floats:
    """For each unit vector, orthonormal rows that are at right angles to it: ``(..., d - 1, d)``."""
    return np.linalg.svd(states[..., None, :])[2][..., 1:, :]


def _terms(side: Side, angles: bool, tokens: bool, of_rate: bool) -> list[Term]:
    ansatz, states = side
    terms, plain = [], WHOLE_FREQUENCY if of_rate else HALF_FREQUENCY

    def signed(rule: Rule) -> list[tuple[float, float]]:
        return [(sign * shift, sign * weight) for shift, weight in rule for sign in (1, -1)]

    for slot, rotation in enumerate(ansatz.rotations if angles else []):
        for shift, weight in signed(BOTH_FREQUENCIES if of_rate and rotation.control is not None else plain):
            shifted = ansatz.with_values(ansatz.values + shift * (np.arange(ansatz.size) == slot))
            terms.append(Term(Side(shifted, states), slot, weight))
    for slot, towards in enumerate(np.moveaxis(directions(states), -2, 0) if tokens else [], ansatz.size):
        for shift, weight in signed(plain):
            turned = np.cos(shift / 2) * states + np.sin(shift / 2) * towards
            terms.append(Term(Side(ansatz, turned), slot, weight))
    return terms


@dataclass(frozen=True, eq=False)
class ShiftedScores:
    """The forward pass's score problem, with each shifted setting of its angles as further sequences.

    Attributes:
        sides: The queries and the keys.
        mask: ``(batch, n, n)``.
        tests: For each side, the terms of the overlaps' derivatives.
        rates: The same for the post-selection rates.
    """

    sides: tuple[Side, Side]
    mask: Flags
    tests: list[list[Term]]
    rates: list[list[Term]]

    @classmethod
    def of(
        cls, sides: tuple[Side, Side], mask: Flags, angles: Sequence[bool], tokens: Sequence[bool]
    ) -> ShiftedScores:
        """The shifts for the ``angles`` and the ``tokens`` of each side, where they are wanted."""
        tests, rates = (
            [_terms(*side, of_rate) for side in zip(sides, angles, tokens, strict=True)]
            for of_rate in (False, True)
        )
        return cls(sides, mask, tests, rates)

    def experiments(
        self, head: int, cut: int | None, settings: Settings, rng: np.random.Generator
    ) -> list[Experiment]:
        """The Hadamard tests, and the norm circuits of both sides as bindings of one template."""
        if not any(self.tests):
            return []
        queries, keys = self.sides
        pairs = [(term.side, keys) for term in self.tests[0]] + [
            (queries, term.side) for term in self.tests[1]
        ]
        singles = [*self.sides, *(term.side for terms in self.rates for term in terms)]
        experiments, shots = [], np.int64(settings.options.shots or 1)
        for quantity, cases, mask in zip(
            _QUANTITIES, (pairs, [(one, one) for one in singles]), self._masks(), strict=True
        ):
            (w_q, first), (w_k, second) = (_stacked(column) for column in zip(*cases, strict=True))
            wanted = cells_in_use(mask, quantity)
            if settings.options.tokens == "pairwise":
                check_bound(int(wanted.sum()) * (w_q.size + w_q.d) * (wanted.ndim - 1))
            encoding = composed_encoding(ScoreProblem(first, second, w_q, w_k, mask))
            experiments += score_experiments(
                head, encoding, {quantity: wanted * shots}, settings, rng, cut=cut
            )
        return experiments

    def slopes(self, measurements: Sequence[Measurement]) -> list[Slopes]:
        """The derivatives for the queries and for the keys."""
        used = np.stack([self.mask.any(axis=2), self.mask.any(axis=1)])
        overlaps, rates = np.zeros((0, *self.mask.shape)), np.ones(used.shape)
        if any(self.tests):
            overlaps, rates = (
                measured_means([one for one in measurements if one.name == name], mask, None)[quantity].mean
                for name, quantity, mask in zip(("score", "norm"), _QUANTITIES, self._masks(), strict=True)
            )
        by_side = np.split(overlaps.reshape(-1, *self.mask.shape), [len(self.tests[0])])
        own, *shifted = np.split(rates.reshape(-1, *used.shape[1:]), [2, 2 + len(self.rates[0])])
        if (lost := used & (own <= 0)).any():
            side, _, row = np.argwhere(lost)[0]
            raise ValueError(
                f"the {('query', 'key')[side]} angles nearly send the token in row {row} to zero, so its "
                "post-selection rate is lost in the noise; take more shots, or start from other angles"
            )
        return [
            Slopes(_summed(side, self.tests[k], by_side[k]), _summed(side, self.rates[k], shifted[k]), rate)
            for k, (side, rate) in enumerate(zip(self.sides, np.where(used, own, 1), strict=True))
        ]

    def _masks(self) -> tuple[Flags, Flags]:
        """The masks of all shifted sequences, for overlaps and for norms. Keys take the place of queries."""
        by_side = (self.mask, self.mask.swapaxes(1, 2))
        owners = np.repeat([0, 1, 0, 1], [1, 1, *map(len, self.rates)])
        return np.tile(self.mask, (sum(map(len, self.tests)), 1, 1)), np.concatenate(
            [by_side[k] for k in owners]
        )


def _stacked(sides: Sequence[Side]) -> Side:
    """Sides end to end, with angles for each sequence. Zero angles fill up a shallower ansatz."""
    deepest = max((side.ansatz for side in sides), key=lambda ansatz: ansatz.size)
    angles = np.array([pad(side.ansatz.values, deepest.size) for side in sides])
    states = np.concatenate([side.states for side in sides])
    return Side(deepest.with_values(angles.repeat(len(sides[0].states), axis=0)), states)


def _summed(side: Side, terms: Sequence[Term], means: Floats) -> Floats:
    slopes = np.zeros((side.ansatz.size + side.ansatz.d - 1, *means.shape[1:]))
    for term, mean in zip(terms, means, strict=True):
        slopes[term.slot] += term.weight * mean
    return slopes


def check_bound(angles: int) -> None:
    """Refuse an experiment that would bind too many angles, before they are laid out."""
    if angles > MAX_BOUND_WORK:
        raise ValueError(
            f"this batch's shifted circuits need {angles:,} angles, and the limit is {MAX_BOUND_WORK:,}; "
            "take a smaller batch, fewer tokens or fewer layers, or freeze some parameters"
        )
