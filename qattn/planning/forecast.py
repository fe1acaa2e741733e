"""What a round is expected to give. This is the host's arithmetic, for forecasts and never for results."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qattn._util.arrays import Floats, shares
from qattn.estimation.means import Means
from qattn.estimation.variance_model import Shots
from qattn.experiments.decoders import LoadDecoder, ReadingDecoder, RowDecoder, TermDecoder
from qattn.experiments.experiment import Experiment
from qattn.planning.budget import circuit_of
from qattn.planning.head import Estimate, Head
from qattn.planning.settings import Settings
from qattn.planning.signal import missed_variance, shot_worth
from qattn.planning.softmaxes.own_tests import dot_products

#: The mean size of a normal error, in standard errors. Predicted standard errors are mean sizes over this.
MEAN_ERROR_OF_NORMAL = float(np.sqrt(2 / np.pi))
# Mean errors come from about this many drawn entries, which makes their sum good to about 1%.
_DRAWN_ENTRIES, _LEAST_DRAWS, _MOST_DRAWS = 100_000, 4, 200


def predicted_head(
    head: Head, experiments: Sequence[Experiment], settings: Settings, rng: np.random.Generator
) -> Head:
    """A head as a round is expected to leave it."""
    problem, score, mask = head.problem, head.score, head.problem.mask
    decoders = [experiment.decoder for experiment in experiments]
    head = head.after(
        decoders, {} if score is None else score.expected(experiments, mask, settings), settings
    )
    if not head.ends_with(experiments, settings):
        return head
    if score is not None and not settings.options.softmax.reloads:
        # These rows do not depend on measured scores, so the scores' noise does not reach them.
        overlaps = (head.scores().values if head.means else dot_products(score)) * mask
        head = replace(head, means={"overlap": Means(overlaps, mask.astype(float), np.zeros(mask.shape))})

    scores = head.scores().values
    attention = shares(np.exp(problem.logits(scores)))
    output = head.expected_output(attention, rng)

    errors = [np.zeros(attention.shape), np.zeros(output.shape)]
    if settings.compiler is not None and output.size and not settings.options.exact:
        noiseless = {name: Means(one.mean, one.shots, 0 * one.own) for name, one in head.means.items()}
        model, floors = replace(head, means=noiseless).variance_model(["attention", "output"], settings)
        shots = floors | expected_row_shots(experiments, floors, settings)
        if problem.d:
            errors = _mean_errors(head, [attention, output], model.variances(shots))
        else:
            # Expectation values are no probabilities, and their errors are near enough to normal.
            (variance,) = head.variance_model(["output"], settings)[0].variances(
                shots | {"overlap": head.means["overlap"].shots}
            )
            errors = [
                *_mean_errors(head, [attention], model.variances(shots)[:1]),
                np.sqrt(variance) * MEAN_ERROR_OF_NORMAL,
            ]
    estimate = Estimate(
        scores=scores,
        attention=attention,
        output=output,
        scores_stderr=np.zeros(mask.shape),
        attention_stderr=errors[0] / MEAN_ERROR_OF_NORMAL,
        output_stderr=errors[1] / MEAN_ERROR_OF_NORMAL,
        success_rate=np.ones(mask.shape[:2]),
        bias_bound=0.0,
        route=head.route(),
    )
    return replace(head, estimate=estimate)


def _mean_errors(head: Head, rows: list[Floats], variances: list[Floats]) -> list[Floats]:
    """The mean size of the error in each entry of attention and output, whose own shots leave ``variances``.

    It is drawn, since clipped scores, a peaked softmax and rare counts all make errors far from normal.
    """
    problem, scores, rng = head.problem, head.scores(), np.random.default_rng(0)
    values, deviation = problem.gate * problem.value_rows(), np.sqrt(scores.own)
    variances = [
        np.broadcast_to(variance, mean.shape) for mean, variance in zip(rows, variances, strict=True)
    ]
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
        for error, mean, moved, count in zip(errors, rows, (change, change @ values), shots, strict=False):
            seen = rng.binomial(count.astype(np.int64)[..., None], (mean + moved).clip(0, 1))
            error += np.abs(seen / count[..., None] - mean) / draws
    return errors


def expected_row_shots(experiments: Sequence[Experiment], floors: Shots, settings: Settings) -> Shots:
    """What the shots of a round's rows or loads are worth, in the shapes of ``floors``."""
    worth: Shots = {}
    # For rows that are mixtures: the variance from all their terms' shots, and what calibration misses.
    variance, missed = np.zeros((2, np.size(floors.get("source", ()))))
    for experiment in experiments:
        decoder, name = experiment.decoder, circuit_of(experiment)
        if isinstance(decoder, TermDecoder):
            shots = experiment.shots_by_index()[:, 0] * shot_worth(experiment, settings)
            variance[decoder.rows] += decoder.weight**2 / shots
            missed[decoder.rows] += decoder.weight * np.sqrt(missed_variance(experiment, settings))
            worth[name] = 1 / (variance + missed**2).clip(1e-30).reshape(floors[name].shape)
        elif isinstance(decoder, RowDecoder) or (isinstance(decoder, LoadDecoder) and not decoder.lower_bits):
            owners = decoder.rows if isinstance(decoder, RowDecoder) else decoder.vectors
            shots = experiment.shots_by_index()[: len(owners), 0] * shot_worth(experiment, settings)
            shots = shots / (1 + shots * missed_variance(experiment, settings))
            np.add.at(worth.setdefault(name, np.zeros(floors[name].shape)).reshape(-1), owners, shots)
        elif isinstance(decoder, ReadingDecoder):
            shots = experiment.shots_by_index()[:, 0] * shot_worth(experiment, settings)
            worth.setdefault(name, np.zeros(floors[name].shape)).flat[decoder.tokens] = shots
    return worth
