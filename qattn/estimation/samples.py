"""From the counts of a caller's circuit to probabilities, with the readout errors taken out."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from qattn._util.arrays import Floats
from qattn.estimation.calibration import copies_of, inverse_confusion
from qattn.experiments.outcomes import Outcomes


def corrected_probabilities(outcomes: Outcomes, bits: Sequence[int]) -> tuple[Floats, Floats]:
    """Each binding's probabilities and their standard errors, with the misreading of these bits undone.

    The errors hold the shot noise of the readout calibration too. Errors of gates stay in the probabilities.
    """
    counts = outcomes.table(*reversed(outcomes.registers)).reshape(outcomes.bindings, -1)
    shots = counts.sum(axis=1, keepdims=True)
    chances = counts / shots
    # Half a count keeps the error above 0 for an outcome that was never or always seen.
    squares = (counts + 0.5) / shots
    inverse = inverse_confusion(outcomes) if bits else np.zeros(0)

    def by_bit(table: Floats, bit: int) -> Floats:
        return table.reshape(len(table), -1, 2, 2**bit)

    for bit in bits:
        chances = (inverse[:, None, bit] @ by_bit(chances, bit)).reshape(counts.shape)
        squares = (inverse[:, None, bit] ** 2 @ by_bit(squares, bit)).reshape(counts.shape)
    if outcomes.exact:
        return _nearest_distributions(chances), np.zeros(counts.shape)
    variance = (squares - chances**2).clip(0) / shots
    for bit in bits:
        # A wrong rate of misreading a 0, or a 1, moves that share of those outcomes across the bit.
        calibration_shots = np.array([one.shots / 2 for one in outcomes.readout])[copies_of(outcomes), None]
        rates = np.linalg.inv(inverse[:, bit])[:, [1, 0], [0, 1]]
        doubt = (rates * (1 - rates) + 0.5 / calibration_shots) / calibration_shots
        doubt /= (1 - rates.sum(axis=1, keepdims=True)) ** 2
        moved = np.einsum("bh,bxhy->bxy", doubt, by_bit(chances, bit) ** 2)
        variance += np.repeat(moved[:, :, None], 2, axis=2).reshape(counts.shape)
    return _nearest_distributions(chances), np.sqrt(variance)


def _nearest_distributions(rows: Floats) -> Floats:
    """The closest probabilities to rows that sum to 1. To clip and rescale would shrink every peak."""
    if rows.min() >= 0:
        return rows
    means = (np.sort(rows, axis=1)[:, ::-1].cumsum(axis=1) - 1) / np.arange(1, rows.shape[1] + 1)
    return (rows - means.max(axis=1, keepdims=True)).clip(0)
