"""Splitting work into jobs that IBM accepts, and the device time that they take."""

from __future__ import annotations

import io
import math
import weakref
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from qiskit import qpy
from qiskit.circuit import QuantumCircuit
from qiskit.transpiler import Target

from qattn._util.messages import Message
from qattn._util.storage import Document
from qattn.compilation.circuit_analysis import condition_bits, steps
from qattn.compilation.costs import duration
from qattn.compilation.dispatch import Pub
from qattn.compilation.sampler_options import for_shots, is_twirled

#: The device time that a job takes before its first execution, by IBM's published bills.
JOB_SECONDS = 1.7
#: What stands in for that on any other backend.
ASSUMED_JOB_SECONDS = 2.0
#: The size of one bound angle in a request.
VALUE_BYTES = 11
#: The longest that IBM lets a job run.
MAX_CAP = 3 * 3600
#: How much longer than its estimate a job must be allowed to run: once a like job is billed, and before.
ROOM, FIRST_ROOM = 1.05, 1.15
#: The length of a job at IBM, so that one loss is small, and of the job whose bill shows the device's rate.
USUAL_SECONDS, SMALL_SECONDS = 60.0, 10.0

#: The control instructions that IBM's validation counts for a gate. Any other counts as a two-qubit gate.
_INSTRUCTIONS = {"barrier": 0, "rz": 1, "delay": 1, "sx": 2, "x": 2, "rx": 2, "measure": 10, "measure_2": 10}
_INSTRUCTIONS |= {"reset": 17}
_TWO_QUBIT_GATE, _INITIALISATION = 5, 50
#: What each layer may add on a qubit: a twirl is rz-sx-rz-sx-rz, and the longest decoupling is XY4.
_TWIRL, _DECOUPLING = 7, 21
#: The bytes that a twirled layer adds to a request, and each qubit in it: bounds on what the client sends.
_TWIRL_BYTES, _TWIRL_QUBIT_BYTES = 8000, 300


def least_cap(seconds: float, room: float = ROOM) -> int:
    """The least ``max_execution_time``, in whole seconds, that is safe for a job of this estimate."""
    return math.ceil(room * seconds)


@dataclass(frozen=True)
class Limits:
    """The most that one job may hold.

    Attributes:
        executions: Bindings times shots.
        seconds: Estimated device time, which leaves room under IBM's three hours.
        payload: Bytes of circuits and bound values. Requests well under IBM's 50 MB have been reset.
        condition_bits: Bits read by ``if`` conditions. IBM does not say whether each binding counts
            again, so here it does.
        instructions: Control instructions on one qubit. Here too each binding counts, and each twirl.
        circuits: Bindings, where each is sent as a circuit of its own.
        shots: The shots of one binding.
        first_seconds: A lower limit on the time of the first job, if there is one.
    """

    executions: int = 10_000_000
    seconds: float = MAX_CAP // ROOM
    payload: int = 25_000_000
    condition_bits: int = 2_400
    instructions: int = 26_800_000
    circuits: int = 2**62
    shots: int = 2**62
    first_seconds: float | None = None


#: For backends that are not bound by IBM's rules.
NO_LIMITS = Limits(2**62, 2.0**62, 2**62, 2**62, 2**62)
_OF_CONTENT = ("payload", "condition_bits", "instructions")


class Slice(NamedTuple):
    """The bindings ``start:stop`` of the pub of that index, each run ``shots`` times."""

    pub: int
    start: int
    stop: int
    shots: int


@dataclass(frozen=True)
class JobShape:
    """Slices that share one shot count, with their estimated device seconds."""

    slices: tuple[Slice, ...]
    seconds: float

    @property
    def shots(self) -> int:
        """The shots of every binding."""
        return self.slices[0].shots

    @property
    def executions(self) -> int:
        """Bindings times shots."""
        return sum((part.stop - part.start) * part.shots for part in self.slices)


