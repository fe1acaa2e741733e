"""The cost of each kind of circuit in a run."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace

from qiskit.circuit import QuantumCircuit

from qattn._util.messages import Mention, Message, either
from qattn._util.storage import Document
from qattn.compilation import costs
from qattn.compilation.circuit_analysis import mid_circuit_measurements
from qattn.compilation.compiler import Compiler
from qattn.compilation.dispatch import Pub
from qattn.compilation.limits import ASSUMED_JOB_SECONDS
from qattn.compilation.staging import workload
from qattn.compilation.targets import HERON_DELAY, has_errors
from qattn.experiments.decoders import PairDecoder, ReadingDecoder, SampleDecoder, TermDecoder
from qattn.experiments.experiment import Experiment
from qattn.planning.settings import Settings
from qattn.planning.signal import signal
from qattn.report.fault_tolerant import TCost, t_cost

#: A circuit that is less likely than this to run without an error earns a warning.
LEAST_SUCCESS = 0.5
#: The same for a calibrated fidelity, whose errors do little but throw shots away.
LEAST_MIRROR = 0.02


@dataclass(frozen=True, eq=False)
class Cost:
    """The cost of all circuits of one name, such as ``"score"``.

    Gates, qubits and depth are those of one copy of the costliest circuit, with what its branches hold.
    Bindings, total shots, executions and seconds are summed over all the circuits. The attributes from
    ``logical_qubits`` on are None unless ``synthesis_error`` was given.

    Attributes:
        circuit: The costliest circuit as it is sent: transpiled, parameterized, and with all its copies.
        circuits: All the circuits, in the order in which they are sent.
        qubits: The qubits in use.
        depth: The instructions along the longest path.
        two_qubit_gates: The gates on two qubits.
        two_qubit_gates_per_shot: The most of them that one shot runs, since it takes only some branches.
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
        logical_qubits: The qubits of the widest circuit before routing, with none for making T states.
        rotations: The most rotations in one shot that are not Clifford gates.
        t_gates: The most T gates in one shot.
        t_depth: The most T gates along a path through one shot.
        total_rotations: The ``rotations`` of all shots, each with its own binding's. Calibration is left
            out, and an exact probability counts as one shot.
        total_t_gates: The same for ``t_gates``.
        total_t_depth: The same for ``t_depth``, as if the shots ran one after another.
    """

    circuit: QuantumCircuit = field(repr=False)
    circuits: tuple[QuantumCircuit, ...] = field(repr=False)
    qubits: int
    depth: int
    two_qubit_gates: int
    two_qubit_gates_per_shot: int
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
    logical_qubits: int | None = None
    rotations: int | None = None
    t_gates: int | None = None
    t_depth: int | None = None
    total_rotations: int | None = None
    total_t_gates: int | None = None
    total_t_depth: int | None = None

    def to_dict(self) -> Document:
        """The numbers as JSON values. ``circuits`` is their count."""
        unasked = TCost._fields if self.t_gates is None else ()
        names = [one.name for one in fields(self) if one.repr and one.name not in unasked]
        plain = {name: getattr(self, name) for name in names}
        layout = [list(qubits) for qubits in self.layout]
        return plain | {"gates": dict(self.gates), "layout": layout, "circuits": len(self.circuits)}


def costs_by_name(
    rounds: Sequence[Sequence[Experiment]],
    compiler: Compiler,
    sampler_options: Document | None,
    synthesis_error: float | None = None,
) -> dict[str, Cost]:
    """The cost of the experiments of each name. With a ``synthesis_error`` it has their T gates too."""
    named: dict[str, list[Experiment]] = {}
    pubs: dict[str, list[Pub]] = {}
    for experiments in rounds:
        for experiment, own in zip(
            experiments, workload(experiments, compiler, sampler_options, split=False).pubs, strict=True
        ):
            named.setdefault(experiment.name, []).append(experiment)
            pubs.setdefault(experiment.name, []).extend(own)
    found = {name: _cost(named[name], pubs[name], compiler) for name in named}
    if synthesis_error is None:
        return found
    return {name: replace(found[name], **t_cost(named[name], synthesis_error)._asdict()) for name in named}


def _cost(experiments: Sequence[Experiment], pubs: Sequence[Pub], compiler: Compiler) -> Cost:
    compiled = [compiler.compile(experiment) for experiment in experiments]
    two_qubit_gates = {one: costs.two_qubit_gates(one.single) for one in set(compiled)}
    worst = max(compiled, key=lambda one: (two_qubit_gates[one], one.error, len(one.single)))
    gates = costs.gate_counts(worst.single)
    return Cost(
        circuit=worst.circuit,
        circuits=tuple(one.circuit for one in compiled),
        qubits=len(worst.layout[0]),
        depth=costs.depth(worst.single),
        two_qubit_gates=two_qubit_gates[worst],
        two_qubit_gates_per_shot=costs.two_qubit_gates_per_shot(worst.single),
        gates=gates,
        mid_circuit_measurements=len(mid_circuit_measurements(worst.single)),
        resets=gates.get("reset", 0),
        branches=gates.get("if_else", 0),
        error=worst.error if has_errors(compiler.target) else None,
        copies=worst.copies,
        layout=worst.layout,
        shots=max((int(one.shots.max()) for one in experiments if one.shots is not None), default=None),
        bindings=sum(one.bindings for one in experiments),
        total_shots=sum(pub.total_shots for pub in pubs),
        executions=sum(pub.executions for pub in pubs),
        seconds=float(
            sum(
                pub.executions * (compiler.delay + costs.duration(pub.circuit, compiler.target))
                for pub in pubs
            )
        ),
    )


def warn_of_noise(rounds: Sequence[Sequence[Experiment]], settings: Settings) -> None:
    """Give the warnings of :func:`noise_warnings`, before a run."""
    if settings.capabilities.noisy and settings.compiler is not None:
        for note in noise_warnings(rounds, settings):
            warnings.warn(note, stacklevel=4)


def assumed_timing(compiler: Compiler) -> str | None:
    """What the estimate of device time assumes, for a backend that does not state it."""
    if not compiler.assumes_delay:
        return None
    gates = "" if costs.has_durations(compiler.target) else ", no time for gates"
    delay = f"an IBM Heron's {HERON_DELAY * 1e6:g} µs between shots"
    return f"{delay}{gates}, and {ASSUMED_JOB_SECONDS:g} s for each job"


def noise_warnings(rounds: Sequence[Sequence[Experiment]], settings: Settings) -> list[str]:
    """A warning for each name of circuits that noise will swamp, and for a budget that rests on guesses."""
    compiler, notes = settings.require_compiler(), dict[str, str]()
    experiments = (one for experiments in rounds for one in experiments)
    for experiment in sorted(experiments, key=lambda one: signal(one, settings)):
        name, decoder, left = experiment.name, experiment.decoder, signal(experiment, settings)
        if isinstance(decoder, TermDecoder) and decoder.tests > decoder.route["mean_tests"] + 1:
            continue  # A mixture's deeper circuits weigh ever less, so it is judged by a middling one.
        restored = isinstance(decoder, PairDecoder) and decoder.near_misses
        if name not in notes and left < (LEAST_MIRROR if restored else LEAST_SUCCESS):
            notes[name] = Message(
                "noise will swamp the {name} circuit on {device}: with {gates:,} two-qubit gates, {chance} "
                "of its {what}. Try {cures}",
                name=name,
                device=settings.capabilities.name,
                gates=costs.two_qubit_gates(compiler.compile(experiment).single),
                chance=f"about {left:.0%}" if left > 0.01 else "under 1%",
                what="signal is left"
                if isinstance(decoder, PairDecoder | ReadingDecoder)
                else "shots run without an error",
                cures=either(_cures(experiment, settings)),
            )
    if (settings.options.seconds or settings.options.max_seconds) and (assumed := assumed_timing(compiler)):
        notes["time"] = Message(
            "{device} does not state all its timings, so the budget of time assumes {assumed}. If it bills "
            "by the shot, give {total_shots}",
            device=settings.capabilities.name,
            assumed=assumed,
        )
    return list(notes.values())


def mirror_signal(rounds: Sequence[Sequence[Experiment]], settings: Settings) -> float | None:
    """The least signal that is expected in a score of states, or None without such scores or error rates."""
    pairs = [one for experiments in rounds for one in experiments if isinstance(one.decoder, PairDecoder)]
    timed = has_errors(settings.require_compiler().target)
    return min(signal(one, settings) for one in pairs) if pairs and timed else None


def _cures(experiment: Experiment, settings: Settings) -> Sequence[str | Mention]:
    name, decoder = experiment.name, experiment.decoder
    if isinstance(decoder, PairDecoder):
        return ['score="local"'] * (decoder.exposure == 1) + ["shallower circuits"]
    if isinstance(decoder, ReadingDecoder | SampleDecoder):
        return ["shallower circuits"]
    options = settings.options
    wanted = {"softmax": "compiled", "values": "compiled"}
    if name != "row":
        wanted = {"projection": "compiled", "tokens": "pairwise", "estimator": "sampling"}
    if settings.quantum_input:
        # The host does not know such tokens, and so can neither compile nor cut them.
        wanted = {
            option: choice for option, choice in wanted.items() if option not in ("projection", "values")
        }
    cures = [
        Mention(option, choice) for option, choice in wanted.items() if options.names()[option] != choice
    ]
    if options.cut is None and options.softmax.name == "compiled" and not settings.quantum_input:
        cures.append(Mention("cut", "auto"))
    return [*cures, "a smaller layer"]
