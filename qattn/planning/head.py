"""One head from end to end: scores, the reload step, and rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby

import numpy as np

from qattn._util.arrays import Floats, shares
from qattn._util.storage import Document
from qattn.estimation.jacobian import reload_variances
from qattn.estimation.means import Means, means_of_counts
from qattn.estimation.rows import measured_rows, measured_values
from qattn.estimation.scores import Scores, cells_in_use, measured_means, scores_of
from qattn.experiments.decoders import TEST, MeanDecoder, Quantity, RowDecoder
from qattn.experiments.experiment import Experiment, Measurement
from qattn.model.options import DEFAULT_SHOTS
from qattn.model.problem import Problem, RowProblem
from qattn.model.routes import QSVT
from qattn.planning.plan import Spent
from qattn.planning.precision import ScoreShots, coherent_row_shots, next_shots
from qattn.planning.rows.experiments import row_experiments
from qattn.planning.rows.softmax import check_route, coherent_sources, reloaded_sources
from qattn.planning.scores.encoding import ScoreEncoding, score_encoding
from qattn.planning.scores.experiments import even_shots, score_experiments
from qattn.planning.settings import Settings


@dataclass(frozen=True, eq=False)
class Estimate:
    """Measured values, with a first axis that counts sequences. The fields are as in ``Result``."""

    scores: Floats
    attention: Floats
    output: Floats
    scores_stderr: Floats
    attention_stderr: Floats
    output_stderr: Floats
    success_rate: Floats
    bias_bound: float
    route: Document


@dataclass(frozen=True, eq=False)
class Head:
    """What is known of one head so far. Its next experiments follow from that alone.

    Attributes:
        problem: Its rows.
        encoding: Its score circuits, or None where the logits are given.
        precision: Its part of the precision that the options ask for, if they ask for one.
        means: The overlaps and norms, pooled over the rounds that are done.
        rounds: The number of those rounds.
        estimate: Its values, once its rows have run.
    """

    problem: RowProblem
    encoding: ScoreEncoding | None
    precision: float | None
    means: Mapping[Quantity, Means] = field(default_factory=dict)
    rounds: int = 0
    estimate: Estimate | None = None

    @classmethod
    def of(cls, problem: Problem, settings: Settings, slack: float = 1.0) -> Head:
        """A head that has not begun. ``slack`` scales the precision that the options ask for."""
        problem.check_size(settings.options)
        check_route(problem.rows, settings)
        precision = settings.options.precision or settings.options.attention_precision
        encoding = None if problem.scores is None else score_encoding(problem.scores, settings)
        return cls(problem.rows, encoding, precision and precision * slack)

    def scores(self) -> Scores:
        """The scores as measured so far."""
        mask = self.problem.mask
        return Scores.exactly(np.zeros(mask.shape)) if self.encoding is None else scores_of(self.means, mask)

    def experiments(self, number: int, settings: Settings, rng: np.random.Generator) -> list[Experiment]:
        """The next round. ``number`` tells this head from the others that run with it."""
        problem, encoding, options = self.problem, self.encoding, settings.options
        row_shots = None if options.shots is None else np.full(problem.mask.shape[:2], options.shots)
        if encoding is not None and not options.reloads:
            sources = coherent_sources(problem, encoding, settings)
            if self.precision:
                row_shots = coherent_row_shots(problem, sources, self.precision, settings)
            experiments = row_experiments(number, problem, sources, row_shots, settings, rng)
            if isinstance(options.softmax, QSVT):
                # Nothing in these rows measures a score, so the scores come from tests of their own.
                shots = even_shots(encoding, problem.mask, DEFAULT_SHOTS if self.precision else options.shots)
                experiments += score_experiments(number, encoding, shots, settings, rng)
            return experiments
        if encoding is not None and self.precision:
            due = next_shots(problem, encoding, self.means, self.rounds, self.precision, settings)
            if isinstance(due, ScoreShots):
                return score_experiments(number, encoding, due.shots, settings, rng, due.name)
            row_shots = due
        elif encoding is not None and not self.means:
            shots = even_shots(encoding, problem.mask, options.shots)
            return score_experiments(number, encoding, shots, settings, rng)
        sources = reloaded_sources(problem, self.scores().values, settings)
        return row_experiments(number, problem, sources, row_shots, settings, rng)

    def measured(
        self, measurements: Sequence[Measurement], settings: Settings, rng: np.random.Generator
    ) -> Head:
        """The head after a round has run."""
        problem = self.problem
        head = self._with_means(measured_means(measurements, problem.mask, rng))
        parts = [
            (decoder, outcomes) for _, decoder, outcomes, _ in measurements if isinstance(decoder, RowDecoder)
        ]
        if not parts:
            return head
        rows = measured_rows(parts, problem, rng)
        if rows.tests is not None:
            head = head._with_means({"overlap": means_of_counts(rows.tests, TEST, settings.options.exact)})
        scores, attention, output = head.scores(), rows.attention.variance, rows.output.variance
        if settings.options.reloads and scores.variance.any():
            values = problem.value_rows()
            if problem.quantum_input:
                values = measured_values([outcomes for _, outcomes in parts], problem)
            into_attention, into_output = reload_variances(problem, scores, values, rng)
            attention, output = attention + into_attention, output + into_output
        estimate = Estimate(
            scores=np.where(problem.mask, scores.values, np.nan),
            attention=rows.attention.mean,
            output=rows.output.mean,
            scores_stderr=np.where(problem.mask, np.sqrt(scores.variance), np.nan),
            attention_stderr=np.sqrt(attention),
            output_stderr=np.sqrt(output),
            success_rate=rows.success_rate,
            bias_bound=parts[0][0].bias_bound,
            route=parts[0][0].route,
        )
        return replace(head, estimate=estimate)

    def predicted(self, experiments: Sequence[Experiment], rng: np.random.Generator) -> Head:
        """The head as a round is expected to leave it. This is the host's arithmetic, for forecasts alone."""
        problem, mask = self.problem, self.problem.mask
        if all(isinstance(experiment.decoder, MeanDecoder) for experiment in experiments):
            return self._with_means(self._expected_means(experiments))
        overlaps = self.encoding.expected("overlap")[0] if self.encoding else 0.0
        scores = self.scores().values if self.means else np.broadcast_to(overlaps, mask.shape)
        attention = shares(np.exp(problem.logits(scores)))
        output = problem.gate * attention @ problem.value_rows()
        if problem.quantum_input:
            output = rng.dirichlet(np.full(problem.d, 4.0), mask.shape[:2])
        elif problem.residual is not None:
            output += (1 - problem.gate) * problem.residual
        errors = 0 * scores, 0 * attention, 0 * output
        return replace(
            self, estimate=Estimate(scores, attention, output, *errors, np.ones(mask.shape[:2]), 0, {})
        )

    def _expected_means(self, experiments: Sequence[Experiment]) -> dict[Quantity, Means]:
        assert self.encoding is not None
        # For each quantity, the shots and what they are worth: amplitude estimation makes them worth more.
        totals: dict[Quantity, Floats] = {}
        for experiment in experiments:
            decoder = experiment.decoder
            assert isinstance(decoder, MeanDecoder)
            used, shape = decoder.cells >= 0, cells_in_use(self.problem.mask, decoder.quantity).shape
            shots = experiment.shots_by_index()[used]
            total = totals.setdefault(decoder.quantity, np.zeros((2, *shape)))
            total.reshape(2, -1)[:, decoder.cells[used]] += np.outer([1.0, max(decoder.tests, 1) ** 2], shots)
        means = {}
        for quantity, (shots, worth) in totals.items():
            mean, variance = self.encoding.expected(quantity)
            means[quantity] = Means(mean * (shots > 0), shots, variance * (shots > 0) / worth.clip(1))
        return means

    def _with_means(self, new: Mapping[Quantity, Means]) -> Head:
        pooled = {q: self.means[q].pooled(means) if q in self.means else means for q, means in new.items()}
        return replace(self, means={**self.means, **pooled}, rounds=self.rounds + 1)


