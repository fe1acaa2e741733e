"""The backward pass: the measured derivatives of each head's circuits, joined through the reload step."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qattn._util.arrays import Flags, Floats
from qattn.circuits.ansatz import Ansatz
from qattn.circuits.learnable_values import value_matrix
from qattn.circuits.tree import pad
from qattn.experiments.experiment import Experiment, Measurement
from qattn.model.formula import softmax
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
_TOKENS = ("x", "context")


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
        mask: ``(batch, n, m)``.
        scores: What the forward pass measured, in the shape of the mask, and 0 where masked.
        slope: The derivative of the loss by the output, in the shape of ``x``.
        wanted: Some of ``"x"``, ``"query_angles"``, ``"key_angles"``, ``"value_angles"``, ``"beta"``,
            ``"eta"``, ``"context"`` and ``"bias"``.
        context: The tokens of the keys and values, ``(batch, m, d)``, if they are not ``x``.
        bias: What was added to the logits.
    """

    angles: HeadAngles
    x: Floats
    mask: Flags
    scores: Floats
    slope: Floats
    wanted: Collection[str]
    context: Floats | None = None
    bias: Floats | float = 0.0

    def experiments(self, number: int, settings: Settings, rng: np.random.Generator) -> list[Experiment]:
        """All its circuits, which go in one round."""
        angles = self.angles
        layer = Attention(angles.query, angles.key, value_matrix(angles.value), angles.beta)
        problem = layer.problem(self.x, self.mask, self.context, self.bias)
        assert isinstance(problem.scores, ScoreProblem)
        cut = choose_cut(
            problem.rows, DotScore(problem.scores, composed_encoding(problem.scores)), Compiled(), settings
        )
        rows = row_gradient_experiments(number, self._rows, cut.rows, settings, rng)
        return rows + self._tests.experiments(number, cut.scores, settings, rng)

    def gradient(self, measurements: Sequence[Measurement]) -> dict[str, Floats]:
        """The chain rule on what the circuits gave."""
        attention, beta = self._attention, self.angles.beta
        found = {"value_angles": np.zeros_like(self.angles.value)}
        rows = [one for one in measurements if one.name == "row"]
        if rows:
            found |= row_gradients(self._rows, rows, attention, self.slope)
        if "attention" not in found:
            return found
        by_weight, slopes = found.pop("attention"), self._tests.slopes(measurements)
        by_logit = found["bias"] = attention * (
            by_weight - (attention * by_weight).sum(axis=2, keepdims=True)
        )
        found["beta"] = (by_logit * self.scores).sum()
        by_score, scores = (pad(one, *self._tests.mask.shape[1:]) for one in (beta * by_logit, self.scores))
        # A score is its overlap over the roots of two post-selection rates.
        by_overlap = by_score / np.sqrt(slopes[0].rates[:, :, None] * slopes[1].rates[:, None])
        sides = zip(_SIDES, _TOKENS, self._tests.sides, slopes, (-1, -2), strict=True)
        for (name, tokens, side, own, others), moves in zip(sides, self._moves, strict=True):
            by_rate = -(by_score * scores).sum(axis=others) / (2 * own.rates)
            by_token = (own.overlap * by_overlap).sum(axis=others) + own.rate * by_rate
            by_angle, by_turn = np.split(by_token, [side.ansatz.size])
            found[name] = by_angle.sum(axis=(1, 2))
            if moves:
                # A turn moves a state by half its angle, and x is the square of the state. The square
                # root has no slope at 0, so there the scores pass no gradient on.
                along = np.einsum("tbi,bitm->bim", by_turn, directions(side.states))
                along = np.divide(along, side.states, out=np.zeros_like(along), where=side.states > 0)
                found[tokens] += along[:, : found[tokens].shape[1]]
        if self.context is None and "x" in self.wanted:
            found["x"] += found.pop("context")
        return found

    @property
    def _keys(self) -> Floats:
        return self.x if self.context is None else self.context

    @property
    def _moves(self) -> list[bool]:
        """Whether the gradient by the queries' tokens is wanted, and that by the keys'."""
        return [name in self.wanted for name in (("x", "x") if self.context is None else _TOKENS)]

    @cached_property
    def _attention(self) -> Floats:
        return softmax(self.scores, self.mask, self.angles.beta, self.bias)

    @cached_property
    def _rows(self) -> dict[str, BindingGrid]:
        names = {*self.wanted, *(["x"] if any(self._moves) else [])}
        if names & {"x", "beta", "bias", *_SIDES}:
            names.add("attention")
        grids = shifted_rows(self.x, self._keys, self._attention, self.angles.value, self.angles.eta)
        return {name: grid for name, grid in grids.items() if name in names}

    @cached_property
    def _tests(self) -> ShiftedScores:
        # Both sides share a circuit for their norms. So the shorter repeats a token, masked, at no cost.
        size = max(self.mask.shape[1:])
        queries, keys = (
            np.sqrt(one).take(np.arange(size), axis=1, mode="clip") for one in (self.x, self._keys)
        )
        sides = Side(self.angles.query, queries), Side(self.angles.key, keys)
        angles = [name in self.wanted for name in _SIDES]
        return ShiftedScores.of(sides, pad(self.mask, size, size), angles, self._moves)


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
