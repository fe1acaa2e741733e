"""The plan: a value that says which circuits come next, and takes their outcomes in."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, Protocol, Self, TypeVar

import numpy as np
from qiskit.primitives import SamplerPubResult

from qattn._util.errors import BudgetError
from qattn.compilation.stage import SamplerPub, Stage
from qattn.compilation.staging import make_stage
from qattn.estimation.allocation import too_few_kept
from qattn.experiments.decoders import RowDecoder
from qattn.experiments.experiment import Experiment, Measurement
from qattn.planning.budget import fitted, round_seconds
from qattn.planning.settings import Settings

T = TypeVar("T", covariant=True)

# A row that is expected to keep fewer shots than this, for its low kept share, is refused unrun.
_HOPELESS_KEPT, _LOW_SHARE = 10, 0.05
# The most that a round may take of the time that is left, if others follow it.
_MOST_BEFORE_LAST = 0.9


@dataclass(frozen=True, eq=False)
class Spent:
    """What the rounds that are done have cost, and those of their measurements whose counts are kept."""

    rounds: int = 0
    shots: int = 0
    queries: int = 0
    seconds: float = 0.0
    kept: tuple[Measurement, ...] = ()


class Work(Protocol[T]):
    """What a plan is about, with all that is known of it so far: a layer, some heads, or a gradient."""

    @property
    def done(self) -> bool:
        """Whether nothing more is to be run."""

    def experiments(self, settings: Settings, rng: np.random.Generator) -> list[Experiment]:
        """The next round."""

    def measured(
        self, measurements: Sequence[Measurement], settings: Settings, rng: np.random.Generator
    ) -> Self:
        """The work after a round has run. It goes by the decoders, and not by what it would plan itself."""

    def predicted(
        self, experiments: Sequence[Experiment], settings: Settings, rng: np.random.Generator
    ) -> Self:
        """The work as a round is expected to leave it."""

    def result(self, settings: Settings, spent: Spent) -> T:
        """Its value, once it is done."""


@dataclass(frozen=True, eq=False, repr=False)
class Plan(Generic[T]):
    """A run as a sequence of jobs for any Qiskit sampler. Get one from :func:`qattn.plan`.

    A plan executes nothing and never changes: :meth:`advance` returns a new one. It can be pickled at any
    point, to be read by the same release of qattn.
    """

    work: Work[T]
    settings: Settings
    spent: Spent = Spent()
    #: The present round, once some of its jobs have come back.
    begun: Stage | None = None

    @property
    def done(self) -> bool:
        """Whether all circuits have run, so that :meth:`result` is ready."""
        return self.work.done

    def pubs(self) -> list[SamplerPub]:
        """The next job, as ``(circuit, bindings, shots)`` tuples for ``sampler.run``. All have equal shots.

        ``bindings`` has shape ``(bindings, circuit.num_parameters)``. A plan that is done gives no pubs.
        """
        if self.done:
            return []
        self.check_budget(self._stage.seconds)
        return self._stage.sampler_pubs(self._stage.missing[0])

    def advance(self, results: Iterable[SamplerPubResult]) -> Plan[T]:
        """The plan after the job of :meth:`pubs` has run.

        Args:
            results: The job's ``PrimitiveResult``, or a list with the result of each pub in order.

        Raises:
            ValueError: If the results belong to other circuits. This plan can still take the right ones.
        """
        if self.done:
            raise ValueError("this plan is done, so it takes no more results; call result()")
        stage = self._stage.model_copy(update={"jobs": [job.model_copy() for job in self._stage.jobs]})
        job = stage.missing[0]
        try:
            job.receive(stage.counts_in(job, results))
        except ValueError as error:
            raise ValueError(f"these results are not those of this plan's pubs(): {error}") from None
        return (
            replace(self, begun=stage) if stage.missing else self.after(stage.measurements(), stage.seconds)
        )

    def result(self) -> T:
        """The :class:`Result` of a plan that is done."""
        if not self.done:
            raise ValueError("this plan is not done; run its pubs() and advance() it until it is")
        return self.work.result(self.settings, self.spent)

    def __repr__(self) -> str:
        place = "done" if self.done else f"in round {self.spent.rounds + 1}"
        return f"<Plan for {self.settings.capabilities.name}, {place}, {self.spent.shots:,} shots spent>"

    # What follows serves qattn's own engines, job records and reports.

    @cached_property
    def experiments(self) -> list[Experiment]:
        """The next round."""
        experiments = self._next_round()
        for experiment in experiments:
            _check_enough_kept(experiment)
        return (
            [replace(one, keep_counts=True) for one in experiments]
            if self.settings.options.keep_counts
            else experiments
        )

    def after(self, measurements: Sequence[Measurement], seconds: float = 0.0) -> Plan[T]:
        """The plan after a round that took these estimated device seconds."""
        spent = Spent(
            self.spent.rounds + 1,
            self.spent.shots + sum(one.outcomes.shots for one in measurements),
            self.spent.queries + sum(one.decoder.tests * one.outcomes.own_shots for one in measurements),
            self.spent.seconds + seconds,
            self.spent.kept + tuple(one for one in measurements if one.sweep is not None),
        )
        return Plan(
            self.work.measured(measurements, self.settings, self.settings.error_bar_rng(self.spent.rounds)),
            self.settings,
            spent,
        )

    def forecast(self) -> list[list[Experiment]]:
        """The rounds that are left, if each turns out as predicted."""
        return self.predicted()[0]

    def predicted(self) -> tuple[list[list[Experiment]], Plan[T]]:
        """Those rounds, and the plan that they are expected to end in."""
        plan, rounds = replace(self, settings=replace(self.settings, forecast=True)), []
        while not plan.done:
            rounds.append(plan._next_round())
            seconds = (
                0.0 if self.settings.options.seconds is None else round_seconds(rounds[-1], self.settings)
            )
            spent = replace(plan.spent, rounds=plan.spent.rounds + 1, seconds=plan.spent.seconds + seconds)
            plan = Plan(plan._predicted_work(rounds[-1]), plan.settings, spent)
        return rounds, plan

    def check_budget(self, seconds: float) -> None:
        """Refuse further device time that would take the run past ``max_seconds``."""
        budget = self.settings.options.max_seconds
        if budget is not None and self.spent.seconds + seconds > budget:
            raise BudgetError("max_seconds", budget, seconds, self.spent.seconds)

    def _next_round(self) -> list[Experiment]:
        """The work's next experiments. Under a budget of time, the last round takes just what is left."""
        experiments = self.work.experiments(self.settings, self.settings.probe_rng(self.spent.rounds))
        if self.settings.options.seconds is None:
            return experiments
        left = self.settings.options.seconds - self.spent.seconds
        last = self._predicted_work(experiments).done
        return fitted(experiments, left if last else _MOST_BEFORE_LAST * left, last, self.settings)

    def _predicted_work(self, experiments: Sequence[Experiment]) -> Work[T]:
        return self.work.predicted(experiments, self.settings, self.settings.error_bar_rng(self.spent.rounds))

    @cached_property
    def _stage(self) -> Stage:
        assert self.settings.compiler is not None
        return self.begun or make_stage(self.experiments, self.settings.compiler, str(self.spent.rounds))


def _check_enough_kept(experiment: Experiment) -> None:
    """Refuse rows that hold their own Hadamard tests, if post-selection would leave them next to nothing."""
    decoder, shots = experiment.decoder, experiment.shots
    if isinstance(decoder, RowDecoder) and decoder.tests and shots is not None:
        worst, shots = int(np.argmin(decoder.kept_share)), np.rint(shots / decoder.share_of_row)
        if decoder.kept_share[worst] < min(_LOW_SHARE, _HOPELESS_KEPT / shots[worst]):
            raise too_few_kept(decoder, worst, f"would keep almost none of its {shots[worst]:,.0f} shots")
