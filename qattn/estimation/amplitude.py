"""Maximum-likelihood amplitude estimation of overlaps, on a fixed schedule."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from qattn._util.arrays import Floats, Integers
from qattn.estimation.means import Means

_GRID_POINTS_PER_FOLD = 48
_PAIRS_AT_ONCE = 512


def schedule(depth: int) -> list[int]:
    """The numbers of Grover iterations: 0, the powers of two below ``depth``, and ``depth``."""
    return [0, *(2**power for power in range((depth - 1).bit_length())), depth]


def share_out(shots: Integers, circuits: int) -> list[Integers]:
    """Each pair's shots, shared evenly among its circuits."""
    return [(shots + circuits - 1 - number) // circuits for number in range(circuits)]


def amplified(overlaps: Floats, iterations: int) -> Floats:
    """What the Hadamard tests of these overlaps read on average, after that many Grover iterations."""
    return -np.cos((2 * iterations + 1) * np.arccos(-overlaps))


def likeliest_overlaps(powers: Sequence[int], seen: Sequence[Means]) -> Means:
    """The overlap ``-cos(2 t)``, where ``k`` iterations read 0 with chance ``sin²((2k + 1) t)``."""
    shots = np.sum([one.shots for one in seen], axis=0)
    asked = shots > 0
    chance = np.stack([(1 + one.mean[asked].clip(-1, 1)) / 2 for one in seen], axis=1)
    # Noise that shrinks a circuit's signal makes its shots worth fewer.
    worth = np.stack([(one.shots * np.minimum(one.gain, 1) ** 2)[asked] for one in seen], axis=1)
    folds = 2 * np.array(powers) + 1
    pieces = [
        _peak(folds, chance[start : start + _PAIRS_AT_ONCE], worth[start : start + _PAIRS_AT_ONCE])
        for start in range(0, len(chance), _PAIRS_AT_ONCE)
    ]
    theta, spread = np.concatenate(pieces, axis=1)
    mean, variance = np.zeros((2, *shots.shape))
    mean[asked], variance[asked] = -np.cos(2 * theta), 4 * spread * (np.sin(2 * theta) ** 2 + 2 * spread)
    return Means(mean, shots, variance)


def _peak(folds: Integers, chance: Floats, shots: Floats) -> Floats:
    """The likeliest ``theta`` of each pair, and its mean squared error."""

    def likelihood(theta: Floats) -> Floats:
        zero = (np.sin(folds[:, None] * theta[..., None, :]) ** 2).clip(1e-300, 1 - 1e-16)
        return ((chance * shots)[:, None] @ np.log(zero) + ((1 - chance) * shots)[:, None] @ np.log1p(-zero))[
            :, 0
        ]

    grid, step = np.linspace(0, np.pi / 2, _GRID_POINTS_PER_FOLD * folds.max(), retstep=True)
    coarse = likelihood(grid)
    theta, reach = grid[coarse.argmax(axis=1)], 3 * step
    for _ in range(8):
        near = (theta[:, None] + np.linspace(-reach, reach, 33)).clip(0, np.pi / 2)
        theta, reach = near[np.arange(len(near)), likelihood(near).argmax(axis=1)], reach / 8
    fisher = 1 / (4 * shots @ folds**2)
    # The curvature at the peak knows nothing of rival peaks, which few shots leave standing.
    distance = (grid - theta[:, None]) ** 2
    weight = np.exp(coarse - coarse.max(axis=1, keepdims=True))
    far = distance > (3 * np.sqrt(fisher)[:, None] + 3 * step) ** 2
    return np.array([theta, fisher + (weight * distance * far).sum(axis=1) / weight.sum(axis=1)])
