"""The backward pass: the measured derivatives of each head's circuits, joined through the reload step."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qattn._util.arrays import Flags, Floats, shares
from qattn.circuits.ansatz import Ansatz
from qattn.circuits.learnable_values import value_matrix
from qattn.circuits.softmax import shifted_logits
from qattn.experiments.experiment import Experiment, Measurement
from qattn.model.layer import Attention
from qattn.model.problem import ScoreProblem
from qattn.planning.cutting import choose_cut
from qattn.planning.gradients.rows import BindingGrid, row_gradient_experiments, row_gradients, shifted_rows
from qattn.planning.gradients.scores import ShiftedScores, Side, directions
from qattn.planning.gradients.states import Shifted
from qattn.planning.plan import Spent
from qattn.planning.scores.dot import DotScore
from qattn.planning.scores.encoding import composed_encoding
from qattn.planning.settings import Settings
from qattn.planning.softmaxes.compiled import Compiled

_SIDES = ("query_angles", "key_angles")


@dataclass(frozen=True, eq=False)
class HeadAngles:
    """The parameters of one head."""

    query: Ansatz
    key: Ansatz
    value: Floats
    beta: float
    eta: float


@dataclass(frozen=True, eq=False)
class HeadGradient:
    """The gradient of ``sum(slope * output)`` for one head, by each name that is wanted.

    Attributes:
        angles: The parameters.
        x: The tokens, ``(batch, n, d)``.
        mask: ``(batch, n, n)``.
        scores: What the forward pass measured, in the shape of the mask, and 0 where masked.
        slope: The derivative of the loss by the output, in the shape of ``x``.
        wanted: Some of ``"x"``, ``"query_angles"``, ``"key_angles"``, ``"value_angles"``, ``"beta"`` and
            ``"eta"``.
    """

    angles: HeadAngles
    x: Floats
    mask: Flags
    scores: Floats
    slope: Floats
    wanted: Collection[str]

    def experiments(self, number: int, settings: Settings, rng: np.random.Generator) -> list[Experiment]:
        """All its circuits, which go in one round."""
        angles = self.angles
        layer = Attention(angles.query, angles.key, value_matrix(angles.value), angles.beta)
        problem = layer.problem(self.x, self.mask)
        assert isinstance(problem.scores, ScoreProblem)
        cut = choose_cut(
            problem.rows, DotScore(problem.scores, composed_encoding(problem.scores)), Compiled(), settings
        )
        rows = row_gradient_experiments(number, self._rows, cut.rows, settings, rng)
        return rows + self._tests.experiments(number, cut.scores, settings, rng)

    def gradient(self, measurements: Sequence[Measurement]) -> dict[str, Floats]:
        """The chain rule on what the circuits gave."""
        attention, beta, states = self._attention, self.angles.beta, np.sqrt(self.x)
        found = {"value_angles": np.zeros_like(self.angles.value)}
        rows = [one for one in measurements if one.name == "row"]
        if rows:
            found |= row_gradients(self._rows, rows, attention, self.slope)
        if "attention" not in found:
            return found
        by_weight, slopes = found.pop("attention"), self._tests.slopes(measurements)
        by_logit = attention * (by_weight - (attention * by_weight).sum(axis=2, keepdims=True))
        found["beta"] = (by_logit * self.scores).sum()
        # A score is its overlap over the roots of two post-selection rates.
        by_overlap = beta * by_logit / np.sqrt(slopes[0].rates[:, :, None] * slopes[1].rates[:, None])
        for name, side, own, others in zip(_SIDES, self._tests.sides, slopes, (-1, -2), strict=True):
            by_rate = -(beta * by_logit * self.scores).sum(axis=others) / (2 * own.rates)
            by_token = (own.overlap * by_overlap).sum(axis=others) + own.rate * by_rate
            by_angle, by_turn = np.split(by_token, [side.ansatz.size])
            found[name] = by_angle.sum(axis=(1, 2))
            if "x" in self.wanted:
                # A turn moves a state by half its angle, and x is the square of the state. The square
                # root has no slope at 0, so there the scores pass no gradient on.
                along = np.einsum("tbi,bitm->bim", by_turn, directions(states))
                found["x"] += np.divide(along, states, out=np.zeros_like(along), where=states > 0)
        return found

    @cached_property
    def _attention(self) -> Floats:
        return shares(np.exp(shifted_logits(self.scores, self.angles.beta, self.mask)))

    @cached_property
    def _rows(self) -> dict[str, BindingGrid]:
        names = {*self.wanted, "attention"} if {"x", "beta", *_SIDES} & set(self.wanted) else self.wanted
        grids = shifted_rows(self.x, self._attention, self.angles.value, self.angles.eta)
        return {name: grid for name, grid in grids.items() if name in names}

    @cached_property
    def _tests(self) -> ShiftedScores:
        sides = Side(self.angles.query, np.sqrt(self.x)), Side(self.angles.key, np.sqrt(self.x))
        return ShiftedScores.of(
            sides, self.mask, [name in self.wanted for name in _SIDES], "x" in self.wanted
        )


@dataclass(frozen=True, eq=False)
class Backward:
    """The gradients of some heads as a plan's work. It takes one round."""

    heads: Sequence[HeadGradient | Shifted]
    gradients: list[dict[str, Floats]] | None = None

    @property
    def done(self) -> bool:
        return self.gradients is not None

    def experiments(self, settings: Settings, rng: np.random.Generator) -> list[Experiment]:
        return [
            one for number, head in enumerate(self.heads) for one in head.experiments(number, settings, rng)
        ]

    def measured(
        self, measurements: Sequence[Measurement], settings: Settings, rng: np.random.Generator
    ) -> Backward:
        gradients = [
            head.gradient([one for one in measurements if one.decoder.head == number])
            for number, head in enumerate(self.heads)
        ]
        return replace(self, gradients=gradients)

    def predicted(
        self, experiments: Sequence[Experiment], settings: Settings, rng: np.random.Generator
    ) -> Backward:
        return replace(self, gradients=[])

    def result(self, settings: Settings, spent: Spent) -> list[dict[str, Floats]]:
        return self.gradients or []
