"""Holding a run's jobs to its budget of device time.

``max_execution_time`` is the only limit that IBM enforces, so each job gets a share of the budget as its cap.
What was billed and the caps of the jobs whose bills are open never add up to more than the budget.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from qattn.backends.errors import DeviceError
from qattn.backends.record import Charge, Record
from qattn.compilation.limits import JOB_SECONDS, MAX_CAP, least_cap
from qattn.compilation.stage import JobEntry

#: A job that was cancelled at its cap is sent again only with this many times that cap.
AFTER_TIMEOUT = 1.5
#: What finished jobs left of their caps buys more shots only if it is over this share of the budget. So in
#: a run that goes as estimated, even the caps of all its jobs add up to no more than the budget.
WORTH_SPENDING = 0.1


class Correction(NamedTuple):
    """How the bills so far exceed their estimates: by some seconds for each job, and by a factor."""

    overhead: float = 0.0
    factor: float = 1.0

    @classmethod
    def of(cls, charges: Sequence[Charge]) -> Correction:
        """What the jobs that ran to their end show. Bills under their estimates never shorten a cap."""
        known = [(one.seconds, one.billed) for one in charges if one.done and one.billed is not None]
        # IBM bills whole seconds, which the caps allow for already.
        excess = sum(billed - math.ceil(seconds) for seconds, billed in known)
        if excess <= 0:
            return cls()
        # A slow start makes a short job take twice its estimate, and says little about a long one.
        overhead = min(excess / len(known), JOB_SECONDS)
        return cls(overhead, 1 + (excess - overhead * len(known)) / sum(seconds for seconds, _ in known))

    def corrected(self, seconds: float) -> float:
        """What a job of this estimate is expected to be billed."""
        return self.overhead + self.factor * seconds


@dataclass(frozen=True)
class Budget:
    """The device time that a run may spend.

    Attributes:
        seconds: The most for the whole run, or None for no limit.
        cure: How to go on with a larger budget.
        forecast: For each stage of the record, the estimates that its jobs were expected to have.
        earlier: What the run has spent under other records.
        job_cap: The caller's own ``max_execution_time``, for every job.
        raises_job_cap: Whether the budget was given anew, and so wins over a ``job_cap`` that is too short.
    """

    seconds: float | None = None
    cure: str = ""
    forecast: Sequence[Sequence[float]] = ()
    earlier: Sequence[Charge] = ()
    job_cap: int | None = None
    raises_job_cap: bool = False

    def check(self, record: Record, number: int, due: Sequence[JobEntry]) -> None:
        """Raise ``DeviceError`` unless the estimates of these jobs of stage ``number`` fit."""
        self._refuse_over(record, number, sum(job.seconds for job in due))

    def set_caps(self, record: Record, number: int, due: Sequence[JobEntry]) -> None:
        """Give these jobs of stage ``number`` their caps, or raise ``DeviceError`` if there is no room."""
        charges = self._charges(record)
        correction = Correction.of(charges)
        least = [self._least_cap(job, charges, correction) for job in due]
        self._refuse_over(record, number, sum(least))
        later = (seconds for stage in self.forecast[number + 1 :] for seconds in stage)
        wanted = sum(least) + sum(least_cap(correction.corrected(seconds)) for seconds in later)
        left = math.inf if self.seconds is None else self.seconds - sum(one.cost for one in charges)
        # What finished jobs left of their caps is handed out again only where it is needed.
        if left - _unused(charges) >= wanted:
            left -= _unused(charges)
        for job, needed in zip(due, least, strict=True):
            cap = needed * max(left / wanted, 1)
            if self.job_cap is not None and self.job_cap >= needed:
                cap = min(cap, self.job_cap)
            job.cap = None if cap == math.inf else min(int(cap), MAX_CAP)

    def time_left(self, record: Record, number: int) -> float:
        """The seconds that a plan may share out from round ``number`` on, going by uncorrected estimates."""
        assert self.seconds is not None
        correction = Correction.of(self._charges(record))
        # The finished jobs of this round are among what is being planned.
        charges = [one for one in self._charges(record) if not (one.done and one.stage == number)]
        left = self.seconds - sum(one.cost for one in charges)
        if _unused(charges) <= WORTH_SPENDING * self.seconds:
            left -= _unused(charges)
        if correction != Correction():
            jobs = max(sum(map(len, self.forecast[number:])), 1)
            left = (left - jobs * (least_cap(correction.overhead) + 1)) / correction.factor
        return max(left, 0.0)

    def _charges(self, record: Record) -> list[Charge]:
        return [*self.earlier, *record.charges()]

    def _least_cap(self, job: JobEntry, charges: Sequence[Charge], correction: Correction) -> int:
        reached = [one.cap or 0 for one in charges if one.timed_out and one.id in job.earlier]
        longer = math.ceil(AFTER_TIMEOUT * max(reached, default=0))
        needed = min(max(least_cap(correction.corrected(job.seconds)), longer), MAX_CAP)
        if self.job_cap is not None and self.job_cap < needed and not self.raises_job_cap:
            raise DeviceError(f"{_too_short(self.job_cap, needed)} Nothing is lost: to go on, {self.cure}.")
        return needed

    def _refuse_over(self, record: Record, number: int, needed: float) -> None:
        charges = self._charges(record)
        spent = sum(one.cost for one in charges)
        if self.seconds is None or spent + needed <= self.seconds:
            return
        which = number + 1 + len({one.stage for one in self.earlier})
        unbilled = sum(one.cap or 0 for one in charges if one.billed is None)
        doubt = f" That counts {unbilled} s for jobs whose bills are still open." if unbilled else ""
        raise DeviceError(
            f"Stage {which} would take the run to about {spent + needed:.5g} s of device time, with "
            f"{spent:.5g} s spent, which is over its budget of {self.seconds:g} s.{doubt} Nothing is lost: "
            f"to go on, {self.cure}."
        )


def check_job_cap(job_cap: int | None, estimates: Sequence[float]) -> None:
    """Raise ``ValueError`` if the caller's ``max_execution_time`` is too short for one of these jobs."""
    if job_cap is not None and job_cap < (needed := least_cap(max(estimates, default=0.0))):
        raise ValueError(f"{_too_short(job_cap, needed)} Raise it, or take fewer shots.")


def _unused(charges: Sequence[Charge]) -> float:
    """What the jobs that are done have left of their caps."""
    return sum(max((one.cap or 0) - one.cost, 0) for one in charges if one.done)


def _too_short(job_cap: int, needed: int) -> str:
    return (
        f"sampler_options set max_execution_time={job_cap}, but a job needs {needed} s, so IBM would bill it "
        "and then cancel it."
    )
