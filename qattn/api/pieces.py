"""Ordinary attention as problems on the simplex: heads are cut into pieces, and alike pieces go together."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import NDArray

from qattn._util.arrays import Array, Flags, Floats
from qattn.circuits.softmax import shifted_logits
from qattn.circuits.tree import pad, width
from qattn.model.operands import Operands
from qattn.model.problem import MAX_BOUND_WORK, MAX_FEATURES, MAX_WORK, Problem, RowProblem, ScoreProblem
from qattn.model.simplex import SimplexMap, row_groups
from qattn.options.options import Options

# The exponential of less than this is 0 in double precision.
_UNDERFLOW = -746.0
# A bias that makes the input's type round logits by more than this changes the answer.
_COARSE = 1e-2
# Centring may leave a row's logits this many times as noisy, if it helps the rows as a whole.
_NOISIER = 2.0


@dataclass(frozen=True, eq=False)
class Piece:
    """Some rows and value features of one head, which share a map onto the simplex.

    Attributes:
        head: The place of its head on the batch axes.
        rows: Its ``n`` queries.
        columns: The ``m`` keys that they attend to.
        features: Its features of the values.
        queries: Unit vectors, ``(n, E)``.
        keys: Unit vectors, ``(m, E)``.
        mask: ``(n, m)``, True where allowed.
        gain: ``(n, m)``. The logits are ``gain * scores + bias``.
        bias: ``(n, m)``.
        values: The values on the simplex.
        rounded: Whether the logits are to be rounded to single precision.
    """

    head: tuple[int, ...]
    rows: NDArray[np.intp]
    columns: NDArray[np.intp]
    features: slice
    queries: Floats
    keys: Floats
    mask: Flags
    gain: Floats
    bias: Floats
    values: SimplexMap
    rounded: bool


class _RoundedRows(RowProblem):
    """Rows whose logits keep the digits of single precision, in which -1e9 swallows a score."""

    def logits(self, scores: Floats) -> Floats:
        digits, exponent = np.frexp(self.gain * np.where(self.mask, scores, 0) + self.bias)
        rounded = np.ldexp(digits.astype(np.float32).astype(float), exponent.clip(max=1023))
        return shifted_logits(rounded, 1.0, self.mask)


def pieces_of(given: Operands, options: Options, centre: bool) -> Iterator[Piece]:
    """The pieces of all heads. With ``centre``, keys and values are moved to where they take least noise."""
    if not given.bias.size:
        return
    eps = float(np.finfo(np.promote_types(given.dtype, np.float32)).eps)
    most_work = MAX_WORK if options.tokens == "superposed" and options.softmax.reloads else MAX_BOUND_WORK
    starts = range(0, max(given.value.shape[-1], 1), MAX_FEATURES - 1)
    for head in np.ndindex(given.bias.shape[:-2]):
        query, key, value, bias = given.query[head], given.key[head], given.value[head], given.bias[head]
        mask = _with_weight(query, key, bias, given.scale)
        coarse_rows = (mask & (np.abs(bias) > _COARSE / eps)).any(axis=1, keepdims=True)
        for start, coarse in product(starts, (False, True)):
            features = slice(start, start + MAX_FEATURES - 1)
            for rows in row_groups(value[:, features], mask & (coarse_rows == coarse)):
                columns = np.flatnonzero(mask[rows].any(axis=0))
                q, k, allowed = query[rows], key[columns], mask[rows][:, columns]
                # Rounding depends on a logit itself, and a route without a reload step needs one gain.
                if centre and not coarse and options.softmax.reloads:
                    q, k = _centred(q, k, allowed)
                (queries, query_norms), (keys, key_norms) = _polar(q), _polar(k)
                gain = _gain(query_norms, key_norms, given.scale, allowed)
                own_bias = np.where(allowed, bias[rows][:, columns], 0)
                if coarse:
                    # A score that is rounded away whatever it is takes its noise with it.
                    gain[np.abs(gain) < eps / 8 * np.abs(own_bias)] = 0
                values = SimplexMap.of(value[columns, features], most_work // allowed.size if centre else 0)
                rounded = coarse and eps > float(np.finfo(float).eps)
                yield Piece(
                    head, rows, columns, features, queries, keys, allowed, gain, own_bias, values, rounded
                )


def _with_weight(query: Floats, key: Floats, bias: Floats, scale: float) -> Flags:
    """The pairs to measure. An entry such as ``finfo.min`` leaves a pair no weight whatever its score."""
    reach = np.abs(_gain(_polar(query)[1], _polar(key)[1], scale, bias > -np.inf))
    with np.errstate(over="ignore", invalid="ignore"):
        return bias + reach - (bias - reach).max(axis=1, keepdims=True) > _UNDERFLOW


def _gain(query_norms: Floats, key_norms: Floats, scale: float, mask: Flags) -> Floats:
    with np.errstate(over="ignore", invalid="ignore"):
        gain = np.where(mask, np.outer(scale * query_norms, key_norms), 0)
        if not np.isfinite(16 * gain).all():
            raise ValueError(
                f"the logits overflow, with norms of up to {query_norms.max():g} in query and "
                f"{key_norms.max():g} in key and a scale of {scale:g}; scale them down"
            )
    return gain


def _polar(vectors: Floats) -> tuple[Floats, Floats]:
    """Directions and norms. A zero vector gets some direction, and its norm takes that out again."""
    if not vectors.shape[1]:
        vectors = np.zeros((len(vectors), 1))
    largest = np.abs(vectors).max(axis=1, keepdims=True)
    scaled = np.divide(vectors, largest, out=np.ones_like(vectors), where=largest > 0)
    lengths = np.linalg.norm(scaled, axis=1, keepdims=True)
    with np.errstate(over="ignore"):
        return scaled / lengths, (largest * lengths)[:, 0]


def _centred(query: Floats, key: Floats, mask: Flags) -> tuple[Floats, Floats]:
    """Queries and keys with the same softmax and, where that can be had, smaller products of norms.

    Subtracting the keys' mean shifts each row of logits as a whole. A factor that multiplies a feature of
    the queries and divides that of the keys changes no logit, and the best one makes both equally large.
    """
    # The one weight of a row is 1, however noisy its score.
    choosing = mask.sum(axis=1) > 1

    def variances(q: Floats, k: Floats) -> Floats:
        return ((q**2).sum(axis=1) * (mask @ (k**2).sum(axis=1)))[choosing]

    # Squares that overflow or vanish fail the comparison below.
    with np.errstate(all="ignore"):
        moved = key - key.mean(axis=0)
        factor = ((moved**2).mean(axis=0) / (query**2).mean(axis=0)) ** 0.25
        counts = query.any(axis=0) & moved.any(axis=0)
        q, k = np.where(counts, query * factor, 0), np.where(counts, moved / factor, 0)
        before, after = variances(query, key), variances(q, k)
        # One large key moves the mean, and so would add its noise to the rows that are masked from it.
        better = after.sum() < before.sum() < np.inf and (after <= _NOISIER**2 * before).all()
    return (q, k) if better and np.isfinite(q).all() and np.isfinite(k).all() else (query, key)


def batches(pieces: Iterable[Piece], reloads: bool) -> list[tuple[list[Piece], Problem]]:
    """Pieces whose circuits have the same registers, as the sequences of a few problems."""
    alike: dict[tuple[int, int, int, bool, float | None], list[Piece]] = {}
    for piece in pieces:
        (n, m), d = piece.mask.shape, piece.values.tokens.shape[1]
        beta = None if reloads else _one_gain(piece)
        alike.setdefault((n, width(m), d, piece.rounded, beta), []).append(piece)
    found = []
    for (n, key_qubits, d, _, beta), group in alike.items():
        step = max(MAX_BOUND_WORK // (n * 2**key_qubits * max(d, group[0].keys.shape[1])), 1)
        for start in range(0, len(group), step):
            some = group[start : start + step]
            found.append((some, _problem(some, beta)))
    return found


def _one_gain(piece: Piece) -> float | None:
    """One temperature, which a route without a reload step needs, if all pairs have it up to round-off."""
    gains = piece.gain[piece.mask]
    common = float(gains.mean())
    return common if np.allclose(gains, common, rtol=1e-6, atol=0) else None


def _problem(pieces: Sequence[Piece], beta: float | None) -> Problem:
    """A piece with fewer keys than the others repeats its last one, masked, which costs no shots."""
    n, m = len(pieces[0].rows), max(len(piece.columns) for piece in pieces)

    def by_pair(tables: Iterable[Array]) -> Array:
        return np.stack([pad(table, n, m) for table in tables])

    def by_key(tables: Iterable[Floats]) -> Floats:
        return np.stack([table.take(np.arange(m), axis=0, mode="clip") for table in tables])

    mask, keys = by_pair(piece.mask for piece in pieces), by_key(piece.keys for piece in pieces)
    values, identity = by_key(piece.values.tokens for piece in pieces), np.eye(keys.shape[-1])
    rows = (_RoundedRows if pieces[0].rounded else RowProblem)(
        mask,
        gain=by_pair(piece.gain for piece in pieces) if beta is None else beta,
        bias=by_pair(piece.bias for piece in pieces),
        values=values,
        w_v=np.eye(values.shape[-1]),
    )
    queries = np.stack([piece.queries for piece in pieces])
    return Problem(ScoreProblem(queries, keys, identity, identity, mask), rows)