class _Usage(NamedTuple):
    """What counts against each of the limits."""

    executions: float = 0
    seconds: float = 0
    payload: float = 0
    condition_bits: float = 0
    instructions: float = 0
    circuits: float = 0

    def plus(self, other: _Usage, times: int = 1) -> _Usage:
        return _Usage(*(mine + times * theirs for mine, theirs in zip(self, other, strict=True)))

    def room(self, each: _Usage, limits: Limits) -> int:
        """How many times ``each`` still fits."""
        left = [getattr(limits, name) - used for name, used in zip(self._fields, self, strict=True)]
        if min(left) < 0:
            return 0
        return int(min(free // need for free, need in zip(left, each, strict=True) if need))


def split_jobs(
    pubs: Sequence[Pub],
    target: Target,
    delay: float,
    limits: Limits,
    options: Document | None = None,
    parts: Sequence[int] | None = None,
    start_seconds: float = JOB_SECONDS,
) -> list[JobShape]:
    """Jobs within the limits that together run every binding of every pub for its shots.

    ``delay`` is the seconds between executions, and ``options`` are the sampler's. A binding with too many
    shots for one job is in several, whose counts add up. ``parts`` are the fewest such shares for each pub.
    """
    first = replace(limits, seconds=limits.first_seconds or limits.seconds)
    empty = _Usage(seconds=start_seconds)
    filled: list[tuple[list[Slice], _Usage]] = []
    open_job: dict[int, int] = {}

    def room(job: int, circuit: _Usage, binding: _Usage) -> int:
        return filled[job][1].plus(circuit).room(binding, limits if job else first)

    for index, pub in enumerate(pubs):
        # Only IBM limits what a circuit holds, and sizing a long one takes seconds.
        is_limited = any(getattr(limits, name) < getattr(NO_LIMITS, name) for name in _OF_CONTENT)
        footprint = _footprint(pub.circuit) if is_limited else _Footprint()
        seconds, bits = delay + duration(pub.circuit, target), footprint.condition_bits
        size, instructions = _as_sent(footprint, options or {})
        # A circuit without Parameters is sent once for each of its rows.
        once, each = (size, VALUE_BYTES * pub.values.shape[1]) if pub.values.shape[1] else (0, size)
        circuit = _Usage(payload=once)
        most = min(empty.room(_Usage(1, seconds), first), limits.shots)
        shares = list(_shares(pub.shots or 1, most, parts[index] if parts else 1))
        if limits.first_seconds:
            # Equal shares go in the same jobs. The caller's own twirling may allow no smaller ones.
            each_share = for_shots(options or {}, shares[0])[1]
            shares = [each_share] * -(-sum(shares) // each_share)
        for shots in shares:
            twirls = _twirls(options or {}, shots)
            binding = _Usage(shots, shots * seconds, each, bits, instructions * twirls, 1)
            _check_fits(pub, empty.plus(circuit).plus(binding), limits)
            start = 0
            while start < len(pub.values):
                if shots not in open_job or not room(open_job[shots], circuit, binding):
                    open_job[shots] = len(filled)
                    filled.append(([], empty))
                slices, load = filled[open_job[shots]]
                count = min(max(room(open_job[shots], circuit, binding), 1), len(pub.values) - start)
                slices.append(Slice(index, start, start + count, shots))
                filled[open_job[shots]] = slices, load.plus(circuit).plus(binding, count)
                start += count
    return [JobShape(tuple(slices), load.seconds) for slices, load in filled]


def _shares(shots: int, most: int, fewest: int) -> Iterator[int]:
    """``shots`` in as few nearly equal parts, from ``fewest`` up, as keep each at most ``most``."""
    parts = max(-(-shots // max(most, 1)), min(fewest, shots))
    return (shots // parts + (part < shots % parts) for part in range(parts))


def _twirls(options: Document, shots: int) -> int:
    """In how many variants each binding runs."""
    twirling = for_shots(options, shots)[0].get("twirling", {})
    return int(twirling["num_randomizations"]) if is_twirled(options) else 1


class _Footprint(NamedTuple):
    """What one execution of a circuit takes as it stands. ``instructions`` are those of its busiest qubit."""

    condition_bits: int = 0
    size: int = 0
    instructions: int = 0
    layers: int = 0
    qubits: int = 0


#: By the ``id`` of each living circuit, which is never changed once it is compiled.
_FOOTPRINTS: dict[int, _Footprint] = {}


def _footprint(circuit: QuantumCircuit) -> _Footprint:
    """It is worked out once, since fitting a budget splits the same packed circuits many times."""
    if id(circuit) not in _FOOTPRINTS:
        on_qubit: Counter[int] = Counter()
        bits = 0
        for step in steps(circuit):
            bits += len(condition_bits(step.operation)) if step.branches else 0
            for qubit in step.qubits:
                on_qubit[qubit] += _INSTRUCTIONS.get(step.name, _TWO_QUBIT_GATE)
        instructions = _INITIALISATION + max(on_qubit.values(), default=0)
        layers = 1 + circuit.depth(lambda item: len(item.qubits) == 2 or item.name in ("measure", "reset"))
        _FOOTPRINTS[id(circuit)] = _Footprint(bits, _size(circuit), instructions, layers, len(+on_qubit))
        weakref.finalize(circuit, _FOOTPRINTS.pop, id(circuit), None)
    return _FOOTPRINTS[id(circuit)]


def _as_sent(footprint: _Footprint, options: Document) -> tuple[int, int]:
    """Bounds on the bytes and on the busiest qubit's instructions, after twirling and decoupling."""
    size, instructions, layers = footprint.size, footprint.instructions, footprint.layers
    if is_twirled(options):
        size += layers * (_TWIRL_BYTES + _TWIRL_QUBIT_BYTES * footprint.qubits)
        instructions += layers * _TWIRL
    if options.get("dynamical_decoupling", {}).get("enable"):
        instructions += layers * _DECOUPLING
    return size, instructions


def _size(circuit: QuantumCircuit) -> int:
    """The bytes of the circuit as QPY in base 64, with no credit for compression."""
    stream = io.BytesIO()
    qpy.dump(circuit, stream)
    return stream.tell() * 4 // 3


def _check_fits(pub: Pub, alone: _Usage, limits: Limits) -> None:
    for name, need in zip(alone._fields, alone, strict=True):
        if need > getattr(limits, name):
            unit = {"payload": "bytes", "instructions": "control instructions on a qubit"}.get(
                name, name.replace("_", " ")
            )
            cure = (
                "Use {softmax:compiled} and {values:compiled}, or fewer tokens and features"
                if pub.circuit.name.startswith("row")
                else 'Use fewer features or shorter circuits. For states, score="overlap" is the longest'
            )
            raise ValueError(
                f"one binding of the {pub.circuit.name} circuit takes {need:,.0f} {unit}, but a job holds "
                f"at most {getattr(limits, name):,.0f}. " + Message(cure)
            )
