"""One head from end to end: scores, the reload step, and rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from qattn._util.arrays import Floats, shares
from qattn._util.messages import Mention, Message
from qattn._util.storage import Document
from qattn.circuits.tree import width
from qattn.estimation.allocation import LEAST_KEPT, whole_shots
from qattn.estimation.cut_rows import measured_cut_rows
from qattn.estimation.host_rows import host_rows
from qattn.estimation.logits import NoisyLogits
from qattn.estimation.means import Means
from qattn.estimation.rows import Rows, measured_rows, measured_values
from qattn.estimation.scores import Scores, scores_of, warn_if_rounded
from qattn.estimation.variance_model import Shots, Target, VarianceModel
from qattn.experiments.decoders import (
    Decoder,
    LoadDecoder,
    Part,
    Quantity,
    RowDecoder,
    StatePart,
    circuit_kind,
)
from qattn.experiments.experiment import Experiment, Measurement
from qattn.experiments.outcomes import Outcomes
from qattn.model.problem import Problem, RowProblem
from qattn.options.routes import SCORES, class_in
from qattn.planning.cutting import Cut, choose_cut
from qattn.planning.precision import (
    ScoreShots,
    coherent_row_shots,
    least_pair_shots,
    shots_for_precision,
    warn_if_too_noisy,
)
from qattn.planning.route_notes import RouteNotes
from qattn.planning.rows.cut import load_experiments, token_experiments, value_loads
from qattn.planning.rows.experiments import row_experiments
from qattn.planning.scores.score import Score
from qattn.planning.settings import Settings
from qattn.planning.softmaxes.softmax import Softmax, Sources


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
    #: For a head over states, what each part read of each token.
    readings: dict[StatePart, Floats] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Head:
    """What is known of one head so far. Its next experiments follow from that alone.

    Attributes:
        problem: Its rows.
        score: How its scores are measured, or None where the logits are given.
        softmax: How they become attention.
        cut: Which of its circuits are cut.
        slack: Its part of the precision. The square is its layer's part of a budget of device time.
        means: The overlaps and norms, pooled over the rounds that are done.
        rounds: The number of those rounds.
        notes: What those rounds have cut, and what they left uncalibrated.
        estimate: Its values, once its last round has run.
    """

    problem: RowProblem
    score: Score | None
    softmax: Softmax
    cut: Cut
    slack: float
    means: Mapping[Quantity, Means] = field(default_factory=dict)
    rounds: int = 0
    notes: RouteNotes = field(default_factory=RouteNotes)
    estimate: Estimate | None = None

    @classmethod
    def of(cls, problem: Problem, settings: Settings, slack: float = 1.0, **more: Any) -> Head:
        """A head that has not begun."""
        problem.check_size(settings.options)
        rows, softmax, capabilities = problem.rows, settings.options.softmax, settings.capabilities
        assert isinstance(softmax, Softmax)
        softmax.check(rows, capabilities)
        if problem.scores is None and not softmax.runs_rows:
            raise ValueError(
                Message(
                    "{softmax:{name}} would run no circuit here, since there is no score to measure; "
                    "use {softmax:compiled} or {softmax:postselect}",
                    name=softmax.name,
                )
            )
        if settings.options.values == "feedforward" and softmax.runs_rows:
            # Each reading of the feature register is a branch with a state of its own.
            capabilities.check_memory(
                3 * width(rows.d) + 3, "branches of values", Mention("values", "channel")
            )
        score: Score | None = None
        if problem.scores is not None:
            score = class_in(SCORES, problem.scores.score).of(problem.scores, settings)
        return cls(rows, score, softmax, choose_cut(rows, score, softmax, settings), slack, **more)

    def precision(self, settings: Settings) -> float:
        """The error that its rows may have, or 0 if none was asked for."""
        return self.slack * (settings.options.precision or settings.options.attention_precision or 0)

    def scores(self) -> Scores:
        """The scores as measured so far, or zeros before any are."""
        return self._scores

    @cached_property
    def _scores(self) -> Scores:
        mask = self.problem.mask
        if self.score is None or not self.means:
            return Scores.exactly(np.zeros(mask.shape))
        return scores_of(self.means, mask, self.score.lowest)

    def measured(
        self, measurements: Sequence[Measurement], settings: Settings, rng: np.random.Generator
    ) -> Head:
        """The head after a round has run."""
        problem, decoders = self.problem, [measurement.decoder for measurement in measurements]
        means = {} if self.score is None else self.score.measured(measurements, problem.mask, rng)
        head = self.after(decoders, means, settings)
        whole = [
            (decoder, outcomes) for _, decoder, outcomes, _ in measurements if isinstance(decoder, RowDecoder)
        ]
        loads = [
            (decoder, outcomes)
            for _, decoder, outcomes, _ in measurements
            if isinstance(decoder, LoadDecoder)
        ]
        if not head.ends_with(measurements, settings):
            return head
        if self.softmax.runs_rows:
            sources = problem.sources_alone() if loads else problem
            found = measured_rows(whole, sources, rng) if whole else None
            rows = measured_cut_rows(loads, found, problem, rng) if loads or found is None else found
            values = self._attended_values([outcomes for _, outcomes in whole])
        else:
            rows, values = host_rows(head.scores().values, loads, problem)
        if rows.overlaps is not None:
            head = replace(head, means={"overlap": rows.overlaps})
        rows, values = self.with_output(rows, values)
        scores = self.scores() if not means and rows.overlaps is None else head.scores()
        attention, output, variance = rows.attention.variance, rows.output.variance, scores.variance
        head.notes.warn_if_uncalibrated(settings)
        warn_if_rounded(head.means, problem.mask)
        if settings.mitigated and (precision := self.precision(settings)):
            warn_if_too_noisy(attention, output, precision, settings)
        if self.softmax.reloads and variance.any():
            attention, output = NoisyLogits(problem, scores).row_variances(values, [attention, output])
        # In place, since a long sequence has many pairs.
        np.copyto(variance, np.nan, where=~problem.mask)
        estimate = Estimate(
            scores=scores.values if problem.mask.all() else np.where(problem.mask, scores.values, np.nan),
            attention=rows.attention.mean,
            output=rows.output.mean,
            scores_stderr=np.sqrt(variance, out=variance),
            attention_stderr=np.sqrt(attention, out=attention),
            output_stderr=np.sqrt(output),
            success_rate=rows.success_rate,
            bias_bound=whole[-1][0].bias_bound if whole else 0.0,
            route=(whole[-1][0].route if whole else {}) | head.route(),
        )
        return replace(head, estimate=estimate)

    def ends_with(self, latest: Sequence[Experiment | Measurement], settings: Settings) -> bool:
        """Whether the round that this head has just taken in was its last."""
        kinds = {circuit_kind(one.decoder) for one in latest}
        if self.softmax.runs_rows:
            return "rows" in kinds
        if self.even_row_shots(1, settings):
            # Tokens that are states are read once the scores are done.
            return "scores" not in kinds
        if self.precision(settings):
            return not isinstance(self.shots_for_precision(settings), ScoreShots)
        return all(one.name != "pilot" for one in latest)

    def shots_for_precision(self, settings: Settings) -> ScoreShots | Shots:
        """More shots for the scores, or the rows' shots once the scores will do."""
        assert self.score is not None
        targets: list[Target] = ["output" if settings.options.precision else "attention"]
        model, precision = partial(self.variance_model, targets, settings), self.precision(settings)
        return shots_for_precision(
            self.problem, self.score, self.means, model, self.rounds, precision, settings
        )

    def shots_without_reload(self, settings: Settings) -> Shots:
        """The rows' shots for a precision, where no score comes first. They suit the flattest rows."""
        mask, flat = self.problem.mask, shares(self.problem.mask.astype(float))
        one_shot = flat * (1 - flat) if settings.options.attention_precision else self.one_shot_of_output()
        shots = coherent_row_shots(one_shot, mask, self.sources(settings), self.precision(settings))
        return self.even_row_shots(shots.mean(), settings) | {"source": shots}

    def one_shot_of_output(self) -> Floats:
        """The most variance that one kept shot of a row leaves in its output."""
        flat = np.full((*self.problem.mask.shape[:2], self.problem.d), 1 / self.problem.d)
        return flat * (1 - flat)

    def route(self) -> Document:
        """What a result says of how this head ran."""
        if self.softmax.runs_rows:
            return self.notes.to_dict()
        values = {"values": "host"} if self.problem.d else {}
        return self.notes.to_dict() | values | {"host": "takes the softmax and mixes the values"}

    def with_output(self, rows: Rows, values: Floats) -> tuple[Rows, Floats]:
        """The rows with their outputs, and what each source adds to an output for each unit of attention."""
        return rows, values

    def _attended_values(self, whole: Sequence[Outcomes]) -> Floats:
        if not self.problem.quantum_input or not self.scores().variance.any():
            return self.problem.gate * self.problem.value_rows()
        return self.problem.gate * measured_values(whole, self.problem)

    def expected_output(self, attention: Floats, rng: np.random.Generator) -> Floats:
        """The output for these attention rows, for forecasts. For circuit tokens it is a typical one."""
        problem = self.problem
        if problem.quantum_input:
            return rng.dirichlet(np.full(problem.d, 4.0), problem.mask.shape[:2])
        output = problem.gate * attention @ problem.value_rows()
        return output if problem.residual is None else output + (1 - problem.gate) * problem.residual

    def after(self, decoders: Sequence[Decoder], new: Mapping[Quantity, Means], settings: Settings) -> Head:
        """The head with the scores of one more round."""
        pooled = {q: self.means[q].pooled(means) if q in self.means else means for q, means in new.items()}
        notes = self.notes.with_round(decoders, settings)
        return replace(self, means={**self.means, **pooled}, rounds=self.rounds + 1, notes=notes)

    def sources(self, settings: Settings) -> Sources:
        """The circuit that prepares each row's source register, at the scores so far."""
        return self.softmax.sources(self.problem, self.score, self.scores().values, settings.capabilities)

    def value_loads(self, settings: Settings) -> dict[Part, Floats]:
        """What cut rows load after their source. Whole rows have no such parts."""
        problem = self.problem
        if problem.quantum_input and not self.softmax.runs_rows:
            # Each token is read on its own. The host does not know them, so flat vectors stand in.
            tokens: dict[Part, Floats | None] = {"tokens": problem.values, "residual": problem.residual}
            return {
                part: np.full((*own.shape, problem.d), 1 / problem.d)
                for part, own in tokens.items()
                if own is not None
            }
        return {} if self.cut.rows is None else value_loads(problem, settings)

    def kept_share(self, settings: Settings) -> Floats | None:
        """The share of each row's shots that is expected to be kept, or None where no row runs."""
        share = self.sources(settings).kept_share.reshape(self.problem.mask.shape[:2])
        return share if self.softmax.runs_rows else None

    def even_row_shots(self, shots: float, settings: Settings) -> Shots:
        """The same shots for each row, or for each part of the cut rows."""
        shapes = {"source": self.problem.mask.shape[:2]} if self.softmax.runs_rows else {}
        shapes |= {part: loads.shape[:-1] for part, loads in self.value_loads(settings).items()}
        return {name: np.full(shape, float(shots)) for name, shape in shapes.items()}

    def score_experiments(
        self, number: int, due: ScoreShots, settings: Settings, rng: np.random.Generator
    ) -> list[Experiment]:
        """The experiments that give each pair and token the shots that are due."""
        assert self.score is not None
        return self.score.experiments(number, due.shots, settings, rng, due.name, self.cut.scores)

    def row_experiments(
        self, number: int, sources: Sources, shots: Shots, settings: Settings, rng: np.random.Generator
    ) -> list[Experiment]:
        """The experiments of the rows, whole or cut."""
        options, problem, loads = settings.options, self.problem, self.value_loads(settings)
        # Shots that the user gave are kept as they are. Planned ones are rounded to suit a device's jobs.
        as_given = settings.capabilities.any_shots or not options.planned
        if not self.softmax.runs_rows:
            due = {part: whole_shots(shots[part], as_given) for part in loads}
            return token_experiments(number, problem, due, settings)
        of_rows = None if options.exact else whole_shots(shots["source"], as_given)
        if self.cut.rows is None:
            return row_experiments(number, problem, sources, of_rows, settings, rng)
        experiments = []
        if self.softmax.is_load:
            loads = {"source": shares(np.exp(problem.logits(self.scores().values))), **loads}
        else:
            experiments = row_experiments(number, problem.sources_alone(), sources, of_rows, settings, rng)
        of_loads = None if options.exact else {part: shots[part] for part in loads}
        return experiments + load_experiments(number, loads, of_loads, self.cut.rows, settings, rng)

    def variance_model(self, targets: Sequence[Target], settings: Settings) -> tuple[VarianceModel, Shots]:
        """The noise at the scores so far, and the shots that each circuit has had or must have."""
        kept_share = self.kept_share(settings)
        model = VarianceModel.of(
            NoisyLogits(self.problem, self.scores()),
            self.means,
            kept_share,
            targets,
            self.value_loads(settings),
            cautious=settings.options.budget is None,
        )
        floors = self.even_row_shots(least_pair_shots(settings), settings)
        if kept_share is not None:
            floors["source"] = LEAST_KEPT / kept_share
        return model, floors | {quantity: means.shots for quantity, means in self.means.items()}
