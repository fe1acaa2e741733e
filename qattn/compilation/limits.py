"""Splitting work into jobs that IBM accepts, and the device time that they take."""

from __future__ import annotations

import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from qiskit import qpy
from qiskit.circuit import QuantumCircuit
from qiskit.transpiler import Target

from qattn.compilation.circuit_analysis import condition_bits, steps
from qattn.compilation.costs import duration
from qattn.compilation.dispatch import Pub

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


#: For backends that are not bound by IBM's rules.
NO_LIMITS = Limits(2**62, 2.0**62, 2**62, 2**62)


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

    def plus(self, other: _Usage, times: int = 1) -> _Usage:
        return _Usage(*(mine + times * theirs for mine, theirs in zip(self, other, strict=True)))

    def room(self, each: _Usage, limits: Limits) -> int:
        """How many times ``each`` still fits."""
        left = [getattr(limits, name) - used for name, used in zip(self._fields, self, strict=True)]
        if min(left) < 0:
            return 0
        return int(min(free // need for free, need in zip(left, each, strict=True) if need))


def split_jobs(pubs: Sequence[Pub], target: Target, delay: float, limits: Limits) -> list[JobShape]:
    """Jobs within the limits that together run every binding of every pub for its shots.

    ``delay`` is the seconds between executions. A binding with too many shots for one job is in several,
    whose counts add up.
    """
    empty = _Usage(seconds=JOB_SECONDS)
    filled: list[tuple[list[Slice], _Usage]] = []
    open_job: dict[int, int] = {}
    for index, pub in enumerate(pubs):
        seconds = delay + duration(pub.circuit, target)
        bits = sum(len(condition_bits(step.operation)) for step in steps(pub.circuit) if step.branches)
        circuit = _Usage(payload=_size(pub.circuit))
        for shots in _shares(pub.shots or 1, empty.room(_Usage(1, seconds), limits)):
            binding = _Usage(shots, shots * seconds, VALUE_BYTES * pub.values.shape[1], bits)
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
    return [JobShape(tuple(slices), load.seconds) for slices, load in filled]


def _shares(shots: int, most: int) -> Iterator[int]:
    """``shots`` in as few nearly equal parts as keep each at most ``most``."""
    parts = -(-shots // max(most, 1))
    return (shots // parts + (part < shots % parts) for part in range(parts))


def _size(circuit: QuantumCircuit) -> int:
    """The bytes of the circuit as QPY in base 64, with no credit for compression."""
    stream = io.BytesIO()
    qpy.dump(circuit, stream)
    return stream.tell() * 4 // 3


def _check_fits(pub: Pub, alone: _Usage, limits: Limits) -> None:
    for name, need in zip(alone._fields, alone, strict=True):
        if need > getattr(limits, name):
            unit = {"payload": "bytes"}.get(name, name.replace("_", " "))
            raise ValueError(
                f"one binding of the {pub.circuit.name} circuit takes {need:,.0f} {unit}, but a job holds at "
                f'most {getattr(limits, name):,.0f}. Use softmax="compiled" and values="compiled", or fewer '
                "tokens and features"
            )
