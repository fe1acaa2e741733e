"""The errors that a program may want to tell apart. All others are Python's own."""

from __future__ import annotations

from dataclasses import dataclass, fields
from pathlib import Path

from qattn._util.messages import Mention, Message


class DeviceError(RuntimeError):
    """A run on a device cannot go on as things are. The message says why, and what to do.

    Attributes:
        record: The path of the job record that keeps what was paid for, if the run has one.
    """

    record: Path | None = None
    #: How to go on from the record, where the message itself does not say.
    resume: str = ""
    #: The HTTP status of the reply, where there was one.
    status: int | None = None
    #: Whether it is known that the request had no effect.
    refused = False

    @property
    def told(self) -> str:
        """The whole text."""
        fault = self._fault()
        if not self.resume:
            return fault
        return Message(
            "{fault}{stop} {resume}", fault=fault, stop="." * (fault[-1:] != "."), resume=self.resume
        )

    def __str__(self) -> str:
        return str(self.told)

    def _fault(self) -> str:
        return self.args[0] if len(self.args) == 1 and isinstance(self.args[0], str) else super().__str__()


@dataclass(eq=False)
class BudgetError(DeviceError, ValueError):
    """A run needs more device time than its budget leaves. Nothing over the budget has been sent.

    Attributes:
        option: The option that sets the budget: ``"seconds"``, ``"max_seconds"``, or the sampler's
            ``"max_execution_time"``, which holds for each job. With ``"total_shots"``, the figures are
            executions in place of seconds.
        budget: Its value.
        needed: The further seconds that are needed.
        spent: The seconds that are spent already.
        unbilled: Of those, the caps of jobs whose bills are still open.
        capped: Whether ``needed`` has the room that keeps a device from cancelling a job at its cap.
        cure: How to go on, if that is not by fewer shots or a larger budget in a new run.
    """

    option: str
    budget: float
    needed: float
    spent: float = 0.0
    unbilled: float = 0.0
    capped: bool = False
    cure: str = ""

    @property
    def left(self) -> float:
        """The seconds that the budget leaves."""
        return max(self.budget - self.spent, 0.0)

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), tuple(getattr(self, one.name) for one in fields(self)), vars(self)

    def _fault(self) -> str:
        option = Mention(self.option)
        if self.option == "total_shots":
            return Message(
                "this run needs {total:,} executions, which is over {option:{budget}}; {cure}",
                total=int(self.spent + self.needed),
                option=option,
                budget=int(self.budget),
                cure=self.cure or Message("take fewer tokens, or raise {option}", option=option),
            )
        return Message(
            "{what} needs about {total:g} s of device time{room}{spent}, which is over "
            "{option:{budget:g}}{doubt}; {cure}",
            what="a job" if self.option == "max_execution_time" else "this run",
            total=float(f"{self.spent + self.needed:.3g}")
            if self.needed < 1e3
            else round(self.spent + self.needed),
            room=", with the room that keeps IBM from cancelling jobs" * self.capped,
            spent=f", counting {self.spent:.4g} s spent" * bool(self.spent),
            option=option,
            budget=self.budget,
            doubt=f". That counts {self.unbilled:g} s for jobs whose bills are still open"
            * bool(self.unbilled),
            cure=self.cure or Message("take fewer shots or tokens, or raise {option}", option=option),
        )
