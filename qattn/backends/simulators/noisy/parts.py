"""A device's circuit as the channels that it undergoes, noise included, in parts that nothing connects."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from qiskit.circuit import Parameter, ParameterExpression, QuantumCircuit
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from qattn._util.arrays import Floats
from qattn.backends.simulators.noisy.channels import (
    Channel,
    Condition,
    Measurement,
    Operation,
    constant,
    fuse,
    gate_channels,
    gate_matrix,
    phase_shifts,
)
from qattn.backends.simulators.noisy.noise import DeviceNoise
from qattn.backends.simulators.noisy.timeline import Event, Timeline
from qattn.compilation.sampler_options import Suppression

#: Gates that commute with ZZ.
_DIAGONAL = frozenset({"rz", "p", "u1", "id", "cz", "rzz"})
#: Twirled ZZ that errs less often than this may act a few gates late, which makes a third of the channels.
_SMALL_CHANCE = 1e-4
#: The most by which splitting the ZZ of one pair may change the entries of its channels, in all.
_MAX_SPLIT = 0.05


class Part(NamedTuple):
    """Qubits that no gate and no classical bit connects with the rest.

    Attributes:
        operations: On qubits that are numbered from 0 along the couplings, and on the circuit's own bits.
        qubits: How many qubits there are.
        clbits: The bits that it writes, in ascending order.
    """

    operations: list[Operation]
    qubits: int
    clbits: list[int]

    @property
    def parameters(self) -> set[Parameter]:
        """Those that its gates depend on."""
        factors = (factor for one in self.operations if isinstance(one, Channel) for factor in one.factors)
        angles = (angle for factor in factors for angle in factor.angles)
        return {one for angle in angles if isinstance(angle, ParameterExpression) for one in angle.parameters}


def noisy_parts(
    circuit: QuantumCircuit, noise: DeviceNoise, suppression: Suppression, split_zz: bool = False
) -> list[Part]:
    """The measured parts of a circuit that is compiled for the noise's target.

    With ``split_zz``, the ZZ that a pair gathers between gates becomes its effect on each of the two qubits,
    with the other one 1 half of the time. So it adds no layer to a chain, and joins no distant places of one.
    That moves no probability by more than ``_MAX_SPLIT`` for each pair. Beyond this, a pair's ZZ stays whole.
    """
    timeline = Timeline(circuit, noise.target, suppression, noise.idles)
    groups = DisjointSet([*timeline.qubits, *(~clbit for clbit in range(circuit.num_clbits))])
    bodies = [inner for event in timeline.events for _, body in event.bodies for inner in body]
    for pair in {e.qubits for e in (*timeline.events, *bodies) if e.gate and len(e.qubits) == 2}:
        groups.merge(*pair)
    register = {qubit: groups[qubit] for qubit in timeline.qubits}
    operations = list(_Player(timeline, noise, suppression, register, split_zz).play(timeline.events))

    for event in timeline.events:
        for qubit in event.qubits if event.clbits else ():
            for clbit in event.clbits:
                groups.merge(qubit, ~clbit)
    found: dict[int, list[Operation]] = defaultdict(list)
    group = {qubit: groups[qubit] for qubit in timeline.qubits}
    for operation in operations:
        found[group[operation.qubits[0]]].append(operation)
    return [part for own in found.values() if (part := _part(own)).clbits]


def _part(operations: list[Operation]) -> Part:
    """The operations fused, with their qubits numbered so that most pairs are neighbours."""
    tuples = sorted({operation.qubits for operation in operations})
    physical = sorted({qubit for qubits in tuples for qubit in qubits})
    ends = np.searchsorted(physical, [(qubits[0], qubits[-1]) for qubits in tuples])
    graph = csr_array((np.ones(len(ends)), tuple(ends.T)), shape=(len(physical),) * 2)
    number = {physical[old]: new for new, old in enumerate(reverse_cuthill_mckee(graph))}
    renamed = {qubits: tuple(number[qubit] for qubit in qubits) for qubits in tuples}
    fused = fuse(
        Channel(renamed[one.qubits], one.factors, one.condition)
        if isinstance(one, Channel)
        else one._replace(qubits=renamed[one.qubits])
        for one in operations
    )
    return Part(fused, len(physical), sorted({one.clbit for one in fused if isinstance(one, Measurement)}))


class _Player:
    """Turns a timeline's events into channels.

    ZZ commutes with most of what happens, so a pair's phase gathers until a gate turns one of its qubits.
    A decoupled delay is one channel, and its pulses show in the ZZ as times at which the qubit is flipped.

    Args:
        register: For each qubit, a label that it shares with those that gates connect it with. ZZ within
            a register is followed. A neighbour in another register counts as 1 half of the time.
        split_zz: As in :func:`noisy_parts`.
    """

    def __init__(
        self,
        timeline: Timeline,
        noise: DeviceNoise,
        suppression: Suppression,
        register: dict[int, int],
        split_zz: bool,
    ) -> None:
        self._timeline, self._noise, self._suppression = timeline, noise, suppression
        self._pairs: dict[int, list[tuple[int, int]]] = defaultdict(list)
        self._shifts: dict[int, float] = defaultdict(float)
        for pair, rate in noise.zz.items():
            for qubit in pair if register.keys() >= set(pair) else ():
                if register[pair[0]] == register[pair[1]]:
                    self._pairs[qubit].append(pair)
                else:
                    self._shifts[qubit] += rate / 2
        self._errors: dict[tuple[object, ...], Floats | None] = {}
        self._started: set[int] = set()
        self._left_to_split: dict[tuple[int, ...], float] = defaultdict(lambda: _MAX_SPLIT * split_zz)

    def play(self, events: list[Event], condition: Condition | None = None) -> Iterator[Operation]:
        """The operations of the circuit, or of one body of an ``if``."""
        qubits = {qubit for event in events for qubit in event.qubits}
        gathered = _GatheredZZ(events, self._noise.zz, self._timeline)
        pairs = {q: [pair for pair in self._pairs[q] if qubits.issuperset(pair)] for q in qubits}
        gathered.start((pair for q in qubits for pair in pairs[q] if self._started.issuperset(pair)), 0)

        for event in events:
            touched = [pair for qubit in event.qubits for pair in pairs[qubit]]
            inside = [pair for pair in touched if len(event.qubits) > 1 and set(pair) <= set(event.qubits)]
            turns = event.gate.name not in _DIAGONAL if event.gate else event.name in ("reset", "if_else")
            if turns:
                # A pulse counts as a sudden turn in its middle.
                time = event.start + (event.length // 2 if event.gate and not inside else 0)
                for channel in gathered.release(touched, time, condition, _SMALL_CHANCE):
                    yield from self._split(channel)
                self._started.update(event.qubits)
                gathered.start((pair for pair in touched if self._started.issuperset(pair)), time)
            if inside:
                # A gate's calibration holds the ZZ of its own pair, and a body plays its own.
                yield from gathered.release(inside, event.start, condition)
                gathered.skip(inside, event.end)
            yield from self._operations(event, condition)
        if condition is not None:
            every = [pair for qubit in sorted(qubits) for pair in pairs[qubit]]
            yield from gathered.release(every, max((event.end for event in events), default=0), condition)

    def _split(self, zz: Channel) -> list[Channel]:
        """A pair's ZZ as a channel on each qubit, for as long as the bound allows that."""
        if self._left_to_split[zz.qubits] <= 0:
            return [zz]
        (matrix,) = zz.factors[0].terms
        low, high = matrix[:4, :4], matrix[::4, ::4]
        self._left_to_split[zz.qubits] -= np.abs(matrix - np.kron(high, low)).max()
        if self._left_to_split[zz.qubits] < 0:
            return [zz]
        return [
            constant(own, (qubit,), zz.condition) for own, qubit in zip((low, high), zz.qubits, strict=True)
        ]

    def _operations(self, event: Event, condition: Condition | None) -> Iterator[Operation]:
        if event.bodies:
            for own, body in event.bodies:
                yield from self.play(body, own)
            return
        if event.gate:
            yield from gate_channels(event.gate, event.qubits, condition)
        elif event.name == "reset":
            yield constant(self._noise.reset(event.qubits[0]), event.qubits, condition)
        elif event.clbits:
            confusion = self._noise.confusion(event.qubits[0], event.name)
            yield Measurement(event.qubits, event.clbits[0], confusion)
        key = (event.name, event.qubits, event.length, event.pulses)
        if key not in self._errors:
            self._errors[key] = self._error(event)
        if (error := self._errors[key]) is not None:
            yield constant(error, event.qubits, condition)

    def _error(self, event: Event) -> Floats | None:
        """The noise that follows an event. Twirling leaves only its diagonal."""
        error = self._wait(event) if event.name == "delay" else self._noise.error(event.name, event.qubits)
        return np.diag(error.diagonal()) if error is not None and self._timeline.twirled else error

    def _wait(self, delay: Event) -> Floats:
        (qubit,), count = delay.qubits, len(delay.pulses)
        free = (delay.length - count * self._timeline.length("x", delay.qubits)) * self._timeline.tick
        seconds = free / (2 * count or 1)
        idle = phase_shifts(0.0, -self._shifts[qubit] * seconds) @ self._noise.idle(qubit, seconds)
        if not count:
            return idle
        error = self._noise.error("x", delay.qubits)
        pulse = gate_matrix("x") if error is None else error @ gate_matrix("x")
        total = np.eye(4)
        for axis in self._suppression.decoupling:
            turn = phase_shifts(0.0, axis)
            total = idle @ turn.T @ pulse @ turn @ idle @ total
        return total


