"""The plan: a value that says which circuits come next, and takes their outcomes in."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, Protocol, Self, TypeVar

import numpy as np
from qiskit.primitives import SamplerPubResult

from qattn._util.errors import BudgetError
from qattn.compilation.limits import FIRST_ROOM, ROOM, USUAL_SECONDS
from qattn.compilation.stage import SamplerPub, Stage
from qattn.compilation.staging import make_stage
from qattn.estimation.allocation import too_few_kept
from qattn.estimation.calibration import warn_if_unreadable
from qattn.experiments.decoders import RowDecoder
from qattn.experiments.experiment import Experiment, Measurement
from qattn.planning.budget import fitted, round_cost
from qattn.planning.settings import Settings

T = TypeVar("T", covariant=True)

# A row that is expected to keep fewer shots than this, for its low kept share, is refused unrun.
_HOPELESS_KEPT, _LOW_SHARE = 10, 0.05
# The most that a round may take of the time that is left, if others follow it, and the seconds it must leave.
_MOST_BEFORE_LAST, _LEAST_FOR_LAST = 0.9, 3
# How many larger budgets are tried, each a tenth over the last, to name one in a refusal.
_LARGER_BUDGETS = 40


@dataclass(frozen=True, eq=False)
class Spent:
    """What the rounds that are done have cost, and those of their measurements whose counts are kept."""

    rounds: int = 0
    shots: int = 0
    queries: int = 0
    seconds: float = 0.0
    kept: tuple[Measurement, ...] = ()
    executions: int = 0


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
            replace(self, begun=stage)
            if stage.missing
            else self.after(stage.measurements(), stage.seconds, stage.executions)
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

    def after(
        self, measurements: Sequence[Measurement], seconds: float = 0.0, executions: int | None = None
    ) -> Plan[T]:
        """The plan after a round of these estimated seconds and executions, by default one for each shot."""
        shots = sum(one.outcomes.shots for one in measurements)
        for measurement in measurements if self.settings.unknown_backend else ():
            warn_if_unreadable(measurement)
        spent = Spent(
            self.spent.rounds + 1,
            self.spent.shots + shots,
            self.spent.queries + sum(one.decoder.tests * one.outcomes.own_shots for one in measurements),
            self.spent.seconds + seconds,
            self.spent.kept + tuple(one for one in measurements if one.sweep is not None),
            self.spent.executions + (shots if executions is None else executions),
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
        """Those rounds, and the plan that they are expected to end in. A refusal names a budget that does."""
        try:
            return self._predicted()
        except BudgetError as error:
            refusal = error
        # The round that did not fit says nothing of those after it, so larger budgets are tried in full.
        budget = refusal.budget
        for _ in range(_LARGER_BUDGETS):
            budget = math.floor(1.1 * budget) + 1
            changed: dict[str, Any] = {refusal.option: budget}
            settings = replace(self.settings, options=replace(self.settings.options, **changed))
            try:
                replace(self, settings=settings)._predicted()
            except BudgetError as error:
                budget = max(budget, error.needed / 1.1)
            else:
                raise replace(refusal, needed=budget) from None
        raise refusal

    def _predicted(self) -> tuple[list[list[Experiment]], Plan[T]]:
        plan, rounds = replace(self, settings=replace(self.settings, forecast=True)), []
        while not plan.done:
            rounds.append(plan._next_round())
            jobs, runs = round_cost(rounds[-1], self.settings) if self.settings.options.budget else ([], 0)
            spent = replace(
                plan.spent,
                rounds=plan.spent.rounds + 1,
                seconds=plan.spent.seconds + sum(jobs),
                executions=plan.spent.executions + runs,
            )
            plan = Plan(plan._predicted_work(rounds[-1]), plan.settings, spent)
        return rounds, plan

    def check_budget(self, seconds: float) -> None:
        """Refuse further device time that would take the run past ``max_seconds``."""
        budget = self.settings.options.max_seconds
        if budget is not None and self.spent.seconds + seconds > budget:
            raise BudgetError("max_seconds", budget, seconds, self.spent.seconds)

    def _next_round(self) -> list[Experiment]:
        """The work's next experiments. Under a budget, the last round takes just what is left."""
        experiments = self.work.experiments(self.settings, self.settings.probe_rng(self.spent.rounds))
        if (budget := self.settings.options.budget) is None:
            return experiments
        timed, last = self.settings.options.seconds is not None, self._predicted_work(experiments).done
        left = budget - (self.spent.seconds if timed else self.spent.executions)
        if not last:
            left = min(_MOST_BEFORE_LAST * left, left - _LEAST_FOR_LAST * timed)
        room, compiler = ROOM if self.spent.rounds else FIRST_ROOM, self.settings.compiler
        if last and not self.spent.rounds and compiler and compiler.real and left > USUAL_SECONDS:
            # No later round can make up for high bills, and the last job must still get its room.
            room *= ROOM
        return fitted(experiments, left, last, room, self.settings)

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
