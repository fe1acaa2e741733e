"""Independent heads as a plan's work."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from qattn.experiments.experiment import Experiment, Measurement
from qattn.model.problem import Problem
from qattn.planning.doubts import warn_of_doubtful_rows
from qattn.planning.forecast import predicted_head
from qattn.planning.head import Estimate, Head
from qattn.planning.plan import Spent
from qattn.planning.precision import ScoreShots, least_pair_shots
from qattn.planning.rounds import next_round
from qattn.planning.settings import Settings
from qattn.planning.state_head import StateHead


@dataclass(frozen=True, eq=False)
class Heads:
    """Independent heads with their rounds merged, so that they wait in a device's queue as one."""

    heads: tuple[Head, ...]

    @classmethod
    def of(cls, problems: Iterable[Problem], settings: Settings, slack: float = 1.0) -> Heads:
        """Heads that have not begun."""
        return cls(
            tuple((Head if one.values is None else StateHead).of(one, settings, slack) for one in problems)
        )

    @property
    def done(self) -> bool:
        return all(head.estimate is not None for head in self.heads)

    def experiments(self, settings: Settings, rng: np.random.Generator) -> list[Experiment]:
        pairs, experiments = sum(head.problem.mask.sum() for head in self.heads), []
        for number, head in enumerate(self.heads):
            if head.estimate is None:
                share = head.problem.mask.sum() / pairs
                own = next_round(head, number, share, settings, rng)
                if not own and head.score is not None:
                    # No row runs, and a pilot took all that was planned. A last round must still follow it.
                    least = head.score.even_shots(head.problem.mask, least_pair_shots(settings))
                    own = head.score_experiments(number, ScoreShots(least), settings, rng)
                experiments += own
        return experiments

    def measured(
        self, measurements: Sequence[Measurement], settings: Settings, rng: np.random.Generator
    ) -> Heads:
        heads = list(self.heads)
        for number, own in groupby(measurements, lambda measurement: measurement.decoder.head):
            heads[number] = heads[number].measured(its := list(own), settings, rng)
            warn_of_doubtful_rows(heads[number], its, settings)
        return Heads(tuple(heads))

    def predicted(
        self, experiments: Sequence[Experiment], settings: Settings, rng: np.random.Generator
    ) -> Heads:
        heads = list(self.heads)
        for number, own in groupby(experiments, lambda experiment: experiment.decoder.head):
            heads[number] = predicted_head(heads[number], list(own), settings, rng)
        return Heads(tuple(heads))

    def result(self, settings: Settings, spent: Spent) -> list[Estimate]:
        return [head.estimate for head in self.heads if head.estimate is not None]
