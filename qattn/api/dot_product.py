"""Ordinary attention, with PyTorch's meaning, through the circuits of the simplex layer."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qattn._util.arrays import Flags, Floats
from qattn._util.storage import Document
from qattn.api.execution import execute_heads
from qattn.api.setup import open_backend, require_engine
from qattn.backends.profiles import find_profile
from qattn.model.operands import Operands, check_flags, operands
from qattn.model.problem import MAX_FEATURES, Problem, RowProblem, ScoreProblem
from qattn.model.simplex import SimplexMap, row_groups
from qattn.results.counts import ExperimentCounts, experiment_counts

# There are no weights, so the circuits need not spend gates on encoding identities.
_ROUTE = {"projection": "compiled", "values": "compiled"}
# The exponential of less than this is 0 in double precision.
_UNDERFLOW = -746.0


@dataclass(frozen=True, eq=False)
class DotProductResult:
    """What ``scaled_dot_product_attention(..., details=True)`` returns, as arrays or as tensors.

    Attributes:
        output: What the function returns by default, of shape ``(..., L, Ev)``.
        output_stderr: One standard error of each entry, with the score noise that flows into it.
        attention: The measured weights, of shape ``(..., L, S)``, and exactly 0 where masked.
        attention_stderr: One standard error of each weight.
        shots: All shots spent, calibration included. It is 0 with ``shots=None``.
        bias_bound: As in :class:`Result`.
        route: The backend's name and each option's choice.
        experiments: As in :class:`Result`.
    """

    output: Any
    output_stderr: Any
    attention: Any
    attention_stderr: Any
    shots: int
    bias_bound: float
    route: Document
    experiments: tuple[ExperimentCounts, ...] | None = None


@dataclass(frozen=True, eq=False)
class _Piece:
    """Some rows and value features of one head, as a problem on the simplex."""

    head: tuple[int, ...]
    rows: NDArray[np.intp]
    keys: NDArray[np.intp]
    features: slice
    values: SimplexMap
    problem: Problem


def scaled_dot_product_attention(
    query: Any,
    key: Any,
    value: Any,
    attn_mask: Any = None,
    is_causal: bool = False,
    scale: float | None = None,
    *,
    dropout_p: float = 0.0,
    enable_gqa: bool = False,
    details: bool = False,
    **run_options: Any,
) -> Any:
    """``softmax(scale * query @ key.T + attn_mask) @ value``, from the outcomes of circuits.

    Hadamard tests compare the directions of queries and keys, and the reload step puts their norms
    back. Values are mapped affinely onto the simplex for the row circuits, and their outcomes are
    mapped back. Large norms and a wide range of values both magnify shot noise.

    Args:
        query: Shape ``(..., L, E)``. The batch axes of all arrays broadcast.
        key: Shape ``(..., S, E)``.
        value: Shape ``(..., S, Ev)``.
        attn_mask: Booleans that are True where a query may attend, or floats to add to the logits.
            A row that may attend to nothing gives zeros.
        is_causal: Query ``i`` attends to the keys up to ``i``.
        scale: Any finite number. The default is ``1 / sqrt(E)``.
        dropout_p: Must be 0.
        enable_gqa: Let groups of query heads, on the third axis from the end, share keys and values.
        details: Return a :class:`DotProductResult`, which has error bars and the shots spent.
        **run_options: Those of :func:`run`, less ``mask``, ``normalize``, ``labels`` and ``record``.
            ``projection`` and ``values`` default to ``"compiled"``.

    Returns:
        An array of shape ``(..., L, Ev)``, in the floating-point type of the input.

    Example:
        >>> q = np.array([[1.0, 0.0], [0.0, -1.0]])
        >>> scaled_dot_product_attention(q, q, q, shots=None).round(2)
        array([[ 0.67, -0.33],
               [ 0.33, -0.67]])
    """
    check_flags(attn_mask, is_causal, scale, dropout_p, enable_gqa)
    given = operands(query, key, value, attn_mask, is_causal, scale, enable_gqa)
    progress = run_options.pop("progress", None)
    settings, engine = open_backend(_with_route(run_options))
    heads = np.ndindex(given.bias.shape[:-2])
    pieces = [piece for head in heads for piece in _pieces(given, head, settings.options.reloads)]
    estimates, spent = execute_heads(
        [piece.problem for piece in pieces], settings, require_engine(engine), progress
    )
    output, output_stderr = (np.zeros((*given.bias.shape[:-1], given.value.shape[-1])) for _ in range(2))
    attention, attention_stderr = (np.zeros(given.bias.shape) for _ in range(2))
    for piece, estimate in zip(pieces, estimates, strict=True):
        cells, pairs = (piece.rows, piece.features), np.ix_(piece.rows, piece.keys)
        output[piece.head][cells] = piece.values.low + piece.values.scaled(estimate.output[0])
        output_stderr[piece.head][cells] = piece.values.scaled(estimate.output_stderr[0])
        attention[piece.head][pairs] = estimate.attention[0]
        attention_stderr[piece.head][pairs] = estimate.attention_stderr[0]
    output = output.astype(given.dtype, copy=False)
    if not details:
        return output
    bias = max((estimate.bias_bound for estimate in estimates), default=0.0)
    return DotProductResult(
        output,
        output_stderr,
        attention,
        attention_stderr,
        spent.shots,
        bias,
        settings.route,
        experiment_counts(spent.kept) or None,
    )


def _with_route(options: Mapping[str, object]) -> dict[str, object]:
    """The options, with this function's route wherever neither they nor their profile choose one."""
    profile = find_profile(options.get("backend", "aer"))
    chosen = {key for key, value in options.items() if value is not None}
    chosen |= set(() if profile is None else profile.options)
    return dict(options) | {key: value for key, value in _ROUTE.items() if key not in chosen}


