"""What one execution of a circuit costs, by a target's calibration data."""

from __future__ import annotations

import math
import weakref
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from qiskit.circuit import QuantumCircuit
from qiskit.converters import circuit_to_dag
from qiskit.transpiler import Target
from qiskit.utils import apply_prefix

from qattn.compilation.circuit_analysis import (
    IDLE,
    FlatInstruction,
    Reading,
    conditions,
    is_static,
    steps,
    with_bodies,
)

#: Seconds allowed for a device to decide an ``if``. Targets do not state it.
BRANCH_SECONDS = 1e-6

#: By the ``id`` of each living circuit that was given to :func:`keep_duration`: its target and its seconds.
_DURATIONS: dict[int, tuple[Target, float]] = {}


def loss(error: float | None) -> float:
    """Minus the logarithm of the chance of no error. Losses add up along a circuit."""
    return -math.log(max(1 - (error or 0.0), 1e-12))


def usage(circuit: QuantumCircuit) -> dict[tuple[str, tuple[int, ...]], float]:
    """How often each instruction is expected to run on each tuple of qubits."""
    uses: dict[tuple[str, tuple[int, ...]], float] = defaultdict(float)
    for step in _expected_steps(circuit):
        if not step.branches and step.name not in IDLE:
            uses[step.name, step.qubits] += step.chance
    return uses


def waiting_times(circuit: QuantumCircuit, target: Target, physical: Sequence[int]) -> dict[int, float]:
    """The seconds that each qubit of a dynamic circuit is expected to idle while it holds a state.

    A qubit waits for branches to be decided, and for the measurements and resets of those that it meets.
    The waits in a static circuit are short, and count as none.
    ``physical`` holds the target's qubit for each of the circuit's.
    """
    waits: dict[int, float] = defaultdict(float)
    clock: dict[int, float] = defaultdict(float)
    in_use: dict[int, float] = defaultdict(float)
    for step in () if is_static(circuit) else _expected_steps(circuit):
        start = max((clock[qubit] for qubit in step.qubits), default=0.0)
        placed = step._replace(qubits=tuple(physical[qubit] for qubit in step.qubits))
        end = start + step.chance * _seconds(placed, target)
        idle = step.branches or step.name in IDLE
        for qubit in step.qubits:
            waits[qubit] += in_use[qubit] * ((end if idle else start) - clock[qubit])
            clock[qubit] = end
            if step.name == "reset":
                in_use[qubit] = 0
            elif len(step.qubits) == 2 and not idle:
                in_use[qubit] = min(in_use[qubit] + step.chance, 1)
    return waits


def decay_rate(target: Target, qubit: int) -> float:
    """The loss in each second of waiting, for a qubit that is excited half the time."""
    known = target.qubit_properties[qubit] if target.qubit_properties else None
    return 0.5 / known.t1 if known and known.t1 else 0.0


def circuit_loss(circuit: QuantumCircuit, target: Target) -> float:
    """The summed :func:`loss` of the gates and measurements, and the decay in :func:`waiting_times`."""
    uses = usage(circuit) if _states_any(target, "error") else {}
    gates = sum(times * loss(_stated(target, *use, "error")) for use, times in uses.items())
    waits = waiting_times(circuit, target, range(circuit.num_qubits))
    return gates + sum(seconds * decay_rate(target, qubit) for qubit, seconds in waits.items())


def duration(circuit: QuantumCircuit, target: Target) -> float:
    """The seconds along the longest path of the slowest shot. Unstated durations count as 0.

    Every ``if`` takes time to decide, but of the branches that exclude each other only one runs.
    """
    if (kept := _DURATIONS.get(id(circuit))) and kept[0] is target:
        return kept[1]
    if not has_durations(target) and not circuit.has_control_flow_op() and "delay" not in circuit.count_ops():
        return 0.0

    known: dict[tuple[str, tuple[int, ...]], float] = {}

    def longest_path(some: Iterable[FlatInstruction]) -> float:
        clock: dict[int, float] = defaultdict(float)
        for step in some:
            wires = (*step.qubits, *(~c for c in step.clbits))
            if (use := (step.name, step.qubits)) not in known or use[0] == "delay":
                known[use] = _seconds(step, target)
            end = max(map(clock.__getitem__, wires), default=0.0) + known[use]
            for wire in wires:
                clock[wire] = end
        return max(clock.values(), default=0.0)

    return longest_path(costliest_shot(circuit, longest_path))


def keep_duration(circuit: QuantumCircuit, target: Target) -> float:
    """The :func:`duration` of a circuit that will never change, which is then not worked out again."""
    _DURATIONS[id(circuit)] = target, duration(circuit, target)
    weakref.finalize(circuit, _DURATIONS.pop, id(circuit), None)
    return _DURATIONS[id(circuit)][1]


