"""One head over states. Its rows pick a token, and the host mixes the observables that each token gave."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from qattn._util.arrays import Floats
from qattn.circuits.tree import width
from qattn.estimation.allocation import whole_shots
from qattn.estimation.jacobian import SoftmaxJacobian
from qattn.estimation.logits import NoisyLogits
from qattn.estimation.rows import Distributions, Rows
from qattn.estimation.states import warn_if_no_score_stands_out
from qattn.estimation.variance_model import Shots, Target, VarianceModel, mixed_term
from qattn.experiments.decoders import StatePart
from qattn.experiments.experiment import Experiment, Measurement
from qattn.model.problem import Problem
from qattn.planning.cutting import NARROWEST, Cut
from qattn.planning.head import Head
from qattn.planning.precision import ScoreShots
from qattn.planning.readings import reading_experiments, readings
from qattn.planning.scores.states import StateScore
from qattn.planning.settings import Settings
from qattn.planning.softmaxes.softmax import Sources
from qattn.states.values import StateValues

# The shots with which a pilot reads each token, to plan for a precision in the output.
_PILOT_SHOTS = 400


@dataclass(frozen=True, eq=False, kw_only=True)
class StateHead(Head):
    """A head whose ``problem`` has attention rows alone.

    Attributes:
        values: What is read of each token.
        seen: For each part, the latest readings without their constants: a pilot's, and then the last
            round's.
    """

    values: StateValues
    seen: Mapping[StatePart, Distributions] = field(default_factory=dict)

    @classmethod
    def of(cls, problem: Problem, settings: Settings, slack: float = 1.0, **more: Any) -> Head:
        head = super().of(problem, settings, slack, values=problem.values)
        if settings.options.cut == "auto" and settings.capabilities.gate_error and head.softmax.is_load:
            # Its rows are bare loads at any size, and the loads of a cut row take the fewest gates.
            return replace(
                head, cut=Cut(rows=head.cut.rows or max(width(problem.rows.mask.shape[-1]), NARROWEST))
            )
        return head

    def score_experiments(
        self, number: int, due: ScoreShots, settings: Settings, rng: np.random.Generator
    ) -> list[Experiment]:
        experiments = super().score_experiments(number, due, settings, rng)
        if settings.options.precision and self.softmax.reloads and not self.rounds:
            experiments += self._readings(number, self.even_row_shots(_PILOT_SHOTS, settings), settings, rng)
        return experiments

    def even_row_shots(self, shots: float, settings: Settings) -> Shots:
        even = super().even_row_shots(shots, settings)
        for part, mixture in self.values.mixtures(self.problem.mask).items():
            even[part] = np.where(mixture.any(axis=-2), float(shots), 0.0)
        return even

    def row_experiments(
        self, number: int, sources: Sources, shots: Shots, settings: Settings, rng: np.random.Generator
    ) -> list[Experiment]:
        rows = super().row_experiments(number, sources, shots, settings, rng)
        return rows + self._readings(number, shots, settings, rng)

    def measured(
        self, measurements: Sequence[Measurement], settings: Settings, rng: np.random.Generator
    ) -> Head:
        head = self
        if any(one.name == "value" for one in measurements):
            head = replace(
                self, seen={part: readings(measurements, part, self._shape_of(part)) for part in self._parts}
            )
        done = Head.measured(head, measurements, settings, rng)
        if done.estimate is not None:
            assert isinstance(self.score, StateScore)
            # Where the weights cancel, a token's score with itself is 1 whatever it is.
            pairs, (n, m) = self.score.pairs, self.problem.mask.shape[1:]
            itself = np.eye(n, m, dtype=bool) & (pairs.queries is pairs.keys)
            scores = done.scores()
            warn_if_no_score_stands_out(
                scores.values, scores.variance, self.problem.mask & ~itself, self.score.unrelated
            )
            seen = {part: one.mean for part, one in head.seen.items()}
            done = replace(done, estimate=replace(done.estimate, readings=seen))
        return done

    def with_output(self, rows: Rows, values: Floats) -> tuple[Rows, Floats]:
        attention, noise = rows.attention
        output = self.values.output(attention, {part: one.mean for part, one in self.seen.items()})
        variance = np.zeros(self._shape)
        for part, mixture in self.values.mixtures(attention).items():
            variance += mixture**2 @ self.seen[part].variance
        attended = self.values.gate * self._means("tokens")
        # A shot that picks one token misses the others.
        variance += SoftmaxJacobian(attention, attended).scattered(noise / (1 - attention).clip(0.05))
        return replace(rows, output=Distributions(output, variance)), attended

    def one_shot_of_output(self) -> Floats:
        # A row's pick of a token and that token's reading each leave up to this much.
        return np.broadcast_to(2 * self.values.largest_variances(), self._shape)

    def expected_output(self, attention: Floats, rng: np.random.Generator) -> Floats:
        return self.values.output(attention, {part: self._means(part) for part in self._parts})

    def variance_model(self, targets: Sequence[Target], settings: Settings) -> tuple[VarianceModel, Shots]:
        attended, count = self.values.gate * self._means("tokens"), self._shape[-1]
        rows = replace(self.problem, values=attended, w_v=np.eye(count))
        kept_share = self.kept_share(settings)
        logits = NoisyLogits(rows, self.scores())
        model = VarianceModel.of(
            logits, self.means, kept_share, targets, {"tokens": attended}, settings.options.budget is None
        )
        one_shot = np.broadcast_to(self.values.largest_variances(), self._shape)
        for target, (_, terms) in zip(targets, model.terms, strict=True):
            if target == "output":
                del terms["tokens"]
                terms |= {
                    part: mixed_term(mixture, np.broadcast_to(one_shot[0, 0], self._shape_of(part)))
                    for part, mixture in self.values.mixtures(logits.attention).items()
                }
        # However many observables there are, and however large, together they weigh as much as one row.
        worth = [
            1 / np.sqrt(one_shot[0, 0]).sum().clip(1e-30) if target == "output" else 1.0 for target in targets
        ]
        return replace(model, worth=worth), super().variance_model(["attention"], settings)[1]

    @property
    def _parts(self) -> list[StatePart]:
        return list(self.values.mixtures(self.problem.mask))

    @property
    def _shape(self) -> tuple[int, ...]:
        return *self.problem.mask.shape[:2], len(self.values.observables)

    def _shape_of(self, part: StatePart) -> tuple[int, ...]:
        """That of a part's readings, which are of the keys' tokens or of the queries'."""
        sequences, n, m = self.problem.mask.shape
        return sequences, m if part == "tokens" else n, len(self.values.observables)

    def _means(self, part: StatePart) -> Floats:
        """The readings so far. Before there are any, values of a middling size stand in for them."""
        if part in self.seen:
            return self.seen[part].mean
        signs = np.random.default_rng(0).choice([-1, 1], self._shape_of(part))
        return 0.3 * signs * np.sqrt(self.values.largest_variances()) * (part in self._parts)

    def _readings(
        self, number: int, shots: Shots, settings: Settings, rng: np.random.Generator
    ) -> list[Experiment]:
        as_given = settings.capabilities.any_shots or not settings.options.planned
        due = {part: whole_shots(shots[part], as_given) for part in self._parts}
        return reading_experiments(number, self.values, due, settings, rng)
