"""Ordinary attention, with PyTorch's meaning, through the circuits of the simplex layer."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from qattn._util.arrays import Floats
from qattn._util.storage import Document
from qattn.api.calls import measure_heads
from qattn.api.pieces import Piece, batches, pieces_of
from qattn.api.planned import open_for_counting, report_of
from qattn.api.setup import OF_A_RUN, open_backend, read_options, require_engine
from qattn.estimation.jacobian import SoftmaxJacobian
from qattn.model.operands import Operands, check_flags, operands, takes_causal_fifth, with_dropout
from qattn.model.problem import Problem
from qattn.planning.head import Estimate
from qattn.planning.heads import Heads
from qattn.planning.settings import Settings
from qattn.results.counts import ExperimentCounts, experiment_counts
from qattn.results.routes import merged_route

# There are no weights, so the circuits need not spend gates on encoding identities.
_ROUTE = {"projection": "compiled", "values": "compiled"}


@dataclass(frozen=True, eq=False)
class DotProductResult:
    """What ``scaled_dot_product_attention(..., details=True)`` returns, as arrays or as tensors.

    Attributes:
        output: What the function returns by default, of shape ``(..., L, Ev)``.
        output_stderr: One standard error of each entry, with the score noise that flows into it.
        attention: The measured weights, of shape ``(..., L, S)``, after dropout. Masked ones are exactly 0.
        attention_stderr: One standard error of each weight.
        shots: All shots spent, calibration included. It is 0 with ``shots=None``.
        bias_bound: As in :class:`Result`.
        route: As in :class:`Result`: what ran, what was ``cut``, and any ``caveat`` on the error bars.
        experiments: As in :class:`Result`.
        seconds: As in :class:`Result`.
    """

    output: Any
    output_stderr: Any
    attention: Any
    attention_stderr: Any
    shots: int
    bias_bound: float
    route: Document
    experiments: tuple[ExperimentCounts, ...] | None = None
    seconds: float | None = None


@takes_causal_fifth
def scaled_dot_product_attention(
    query: Any,
    key: Any,
    value: Any,
    attn_mask: Any = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    scale: float | None = None,
    *,
    enable_gqa: bool = False,
    dropout_mask: Any = None,
    centre: bool = True,
    details: bool = False,
    dry_run: bool = False,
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
        dropout_p: The chance that a weight is dropped. The others are divided by ``1 - dropout_p``.
            True or False in this place is ``is_causal``, and ``scale`` may follow it.
        is_causal: Query ``i`` attends to the keys up to ``i``.
        scale: Any finite number. The default is ``1 / sqrt(E)``.
        enable_gqa: Let groups of query heads, on the third axis from the end, share keys and values.
        dropout_mask: Booleans that are True for the weights that dropout keeps. By default they are
            drawn from ``seed``.
        centre: Centre keys and values, and balance the features of queries against those of keys. That
            lowers the noise and does not change the answer.
        details: Return a :class:`DotProductResult`, which has error bars and the shots spent.
        dry_run: Run nothing, and return the report of the call's cost, as :func:`resources` does.
        **run_options: Those of :func:`run`, less ``record`` and those that describe a layer's tokens.
            ``projection`` and ``values`` default to ``"compiled"``. With ``training=True`` the call is a step
            of a training run, whose counts a real device keeps for a run that is killed to take up.

    Returns:
        An array of shape ``(..., L, Ev)``, in the floating-point type of the input.

    Example:
        >>> q = np.array([[1.0, 0.0], [0.0, -1.0]])
        >>> scaled_dot_product_attention(q, q, q, shots=None).round(2)
        array([[ 0.67, -0.33],
               [ 0.33, -0.67]])
    """
    check_flags(dropout_p, scale, is_causal=is_causal, enable_gqa=enable_gqa, centre=centre, dry_run=dry_run)
    given = operands(query, key, value, attn_mask, is_causal, scale, enable_gqa)
    options = read_options(run_options, OF_A_RUN, _ROUTE)

    def prepare(settings: Settings) -> tuple[Operands, list[tuple[list[Piece], Problem]]]:
        dropped = given
        if dropout_p or dropout_mask is not None:
            rng = np.random.default_rng(settings.entropy)
            dropped = with_dropout(given, float(dropout_p), dropout_mask, rng)
        return dropped, batches(
            pieces_of(dropped, settings.options, centre), settings.options.softmax.reloads
        )

    def heads(settings: Settings) -> Heads:
        return Heads.of([problem for _, problem in prepare(settings)[1]], settings)

    if dry_run:
        settings, engine = open_for_counting(options, heads)
        return report_of([heads(settings)], settings, engine)
    settings, engine = open_backend(options, heads if given.bias.size else None)
    keys, reloads = given.key.shape[-2], settings.options.softmax.reloads
    given, work = prepare(settings)
    problems = [problem for _, problem in work]
    estimates, spent = measure_heads(problems, settings, require_engine(engine), options)

    output, output_stderr = (np.zeros((*given.bias.shape[:-1], given.value.shape[-1])) for _ in range(2))
    attention, attention_stderr = (np.zeros(given.bias.shape) for _ in range(2))
    for (pieces, _), estimate in zip(work, estimates, strict=True):
        for sequence, piece in enumerate(pieces):
            cells, pairs = (piece.rows, piece.features), np.ix_(piece.rows, piece.columns)
            output[piece.head][cells] = piece.values.values(estimate.output[sequence])
            output_stderr[piece.head][cells] = _output_stderr(piece, estimate, sequence, reloads)
            attention[piece.head][pairs] = estimate.attention[sequence, :, : len(piece.columns)]
            attention_stderr[piece.head][pairs] = estimate.attention_stderr[sequence, :, : len(piece.columns)]
    output = output.astype(given.dtype, copy=False)
    if not details:
        return output
    return DotProductResult(
        output,
        output_stderr,
        attention[..., :keys] / given.kept_share,
        attention_stderr[..., :keys] / given.kept_share,
        spent.shots,
        max((estimate.bias_bound for estimate in estimates), default=0.0),
        settings.route | merged_route(estimate.route for estimate in estimates),
        experiment_counts(spent.kept) or None,
        spent.seconds or None,
    )


