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
    """Values as ``origin + span * (above - below)``. Being affine, it also maps their weighted means back.

    Attributes:
        origin: For each feature, its mean if it is split, and else its least value.
        span: The most by which a value's features differ from ``origin`` in sum.
        varying: The features that differ between values. The others need no place on the simplex.
        split: Those of them, counted among ``varying``, that have a second entry for what lies below.
        tokens: Probability vectors: the entries above, the entries below, and one that takes up the rest.
    """

    origin: Floats
    span: float
    varying: NDArray[np.intp]
    split: NDArray[np.intp]
    tokens: Floats

    @classmethod
    def of(cls, values: Floats, most_entries: int = 0) -> SimplexMap:
        """A narrow map for these rows, since noise in a mean grows with its span.

        Features are split as far as the tokens need no further qubit for it, and stay within
        ``most_entries``. That about halves the span.
        """
        origin, span = values.min(axis=0), span_of(values)
        varying = np.flatnonzero((values != origin).any(axis=0))
        shares = (values - origin)[:, varying] / (span or 1)
        spare = max(min(1 << len(varying).bit_length(), most_entries) - len(varying) - 1, 0)
        mean = shares.mean(axis=0)
        saving = mean - np.abs(shares - mean).mean(axis=0)
        split = np.sort(np.argsort(-saving)[:spare])
        centred = shares.copy()
        centred[:, split] -= mean[split]
        narrowing = float(np.abs(centred).sum(axis=1).max())
        if spare and narrowing < 1:
            origin[varying[split]] += span * mean[split]
            shares, span = np.hstack([centred, -centred[:, split]]).clip(0) / narrowing, span * narrowing
        else:
            split = split[:0]
        return cls(origin, span, varying, split, np.column_stack([shares, (1 - shares.sum(axis=1)).clip(0)]))

    def halves(self, rows: Floats) -> tuple[Floats, Floats]:
        """Of rows on the simplex, each varying feature's entry above, and its entry below or else 0."""
        above = rows[:, : len(self.varying)]
        below = np.zeros_like(above)
        below[:, self.split] = rows[:, len(self.varying) : -1]
        return above, below

    def scaled(self, differences: Floats) -> Floats:
        """``above - below``, or its standard error, in the units of the values and for all features."""
        whole = np.zeros((len(differences), len(self.origin)))
        whole[:, self.varying] = self.span * differences
        return whole

    def values(self, rows: Floats) -> Floats:
        """The values that rows on the simplex stand for."""
        above, below = self.halves(rows)
        return self.origin + self.scaled(above - below)


def span_of(values: Floats) -> float:
    """The span of a :class:`SimplexMap` that splits no feature of these rows."""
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
    alike: dict[bytes, list[int]] = {}
    for row in np.flatnonzero(mask.any(axis=1)).tolist():
        alike.setdefault(mask[row].tobytes(), []).append(row)
    spans = [(span_of(values[mask[rows[0]]]), rows) for rows in alike.values()]
    groups: list[list[int]] = []
    shared, shared_span = np.zeros(mask.shape[1], dtype=bool), 0.0
    for span, rows in sorted(spans, reverse=True):
        keys = mask[rows[0]]
        if (keys & ~shared).any():
            shared = shared | keys
            shared_span = span_of(values[shared])
        if not groups or shared_span / _WIDER > span:
            groups.append([])
            shared, shared_span = keys, span
        groups[-1] += rows
    return [np.sort(rows) for rows in groups]
