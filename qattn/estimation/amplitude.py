"""Maximum-likelihood amplitude estimation of overlaps, on a fixed schedule."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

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
    shots, folds = np.sum([one.shots for one in seen], axis=0), 2 * np.array(powers) + 1
    asked = shots > 0

    def by_circuit(values: Iterable[Floats | float]) -> Floats:
        return np.stack([np.broadcast_to(one, shots.shape)[asked] for one in values], axis=1)

    def placed(values: Floats) -> Floats:
        whole = np.zeros((*values.shape[:-1], *shots.shape))
        whole[..., asked] = values
        return whole

    means = by_circuit(one.mean for one in seen)
    # Noise that shrinks a circuit's signal makes its shots worth fewer.
    worth = by_circuit(one.shots * np.minimum(one.gain, 1) ** 2 for one in seen)
    theta, spread = _in_pieces(_fit_counts, folds, (1 + means.clip(-1, 1)) / 2, worth)
    overlaps, draws = -np.cos(2 * theta), [one.shared for one in seen if one.shared is not None]
    if len(draws) < len(seen):
        return Means(placed(overlaps), shots, placed(_overlap_variance(theta, spread)))

    # Calibrated means do not scatter as counts do, so their errors come from a fit by their own variances.
    variances = by_circuit(one.variance + one.missed for one in seen)
    fitted, spread = _in_pieces(_fit_means, folds, means, variances)
    total = _overlap_variance(fitted, spread) + (overlaps + np.cos(2 * fitted)) ** 2
    # How far the overlap follows the mean of each circuit.
    slopes = 2 * folds * np.sin(2 * folds * fitted[:, None])
    follows = (2 * np.sin(2 * fitted) / _information(folds, fitted, variances))[:, None] * slopes / variances
    shared = np.einsum("pk,krp->rp", follows, np.array([one[:, asked] for one in draws]))
    missed = (follows**2 * by_circuit(one.missed for one in seen)).sum(axis=1)
    own = (total - missed - (shared**2).sum(axis=0)).clip(0)
    return Means(placed(overlaps), shots, placed(own), placed(shared), missed=placed(missed))


def _overlap_variance(theta: Floats, spread: Floats) -> Floats:
    """The mean squared error of ``-cos(2 theta)``, from that of ``theta``."""
    return 4 * spread * (np.sin(2 * theta) ** 2 + 2 * spread)


def _in_pieces(
    fit: Callable[[Integers, Floats, Floats], Floats], folds: Integers, first: Floats, second: Floats
) -> Floats:
    """A fit of all pairs, so few at a time that their grids stay small."""
    pieces = [slice(start, start + _PAIRS_AT_ONCE) for start in range(0, len(first), _PAIRS_AT_ONCE)]
    return np.concatenate([fit(folds, first[piece], second[piece]) for piece in pieces], axis=1)


def _fit_counts(folds: Integers, chance: Floats, shots: Floats) -> Floats:
    """The likeliest ``theta`` of each pair and its mean squared error, where the readings are binomial."""

    def likelihood(theta: Floats) -> Floats:
        zero = (np.sin(folds[:, None] * theta[..., None, :]) ** 2).clip(1e-300, 1 - 1e-16)
        zeros, ones = (chance * shots)[:, None], ((1 - chance) * shots)[:, None]
        return (zeros @ np.log(zero) + ones @ np.log1p(-zero))[:, 0]

    return _peak(likelihood, lambda _: 4 * shots @ folds**2, folds.max())


def _fit_means(folds: Integers, means: Floats, variances: Floats) -> Floats:
    """The same where the means have normal errors with these variances."""

    def likelihood(theta: Floats) -> Floats:
        expected = -np.cos(2 * folds[:, None] * theta[..., None, :])
        return ((means / variances)[:, None] @ expected - (0.5 / variances)[:, None] @ expected**2)[:, 0]

    return _peak(likelihood, lambda theta: _information(folds, theta, variances), folds.max())


def _information(folds: Integers, theta: Floats, variances: Floats) -> Floats:
    """One over the variance of ``theta`` near its peak. Where all means are flat, their curvature tells."""
    angles = 2 * folds * theta[:, None]
    slopes, curvatures = 2 * folds * np.sin(angles), 4 * folds**2 * np.cos(angles)
    return (slopes**2 / variances).sum(axis=1) + np.sqrt((curvatures**2 / variances).sum(axis=1))


def _peak(
    likelihood: Callable[[Floats], Floats], information: Callable[[Floats], Floats], most_folds: int
) -> Floats:
    """Where each pair's log-likelihood is highest, and the mean squared error of that."""
    grid, step = np.linspace(0, np.pi / 2, _GRID_POINTS_PER_FOLD * most_folds, retstep=True)
    coarse = likelihood(grid)
    theta, reach = grid[coarse.argmax(axis=1)], 3 * step
    for _ in range(8):
        near = (theta[:, None] + np.linspace(-reach, reach, 33)).clip(0, np.pi / 2)
        theta, reach = near[np.arange(len(near)), likelihood(near).argmax(axis=1)], reach / 8
    fisher = 1 / information(theta)
    # The curvature at the peak knows nothing of rival peaks, which few shots leave standing.
    distance = (grid - theta[:, None]) ** 2
    weight = np.exp(coarse - coarse.max(axis=1, keepdims=True))
    far = distance > (3 * np.sqrt(fisher)[:, None] + 3 * step) ** 2
    return np.array([theta, fisher + (weight * distance * far).sum(axis=1) / weight.sum(axis=1)])
