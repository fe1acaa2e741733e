"""The affine map that puts signed values on the simplex, and the rows that can share one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qattn._util.arrays import Flags, Floats

# A row shares a map that is up to this many times as wide as the one that its own keys need.
_WIDER = 2.0


@dataclass(frozen=True, eq=False)
class SimplexMap:
    """Values as ``low + span * tokens``. Being affine, it also maps any weighted mean of the tokens back.

    Attributes:
        low: The least value of each feature.
        span: The most by which a value's features exceed ``low`` in sum.
        varying: The features that differ between values. The others need no place on the simplex.
        tokens: Probability vectors: the varying features, and one more entry that takes up the rest.
    """

    low: Floats
    span: float
    varying: Flags
    tokens: Floats

    @classmethod
    def of(cls, values: Floats) -> SimplexMap:
        """The narrowest such map for these rows. Shot noise in a mean grows with its span."""
        low, span = values.min(axis=0), span_of(values)
        varying = (values != low).any(axis=0)
        shares = (values - low)[:, varying] / (span or 1)
        return cls(low, span, varying, np.column_stack([shares, (1 - shares.sum(axis=1)).clip(0)]))

    def scaled(self, rows: Floats) -> Floats:
        """Rows on the simplex, or their standard errors, in the units of the values. ``low`` is not added."""
        whole = np.zeros((len(rows), len(self.low)))
        whole[:, self.varying] = self.span * rows[:, :-1]
        return whole


def span_of(values: Floats) -> float:
    """The span of :class:`SimplexMap` for these rows."""
    with np.errstate(over="ignore"):
        span = float((values - values.min(axis=0)).sum(axis=1).max())
    if span == np.inf:
        raise ValueError(
            f"value reaches {np.abs(values).max():g}, so the range of its rows overflows; scale it down"
        )
    return span


def row_groups(values: Floats, mask: Flags) -> list[NDArray[np.intp]]:
    """The rows that attend to something, in groups whose keys fit one map that is narrow for each of them.

    With one map for all rows, a large value would add its noise to the rows that are masked from it.
    """
    patterns, owner = np.unique(mask, axis=0, return_inverse=True)
    spans = {number: span_of(values[keys]) for number, keys in enumerate(patterns) if keys.any()}
    groups: list[list[int]] = []
    shared = np.zeros(mask.shape[1], dtype=bool)
    for number in sorted(spans, key=lambda number: -spans[number]):
        shared = shared | patterns[number]
        if not groups or span_of(values[shared]) / _WIDER > spans[number]:
            groups.append([])
            shared = patterns[number]
        groups[-1].append(number)
    return [np.flatnonzero(np.isin(owner.ravel(), group)) for group in groups]
