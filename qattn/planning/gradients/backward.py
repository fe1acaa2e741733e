"""A head's backward pass: the measured derivatives of its circuits, joined through the reload step."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qattn.circuits.ansatz import Ansatz
from qattn.circuits.softmax import shifted_logits
from qattn.estimation.calibration import shares
from qattn.planning.gradients.rows import row_gradient_batch
from qattn.planning.gradients.scores import Side, directions, slope_batch
from qattn.stages.steps import Batch, Context, Floats, gather

_SIDES = ("query_angles", "key_angles")


@dataclass(frozen=True, eq=False)
class HeadAngles:
    """The parameters of one head."""

    query: Ansatz
    key: Ansatz
    value: Floats
    beta: float
    eta: float


def backward_batch(
    head: HeadAngles,
    x: Floats,
    mask: NDArray[np.bool_],
    scores: Floats,
    slope: Floats,
    wanted: Collection[str],
    context: Context,
) -> Batch[dict[str, Any]]:
    """The gradient of ``sum(slope * output)`` by each name that is wanted, in one round.

    Args:
        head: The parameters.
        x: The tokens, ``(batch, n, d)``.
        mask: ``(batch, n, n)``.
        scores: What the forward pass measured, in the shape of the mask, and 0 where masked.
        slope: The derivative of the loss by the output, in the shape of ``x``.
        wanted: Some of ``"x"``, ``"query_angles"``, ``"key_angles"``, ``"value_angles"``, ``"beta"`` and
            ``"eta"``.
        context: The plan's context.
    """
    attention, states = shares(np.exp(shifted_logits(scores, head.beta, mask))), np.sqrt(x)
    through_logits = bool({"x", "beta", *_SIDES} & set(wanted))
    rows = row_gradient_batch(
        x, attention, head.value, head.eta, slope, [*wanted, *["attention"] * through_logits], context
    )
    sides = Side(head.query, states), Side(head.key, states)
    tests = slope_batch(sides, mask, [name in wanted for name in _SIDES], "x" in wanted, context)

    def chain(parts: list[Any]) -> dict[str, Any]:
        found, slopes = parts
        if not through_logits:
            return found
        by_weight = found.pop("attention")
        by_logit = attention * (by_weight - (attention * by_weight).sum(axis=2, keepdims=True))
        found["beta"] = (by_logit * scores).sum()
        # A score is its overlap over the roots of two post-selection rates.
        by_overlap = head.beta * by_logit / np.sqrt(slopes[0].rates[:, :, None] * slopes[1].rates[:, None])
        for name, side, own, others in zip(_SIDES, sides, slopes, (-1, -2), strict=True):
            by_rate = -(head.beta * by_logit * scores).sum(axis=others) / (2 * own.rates)
            by_token = (own.overlap * by_overlap).sum(axis=others) + own.rate * by_rate
            by_angle, by_turn = np.split(by_token, [side.ansatz.size])
            found[name] = by_angle.sum(axis=(1, 2))
            if "x" in wanted:
                # A turn moves a state by half its angle, and x is the square of the state. The square
                # root has no slope at 0, so there the scores pass no gradient on.
                along = np.einsum("tbi,bitm->bim", by_turn, directions(states))
                found["x"] += np.divide(along, states, out=np.zeros_like(along), where=states > 0)
        return found

    return gather([rows, tests]).then(chain)
