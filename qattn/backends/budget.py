"""Holding a run's jobs to its budget of device time.

``max_execution_time`` is the only limit that IBM enforces, so each job gets a share of the budget as its cap.
What was billed and the caps of the jobs whose bills are open never add up to more than the budget.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

from qattn._util.errors import BudgetError
from qattn._util.messages import Message
from qattn.backends.record import Charge, Record
from qattn.compilation.limits import (
    FIRST_ROOM,
    JOB_SECONDS,
    MAX_CAP,
    ROOM,
    SMALL_SECONDS,
    USUAL_SECONDS,
    least_cap,
)
from qattn.compilation.stage import JobEntry
from qattn.options.options import Options

#: A job that was cancelled at its cap is sent again only with this many times that cap.
AFTER_TIMEOUT = 1.5
#: What finished jobs left of their caps buys more shots only if it is over this share of the budget.
WORTH_SPENDING = 0.1
#: How much longer a job may take for the starts of the parts that IBM splits it into.
_SPLITTING = 1.1


class Correction(NamedTuple):
    """What the bills so far show.

    Attributes:
        overhead: The seconds by which each job exceeds its estimate.
        factor: The factor by which it does besides.
        longest: The estimate of the longest job that has been billed.
        rounding: How much higher the true factor may be, since IBM bills whole seconds.
    """

    overhead: float = 0.0
    factor: float = 1.0
    longest: float = 0.0
    rounding: float = 1.0

    @classmethod
    def of(cls, charges: Sequence[Charge]) -> Correction:
        """By the jobs that ran to their end. Bills under their estimates never shorten a cap."""
        known = [(one.seconds, one.billed) for one in charges if one.done and one.billed is not None]
        if not known:
            return cls()
        estimates, bills = zip(*known, strict=True)
        excess = max(sum(bills) - sum(map(math.ceil, estimates)), 0)
        # A slow start makes a very short job take twice its estimate, and says little about a long one.
        overhead = min(excess / len(known), JOB_SECONDS) * (max(estimates) < SMALL_SECONDS / 2)
        factor = 1 + (excess - overhead * len(known)) / sum(estimates)
        rounding = sum(bills) / (overhead * len(known) + factor * sum(estimates))
        return cls(overhead, factor, max(estimates), rounding)

    def room(self, seconds: float) -> float:
        """The room for a job of this estimate. IBM splits long jobs, and a short one does not show that."""
        if seconds <= 2 * self.longest:
            return min(max(self.rounding, ROOM), FIRST_ROOM)
        return max(FIRST_ROOM, _SPLITTING * self.rounding * (self.longest >= SMALL_SECONDS / 2))

    def suffices(self, cap: float, seconds: float) -> bool:
        """Whether a job ends within ``cap`` at the highest rate that the bills of longer jobs allow."""
        highest = (self.overhead + self.factor * seconds) * max(self.rounding, 1)
        return seconds <= self.longest and math.ceil(highest) <= cap

    def least_cap(self, seconds: float) -> int:
        """The least cap that is safe for a job of this estimate."""
        return least_cap(self.overhead + self.factor * seconds, self.room(seconds))


@dataclass(frozen=True)
class Budget:
    """The device time that a run may spend.

    Attributes:
        seconds: The most for the whole run, or None for no limit.
        cure: How to go on with a larger budget.
        forecast: For each stage of the record, the estimates that its jobs were expected to have.
        earlier: What the run has spent under other records.
        option: The option that sets it.
        renewed: Whether it was given anew, and so wins over a caller's cap on each job that is too short.
        shots: The most executions for the whole run, or None for no limit.
    """

    seconds: float | None = None
    cure: str = ""
    forecast: Sequence[Sequence[float]] = ()
    earlier: Sequence[Charge] = ()
    option: str = "max_seconds"
    renewed: bool = False
    shots: int | None = None

    @classmethod
    def of(cls, options: Options, forecast: Sequence[Sequence[float]] = ()) -> Budget:
        """The lower of ``seconds`` and ``max_seconds``. Exact probabilities take no device time."""
        seconds = (
            None if options.exact else min(filter(None, (options.seconds, options.max_seconds)), default=None)
        )
        option = "seconds" if seconds == options.seconds else "max_seconds"
        return cls(seconds, forecast=forecast, option=option, shots=options.total_shots)

    def exceeded(self, needed: float, spent: float, *, capped: bool, unbilled: float = 0.0) -> BudgetError:
        """The error for further seconds that do not fit."""
        return BudgetError(self.option, self.seconds or 0.0, needed, spent, unbilled, capped, self.cure)

    def check_forecast(self, job_cap: int | None) -> None:
        """Refuse a run unless each job of its forecast can get a cap that it is safe under."""
        estimates = [seconds for stage in self.forecast for seconds in stage]
        if job_cap is not None and job_cap < (needed := least_cap(max(estimates, default=0.0), FIRST_ROOM)):
            raise BudgetError("max_execution_time", job_cap, needed, capped=True)
        if self.option == "seconds":
            # Later rounds shrink to what the first one leaves.
            estimates = [JOB_SECONDS if k else one for k, stage in enumerate(self.forecast) for one in stage]
        if (
            self.seconds is not None
            and (needed := sum(map(Correction().least_cap, estimates))) > self.seconds
        ):
            raise self.exceeded(needed, 0.0, capped=True)

    def check(self, record: Record, due: Sequence[JobEntry]) -> None:
        """Refuse jobs that are free, and so need no caps, if their estimates do not fit."""
        self._refuse_over(record, sum(job.seconds for job in due), capped=False)

    def lost_shots(self, record: Record) -> int:
        """The executions that gave no counts, and yet may have been billed."""
        return sum(one.runs for one in (*self.earlier, *record.discarded) if not one.done)

    def check_shots(self, record: Record, due: Sequence[JobEntry]) -> None:
        """Refuse jobs for which those that were lost have left too few of the ``shots``."""
        spent, needed = sum(one.runs for one in self._charges(record)), sum(job.executions for job in due)
        if self.shots is not None and self.lost_shots(record) and spent + needed > self.shots:
            raise self.out_of_shots(record, needed, spent)

    def out_of_shots(self, record: Record, needed: float, spent: float) -> BudgetError:
        """The error for further executions that do not fit, because some were lost."""
        cure = Message(
            "that counts {lost:,} in lost jobs that may have been billed. {how}",
            lost=self.lost_shots(record),
            how=Message("Make the call again with a larger {total_shots}")
            if record.task is None
            else Message("To go on, give a larger {total_shots} to Job.load"),
        )
        return BudgetError("total_shots", self.shots or 0, needed, spent, cure=cure)

    def ready(self, record: Record, number: int, due: list[JobEntry]) -> list[JobEntry]:
        """Those of the jobs that may go now. The others wait for bills, which show the rate and free room."""
        if self.seconds is None:
            return due
        charges, (first, *others) = self._charges(record), record.stages[number].jobs
        if not any(one.done for one in charges):
            rest = [job.seconds for job in others]
            is_trial = sum(rest) > 2 * SMALL_SECONDS and max(rest) > SMALL_SECONDS >= first.seconds
            return [job for job in due if job is first] if is_trial else due
        correction, left = Correction.of(charges), self.seconds - sum(one.cost for one in charges)
        caps = accumulate(self._least_cap(job, charges, correction) for job in due)
        fitting = due[: sum(total <= left for total in caps)]
        if any(job.state in ("queued", "running") for job in (first, *others)):
            return fitting
        # A stage that cannot be finished is refused as a whole, before more of it is paid for.
        expected = sum(correction.overhead + correction.factor * job.seconds for job in due)
        return fitting if fitting and expected <= left else due

    def set_caps(
        self, record: Record, number: int, due: Sequence[JobEntry], job_cap: int | None = None
    ) -> None:
        """Give these jobs of stage ``number`` their caps, within the caller's own, or refuse them."""
        charges = self._charges(record)
        correction = Correction.of(charges)
        least = [self._least_cap(job, charges, correction) for job in due]
        if job_cap is not None and job_cap < max(least) and not self.renewed:
            raise BudgetError("max_execution_time", job_cap, max(least), capped=True, cure=self.cure)
        left = math.inf if self.seconds is None else self.seconds - sum(one.cost for one in charges)
        if len(due) == 1 and not due[0].earlier and correction.suffices(left, due[0].seconds):
            # A last job goes with less room, where a refusal would leave the run with no result.
            least = [int(min(least[0], left))]
        self._refuse_over(record, sum(least), capped=True)
        later = [seconds for stage in self.forecast[number + 1 :] for seconds in stage]
        for stage in record.stages[number : number + 1]:
            later += [job.seconds for job in stage.jobs if job.state == "unsent" and job not in due]
        wanted = sum(least) + sum(correction.least_cap(seconds) for seconds in later)
        # What finished jobs left of their caps is handed out again only where it is needed.
        if left - _unused(charges) >= wanted:
            left -= _unused(charges)
        for job, needed in zip(due, least, strict=True):
            cap = needed * max(left / wanted, 1)
            if job_cap is not None and job_cap >= needed:
                cap = min(cap, job_cap)
            job.cap = None if cap == math.inf else min(int(cap), MAX_CAP)

    def time_left(self, record: Record, number: int) -> float:
        """The seconds that a plan may share out from round ``number`` on, going by uncorrected estimates."""
        assert self.seconds is not None
        correction = Correction.of(self._charges(record))
        # The finished jobs of this round are among what is being planned.
        charges = [one for one in self._charges(record) if not (one.done and one.stage == number)]
        left = self.seconds - sum(one.cost for one in charges)
        if _unused(charges) <= max(WORTH_SPENDING * self.seconds, 1):
            left -= _unused(charges)
        if (correction.overhead, correction.factor) != (0, 1):
            jobs = max(sum(map(len, self.forecast[number:])), 1)
            left = (left - jobs * (least_cap(correction.overhead) + 0.5)) / correction.factor
        if number or self.earlier:
            # A plan leaves its later rounds the narrow room.
            left *= ROOM / correction.room(min(left, USUAL_SECONDS))
        return max(left, 0.0)

    def _charges(self, record: Record) -> list[Charge]:
        return [*self.earlier, *record.charges()]

    def _least_cap(self, job: JobEntry, charges: Sequence[Charge], correction: Correction) -> int:
        reached = [one.cap or 0 for one in charges if one.timed_out and one.id in job.earlier]
        longer = math.ceil(AFTER_TIMEOUT * max(reached, default=0))
        return min(max(correction.least_cap(job.seconds), longer), MAX_CAP)

    def _refuse_over(self, record: Record, needed: float, *, capped: bool) -> None:
        charges = self._charges(record)
        spent = sum(one.cost for one in charges)
        if self.seconds is not None and spent + needed > self.seconds:
            unbilled = sum(one.cap or 0 for one in charges if one.billed is None)
            raise self.exceeded(needed, spent, capped=capped, unbilled=unbilled)


def _unused(charges: Sequence[Charge]) -> float:
    """What the jobs that are done have left of their caps."""
    return sum(max((one.cap or 0) - one.cost, 0) for one in charges if one.done)
