"""From measured overlaps and norms to scores with their noise."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from qattn._util.arrays import Flags, Floats, Integers
from qattn.estimation.amplitude import likeliest_overlaps
from qattn.estimation.means import Means, decode_means, placed
from qattn.experiments.decoders import MeanDecoder, Quantity
from qattn.experiments.experiment import Measurement
from qattn.model.inputs import first_row

#: For each norm, the axis of the pairs along which it is the same.
NORM_AXES: dict[Quantity, int] = {"query_norm": -1, "key_norm": -2}


@dataclass(frozen=True, eq=False)
class Scores:
    """Measured scores. All arrays end in the axes ``(sequences, n, m)``, and are 0 where masked.

    Attributes:
        values: The scores, held within ``[-1, 1]``.
        own: The variance that is independent along a row.
        shared: Noise that moves a row's scores together, one source for each entry of the first axis.
    """

    values: Floats
    own: Floats
    shared: Floats

    @classmethod
    def exactly(cls, values: Floats) -> Scores:
        """Scores without noise."""
        return cls(values, np.zeros(values.shape), np.zeros((0, *values.shape)))

    @property
    def variance(self) -> Floats:
        """The variance of each score."""
        return self.own + (self.shared**2).sum(axis=0)


def cells_in_use(mask: Flags, quantity: Quantity) -> Flags:
    """The allowed pairs, or the queries or keys that are in one."""
    return mask if quantity == "overlap" else np.asarray(mask.any(axis=NORM_AXES[quantity]))


def measured_means(
    measurements: Iterable[Measurement], mask: Flags, rng: np.random.Generator | None
) -> dict[Quantity, Means]:
    """The overlaps and norms that one round of one head measured."""
    parts: dict[Quantity, dict[int | None, list[tuple[Integers, Means]]]] = {}
    exact = False
    for _, decoder, outcomes, _ in measurements:
        if isinstance(decoder, MeanDecoder):
            own = parts.setdefault(decoder.quantity, {}).setdefault(decoder.iterations, [])
            own.append((decoder.cells, decode_means(decoder, outcomes, rng)))
            exact = outcomes.exact
    found = {}
    for quantity, by_iterations in parts.items():
        means = [placed(own, cells_in_use(mask, quantity).shape) for own in by_iterations.values()]
        iterations = [count for count in by_iterations if count is not None]
        # Exact probabilities put the likelihood's peak just where the circuit without iterations says.
        found[quantity] = likeliest_overlaps(iterations, means) if iterations and not exact else means[0]
    return found


def scores_of(means: Mapping[Quantity, Means], mask: Flags) -> Scores:
    """Each overlap over the roots of its two norms, where the route has norms."""
    overlap = means["overlap"]
    check_every_pair(overlap.shots, mask)
    norms = {quantity: means[quantity] for quantity in NORM_AXES if quantity in means}
    factor = mask.astype(float)
    for quantity, norm in norms.items():
        used = cells_in_use(mask, quantity)
        _check_norm(norm, used, "w_q" if quantity == "query_norm" else "w_k")
        factor = factor / np.sqrt(np.expand_dims(np.where(used, norm.mean, 1), NORM_AXES[quantity]))
    values = (factor * overlap.mean).clip(-1, 1)
    own = factor**2 * (overlap.own + overlap.missed)
    shared = [np.zeros((0, *mask.shape)) if overlap.shared is None else factor * overlap.shared]
    for quantity, norm in norms.items():
        slope = -values / (2 * np.expand_dims(np.where(norm.mean > 0, norm.mean, 1), NORM_AXES[quantity]))
        if quantity == "query_norm":
            shared.append((slope * np.sqrt(norm.variance + norm.missed)[..., None])[None])
        else:
            own = own + slope**2 * (norm.own + norm.missed)[..., None, :]
            shared += [] if norm.shared is None else [slope * norm.shared[..., None, :]]
    return Scores(values, own, np.concatenate(shared))


def check_every_pair(shots: Floats, mask: Flags) -> None:
    """Refuse to make up the score of a pair that no shot landed on."""
    if (mask & (shots <= 0)).any():
        *_, row, column = np.argwhere(mask & (shots <= 0))[0]
        raise ValueError(
            f"no shot landed on the pair ({row}, {column}), so it has no score; "
            f"take at least {20 * int(mask.sum(axis=-1).max()):,} shots"
        )


def _check_norm(norm: Means, used: Flags, weights: str) -> None:
    if (lost := used & (norm.mean <= 0)).any():
        shots = norm.shots[lost][0]
        raise ValueError(
            f"{shots:,.0f} shots cannot tell the post-selection rate of {weights} on the token in "
            f"{first_row(lost)} from 0, since {weights} nearly sends it to zero; take at least "
            f'{100 * shots:,.0f} shots on a noiseless backend, or use projection="compiled"'
        )
