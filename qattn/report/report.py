"""What a run would cost, found without running anything."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from qattn._util.storage import Document
from qattn.report.cost import Cost
from qattn.report.text import report_html, report_text

#: The version of the format of :meth:`Report.to_dict`.
VERSION = 1


@dataclass(frozen=True, eq=False, repr=False)
class Report(Mapping[str, Cost]):
    """A read-only mapping from each circuit's name (``"score"``, ``"norm"``, ``"row"``, ...) to its cost.

    Attributes:
        jobs: The jobs that IBM's limits make of the run.
        seconds: The estimated device time: 2 s a job, and the repetition delay and the circuit's length
            for each execution. A backend that states no timings gets Heron's delay of 250 µs alone.
        route: What would run, as in the result.
        warnings: Why the run may disappoint, or be refused.
        expected_error: The mean total variation that shot noise is expected to leave in a row of
            ``"attention"`` and of ``"output"``. It is empty for exact probabilities.
    """

    _costs: dict[str, Cost]
    jobs: int
    seconds: float
    route: Document
    warnings: tuple[str, ...]
    expected_error: dict[str, float] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Cost:
        if name not in self._costs:
            raise KeyError(f"this route has no {name!r} circuit; it has {', '.join(map(repr, self))}")
        return self._costs[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._costs)

    def __len__(self) -> int:
        return len(self._costs)

    @property
    def shots(self) -> int:
        """All the shots that the run would spend, calibration included. With a precision it is a forecast."""
        return sum(cost.total_shots for cost in self.values())

    @property
    def executions(self) -> int:
        """How often a device would run a circuit."""
        return sum(cost.executions for cost in self.values())

    def to_dict(self) -> Document:
        """The numbers as JSON values, with the name and version of the format."""
        return {
            "format": "qattn.report",
            "version": VERSION,
            "circuits": {name: cost.to_dict() for name, cost in self.items()},
            **{name: getattr(self, name) for name in ("shots", "executions", "jobs", "seconds")},
            "route": dict(self.route),
            "warnings": list(self.warnings),
            "expected_error": dict(self.expected_error),
        }

    def __repr__(self) -> str:
        return report_text(self, self.to_dict())

    def _repr_html_(self) -> str:
        return report_html(self, self.to_dict())
