"""What a round is expected to give. This is the host's arithmetic, for forecasts and never for results."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qattn._util.arrays import Flags, Floats, Integers, shares
from qattn.estimation.means import Means
from qattn.estimation.scores import cells_in_use
from qattn.estimation.variance_model import Shots
from qattn.experiments.decoders import LoadDecoder, MeanDecoder, Quantity, RowDecoder
from qattn.experiments.experiment import Experiment
from qattn.planning.budget import circuit_of
from qattn.planning.head import Estimate, Head
from qattn.planning.scores.encoding import ScoreEncoding
from qattn.planning.settings import Settings

#: The mean size of a normal error, in standard errors. Predicted standard errors are mean sizes over this.
MEAN_ERROR_OF_NORMAL = float(np.sqrt(2 / np.pi))
# Mean errors come from about this many drawn entries, which makes their sum good to about 1%.
_DRAWN_ENTRIES, _LEAST_DRAWS, _MOST_DRAWS = 100_000, 4, 200
# What calibration misses in a mean, as a share of its circuit's chance of an error, on realistic devices.
_MISSED = 0.05
# The size of the scores that stand in for unknown ones. Scores of 0 would have no use for their norms.
_TYPICAL_SCORE = 0.5


def predicted_head(
    head: Head, experiments: Sequence[Experiment], settings: Settings, rng: np.random.Generator
) -> Head:
    """A head as a round is expected to leave it."""
    problem, encoding, mask = head.problem, head.encoding, head.problem.mask
    decoders = [experiment.decoder for experiment in experiments]
    means = {} if encoding is None else expected_means(experiments, encoding, mask, settings)
    head = head.after(decoders, means, settings)
    if all(isinstance(decoder, MeanDecoder) for decoder in decoders):
        return head
    if encoding is not None and not settings.options.reloads:
        overlaps = (encoding.expected("overlap")[0] * mask).astype(float)
        head = replace(head, means={"overlap": Means(overlaps, mask.astype(float), np.zeros(mask.shape))})

    scores = head.scores().values
    attention = shares(np.exp(problem.logits(scores)))
    output = problem.gate * attention @ problem.value_rows()
    if problem.quantum_input:
        output = rng.dirichlet(np.full(problem.d, 4.0), mask.shape[:2])
    elif problem.residual is not None:
        output += (1 - problem.gate) * problem.residual

    errors = [np.zeros(attention.shape), np.zeros(output.shape)]
    if settings.compiler is not None and problem.d and not settings.options.exact:
        noiseless = {name: Means(one.mean, one.shots, 0 * one.own) for name, one in head.means.items()}
        model, floors = replace(head, means=noiseless).variance_model(["attention", "output"], settings)
        variances = model.variances(floors | expected_row_shots(experiments, floors, settings))
        errors = _mean_errors(head, [attention, output], variances)
    estimate = Estimate(
        scores=scores,
        attention=attention,
        output=output,
        scores_stderr=np.zeros(mask.shape),
        attention_stderr=errors[0] / MEAN_ERROR_OF_NORMAL,
        output_stderr=errors[1] / MEAN_ERROR_OF_NORMAL,
        success_rate=np.ones(mask.shape[:2]),
        bias_bound=0.0,
        route=head.notes.to_dict(),
    )
    return replace(head, estimate=estimate)


def _mean_errors(head: Head, rows: list[Floats], variances: list[Floats]) -> list[Floats]:
    """The mean size of the error in each entry of attention and output, whose own shots leave ``variances``.

    It is drawn, since clipped scores, a peaked softmax and rare counts all make errors far from normal.
    """
    problem, scores, rng = head.problem, head.scores(), np.random.default_rng(0)
    values, deviation = problem.gate * problem.value_rows(), np.sqrt(scores.own)
    # The shots of a whole, noiseless row that would leave the same variance.
    shots = [
        np.rint(((mean * (1 - mean)).sum(axis=-1) / variance.sum(axis=-1).clip(1e-30)).clip(1, 1e15))
        for mean, variance in zip(rows, variances, strict=True)
    ]
    errors = [np.zeros(mean.shape) for mean in rows]
    draws = int(np.clip(_DRAWN_ENTRIES // problem.mask.size, _LEAST_DRAWS, _MOST_DRAWS))
    for _ in range(draws):
        shared = scores.shared * rng.normal(size=(*scores.shared.shape[:-1], 1))
        measured = scores.values + deviation * rng.normal(size=deviation.shape) + shared.sum(axis=0)
        change = shares(np.exp(problem.logits(measured.clip(-1, 1)))) - rows[0]
        for error, mean, moved, count in zip(errors, rows, (change, change @ values), shots, strict=True):
            seen = rng.binomial(count.astype(np.int64)[..., None], (mean + moved).clip(0, 1))
            error += np.abs(seen / count[..., None] - mean) / draws
    return errors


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
            np.add.at(missed, cells, scale**2 * _missed_variance(experiment, settings))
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
    decoder, gain = experiment.decoder, _expected_gain(experiment, settings)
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


def expected_row_shots(experiments: Sequence[Experiment], floors: Shots, settings: Settings) -> Shots:
    """What the shots of a round's rows or loads are worth, in the shapes of ``floors``."""
    worth: Shots = {}
    for experiment in experiments:
        decoder, name = experiment.decoder, circuit_of(experiment)
        if isinstance(decoder, RowDecoder) or (isinstance(decoder, LoadDecoder) and not decoder.lower_bits):
            owners = decoder.rows if isinstance(decoder, RowDecoder) else decoder.vectors
            shots = experiment.shots_by_index()[: len(owners), 0] * shot_worth(experiment, settings)
            shots = shots / (1 + shots * _missed_variance(experiment, settings))
            np.add.at(worth.setdefault(name, np.zeros(floors[name].shape)).reshape(-1), owners, shots)
    return worth


def shot_worth(experiment: Experiment, settings: Settings) -> float:
    """What a shot is worth beside a noiseless one, given a shrunken signal and the calibration's noise."""
    if not settings.mitigated or settings.compiler is None:
        return 1.0
    return _expected_gain(experiment, settings) ** 2 / (1 + 2 / max(experiment.probes, 8))


def _missed_variance(experiment: Experiment, settings: Settings) -> float:
    """The variance that stays in a calibrated mean, however many shots it has."""
    if not settings.mitigated or settings.compiler is None:
        return 0.0
    return (_MISSED * settings.compiler.compile(experiment).error) ** 2


def _expected_gain(experiment: Experiment, settings: Settings) -> float:
    """The share of an experiment's signal that noise is expected to leave."""
    return 1.0 if settings.compiler is None else max(1 - settings.compiler.compile(experiment).error, 0.1)
