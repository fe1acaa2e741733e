"""The overlaps and norms that a round of Hadamard tests is expected to give, for forecasts."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from qattn._util.arrays import Flags, Floats, Integers
from qattn.estimation.means import Means
from qattn.estimation.scores import cells_in_use
from qattn.experiments.decoders import MeanDecoder, Quantity
from qattn.experiments.experiment import Experiment
from qattn.planning.scores.encoding import ScoreEncoding
from qattn.planning.settings import Settings
from qattn.planning.signal import expected_gain, missed_variance, shot_worth

# The size of the scores that stand in for unknown ones. Scores of 0 would have no use for their norms.
_TYPICAL_SCORE = 0.5


def expected_means(
    experiments: Sequence[Experiment], encoding: ScoreEncoding, mask: Flags, settings: Settings
) -> dict[Quantity, Means]:
    """The overlaps and norms of a round, with the variance that its shots and its calibration will leave."""
    # For each quantity and cell: the shots; what they are worth, or the variance that tiles and probes leave;
    # and the variance of what the calibration misses.
    totals: dict[Quantity, Floats] = {}
    expected = {quantity: encoding.expected(quantity) for quantity in encoding.quantities}
    for experiment in experiments:
        if not isinstance(decoder := experiment.decoder, MeanDecoder):
            continue
        used, shape = decoder.cells >= 0, cells_in_use(mask, decoder.quantity).shape
        cells, shots = decoder.cells[used], np.broadcast_to(experiment.shots_by_index(), used.shape)[used]
        total = totals.setdefault(decoder.quantity, np.zeros((4, *shape)))
        all_shots, all_worth, direct, missed = total.reshape(4, -1)
        worth = shots * shot_worth(experiment, settings)
        np.add.at(all_shots, cells, shots)
        if decoder.iterations is None:
            scale = decoder.scale * (1.0 if decoder.weights is None else decoder.weights)
            np.add.at(missed, cells, scale**2 * missed_variance(experiment, settings))
        if decoder.weights is None and decoder.known is not None and decoder.iterations is None:
            mean, one_shot = (
                np.broadcast_to(one, shape).ravel()[cells] for one in expected[decoder.quantity]
            )
            direct[cells] = _calibrated_variance(experiment, mean, one_shot, shots, settings)
        elif decoder.weights is None:
            # Amplitude estimation makes a shot worth the square of its tests.
            all_worth[cells] += worth * max(decoder.tests, 1) ** 2
        else:
            # About half the shots of a tile with weights pass its ancilla.
            passing = 0.5 if len(decoder.observable.registers) > 1 else 1.0
            np.add.at(direct, cells, passing * (decoder.scale * decoder.weights) ** 2 / worth)
    means = {}
    for quantity, (shots, worth, direct, missed) in totals.items():
        value, of_one_shot = expected[quantity]
        variance = direct + np.divide(of_one_shot, worth, out=np.zeros(worth.shape), where=worth > 0)
        means[quantity] = Means(
            value * (shots > 0), shots, variance * (not settings.options.exact), missed=missed
        )
    return means


def _calibrated_variance(
    experiment: Experiment, mean: Floats, one_shot: Floats, shots: Integers, settings: Settings
) -> Floats:
    """The variance of means that a line through the probes restores, where noise makes a shot random."""
    decoder, gain = experiment.decoder, expected_gain(experiment, settings)
    assert isinstance(decoder, MeanDecoder)
    assert decoder.known is not None
    values, known = np.array(decoder.observable.values), decoder.known
    mean, square = mean / decoder.scale, (one_shot + mean**2) / decoder.scale**2

    def noisy_shot(mean: Floats, square: Floats) -> Floats:
        return (
            gain * square + (1 - gain) * np.mean(values**2) - (gain * mean + (1 - gain) * values.mean()) ** 2
        )

    probe_squares = known if values.min() == 0 else np.maximum(square.mean(), np.abs(known))
    by_probes = noisy_shot(known, probe_squares).mean() / (len(known) * experiment.calibration_shots)
    line = by_probes * (1 + (mean - known.mean()) ** 2 / (known.var() + 1e-4))
    return (decoder.scale / gain) ** 2 * (noisy_shot(mean, square) / shots + line).clip(0)


def flat_means(
    experiments: Sequence[Experiment], encoding: ScoreEncoding, mask: Flags, settings: Settings
) -> dict[Quantity, Means]:
    """Stand-ins for a round that has not run, which know no score. Each has a typical size and variance."""
    typical: dict[Quantity, Floats | float] = {
        quantity: scale * np.trace(matrix).real / len(matrix)
        for quantity, (_, matrix, scale) in encoding.quantities.items()
        if quantity != "overlap"
    }
    signs = (-1.0) ** np.add.outer(*map(np.arange, mask.shape[1:]))
    size = _TYPICAL_SCORE * np.sqrt(typical["query_norm"] * typical["key_norm"]) if typical else 0.0
    typical["overlap"] = size * signs
    flat = {}
    for quantity, means in expected_means(experiments, encoding, mask, settings).items():
        used = means.shots > 0
        flat[quantity] = Means(
            np.where(used, typical[quantity], 0.0), means.shots, used * means.own[used].mean()
        )
    return flat
