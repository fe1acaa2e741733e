"""Splitting work into jobs that IBM accepts, and the device time that they take."""

from __future__ import annotations

import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from qiskit import qpy
from qiskit.circuit import QuantumCircuit
from qiskit.transpiler import Target

from qattn.backends.engine import Engine
from qattn.compilation.circuit_analysis import condition_bits, steps
from qattn.compilation.compiler import Compiler
from qattn.compilation.costs import duration
from qattn.compilation.dispatch import Pub, dispatch
from qattn.compilation.targets import is_device
from qattn.experiments.experiment import Experiment

#: The device time that a job takes before its first execution.
JOB_SECONDS = 2.0
#: The size of one bound angle in a request.
VALUE_BYTES = 11


@dataclass(frozen=True)
class Limits:
    """The most that one job may hold.

    Attributes:
        executions: Bindings times shots.
        seconds: Device time.
        payload: Bytes of circuits and bound values.
        condition_bits: Bits read by ``if`` conditions. IBM does not say whether each binding counts
            again, so here it does.
    """

    executions: int = 10_000_000
    seconds: float = 3 * 3600.0
    payload: int = 50_000_000
    condition_bits: int = 2_400


class Slice(NamedTuple):
    """The bindings ``start:stop`` of the pub of that index, each run ``shots`` times."""

    pub: int
    start: int
    stop: int
    shots: int


@dataclass(frozen=True)
class Job:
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


class _Load(NamedTuple):
    """What counts against each of the limits."""

    executions: float = 0
    seconds: float = 0
    payload: float = 0
    condition_bits: float = 0

    def plus(self, other: _Load, times: int = 1) -> _Load:
        return _Load(*(mine + times * theirs for mine, theirs in zip(self, other, strict=True)))

    def room(self, each: _Load, limits: Limits) -> int:
        """How many times ``each`` still fits."""
        left = [getattr(limits, name) - used for name, used in zip(self._fields, self, strict=True)]
        if min(left) < 0:
            return 0
        return int(min(free // need for free, need in zip(left, each, strict=True) if need))


def split_jobs(pubs: Sequence[Pub], target: Target, limits: Limits | None = None) -> list[Job]:
    """Jobs within the limits that together run every binding of every pub for its shots.

    A binding with too many shots for one job is in several, whose counts add up.
    """
    limits, empty = limits or Limits(), _Load(seconds=JOB_SECONDS)
    filled: list[tuple[list[Slice], _Load]] = []
    open_job: dict[int, int] = {}
    for index, pub in enumerate(pubs):
        if pub.shots is None:
            raise ValueError("a device gives no exact probabilities, so shots cannot be None")
        seconds = pub.delay + duration(pub.circuit, target)
        bits = sum(len(condition_bits(step.operation)) for step in steps(pub.circuit) if step.branches)
        circuit = _Load(payload=_size(pub.circuit))
        for shots in _shares(pub.shots, empty.room(_Load(1, seconds), limits)):
            binding = _Load(shots, shots * seconds, VALUE_BYTES * pub.values.shape[1], bits)
            _check_fits(pub, empty.plus(circuit).plus(binding), limits)
            start = 0
            while start < len(pub.values):
                if shots not in open_job or not filled[open_job[shots]][1].plus(circuit).room(
                    binding, limits
                ):
                    open_job[shots] = len(filled)
                    filled.append(([], empty))
                slices, load = filled[open_job[shots]]
                count = min(max(load.plus(circuit).room(binding, limits), 1), len(pub.values) - start)
                slices.append(Slice(index, start, start + count, shots))
                filled[open_job[shots]] = slices, load.plus(circuit).plus(binding, count)
                start += count
    return [Job(tuple(slices), load.seconds) for slices, load in filled]


def job_seconds(engine: Engine | None, compiler: Compiler, experiments: Sequence[Experiment]) -> list[float]:
    """The estimated device seconds of each job of one round. Exact probabilities take no job."""
    sampled = [one for one in experiments if one.shots is not None]
    if sampled and hasattr(engine, "plan"):
        # The engine of a real device also keeps apart the circuits whose sampler options differ.
        return [job.seconds for job in engine.plan(sampled, "").jobs]  # type: ignore[union-attr]
    pubs = [pub for one in sampled for pub in dispatch(one, compiler.compile(one)).pubs]
    if is_device(compiler.backend):
        return [job.seconds for job in split_jobs(pubs, compiler.target)]
    # Elsewhere IBM's limits only serve the estimate, so those that could refuse a circuit are lifted.
    return [
        job.seconds for job in split_jobs(pubs, compiler.target, Limits(payload=2**62, condition_bits=2**62))
    ]


def estimate_seconds(engine: Engine, rounds: Sequence[Sequence[Experiment]]) -> float:
    """The device seconds that these rounds would take. Ideal Aer, which compiles nothing, takes none."""
    compiler = getattr(engine, "compiler", None)
    if compiler is None:
        return 0.0
    return float(sum(sum(job_seconds(engine, compiler, experiments)) for experiments in rounds))


def _shares(shots: int, most: int) -> Iterator[int]:
    """``shots`` in as few nearly equal parts as keep each at most ``most``."""
    parts = -(-shots // max(most, 1))
    return (shots // parts + (part < shots % parts) for part in range(parts))


def _size(circuit: QuantumCircuit) -> int:
    """The bytes of the circuit as QPY in base 64, with no credit for compression."""
    stream = io.BytesIO()
    qpy.dump(circuit, stream)
    return stream.tell() * 4 // 3


def _check_fits(pub: Pub, alone: _Load, limits: Limits) -> None:
    for name, need in zip(alone._fields, alone, strict=True):
        if need > getattr(limits, name):
            unit = {"payload": "bytes"}.get(name, name.replace("_", " "))
            raise ValueError(
                f"one binding of the {pub.circuit.name} circuit takes {need:,.0f} {unit}, but a job holds at "
                f'most {getattr(limits, name):,.0f}. Use softmax="compiled" and values="compiled", or fewer '
                "tokens and features"
            )
