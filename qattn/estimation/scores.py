"""From measured overlaps and norms to scores with their noise."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qattn._util.arrays import Block, Flags, Floats, Integers, row_blocks
from qattn._util.messages import Message
from qattn.estimation.amplitude import likeliest_overlaps
from qattn.estimation.means import Means, decode_means, placed
from qattn.experiments.decoders import MeanDecoder, Quantity
from qattn.experiments.experiment import Measurement
from qattn.model.inputs import first_row

#: For each norm, the axis of the pairs along which it is the same.
NORM_AXES: dict[Quantity, int] = {"query_norm": -1, "key_norm": -2}
# Round-off in a score has an error bar from the first of these, and a warning from the second.
_LEAST_ROUND_OFF, _NOTABLE_ROUND_OFF = 1e-9, 1e-6
_EVERY_ROW = (slice(None), slice(None))
_MANY_PAIRS = 2**22


@dataclass(frozen=True, eq=False)
class Scores:
    """Measured scores. All arrays end in the axes ``(sequences, n, m)``, and are 0 where masked.

    Attributes:
        values: The scores, held within ``[-1, 1]``.
        own: The variance that is independent along a row.
        shared: Noise that moves a row's scores together, one source for each entry of the first axis.
        step: How far one count moves each score.
    """

    values: Floats
    own: Floats
    shared: Floats
    step: Floats | float = 0.0

    @classmethod
    def exactly(cls, values: Floats) -> Scores:
        """Scores without noise."""
        return cls(values, np.zeros(values.shape), np.zeros((0, *values.shape)))

    @property
    def variance(self) -> Floats:
        """The variance of each score."""
        return self.own + np.einsum("k...,k...->...", self.shared, self.shared)

    def part(self, block: Block) -> Scores:
        """The scores of some rows."""
        step = self.step[block] if isinstance(self.step, np.ndarray) else self.step
        return Scores(self.values[block], self.own[block], self.shared[:, *block], step)


class _LongScores(Scores):
    """Scores of so many pairs that their noise is worked out a few rows at a time, where that will do."""

    def __init__(self, means: Mapping[Quantity, Means], mask: Flags, lowest: float) -> None:
        self._means, self._mask, self._lowest = means, mask, lowest

    def part(self, block: Block) -> Scores:
        return _scores_in(block, self._means, self._mask, self._lowest)

    @property
    def variance(self) -> Floats:
        return self._gathered("variance")

    @cached_property
    def values(self) -> Floats:
        return self._gathered("values")

    @cached_property
    def own(self) -> Floats:
        return self._gathered("own")

    @cached_property
    def shared(self) -> Floats:
        return self.part(_EVERY_ROW).shared

    @cached_property
    def step(self) -> Floats | float:
        return self._gathered("step")

    def _gathered(self, field: str) -> Floats:
        whole = np.empty(self._mask.shape)
        for block in row_blocks(whole.shape):
            whole[block] = getattr(self.part(block), field)
        return whole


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


def scores_of(means: Mapping[Quantity, Means], mask: Flags, lowest: float) -> Scores:
    """Each overlap over the roots of its two norms, where the route has norms. None is below ``lowest``."""
    check_every_pair(means["overlap"].shots, mask)
    for quantity in NORM_AXES:
        if quantity in means:
            weights = "w_q" if quantity == "query_norm" else "w_k"
            _check_norm(means[quantity], cells_in_use(mask, quantity), weights)
    if mask.size > _MANY_PAIRS:
        return _LongScores(means, mask, lowest)
    return _scores_in(_EVERY_ROW, means, mask, lowest)


def _scores_in(block: Block, means: Mapping[Quantity, Means], mask: Flags, lowest: float) -> Scores:
    overlap, mask = means["overlap"].part(block), mask[block]
    # Every row needs the norms of all keys.
    norms = {
        quantity: means[quantity].part(block if quantity == "query_norm" else block[:1])
        for quantity in NORM_AXES
        if quantity in means
    }
    factor = mask.astype(float)
    for quantity, norm in norms.items():
        factor /= np.sqrt(np.expand_dims(np.where(norm.mean > 0, norm.mean, 1), NORM_AXES[quantity]))
    values = (factor * overlap.mean).clip(-1, 1)
    own = (overlap.own + overlap.missed) * factor**2 + _round_off(norms, mask) ** 2
    shared = [np.zeros((0, *mask.shape)) if overlap.shared is None else factor * overlap.shared]
    for quantity, norm in norms.items():
        # What a change in the norm does to a score, as a share of that score.
        slope = -1 / (2 * np.where(norm.mean > 0, norm.mean, 1))
        if quantity == "query_norm":
            shared.append((values * (slope * np.sqrt(norm.variance + norm.missed))[..., None])[None])
        else:
            own += (values * (slope * np.sqrt(norm.own + norm.missed))[..., None, :]) ** 2
            shared += [] if norm.shared is None else [values * (slope * norm.shared)[..., None, :]]
    step = factor * overlap.resolution / np.maximum(overlap.shots, 1)
    return Scores(np.maximum(values, lowest), own, np.concatenate(shared), step)


def check_every_pair(shots: Floats, mask: Flags) -> None:
    """Refuse to make up the score of a pair that no shot landed on."""
    if (mask & (shots <= 0)).any():
        *_, row, column = np.argwhere(mask & (shots <= 0))[0]
        raise ValueError(
            f"no shot landed on the pair ({row}, {column}), so it has no score; "
            f"take at least {20 * int(mask.sum(axis=-1).max()):,} shots"
        )


def warn_if_rounded(means: Mapping[Quantity, Means], mask: Flags) -> None:
    """Say so when exact probabilities give a score that is far from exact."""
    errors = _round_off({quantity: means[quantity] for quantity in NORM_AXES if quantity in means}, mask)
    if np.max(errors) > _NOTABLE_ROUND_OFF:
        *_, row, column = np.unravel_index(np.argmax(errors), mask.shape)
        warnings.warn(
            (
                f"the weights nearly send a token of the pair ({row}, {column}) to zero, so round-off may "
                f"leave {np.max(errors):.0e} in its score; " + Message("{projection:compiled} avoids that")
            ),
            stacklevel=2,
        )


def _round_off(norms: Mapping[Quantity, Means], mask: Flags) -> Floats | float:
    """The error of scores from exact probabilities, whose round-off a small norm magnifies."""
    shares = [
        np.expand_dims(norm.resolution / np.where(norm.mean > 0, norm.mean, np.inf), NORM_AXES[quantity])
        for quantity, norm in norms.items()
        if not norm.variance.any()
    ]
    if sum(share.max() for share in shares) <= _LEAST_ROUND_OFF:
        return 0.0
    errors = sum(shares, np.zeros(mask.shape))
    return np.where(mask & (errors > _LEAST_ROUND_OFF), errors, 0)


def _check_norm(norm: Means, used: Flags, weights: str) -> None:
    exact = not norm.variance.any()
    if not (lost := used & (norm.mean <= 10 * norm.resolution * exact)).any():
        return
    shots, cure = norm.shots[lost][0], Message("use {projection:compiled}")
    if exact:
        measure = "round-off leaves no way to"
    else:
        measure = f"{shots:,.0f} {'shot' if shots == 1 else 'shots'} cannot"
        cure = f"take at least {100 * shots:,.0f} shots on a noiseless backend, or " + cure
    raise ValueError(
        f"{measure} tell the post-selection rate of {weights} on the token in {first_row(lost)} "
        f"from 0, since {weights} nearly sends it to zero; " + cure
    )