class _GatheredZZ:
    """The phases that coupled pairs gather while both of their qubits are 1."""

    def __init__(self, events: list[Event], rates: dict[tuple[int, int], float], timeline: Timeline) -> None:
        self._rates, self._tick, self._twirled = rates, timeline.tick, timeline.twirled
        self._since: dict[tuple[int, int], float] = {}
        self._flips: dict[int, list[float]] = defaultdict(list)
        for event in events:
            if event.pulses:
                self._flips[event.qubits[0]] += [event.start + time for time in event.pulses]
        # The random Paulis change in the middle of the pairs of pulses that carry them.
        self._twirls = sorted({event.end for event in events if event.name == "sx" and not event.gate})[::2]

    def start(self, pairs: Iterable[tuple[int, int]], time: int) -> None:
        """Start the clocks of those pairs that have none. Until then one qubit was 0."""
        for pair in pairs:
            self._since.setdefault(pair, time)

    def skip(self, pairs: Iterable[tuple[int, int]], time: int) -> None:
        """Gather nothing on these pairs until that time."""
        for pair in filter(self._since.__contains__, pairs):
            self._since[pair] = time

    def release(
        self, pairs: Iterable[tuple[int, int]], time: int, condition: Condition | None, least: float = 0.0
    ) -> Iterator[Channel]:
        """What these pairs have gathered. The pair in use last comes first, so that it fuses with that use.

        Twirled ZZ is left to gather further while its chance of an error is below ``least``.
        """
        for pair in sorted(
            filter(self._since.__contains__, pairs), key=self._since.__getitem__, reverse=True
        ):
            if (since := self._since[pair]) >= time:
                continue
            if self._twirled:
                cuts = self._twirls[bisect_right(self._twirls, since) : bisect_left(self._twirls, time)]
                chance = (self._rates[pair] * self._tick * (time - since)) ** 2 / (len(cuts) + 1) / 4
                if chance < least:
                    continue
                pieces = [self._phases(pair, *span).diagonal() for span in pairwise([since, *cuts, time])]
                matrix = np.diag(np.prod(pieces, axis=0))
            else:
                matrix = self._phases(pair, since, time)
            self._since[pair] = time
            yield constant(matrix, pair, condition)

    def _phases(self, pair: tuple[int, int], start: float, stop: float) -> Floats:
        both_one, flips = 3, []
        for place, qubit in enumerate(pair):
            times = self._flips[qubit]
            first = bisect_left(times, start)
            both_one ^= first % 2 << place
            flips += [(time, 1 << place) for time in times[first : bisect_left(times, stop)]]
        ticks = [0.0] * 4
        for time, flip in [*sorted(flips), (stop, 0)]:
            ticks[both_one] += time - start
            start, both_one = time, both_one ^ flip
        return phase_shifts(*(-self._rates[pair] * self._tick * own for own in ticks))
