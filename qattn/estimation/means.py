"""The mean of one observable for each pair or token, from counts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qattn.estimation.calibration import bootstrap, calibrated, shares, warn_if_swamped
from qattn.experiments.experiment import Outcomes
from qattn.stages.steps import Context, Floats


@dataclass(frozen=True, eq=False)
class Measured:
    """Measured means and their noise. Every array is 0 where nothing was measured.

    Attributes:
        mean: The estimates.
        shots: The shots behind each. It is 1 for an exact probability.
        own: The variance that each has for itself.
        shared: Draws of the noise that calibration gives them in common, as from ``bootstrap``.
        gain: The share of the signal that noise had left, where it was calibrated.
        missed: A variance that stands for what the calibration misses. More shots do not shrink it.
    """

    mean: Floats
    shots: Floats
    own: Floats
    shared: Floats | None = None
    gain: Floats | float = 1.0
    missed: Floats | float = 0.0

    @property
    def variance(self) -> Floats:
        """The variance that shot noise gives each mean."""
        return self.own if self.shared is None else self.own + (self.shared**2).sum(axis=0)

    def placed(self, wanted: NDArray[np.bool_]) -> Measured:
        """The entries of a flat estimate, put where ``wanted`` is True."""

        def place(values: Floats | float) -> Floats:
            whole = np.zeros((*np.shape(values)[:-1], *wanted.shape))
            whole[..., wanted] = values
            return whole

        shared = None if self.shared is None else place(self.shared)
        return Measured(
            place(self.mean), place(self.shots), place(self.own), shared, place(self.gain), place(self.missed)
        )

    def pooled(self, other: Measured) -> Measured:
        """The estimate from both sets of shots."""
        shots = self.shots + other.shots
        mine, theirs = self.shots / shots.clip(1), other.shots / shots.clip(1)
        shared = None
        if self.shared is not None and other.shared is not None:
            shared = mine * self.shared + theirs * other.shared
        own, missed = mine**2 * self.own + theirs**2 * other.own, mine * self.missed + theirs * other.missed
        return Measured(mine * self.mean + theirs * other.mean, shots, own, shared, missed=missed)


@dataclass(frozen=True, eq=False)
class Observable:
    """A number for each joint reading of some registers, the first of them most significant."""

    registers: tuple[str, ...]
    values: Floats

    def of_counts(self, counts: Floats, exact: bool) -> Measured:
        """Its mean from the counts, or probabilities, of each reading on the last axis."""
        shots, mean = counts.sum(axis=-1), shares(counts) @ self.values
        if exact:
            return Measured(mean, (shots > 0).astype(float), np.zeros_like(mean))
        # Half a count in each cell keeps the error above 0 where every shot agreed.
        smooth = shares(counts + 0.5)
        variance = smooth @ self.values**2 - (smooth @ self.values) ** 2
        return Measured(mean, shots, np.where(shots > 0, variance.clip(0) / shots.clip(1), 0))


TEST = Observable(("test_bits",), np.array([1.0, -1.0]))
FLAGGED_TEST = Observable(("ancilla_bits", "test_bits"), np.array([1.0, -1.0, 0.0, 0.0]))
RATE = Observable(("ancilla_bits",), np.array([1.0, 0.0]))


def read_bindings(
    name: str, outcomes: list[Outcomes], observable: Observable, known: Floats | None, context: Context
) -> Measured:
    """An observable for each binding, mitigated if the context says so.

    Args:
        name: The circuits' name, for a warning.
        outcomes: The outcomes of a sweep.
        observable: What to average.
        known: Its mean on each probe, if there are probes.
        context: The plan's context.
    """
    tables = [part.table(*observable.registers).reshape(part.bindings, -1) for part in outcomes]
    raw = observable.of_counts(np.concatenate(tables), outcomes[0].exact)
    if not context.mitigated:
        return raw

    def fit(parts: Sequence[Outcomes]) -> Floats:
        values, column = observable.values[:, None], None if known is None else known[:, None]
        fits = [calibrated(part, observable.registers, values, column) for part in parts]
        return np.concatenate(fits, axis=1)[..., 0]

    mean, gain, misfit = fit(outcomes)
    warn_if_swamped(gain, name)
    shared = bootstrap(lambda parts: fit(parts)[0], outcomes, context.rng)
    # Resampling finds no noise where every shot agreed.
    unseen = (raw.own - (shared**2).sum(axis=0)).clip(0)
    return Measured(mean, raw.shots, unseen, shared, gain, misfit)