def _pieces(given: Operands, head: tuple[int, ...], reloads: bool) -> Iterator[_Piece]:
    value, bias = given.value[head], given.bias[head]
    if not bias.size:
        return
    (queries, query_norms), (keys, key_norms) = _polar(given.query[head]), _polar(given.key[head])
    with np.errstate(over="ignore", invalid="ignore"):
        gain = np.where(bias > -np.inf, np.outer(given.scale * query_norms, key_norms), 0)
        if not np.isfinite(4 * gain).all():
            raise ValueError(
                f"the logits overflow, with norms of up to {query_norms.max():g} in query and "
                f"{key_norms.max():g} in key and a scale of {given.scale:g}; scale them down"
            )
        least, most = bias - np.abs(gain), bias + np.abs(gain)
        # An entry such as finfo.min leaves a pair no weight whatever its score, so that is not measured.
        mask = most - least.max(axis=1, keepdims=True) > _UNDERFLOW
    # In a row of such entries alone, PyTorch's sum rounds the scores away, and their noise goes with them.
    gain[least == most] = 0
    identity = np.eye(queries.shape[1])
    for start in range(0, max(value.shape[1], 1), MAX_FEATURES - 1):
        features = slice(start, start + MAX_FEATURES - 1)
        for rows in row_groups(value[:, features], mask):
            used = np.flatnonzero(mask[rows].any(axis=0))
            pairs, values = np.ix_(rows, used), SimplexMap.of(value[used, features])
            allowed, gains = mask[pairs][None], gain[pairs][None]
            problem = Problem(
                ScoreProblem(queries[None, rows], keys[None, used], identity, identity, allowed),
                RowProblem(
                    allowed,
                    gain=gains * allowed if reloads else _one_gain(gains, allowed),
                    bias=np.where(allowed, bias[pairs], 0),
                    values=values.tokens[None],
                    w_v=np.eye(values.tokens.shape[1]),
                ),
            )
            yield _Piece(head, rows, used, features, values, problem)


def _polar(vectors: Floats) -> tuple[Floats, Floats]:
    """Directions and norms. A zero vector gets some direction, and its norm takes that out again."""
    if not vectors.shape[1]:
        vectors = np.zeros((len(vectors), 1))
    largest = np.abs(vectors).max(axis=1, keepdims=True)
    scaled = np.divide(vectors, largest, out=np.ones_like(vectors), where=largest > 0)
    lengths = np.linalg.norm(scaled, axis=1, keepdims=True)
    with np.errstate(over="ignore"):
        return scaled / lengths, (largest * lengths)[:, 0]


def _one_gain(gain: Floats, mask: Flags) -> float | Floats:
    """One temperature, which a route without a reload step needs, if all pairs have it up to round-off."""
    common = float(gain[mask].mean())
    return common if np.allclose(gain[mask], common, rtol=1e-6, atol=0) else gain
