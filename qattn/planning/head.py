"""One head from end to end: scores, the reload step, and rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from qattn.estimation.allocation import LEAST_KEPT
from qattn.estimation.calibration import shares
from qattn.estimation.jacobian import reload_variances
from qattn.estimation.scores import Scores, even_shots, score_batch, scores_of
from qattn.experiments.experiment import Experiment
from qattn.model.options import DEFAULT_SHOTS
from qattn.model.problem import Problem, check_size
from qattn.model.routes import QSVT
from qattn.planning.precision import coherent_row_shots, expected_plan, planned_scores
from qattn.planning.rows.experiments import Rows, row_batch
from qattn.planning.rows.softmax import Selector, check_route, coherent_selector, reloading_selector
from qattn.planning.scores.encoding import Form, form_of
from qattn.stages.split_rows import should_split, split_row_batch
from qattn.stages.steps import Batch, Context, Counts, Floats, Steps, gather, measure

# A row that is expected to keep fewer shots than this, for its low kept share, is refused unrun.
_HOPELESS_KEPT, _LOW_SHARE = 10, 0.05


@dataclass(frozen=True, eq=False)
class Estimate:
    """A head's measured values. The fields mean what they do in ``Result``."""

    scores: Floats
    attention: Floats
    output: Floats
    scores_stderr: Floats
    attention_stderr: Floats
    output_stderr: Floats
    success_rate: Floats
    bias_bound: float
    settings: dict[str, Any]


def head_steps(problem: Problem, context: Context, slack: float = 1.0) -> Steps[Estimate]:
    """The plan of one head. ``slack`` scales the precision that the options ask for."""
    check_size(problem, context)
    form, options, precision = form_of(problem, context), context.options, _precision(context, slack)
    if not options.reloads:
        selector, shots, batch = _coherent_round(problem, form, precision, context)
        _check_enough(selector, shots)
        rows, *seen = yield from measure(batch, context)
        context.queries += 0 if shots is None else selector.tests * int(shots.sum())
        scores = scores_of(form, seen[0] if seen else [rows.scores(options.exact)], problem.mask)
        return _estimate(problem, selector, scores, rows, context)
    check_route(problem, context)
    if precision is None:
        seen = yield from measure(
            score_batch(form, even_shots(form, problem.mask, options.shots), context), context
        )
        scores, shots = scores_of(form, seen, problem.mask), _even_rows(problem, context)
    else:
        scores, shots = yield from planned_scores(problem, form, precision, context)
    return (yield from row_steps(problem, scores, shots, context))


def row_steps(problem: Problem, scores: Scores, shots: Counts | None, context: Context) -> Steps[Estimate]:
    """The second half of :func:`head_steps`: the rows for scores that are at hand."""
    selector = reloading_selector(problem, problem.logits(scores.values), context)
    rows = yield from measure(_rows(problem, selector, shots, context), context)
    return _estimate(problem, selector, scores, rows, context)


def head_preview(problem: Problem, context: Context, slack: float = 1.0) -> list[list[Experiment]]:
    """The rounds of :func:`head_steps`, with stand-ins for what only a run can tell."""
    check_size(problem, context)
    form, options, precision = form_of(problem, context), context.options, _precision(context, slack)
    if not options.reloads:
        return [_coherent_round(problem, form, precision, context)[2].experiments]
    if precision is None:
        rounds = [score_batch(form, even_shots(form, problem.mask, options.shots), context).experiments]
        shots = _even_rows(problem, context)
    else:
        rounds, shots = expected_plan(problem, form, precision, context)
    # Rows with all their weight on one source, which take the most amplification.
    logits = np.where(problem.mask & (problem.mask.cumsum(axis=1) == 1), 0.0, -np.inf)
    return [*rounds, _rows(problem, reloading_selector(problem, logits, context), shots, context).experiments]


def _precision(context: Context, slack: float) -> float | None:
    wanted = context.options.precision or context.options.attention_precision
    return wanted and wanted * slack


