"""The score stage: overlaps and norms in, scores with their noise out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qattn.estimation.amplitude import amplitude_batch, schedule, share_out
from qattn.estimation.means import Measured
from qattn.planning.scores.encoding import Form
from qattn.planning.scores.experiments import norm_batch, overlap_batch
from qattn.stages.steps import Batch, Context, Counts, Floats, gather


@dataclass(frozen=True, eq=False)
class Scores:
    """Measured scores. All arrays are ``(n, m)`` on their last axes, and 0 where masked.

    Attributes:
        values: The scores, held within ``[-1, 1]``.
        own: The variance that is independent along a row.
        shared: Noise that moves a row's scores together, one source for each entry of the first axis.
    """

    values: Floats
    own: Floats
    shared: Floats

    @property
    def variance(self) -> Floats:
        """The variance of each score."""
        return self.own + (self.shared**2).sum(axis=0)


def even_shots(form: Form, mask: NDArray[np.bool_], shots: int | None) -> list[Counts]:
    """The same shots for each allowed pair, and for the norm of each token that is in one."""
    used = [mask, mask.any(axis=1), mask.any(axis=0)][: 1 + len(form.norms)]
    return [np.where(one, np.int64(shots or 1), 0) for one in used]


def score_batch(
    form: Form, shots: Sequence[Counts], context: Context, name: str | None = None
) -> Batch[list[Measured]]:
    """The overlaps, and the norms of queries and keys where the form has them, with these shots for each."""
    estimator, pairs = context.options.estimator, shots[0]
    if estimator is None:
        overlaps, queries = overlap_batch(name or "score", form, pairs, context), int(pairs.sum())
    else:
        powers = schedule(estimator.depth)
        if context.options.exact:
            pairs = pairs * len(powers)
        elif pairs[pairs > 0].min(initial=len(powers)) < len(powers):
            raise ValueError(
                f"amplitude estimation runs {len(powers)} circuits for a pair, so it needs as many shots"
            )
        overlaps = amplitude_batch(name or "score", form, pairs, context, estimator.depth)
        parts = share_out(pairs, len(powers))
        queries = sum((2 * power + 1) * int(part.sum()) for power, part in zip(powers, parts, strict=True))
    norms = [
        norm_batch(name or "norm", states, weights, part, context)
        for states, weights, part in zip((form.queries, form.keys), form.norms, shots[1:], strict=False)
    ]

    def count(seen: list[Measured]) -> list[Measured]:
        context.queries += 0 if context.options.exact else queries
        return seen

    return gather([overlaps, *norms]).then(count)


def scores_of(form: Form, seen: Sequence[Measured], mask: NDArray[np.bool_]) -> Scores:
    """The scores from what :func:`score_batch` measured."""
    overlap, *norms = seen
    check_every_pair(overlap.shots, mask)
    factor = form.scale * mask
    for norm, name, axis in zip(norms, ("w_q", "w_k"), (1, 0), strict=False):
        used = mask.any(axis=axis)
        if (norm.mean[used] <= 0).any():
            token = int(np.argmax(used & (norm.mean <= 0)))
            raise ValueError(
                f"{norm.shots[token]:,.0f} shots cannot tell the post-selection rate of {name} on the token "
                f"in row {token} from 0, since {name} nearly sends it to zero; take at least "
                f'{100 * norm.shots[token]:,.0f} shots on a noiseless backend, or use projection="compiled"'
            )
        factor = factor / np.sqrt(np.expand_dims(np.where(used, norm.mean, 1), axis))
    values = (factor * overlap.mean).clip(-1, 1)
    own = factor**2 * (overlap.own + overlap.missed)
    shared = [np.zeros((0, *mask.shape)) if overlap.shared is None else factor * overlap.shared]
    for norm, axis in zip(norms, (1, 0), strict=False):
        slope = -values / (2 * np.expand_dims(np.where(norm.mean > 0, norm.mean, 1), axis))
        if axis:
            shared.append((slope * np.sqrt(norm.variance + norm.missed)[:, None])[None])
        else:
            own = own + slope**2 * (norm.own + norm.missed)
            shared += [] if norm.shared is None else [slope * norm.shared[:, None, :]]
    return Scores(values, own, np.concatenate(shared))


def check_every_pair(shots: Floats, mask: NDArray[np.bool_]) -> None:
    """Refuse to make up the score of a pair that no shot landed on."""
    if (mask & (shots <= 0)).any():
        row, column = np.argwhere(mask & (shots <= 0))[0]
        raise ValueError(
            f"no shot landed on the pair ({row}, {column}), so it has no score; "
            f"take at least {20 * int(mask.sum(axis=1).max()):,} shots"
        )
