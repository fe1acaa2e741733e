"""Plans for any layer: heads side by side share their rounds, and stacked layers follow each other."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qattn.estimation.calibration import shares
from qattn.experiments.experiment import Experiment
from qattn.model.inputs import Tokens
from qattn.model.layer import Attention, Layer, MultiHead, Stack, by_head, classical, heads_of, merge
from qattn.model.problem import Problem
from qattn.planning.head import Estimate, head_preview, head_steps
from qattn.stages.steps import Context, Floats, Steps, merged_rounds, together

Mask = NDArray[np.bool_]

_DRAWS = 200


def layer_steps(layer: Layer, x: Tokens, mask: Mask, context: Context, slack: float = 1.0) -> Steps[Estimate]:
    """The plan of a layer on checked tokens. ``slack`` scales the precision that the options ask for."""
    if isinstance(layer, Attention):
        return (yield from head_steps(Problem.of(layer, x, mask), context, slack))
    if isinstance(layer, MultiHead):
        parts = yield from together([layer_steps(head, x, mask, context, slack) for head in layer.heads])
        output = merge(layer.combine, [part.output for part in parts]) / len(parts)
        stderr = np.sqrt(merge(layer.combine, [part.output_stderr**2 for part in parts])) / len(parts)
        return _by_head(parts, output, stderr)
    assert isinstance(layer, Stack)
    parts, noise = [], None
    for one, share in zip(layer.layers, _slacks(layer, x, mask, context), strict=True):
        estimate = yield from layer_steps(one, x, mask, context, share)
        fresh = _output_noise(estimate, context.rng)
        if noise is not None and noise.any():
            estimate, carried = _with_input_noise(estimate, one, np.asarray(x), noise, mask)
            fresh += carried
        parts.append(estimate)
        x, noise = estimate.output, fresh
    return _by_head(parts, parts[-1].output, parts[-1].output_stderr)


def layer_preview(
    layer: Layer, x: Tokens, mask: Mask, context: Context, slack: float = 1.0
) -> list[list[Experiment]]:
    """The rounds of :func:`layer_steps`. Later layers of a stack get dense stand-ins for their tokens."""
    if not isinstance(layer, Stack):
        previews = [head_preview(Problem.of(head, x, mask), context, slack) for head in heads_of(layer)]
        return merged_rounds(previews)
    rounds = []
    for one, share in zip(layer.layers, _slacks(layer, x, mask, context), strict=True):
        rounds += layer_preview(one, x, mask, context, share)
        x = context.rng.dirichlet(np.full(one.output_d, 4.0), len(x))
    return rounds


def _by_head(parts: Sequence[Estimate], output: Floats, stderr: Floats) -> Estimate:
    square: dict[str, Any] = {
        name: by_head((getattr(part, name) for part in parts), 2)
        for name in ("scores", "attention", "scores_stderr", "attention_stderr")
    }
    worst = max(parts, key=lambda part: part.bias_bound)
    rate = by_head((part.success_rate for part in parts), 1)
    return replace(worst, output=output, output_stderr=stderr, success_rate=rate, **square)


def _output_noise(estimate: Estimate, rng: np.random.Generator) -> Floats:
    """Draws of an output's own error. Each row sums to 0, in the way that multinomial noise does."""
    share = estimate.output
    free = rng.normal(size=(_DRAWS, *share.shape)) * estimate.output_stderr / np.sqrt((1 - share).clip(1e-3))
    return free - share * free.sum(axis=-1, keepdims=True)


def _changes(layer: Layer, x: Floats, noise: Floats, mask: Mask) -> Any:
    """For each draw, how far noise in the tokens moves a layer's scores, attention and output.

    This is the classical formula's sensitivity. It sets error bars and shot plans, and no result.
    """
    centre = classical(layer, np.sqrt(x), mask)
    for draw in noise:
        moved = classical(layer, np.sqrt(shares((x + draw).clip(0) + 1e-9 * x)), mask)
        yield moved.scores - centre.scores, moved.attention - centre.attention, moved.output - centre.output


def _with_input_noise(
    estimate: Estimate, layer: Layer, x: Floats, noise: Floats, mask: Mask
) -> tuple[Estimate, Floats]:
    """An estimate whose errors include those of its tokens, and the draws of that part in its output."""
    variances = [estimate.scores_stderr**2, estimate.attention_stderr**2, estimate.output_stderr**2]
    carried = []
    for changes in _changes(layer, x, noise, mask):
        variances = [total + change**2 / len(noise) for total, change in zip(variances, changes, strict=True)]
        carried.append(changes[-1])
    scores, attention, output = map(np.sqrt, variances)
    return replace(
        estimate, scores_stderr=scores, attention_stderr=attention, output_stderr=output
    ), np.array(carried)


def _slacks(stack: Stack, x: Tokens, mask: Mask, context: Context) -> list[float]:
    """Each layer's part of the precision, less where the layers after it magnify an error."""
    count, precision = len(stack.layers), context.options.precision
    if context.options.attention_precision is not None and count > 1:
        raise ValueError("attention_precision is about one layer's rows; give a Stack precision or shots")
    slacks, rng = [count**-0.5] * count, np.random.default_rng(0)
    if precision is None or isinstance(x, tuple):
        return slacks
    for number in range(count - 1):
        x = classical(stack.layers[number], np.sqrt(x), mask).output
        noise = rng.normal(size=(8, *x.shape)) * np.sqrt(x)
        noise -= x * noise.sum(axis=-1, keepdims=True)
        noise *= precision * slacks[number] / (np.abs(noise).sum(axis=-1).mean() or 1)
        moved = np.mean(
            [
                np.abs(change[-1]).sum()
                for change in _changes(Stack(stack.layers[number + 1 :]), x, noise, mask)
            ]
        )
        slacks[number] /= max(1, moved / (len(x) * precision * slacks[number]))
    return slacks
