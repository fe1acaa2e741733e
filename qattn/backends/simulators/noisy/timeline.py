"""When a device plays each instruction of a circuit, with the pulses that IBM's sampler adds to it.

Qiskit's scheduling passes refuse branches, and take seconds on a packed circuit.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from qiskit.circuit import ClassicalRegister, Gate, IfElseOp, QuantumCircuit
from qiskit.transpiler import Target
from qiskit.utils import apply_prefix

from qattn.backends.simulators.noisy.channels import Condition
from qattn.compilation.sampler_options import Suppression

#: The seconds for which all qubits wait while the device decides an ``if``. It is an assumption.
BRANCH_WAIT = 0.6e-6


@dataclass(eq=False, slots=True)
class Event:
    """One instruction on physical qubits. Times are in the ticks of its :class:`Timeline`.

    Attributes:
        name: The instruction whose calibration gives its length and error. ``"virtual"`` has neither.
        gate: What it does without noise, if that is a gate.
        bodies: For an ``if``, what may run. Each body's times start at 0.
        pulses: For a delay, the middle of each decoupling pulse, from the delay's start.
    """

    name: str
    qubits: tuple[int, ...]
    length: int = 0
    gate: Gate | None = None
    clbits: tuple[int, ...] = ()
    start: int = 0
    bodies: Sequence[tuple[Condition, list[Event]]] = ()
    pulses: tuple[float, ...] = ()

    @property
    def end(self) -> int:
        """When it is over."""
        return self.start + self.length


class Timeline:
    """A circuit's instructions in the order of time, each as late as it can be.

    Args:
        circuit: A circuit that is compiled for the target.
        target: Gives the lengths.
        suppression: The sampler's decoupling and twirling.
        idles: Fill every wait with a delay. Decoupling does so in any case.

    Attributes:
        events: The instructions.
        qubits: Those in use.
        tick: The unit of time, in seconds.
    """

    def __init__(
        self, circuit: QuantumCircuit, target: Target, suppression: Suppression, idles: bool
    ) -> None:
        self.tick: float = target.dt or 1e-12
        self._target, self._suppression = target, suppression
        self._idles = idles or bool(suppression.decoupling)
        self._lengths: dict[tuple[str, tuple[int, ...]], int] = {}
        events = list(self._read(circuit, range(circuit.num_qubits), range(circuit.num_clbits)))
        used = {qubit for event in events if event.name not in ("barrier", "delay") for qubit in event.qubits}
        self.qubits = tuple(sorted(used))
        self.twirled = suppression.twirl_gates and any(e.gate and len(e.qubits) == 2 for e in events)
        self.events = self._scheduled(self._in_layers(events) if self.twirled else events, self.qubits)

    def length(self, name: str, qubits: tuple[int, ...]) -> int:
        """The ticks of an instruction, or 0 if the target does not say."""
        if (name, qubits) not in self._lengths:
            entry = self._target[name].get(qubits) if name in self._target else None
            self._lengths[name, qubits] = round(((entry and entry.duration) or 0) / self.tick)
        return self._lengths[name, qubits]

    def _read(self, circuit: QuantumCircuit, qubits: Sequence[int], clbits: Sequence[int]) -> Iterator[Event]:
        qubit = dict(zip(circuit.qubits, qubits, strict=True))
        clbit = dict(zip(circuit.clbits, clbits, strict=True))
        for item in circuit.data:
            name, operation = item.name, item.operation
            on, into = tuple(qubit[q] for q in item.qubits), tuple(clbit[c] for c in item.clbits)
            if name == "delay":
                time, unit = operation.params[0], operation.unit
                yield Event(name, on, time if unit == "dt" else round(apply_prefix(time, unit) / self.tick))
            elif name in ("barrier", "reset") or name.startswith("measure"):
                yield Event(name, on, self.length(name, on), clbits=into)
            elif isinstance(operation, Gate) and len(on) <= 2:
                yield Event(name, on, self.length(name, on), operation)
            elif isinstance(operation, IfElseOp) and isinstance(operation.condition, tuple):
                tested, value = operation.condition
                read = tuple(
                    clbit[c] for c in (tested if isinstance(tested, ClassicalRegister) else [tested])
                )
                bodies = []
                for body, holds in zip(operation.blocks, (True, False), strict=False):
                    inner = list(self._read(body, on, into))
                    if any(event.clbits for event in inner):
                        raise ValueError(
                            "qattn cannot simulate a device's measurement or `if` inside an `if`"
                        )
                    bodies.append((Condition(read, int(value), holds), self._scheduled(inner, on)))
                # A body that does not run takes no time, so the other qubits wait for the average.
                mean = sum(one.chance * max((e.end for e in body), default=0) for one, body in bodies)
                yield Event("if_else", on, round(mean), clbits=read, bodies=bodies)
            else:
                raise ValueError(f"qattn cannot simulate {name!r} on {len(on)} qubits under a device's noise")

    def _in_layers(self, events: list[Event]) -> list[Event]:
        """The events as the sampler twirls them.

        It puts each two-qubit gate in the earliest layer that it can, between barriers. Before each layer
        and after the last, every qubit that a layer has used gets two SX pulses. These carry out its own
        gates together with the random Paulis, which the simulator averages over.
        """
        depth: dict[int, int] = defaultdict(int)
        before: dict[int, list[Event]] = defaultdict(list)
        layers: dict[int, list[Event]] = defaultdict(list)
        paired = {
            qubit for event in events if event.gate and len(event.qubits) == 2 for qubit in event.qubits
        }
        last = {qubit: event for event in events if event.name != "barrier" for qubit in event.qubits}
        final, waiting = [], defaultdict(list)
        for event in events:
            first = event.qubits[0]
            if event.name == "barrier":
                depth.update(dict.fromkeys(event.qubits, max(depth[qubit] for qubit in event.qubits)))
            elif event.name.startswith("measure") and last[first] is event:
                final.append(event)
            elif len(event.qubits) == 1:
                merged = event.gate and first in paired
                waiting[first].append(Event("virtual", event.qubits, 0, event.gate) if merged else event)
            else:
                layer = max(depth[qubit] for qubit in event.qubits)
                layers[layer].append(event)
                for qubit in event.qubits:
                    before[layer] += waiting.pop(qubit, [])
                    depth[qubit] = layer + 1
        before[len(layers)] = [event for own in waiting.values() for event in own]
        twirled: list[Event] = []
        active: tuple[int, ...] = ()
        for layer in range(len(layers) + 1):
            active = tuple(sorted({*active, *(qubit for gate in layers[layer] for qubit in gate.qubits)}))
            pulses = [Event("sx", (qubit,), self.length("sx", (qubit,))) for qubit in active * 2]
            twirled += [Event("barrier", active), *before[layer], *pulses, Event("barrier", active)]
            twirled += layers[layer]
        return twirled + final

    def _scheduled(self, events: list[Event], qubits: tuple[int, ...]) -> list[Event]:
        """The events of these qubits with their times. An ``if`` holds up all of the qubits."""
        used, free = set(qubits), defaultdict[int, int](int)
        events = [event for event in events if not used.isdisjoint(event.qubits)]
        for event in reversed(events):
            wires = (*(qubits if event.bodies else event.qubits), *(~clbit for clbit in event.clbits))
            event.start = min([free[wire] for wire in wires]) - event.length
            wait = round(BRANCH_WAIT / self.tick) if event.bodies else 0
            free.update(dict.fromkeys(wires, event.start - wait))
        total = -min(free.values(), default=0)
        for event in events:
            event.start += total
        if self._idles:
            events = list(self._padded([event for event in events if event.name != "delay"], qubits, total))
        return sorted((event for event in events if event.name != "barrier"), key=lambda event: event.start)

    def _padded(self, events: list[Event], qubits: tuple[int, ...], total: int) -> Iterator[Event]:
        """The events with a delay in each gap, decoupled if the pulses fit."""
        previous = {qubit: Event("reset", (qubit,)) for qubit in qubits}
        count = len(self._suppression.decoupling)
        for event in (*events, Event("barrier", qubits, start=total)):
            for qubit in filter(previous.__contains__, event.qubits):
                earlier, previous[qubit] = previous[qubit], event
                if gap := event.start - earlier.end:
                    skipped = self._suppression.skip_reset_qubits and earlier.name == "reset"
                    fits = "x" in self._target and gap > count * self.length("x", (qubit,))
                    pulses = [gap * (k + 0.5) / count for k in range(count) if fits and not skipped]
                    yield Event("delay", (qubit,), gap, start=earlier.end, pulses=tuple(pulses))
            yield event