def gate_counts(circuit: QuantumCircuit) -> dict[str, int]:
    """The instructions by kind, those inside branches included, the most frequent first."""
    flat = not circuit.has_control_flow_op()
    counts = Counter(circuit.count_ops() if flat else (step.name for step in steps(circuit)))
    return {name: count for name, count in counts.most_common() if name != "barrier"}


def two_qubit_gates(circuit: QuantumCircuit) -> int:
    """The gates on two qubits, those inside all branches included."""
    if not circuit.has_control_flow_op():
        return sum(len(item.qubits) == 2 and item.name not in IDLE for item in circuit.data)
    return _two_qubit_steps(steps(circuit))


def two_qubit_gates_per_shot(circuit: QuantumCircuit) -> int:
    """The most gates on two qubits that one shot runs, where branches on one reading exclude each other."""
    if not circuit.has_control_flow_op():
        return two_qubit_gates(circuit)
    return _two_qubit_steps(costliest_shot(circuit, _two_qubit_steps))


def depth(circuit: QuantumCircuit) -> int:
    """The number of instructions along the longest path, with every branch taken."""
    if not circuit.has_control_flow_op() and IDLE.isdisjoint(circuit.count_ops()):
        return int(circuit_to_dag(circuit, copy_operations=False).depth())
    level: dict[int, int] = defaultdict(int)
    for step in steps(circuit):
        wires = (*step.qubits, *(~c for c in step.clbits))
        own = not step.branches and step.name not in IDLE
        level.update(dict.fromkeys(wires, max((level[wire] for wire in wires), default=0) + own))
    return max(level.values(), default=0)


def _expected_steps(circuit: QuantumCircuit) -> Iterator[FlatInstruction]:
    """Every instruction in order, with the chance that a shot runs it.

    Bits count as fair coins, except that branches on the values 0 to ``m - 1`` of a register no wider
    than that needs choose among ``m`` things, so every shot takes one of them.
    """
    tested = conditions(circuit)
    values: dict[Reading, set[int]] = defaultdict(set)
    for reading, value in tested.values():
        values[reading].add(value)
    for place, step, bodies in with_bodies(circuit):
        yield step
        factors = [1.0] * len(bodies)
        if place in tested:
            reading = tested[place].reading
            count, possible = len(values[reading]), 2 ** len(reading.bits)
            if 2 * count > possible and max(values[reading]) < count:
                # The chances of the body and of an ``else``, over those for fair coins.
                factors = [possible / count, (1 - 1 / count) / (1 - 1 / possible)]
        for body, factor in zip(bodies, factors, strict=False):
            yield from (inner._replace(chance=inner.chance * factor) for inner in body)


def costliest_shot(
    circuit: QuantumCircuit, price: Callable[[Sequence[FlatInstruction]], float]
) -> Iterator[FlatInstruction]:
    """The instructions of the shot in which each reading has the value whose branches cost the most.

    Control flow that compares no bits with a value, or that is nested, counts with all its bodies.
    """
    if not circuit.has_control_flow_op():
        yield from steps(circuit)
        return
    tested, listed = conditions(circuit), list(with_bodies(circuit))
    # For each reading, what each value costs more than one that no branch tests.
    extra: dict[Reading, dict[int, float]] = defaultdict(lambda: defaultdict(float))
    for place, (reading, value) in tested.items():
        taken, *otherwise = map(price, listed[place][2])
        extra[reading][value] += taken - sum(otherwise)
    chosen = {}
    for reading, costs in extra.items():
        if len(costs) < 2 ** len(reading.bits):
            costs[-1] = 0
        chosen[reading] = max(costs, key=costs.__getitem__)
    for place, step, bodies in listed:
        yield step
        if place in tested:
            reading, value = tested[place]
            bodies = bodies[:1] if chosen[reading] == value else bodies[1:]
        for body in bodies:
            yield from body


def _two_qubit_steps(some: Iterable[FlatInstruction]) -> int:
    return sum(len(step.qubits) == 2 and not step.branches and step.name not in IDLE for step in some)


def _seconds(step: FlatInstruction, target: Target) -> float:
    if step.branches:
        return BRANCH_SECONDS
    if step.name == "delay":
        length, unit = step.operation.params[0], step.operation.unit
        return float(length * (target.dt or 0.0) if unit == "dt" else apply_prefix(length, unit))
    return _stated(target, step.name, step.qubits, "duration")


def has_durations(target: Target) -> bool:
    """Whether any instruction states how long it takes."""
    return _states_any(target, "duration")


def _states_any(target: Target, field: str) -> bool:
    return any(getattr(entry, field, None) for name in target for entry in target[name].values())


def _stated(target: Target, name: str, qubits: tuple[int, ...], field: str) -> float:
    entries: Any = target[name] if name in target else {}  # noqa: SIM401
    return getattr(entries.get(qubits) or entries.get(None), field, None) or 0.0
