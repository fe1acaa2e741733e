"""Running the cosine-squared softmax on free angles."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qattn.circuits.softmax import half_cosine
from qattn.estimation.scores import Scores
from qattn.model.inputs import as_mask, as_matrix
from qattn.model.problem import Problem, check_size
from qattn.planning.head import row_steps
from qattn.session import Session

_NOT_HERE = ("precision", "attention_precision", "projection", "tokens", "values", "estimator")


@dataclass(frozen=True, eq=False)
class SoftmaxResult:
    """Measured rows of a softmax. The fields mean what they do in :class:`Result`."""

    attention: NDArray[np.float64]
    attention_stderr: NDArray[np.float64]
    success_rate: NDArray[np.float64]
    shots: int


def cosine_softmax(theta: Any, *, mask: Any = None, **options: Any) -> SoftmaxResult:
    """Measure rows in proportion to ``cos²(theta / 2)``. An angle of pi gives an exact zero.

    Args:
        theta: One row of free angles, or a matrix of rows.
        mask: As in :func:`run`, in the shape of ``theta``.
        **options: Those of :func:`run` that choose the backend, the shots and the seed. ``softmax`` may
            be ``"compiled"`` or ``"postselect"``, which keeps the paper's flag rotations.
    """
    one_row = np.ndim(theta) == 1
    amplitudes = half_cosine(as_matrix([np.asarray(theta)] if one_row else theta, "theta"))
    if one_row and np.ndim(mask) == 1:
        mask = [np.asarray(mask)]
    n, m = amplitudes.shape
    allowed = as_mask(mask, n, m)
    if not (amplitudes * allowed).any(axis=1).all():
        row = np.argmin((amplitudes * allowed).any(axis=1))
        raise ValueError(
            f"every allowed angle in row {row} of theta is pi, which leaves it no weight; change one"
        )
    session = Session.open(options)
    unused = [name for name in _NOT_HERE if options.get(name) is not None]
    if unused or not session.options.reloads or session.options.planned:
        raise ValueError(
            f"{unused[0] if unused else 'this route'} does not apply to free angles; they go with a number "
            'of shots or None, and softmax="compiled" or "postselect"'
        )
    allowed &= amplitudes > 0
    logits = 2 * np.log(np.where(allowed, amplitudes, 1))
    nothing = np.ones((1, 1))
    problem = Problem(np.ones((n, 1)), np.ones((m, 1)), nothing, nothing, allowed, np.ones((m, 1)), nothing)
    context, shots = session.context(), session.options.shots
    check_size(problem, context)
    scores = Scores(logits, np.zeros((n, m)), np.zeros((0, n, m)))
    steps = row_steps(problem, scores, None if shots is None else np.full(n, shots), context)
    estimate = session.drive(session.within_budget(steps))
    rows = [estimate.attention, estimate.attention_stderr, estimate.success_rate]
    attention, stderr, rate = (array[0] if one_row else array for array in rows)
    return SoftmaxResult(attention, stderr, rate, context.shots)
