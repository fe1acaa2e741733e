"""States on which a score circuit's outcome is known without working out any score."""

from __future__ import annotations

import numpy as np

from qattn._util.arrays import Floats
from qattn.experiments.decoders import Quantity
from qattn.planning.scores.encoding import ScoreEncoding

_CANDIDATES_PER_PROBE = 8


def unit_pairs(count: int, size: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Random pairs ``(count, 2, size)`` whose overlaps run evenly from -1 to 1, and those overlaps."""
    if size == 1:
        known = np.resize([1.0, -1.0], count)
        return np.stack([np.ones(count), known], axis=1)[..., None], known
    first, across = np.linalg.qr(rng.normal(size=(count, size, 2)))[0].transpose(2, 0, 1) * rng.choice(
        [-1, 1], (2, count, 1)
    )
    # The ends are left out: there the test qubit is not entangled, and errs unlike it does elsewhere.
    known = np.linspace(-1, 1, 2 * count + 1)[1::2]
    return np.stack(
        [first, known[:, None] * first + np.sqrt(1 - known[:, None] ** 2) * across], axis=1
    ), known


def score_probes(
    encoding: ScoreEncoding, quantity: Quantity, count: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """States of shape ``(count, 1 or 2, d)``, and the observable's mean on them."""
    weights, matrix, _ = encoding.quantities[quantity]
    if weights is None:
        return unit_pairs(count, len(matrix), rng)
    # Noise in the weights' gates distorts the matrix, so the offset depends on where the states lie. The
    # probes are random states of the tokens' kind, spread over the range of the observable.
    states = encoding.states(quantity)
    trials = rng.normal(size=(_CANDIDATES_PER_PROBE * count, len(states), len(matrix)))
    if min(axis.min() for axis in states) >= 0:
        trials = np.sqrt(rng.exponential(size=trials.shape))
    trials /= np.linalg.norm(trials, axis=-1, keepdims=True)
    known = ((trials[:, 0] @ matrix.real) * trials[:, -1]).sum(axis=1)
    chosen = np.argsort(known)[np.linspace(0, len(known) - 1, count).astype(int)]
    return trials[chosen], known[chosen]