def _output_stderr(piece: Piece, estimate: Estimate, sequence: int, reloads: bool) -> Floats:
    """The standard error of a piece's output.

    A split feature is the difference of two entries, whose errors pull against each other: a shot that
    lands on one misses the other, and noise in a score moves weight between them.
    """
    simplex, keys = piece.values, slice(len(piece.columns))
    above, below = simplex.halves(estimate.output_stderr[sequence] ** 2)
    if not simplex.split.size or not above.any():
        return simplex.scaled(np.sqrt(above))
    score_errors = np.where(piece.mask & reloads, estimate.scores_stderr[sequence, :, keys], 0)
    logit_variances = (piece.gain.clip(-1e100, 1e100) * score_errors) ** 2
    upper, lower = simplex.halves(simplex.tokens)
    flow_above, flow_below, flow_between = (
        SoftmaxJacobian(estimate.attention[sequence, :, keys], tokens).variance(logit_variances)
        for tokens in (upper, lower, upper - lower)
    )
    # The softmax's tangent overstates large noise, so it gets no more than each entry's whole variance.
    share_above = np.minimum(flow_above, above) / flow_above.clip(1e-300)
    share_below = np.minimum(flow_below, below) / flow_below.clip(1e-300)
    from_scores = (flow_between - flow_above - flow_below) * np.sqrt(share_above * share_below)
    odds_above, odds_below = (p / (1 - p).clip(1e-16) for p in simplex.halves(estimate.output[sequence]))
    own = (above - flow_above).clip(0) * (below - flow_below).clip(0)
    from_shots = 2 * np.sqrt(own * (odds_above * odds_below).clip(0, 1))
    return simplex.scaled(np.sqrt((above + below + from_scores + from_shots).clip(0)))