def _even_rows(problem: Problem, context: Context) -> Counts | None:
    shots = context.options.shots
    return None if shots is None else np.full(len(problem.mask), shots, dtype=np.int64)


def _rows(problem: Problem, selector: Selector, shots: Counts | None, context: Context) -> Batch[Rows]:
    batch = split_row_batch if should_split(problem, selector, context) else row_batch
    return batch(problem, selector, shots, context)


def _coherent_round(
    problem: Problem, form: Form, precision: float | None, context: Context
) -> tuple[Selector, Counts | None, Batch[list[Any]]]:
    """The one round of a route whose rows do not wait for scores."""
    selector, options = coherent_selector(problem, form, context), context.options
    shots = (
        coherent_row_shots(problem, selector, precision, context)
        if precision
        else _even_rows(problem, context)
    )
    batches: list[Batch[Any]] = [_rows(problem, selector, shots, context)]
    if isinstance(options.softmax, QSVT):
        # Nothing in these rows measures a score, so the scores come from tests of their own.
        pairs = even_shots(form, problem.mask, DEFAULT_SHOTS if precision else options.shots)
        batches.append(score_batch(form, pairs, context))
    return selector, shots, gather(batches)


def _check_enough(selector: Selector, shots: Counts | None) -> None:
    row = int(np.argmin(selector.share))
    if shots is not None and selector.share[row] < min(_LOW_SHARE, _HOPELESS_KEPT / shots[row]):
        raise ValueError(_too_few(f"would keep almost none of its {shots[row]:,} shots", row, selector))


def _too_few(fate: str, row: int, selector: Selector) -> str:
    share = max(selector.share[row], 1e-300)
    return (
        f"row {row} {fate}, since about {share:.2g} of them pass; it needs {LEAST_KEPT / share:,.0f} shots "
        f'to keep {LEAST_KEPT}. Take more shots, lower beta, or use softmax="compiled"'
    )


def _estimate(problem: Problem, selector: Selector, scores: Scores, rows: Rows, context: Context) -> Estimate:
    counts, exact, m = rows.counts, context.options.exact, problem.mask.shape[1]
    kept = counts.attention.sum(axis=1)
    usable = kept > 0
    if counts.mitigated is not None:
        usable &= counts.mitigated[:, 0, :m].any(axis=1) & counts.mitigated[:, 0, m:].any(axis=1)
    if not usable.all():
        row = int(np.argmin(usable))
        raise ValueError(_too_few(f"kept no usable shot out of {counts.total[row]:,.0f}", row, selector))
    both = np.concatenate([counts.attention, counts.output], axis=1)
    # One more count for and against each entry keeps an error above 0 where it was never or always seen.
    smooth = (both + 1) / (kept[:, None] + 2)
    variance = np.zeros_like(both) if exact else smooth * (1 - smooth) / kept[:, None]
    attention, output = shares(counts.attention), shares(counts.output)
    if counts.mitigated is not None:
        attention, output = np.split(counts.mitigated[:, 0], [m], axis=1)
        variance = np.maximum(counts.mitigated[:, 1], variance / 2)
    variances = np.split(variance, [m], axis=1)
    variances[0] *= problem.mask & (problem.mask.sum(axis=1, keepdims=True) > 1)
    variances[1] *= output.shape[1] > 1
    if context.options.reloads and scores.variance.any():
        flows = reload_variances(problem, scores, rows.values, context.rng)
        variances = [own + flow for own, flow in zip(variances, flows, strict=True)]
    return Estimate(
        np.where(problem.mask, scores.values, np.nan),
        attention,
        output,
        np.where(problem.mask, np.sqrt(scores.variance), np.nan),
        np.sqrt(variances[0]),
        np.sqrt(variances[1]),
        (kept / counts.total).clip(max=1),
        selector.bias,
        selector.settings,
    )
