"""Running the cosine-squared softmax on free angles."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from qattn._util.arrays import Floats
from qattn._util.checks import as_matrix
from qattn._util.messages import Message
from qattn.api.calls import measure_heads
from qattn.api.setup import OF_A_RUN, open_backend, read_options, require_engine
from qattn.circuits.softmax import half_cosine
from qattn.model.inputs import as_mask
from qattn.model.problem import Problem, RowProblem
from qattn.planning.heads import Heads
from qattn.results.counts import ExperimentCounts, experiment_counts

_NOT_HERE = ("precision", "attention_precision", "seconds", "projection", "tokens", "values", "estimator")


@dataclass(frozen=True, eq=False)
class SoftmaxResult:
    """Measured rows of a softmax. The fields mean what they do in :class:`Result`."""

    attention: Floats
    attention_stderr: Floats
    success_rate: Floats
    shots: int
    experiments: tuple[ExperimentCounts, ...] | None = None


def cosine_softmax(theta: Any, *, mask: Any = None, **options: Any) -> SoftmaxResult:
    """Measure rows in proportion to ``cos²(theta / 2)``. An angle of pi gives an exact zero.

    Args:
        theta: One row of free angles, or a matrix of rows.
        mask: As in :func:`run`, in the shape of ``theta``.
        **options: Those of :func:`run` that choose the backend, the shots and the seed. ``softmax`` may
            be ``"compiled"`` or ``"postselect"``, which keeps the paper's flag rotations.

    Returns:
        ``attention`` and ``attention_stderr`` in the shape of ``theta``, with ``success_rate`` and ``shots``.

    Example:
        >>> cosine_softmax([0, np.pi / 2, np.pi], shots=None).attention.round(2)
        array([0.67, 0.33, 0.  ])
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
    allowed &= amplitudes > 0
    logits = 2 * np.log(np.where(allowed, amplitudes, 1))
    problem = Problem(None, RowProblem(allowed[None], bias=logits[None]))
    given = read_options(options, OF_A_RUN)
    settings, engine = open_backend(given, partial(Heads.of, [problem]))
    unused = [name for name in _NOT_HERE if options.get(name) is not None]
    if unused or not settings.options.softmax.reloads or settings.options.planned:
        raise ValueError(
            f"{unused[0] if unused else 'this route'} does not apply to free angles; "
            + Message('they go with a number of shots or None, and {softmax:compiled} or "postselect"')
        )
    (estimate,), spent = measure_heads([problem], settings, require_engine(engine), given)
    rows = [estimate.attention[0], estimate.attention_stderr[0], estimate.success_rate[0]]
    attention, stderr, rate = (array[0] if one_row else array for array in rows)
    return SoftmaxResult(attention, stderr, rate, spent.shots, experiment_counts(spent.kept) or None)
