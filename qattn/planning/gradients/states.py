"""The parameter-shift rule for attention over states: each free rotation is turned both ways."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qattn._util.arrays import Flags, Floats, Integers
from qattn.experiments.decoders import StatePart
from qattn.experiments.experiment import Experiment, Measurement
from qattn.model.problem import StatePairs
from qattn.options.routes import SCORES, class_in
from qattn.planning.readings import reading_experiments, readings
from qattn.planning.scores.states import StateScore
from qattn.planning.settings import Settings
from qattn.states.prepared import Gates, States
from qattn.states.values import StateValues


@dataclass(frozen=True, eq=False)
class Shifted(ABC):
    """Circuits in which some angles of one state are shifted. Each shift is run as further sequences.

    Attributes:
        gates: The feature map with a row of angles for each token, and then the weights if there are any.
        name: What the gradient is called.
        which: The place among ``gates`` of those that are shifted.
        columns: The angles that are shifted.
        tokens: The number of sequences, and of the shifted tokens in each.
        slope: The derivative of the loss by what the circuits measure.
    """

    gates: tuple[Gates, ...]
    name: str
    which: int
    columns: Integers
    tokens: tuple[int, ...]
    slope: Floats

    @abstractmethod
    def experiments(self, number: int, settings: Settings, rng: np.random.Generator) -> list[Experiment]:
        """All its circuits, which go in one round."""

    @abstractmethod
    def _differences(self, measurements: Sequence[Measurement]) -> Floats:
        """``(columns, sequences, n)``: the derivative of the loss by each angle of each token's state."""

    def gradient(self, measurements: Sequence[Measurement]) -> dict[str, Floats]:
        """The derivative of the loss by the angles of the shifted gates, in their shape."""
        angles = self.gates[self.which][1]
        found, by_token = (
            np.zeros(angles.shape),
            self._differences(measurements).reshape(len(self.columns), -1),
        )
        found[:, self.columns] = by_token.T if len(angles) == by_token.shape[1] else by_token.sum(axis=1)
        return {self.name: found}

    @property
    def _shape(self) -> tuple[int, int]:
        return 2 * len(self.columns) * self.tokens[0], self.tokens[1]

    @cached_property
    def _shifted(self) -> list[Gates]:
        """The gates with a row for each column, direction and token."""
        tokens, shifted = self.tokens[0] * self.tokens[1], []
        for place, (rotations, angles) in enumerate(self.gates):
            rows = np.tile(np.broadcast_to(angles, (tokens, angles.shape[1])), (len(self.columns), 2, 1, 1))
            if place == self.which:
                rows[np.arange(len(self.columns)), :, :, self.columns] += [[np.pi / 2], [-np.pi / 2]]
            shifted.append((rotations, rows.reshape(-1, angles.shape[1])))
        return shifted

    def _halved_difference(self, measured: Floats) -> Floats:
        up, down = measured.reshape(len(self.columns), 2, *self.slope.shape).swapaxes(0, 1)
        return (up - down) / 2 * self.slope


@dataclass(frozen=True, eq=False)
class ShiftedPairs(Shifted):
    """Shifted queries against the ``others``, which are the keys; or shifted keys against the queries."""

    score: str
    mask: Flags
    others: States
    are_queries: bool

    def experiments(self, number: int, settings: Settings, rng: np.random.Generator) -> list[Experiment]:
        shots = self._score.even_shots(self._score.pairs.mask, settings.options.shots)
        return self._score.experiments(number, shots, settings, rng)

    def _differences(self, measurements: Sequence[Measurement]) -> Floats:
        means = self._score.measured(measurements, self._score.pairs.mask, np.random.default_rng(0))[
            "overlap"
        ]
        differences = self._halved_difference(means.mean).sum(axis=-1 if self.are_queries else -2)
        if not self._score.is_amplitude:
            return differences
        # An amplitude turns by half of a rotation's angle, but by the whole of the phase, which comes last.
        is_phase = self.columns == self.gates[self.which][1].shape[1] - 1
        return differences * np.where(is_phase, 1, 1 / np.sqrt(2))[:, None, None]

    @cached_property
    def _score(self) -> StateScore:
        token, *weights = self._shifted
        times = 2 * len(self.columns)
        sides = States.of([token], self._shape, *weights), self.others.repeated(times)
        queries, keys = sides if self.are_queries else sides[::-1]
        return class_in(SCORES, self.score)(
            StatePairs(self.score, queries, keys, np.tile(self.mask, (times, 1, 1)))
        )


@dataclass(frozen=True, eq=False)
class ShiftedReadings(Shifted):
    """The observables of one part of the ``values``, on shifted states."""

    values: StateValues
    part: StatePart

    def experiments(self, number: int, settings: Settings, rng: np.random.Generator) -> list[Experiment]:
        token, *weights = self._shifted
        values = replace(self.values, tokens=[token], weights=tuple(weights), context=None)
        shots = {self.part: np.full(self._shape, settings.options.shots or 1)}
        return reading_experiments(number, values, shots, settings, rng)

    def _differences(self, measurements: Sequence[Measurement]) -> Floats:
        measured = readings(measurements, self.part, (*self._shape, self.slope.shape[-1]))
        return self._halved_difference(measured.mean).sum(axis=-1)
