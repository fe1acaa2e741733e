"""Attention rows and outputs that the host works out from measured scores, where no row runs."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from qattn._util.arrays import Floats, shares
from qattn.estimation.calibration import corrected
from qattn.estimation.rows import Distributions, Rows
from qattn.experiments.decoders import LoadDecoder, Part
from qattn.experiments.outcomes import Outcomes
from qattn.model.problem import RowProblem


def host_rows(
    scores: Floats, loads: Sequence[tuple[LoadDecoder, Outcomes]], problem: RowProblem
) -> tuple[Rows, Floats]:
    """The rows without the noise of the scores, and what each source adds to an output for its attention.

    Tokens that are circuits are known only from ``loads``, whose shot noise is in the outputs.
    """
    attention = shares(np.exp(problem.logits(scores)))
    values, residual = problem.value_rows(), problem.residual
    variance = np.zeros((*attention.shape[:2], problem.d))
    if problem.quantum_input:
        values, noise = _mapped_tokens(loads, "tokens", problem.w_v)
        variance += (problem.gate * attention) ** 2 @ noise
        if residual is not None:
            residual, noise = _mapped_tokens(loads, "residual", np.eye(problem.d))
            variance += (1 - problem.gate) ** 2 * noise
    output = problem.gate * attention @ values + (0 if residual is None else (1 - problem.gate) * residual)
    rows = Rows(
        Distributions(attention, np.zeros(attention.shape)),
        Distributions(output, variance),
        np.ones(attention.shape[:2]),
    )
    return rows, problem.gate * values


def _mapped_tokens(
    loads: Sequence[tuple[LoadDecoder, Outcomes]], part: Part, matrix: Floats
) -> Distributions:
    """``(1, tokens, features)``: the matrix times the measured probabilities of each token of a part."""
    own, d = [outcomes for decoder, outcomes in loads if decoder.part == part], matrix.shape[1]
    counts = np.vstack([corrected(one, "data_bits")[:, :d] for one in own]).clip(0)
    # A count more for each feature covers one that was never seen.
    smooth = shares(counts + 1)
    one_shot = (smooth @ matrix.T**2 - (smooth @ matrix.T) ** 2).clip(0) * (not own[0].exact)
    variance = one_shot / counts.sum(axis=1, keepdims=True).clip(1)
    return Distributions((shares(counts) @ matrix.T)[None], variance[None])