@dataclass(frozen=True, eq=False)
class Heads:
    """Independent heads with their rounds merged, so that they wait in a device's queue as one."""

    heads: tuple[Head, ...]

    @property
    def done(self) -> bool:
        return all(head.estimate is not None for head in self.heads)

    def experiments(self, settings: Settings, rng: np.random.Generator) -> list[Experiment]:
        due = [(number, head) for number, head in enumerate(self.heads) if head.estimate is None]
        return [experiment for number, head in due for experiment in head.experiments(number, settings, rng)]

    def measured(
        self, measurements: Sequence[Measurement], settings: Settings, rng: np.random.Generator
    ) -> Heads:
        heads = list(self.heads)
        for number, own in groupby(measurements, lambda measurement: measurement.decoder.head):
            heads[number] = heads[number].measured(list(own), settings, rng)
        return Heads(tuple(heads))

    def predicted(
        self, experiments: Sequence[Experiment], settings: Settings, rng: np.random.Generator
    ) -> Heads:
        heads = list(self.heads)
        for number, own in groupby(experiments, lambda experiment: experiment.decoder.head):
            heads[number] = heads[number].predicted(list(own), rng)
        return Heads(tuple(heads))

    def result(self, settings: Settings, spent: Spent) -> list[Estimate]:
        return [head.estimate for head in self.heads if head.estimate is not None]
