"""What a run would cost, found without running anything."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

from qattn._util.storage import Document
from qattn.report.cost import Cost
from qattn.report.text import report_html, report_text

#: The version of the format of :meth:`Report.to_dict`.
VERSION = 1
_FAULT_TOLERANT = ("synthesis_error", "logical_qubits", "rotations", "t_gates", "t_depth")


@dataclass(frozen=True, eq=False, repr=False)
class Report(Mapping[str, Cost]):
    """A read-only mapping from each circuit's name (``"score"``, ``"norm"``, ``"row"``, ...) to its cost.

    Attributes:
        jobs: The jobs that the backend's limits make of the run.
        seconds: The estimated device time: about 2 s a job, and the repetition delay and the circuit's
            length for each execution. A backend that states no timings gets Heron's delay of 250 µs.
        route: What would run, as in the result.
        warnings: Why the run may disappoint, or be refused.
        expected_error: The mean total variation that is expected in a row of ``"attention"`` and of
            ``"output"``, from shot noise and what mitigation misses. It is empty for exact probabilities.
        synthesis_error: The error in a circuit that T gates are counted for. Without one,
            ``logical_qubits``, ``rotations``, ``t_gates`` and ``t_depth`` are None.
        mirror_signal: For a :class:`StateAttention` on a device, the share of its signal that a score is
            expected to keep. It is what a mirror, whose two states are equal, would read. Else it is None.
        bound_circuits: The circuits in all jobs, with each binding counted. Other makers' devices bill for
            these, and there each twirl and each share of a binding's shots counts too.
        assumed: What ``seconds`` assumes that the backend does not state, or None.
    """

    _costs: dict[str, Cost]
    jobs: int
    seconds: float
    route: Document
    warnings: tuple[str, ...]
    expected_error: dict[str, float] = field(default_factory=dict)
    synthesis_error: float | None = None
    mirror_signal: float | None = None
    bound_circuits: int = 0
    assumed: str | None = None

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

    @property
    def logical_qubits(self) -> int | None:
        """The logical qubits of the widest circuit."""
        return self._over_circuits(max, "logical_qubits")

    @property
    def rotations(self) -> int | None:
        """The rotations that are not Clifford gates, in all the shots of the run."""
        return self._over_circuits(sum, "total_rotations")

    @property
    def t_gates(self) -> int | None:
        """The T gates in all the shots of the run."""
        return self._over_circuits(sum, "total_t_gates")

    @property
    def t_depth(self) -> int | None:
        """The T depth of the run, if its shots go one after another."""
        return self._over_circuits(sum, "total_t_depth")

    def _over_circuits(self, combine: Callable[[list[int]], int], name: str) -> int | None:
        if self.synthesis_error is None:
            return None
        return combine([getattr(cost, name) for cost in self.values()])

    def to_dict(self) -> Document:
        """The numbers as JSON values, with the name and version of the format."""
        fault_tolerant = () if self.synthesis_error is None else _FAULT_TOLERANT
        return {
            "format": "qattn.report",
            "version": VERSION,
            "circuits": {name: cost.to_dict() for name, cost in self.items()},
            **{name: getattr(self, name) for name in ("shots", "executions", "jobs", "seconds")},
            "bound_circuits": self.bound_circuits,
            **({} if self.assumed is None else {"assumed": self.assumed}),
            "route": dict(self.route),
            "warnings": list(self.warnings),
            "expected_error": dict(self.expected_error),
            **{name: getattr(self, name) for name in fault_tolerant},
            **({} if self.mirror_signal is None else {"mirror_signal": self.mirror_signal}),
        }

    def __repr__(self) -> str:
        return report_text(self, self.to_dict())

    def _repr_html_(self) -> str:
        return report_html(self, self.to_dict())
