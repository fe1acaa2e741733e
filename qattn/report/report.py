"""What a run would cost, found without running anything."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from qiskit.circuit import QuantumCircuit

from qattn.compilation import circuit_analysis, costs, schedule
from qattn.compilation.compiler import Compiler
from qattn.compilation.dispatch import dispatch
from qattn.compilation.limits import job_seconds
from qattn.compilation.targets import has_errors
from qattn.experiments.experiment import Experiment
from qattn.model.layer import Layer
from qattn.report.text import report_html, report_text
from qattn.task import Task

#: The version of the format of :meth:`Report.to_dict`.
VERSION = 1
#: A circuit that is less likely than this to run without an error earns a warning.
LEAST_SUCCESS = 0.5


@dataclass(frozen=True, eq=False)
class Cost:
    """The cost of all circuits of one name, such as ``"score"``.

    Gates, qubits and depth are those of one copy of the costliest circuit, with what its branches hold.
    Bindings, total shots, executions and seconds are summed over all the circuits.

    Attributes:
        circuit: The costliest circuit as it is sent: transpiled, parameterized, and with all its copies.
        circuits: All the circuits, in the order in which they are sent.
        qubits: The qubits in use.
        depth: The instructions along the longest path.
        two_qubit_gates: The gates on two qubits.
        gates: The instructions by kind.
        mid_circuit_measurements: The measurements whose qubit or bit is used again.
        resets: The resets.
        branches: The ``if`` blocks.
        error: The estimated chance that a gate or measurement fails in one execution of a copy, or None
            where the backend states no error rates. The decay of idle qubits is left out.
        copies: The copies side by side in ``circuit``.
        layout: The physical qubits of each copy.
        shots: The shots of one binding, the most if they differ, or None for exact probabilities. With
            ``tokens="superposed"`` a binding serves many pairs, and takes the shots of them all.
        bindings: The sets of angles that are bound, calibration aside.
        total_shots: The shots that come back, calibration included.
        executions: How often a device runs a circuit. One execution gives a shot from each copy.
        seconds: The estimated device time of those executions, without the start of each job.
    """

    circuit: QuantumCircuit = field(repr=False)
    circuits: tuple[QuantumCircuit, ...] = field(repr=False)
    qubits: int
    depth: int
    two_qubit_gates: int
    gates: dict[str, int]
    mid_circuit_measurements: int
    resets: int
    branches: int
    error: float | None
    copies: int
    layout: tuple[tuple[int, ...], ...]
    shots: int | None
    bindings: int
    total_shots: int
    executions: int
    seconds: float

    def to_dict(self) -> dict[str, Any]:
        """The numbers as JSON values. ``circuits`` is their count."""
        plain = {one.name: getattr(self, one.name) for one in fields(self) if one.repr}
        layout = [list(qubits) for qubits in self.layout]
        return plain | {"gates": dict(self.gates), "layout": layout, "circuits": len(self.circuits)}


@dataclass(frozen=True, eq=False, repr=False)
class Report(Mapping[str, Cost]):
    """A read-only mapping from each circuit's name (``"score"``, ``"norm"``, ``"row"``, ...) to its cost.

    Attributes:
        jobs: The jobs that IBM's limits make of the run.
        seconds: The estimated device time: 2 s a job, and the repetition delay and the circuit's length
            for each execution. A backend that states no timings gets Heron's delay of 250 µs alone.
        route: What would run, as in the result.
        warnings: Why the run may disappoint, or be refused.
    """

    _costs: dict[str, Cost]
    jobs: int
    seconds: float
    route: dict[str, Any]
    warnings: tuple[str, ...]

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

    def to_dict(self) -> dict[str, Any]:
        """The numbers as JSON values, with the name and version of the format."""
        return {
            "format": "qattn.report",
            "version": VERSION,
            "circuits": {name: cost.to_dict() for name, cost in self.items()},
            **{name: getattr(self, name) for name in ("shots", "executions", "jobs", "seconds")},
            "route": dict(self.route),
            "warnings": list(self.warnings),
        }

    def __repr__(self) -> str:
        return report_text(self)

    def _repr_html_(self) -> str:
        return report_html(self)


def resources(layer: Layer, x: Any, *, backend: Any = None, **options: Any) -> Report:
    """Count the qubits, gates, shots and device time of a run. Nothing is run.

    A run that is over ``max_seconds``, or too large to simulate here, is still counted, with a warning.

    Args:
        layer: An :class:`Attention`, :class:`MultiHead` or :class:`Stack`.
        x: The tokens, as for :func:`run`.
        backend: As for :func:`run`. None and ``"aer"`` count all-to-all ``cx`` and ``u`` gates.
        options: The options of :func:`run` that shape circuits or shots.

    Warns:
        UserWarning: For each of the report's ``warnings``.
    """
    if backend is None and options.get("sampler_options") is not None:
        raise ValueError(
            "sampler_options need a real device, but backend is None. Name one, or leave them out"
        )
    task = Task.of(layer, x, backend=backend, **options)
    compiler = getattr(task.engine, "compiler", None) or Compiler(
        None, pass_manager=options.get("pass_manager")
    )
    rounds = task.preview()
    found = _costs(rounds, compiler)
    jobs = [seconds for experiments in rounds for seconds in job_seconds(task.engine, compiler, experiments)]
    notes = [note for name, cost in found.items() if (note := _noise_warning(name, cost, task.route))]
    if not task.session.capabilities.ideal:
        try:
            task.session.check(rounds)
        except ValueError as refusal:
            notes.append(f"run would refuse this: {refusal}")
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return Report(found, len(jobs), float(sum(jobs)), task.route, tuple(notes))


def warn_of_noise(task: Task, rounds: Sequence[Sequence[Experiment]]) -> None:
    """Give the warnings of :func:`resources` about noise, before a run spends anything."""
    compiler = getattr(task.engine, "compiler", None)
    if compiler is not None and has_errors(compiler.target):
        for name, cost in _costs(rounds, compiler).items():
            if note := _noise_warning(name, cost, task.route):
                warnings.warn(note, stacklevel=4)


def _costs(rounds: Sequence[Sequence[Experiment]], compiler: Compiler) -> dict[str, Cost]:
    named: dict[str, list[Experiment]] = {}
    for experiment in (one for experiments in rounds for one in experiments):
        named.setdefault(experiment.name, []).append(experiment)
    return {name: _cost(experiments, compiler) for name, experiments in named.items()}


def _cost(experiments: Sequence[Experiment], compiler: Compiler) -> Cost:
    compiled = [compiler.compile(experiment) for experiment in experiments]
    worst = max(compiled, key=lambda one: (costs.two_qubit_gates(one.single), one.error, one.single.size()))
    gates = costs.gate_counts(worst.single)
    sampled = [(one, own) for one, own in zip(experiments, compiled, strict=True) if one.shots is not None]
    pubs = [pub for one, own in sampled for pub in dispatch(one, own).pubs]
    return Cost(
        circuit=worst.circuit,
        circuits=tuple(one.circuit for one in compiled),
        qubits=len(worst.layout[0]),
        depth=costs.depth(worst.single),
        two_qubit_gates=costs.two_qubit_gates(worst.single),
        gates=gates,
        mid_circuit_measurements=len(circuit_analysis.mid_circuit_measurements(worst.single)),
        resets=gates.get("reset", 0),
        branches=gates.get("if_else", 0),
        error=worst.error if has_errors(compiler.target) else None,
        copies=worst.copies,
        layout=worst.layout,
        shots=max((int(one.shots.max()) for one in experiments if one.shots is not None), default=None),
        bindings=sum(len(one.values) for one in experiments),
        total_shots=sum(schedule.total_shots(one, own.copies) for one, own in sampled),
        executions=sum(pub.executions for pub in pubs),
        seconds=float(
            sum(p.executions * (p.delay + costs.duration(p.circuit, compiler.target)) for p in pubs)
        ),
    )


def _noise_warning(name: str, cost: Cost, route: Mapping[str, Any]) -> str | None:
    if cost.error is None or 1 - cost.error >= LEAST_SUCCESS:
        return None
    choices = ("softmax", "values") if name == "row" else ("projection",)
    cures = [f'{option}="compiled"' for option in choices if route[option] != "compiled"]
    cures += ['tokens="pairwise"'] * (name != "row" and route["tokens"] != "pairwise")
    cures += ['estimator="sampling"'] * (name != "row" and route["estimator"] != "sampling")
    chance = f"about {1 - cost.error:.0%}" if cost.error < 0.99 else "under 1%"
    return (
        f"noise will swamp the {name} circuit on {route['backend']}: with {cost.two_qubit_gates:,} two-qubit "
        f"gates, {chance} of its shots run without an error. Try {' or '.join([*cures, 'a smaller layer'])}"
    )
