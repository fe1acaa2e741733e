"""Routing of a few qubits by swaps, where every branch ends in the layout that it began with."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from qiskit.circuit import IfElseOp, QuantumCircuit, Qubit
from qiskit.circuit.library import CXGate

from qattn.compilation.circuit_analysis import (
    Condition,
    FlatInstruction,
    conditions,
    mid_circuit_measurements,
    with_bodies,
)
from qattn.compilation.routing.goals import is_plain, unrolled
from qattn.compilation.routing.layouts import Demand, Edge, Layouts, all_layouts, cheapest_stops

#: The most qubits of one search, whose tables have an entry for every order of them.
MAX_QUBITS = 6


class Stage(NamedTuple):
    """The instructions between two points at which swaps may go.

    Attributes:
        demand: What they ask of the layout.
        steps: One-qubit instructions, and then the CX or the ``if`` that needed them done, if any.
        body: The stages of that ``if``.
    """

    demand: Demand
    steps: list[FlatInstruction]
    body: Sequence[Stage] = ()


class _Branch(NamedTuple):
    step: FlatInstruction
    condition: Condition
    gates: list[FlatInstruction]


def stages_of(part: QuantumCircuit) -> list[Stage] | None:
    """The stages of a circuit, or None if it holds more than gates, readings and plain ``if`` branches."""
    tested, middle = conditions(part), mid_circuit_measurements(part)
    items: list[FlatInstruction | _Branch] = []
    last: list[FlatInstruction] = []
    for place, step, bodies in with_bodies(part):
        if step.branches and (place not in tested or len(bodies) > 1 or any(s.clbits for s in bodies[0])):
            return None
        gates = [gate for one in (bodies[0] if bodies else [step]) for gate in unrolled(one, is_plain)]
        if not all(map(is_plain, gates)):
            return None
        if step.branches:
            items.append(_Branch(step, tested[place], gates))
        else:
            (last if step.name == "measure" and place not in middle else items).extend(gates)
    *stages, end = _stages(items, frozenset())
    return [*stages, end._replace(steps=end.steps + last)]


def _stages(items: Iterable[FlatInstruction | _Branch], used: frozenset[int]) -> Iterator[Stage]:
    """One-qubit gates wait until their qubit is needed, since it is cheaper to move while in ``|0>``."""
    waiting: dict[int, list[FlatInstruction]] = defaultdict(list)
    # For each qubit, the conditions under which it has left |0>. None stands for all shots.
    uses: dict[int, set[Condition | None]] = defaultdict(set, {qubit: {None} for qubit in used})
    for item in items:
        step = item.step if isinstance(item, _Branch) else item
        if len(step.qubits) == 1 and not step.clbits:
            waiting[step.qubits[0]].append(step)
            continue
        before, due = frozenset(uses), [gate for qubit in step.qubits for gate in waiting.pop(qubit, ())]
        for gate in due:
            uses[gate.qubits[0]].add(None)
        if isinstance(item, _Branch):
            in_use = frozenset(q for q, under in uses.items() if not all(map(item.condition.excludes, under)))
            body = list(_stages(item.gates, in_use))
            yield Stage(Demand(before, body=tuple(stage.demand for stage in body)), [*due, step], body)
        else:
            yield Stage(Demand(before, pair=step.qubits if step.name == "cx" else None), [*due, step])
        for qubit in step.qubits:
            uses[qubit].add(item.condition if isinstance(item, _Branch) else None)
    yield Stage(Demand(frozenset(uses)), [gate for gates in waiting.values() for gate in gates])


def swap_network(stages: Sequence[Stage], size: int, edges: Iterable[Edge]) -> list[FlatInstruction]:
    """The stages of ``size`` qubits on as many connected wires, with the fewest CX gates for their order."""
    return list(_on_wires(stages, all_layouts(size, tuple(edges)), None))


def _on_wires(stages: Sequence[Stage], layouts: Layouts, fixed: int | None) -> Iterator[FlatInstruction]:
    stops = cheapest_stops(tuple(stage.demand for stage in stages), layouts, fixed)
    for (demand, steps, body), stop in zip(stages, stops, strict=True):
        wires = layouts.wires[stop.layout].tolist()
        yield from _swaps(stop.swaps, {wires[qubit] for qubit in demand.used})
        placed = [step._replace(qubits=tuple(wires[qubit] for qubit in step.qubits)) for step in steps]
        if body:
            placed[-1] = _branch(placed[-1], list(_on_wires(body, layouts, stop.layout)))
        elif stop.merged:
            placed.insert(-1, _cx(*placed[-1].qubits[::-1]))
        yield from placed


def _swaps(edges: Sequence[Edge], used: set[int]) -> list[FlatInstruction]:
    """The CX gates of some swaps, from the wires that are in use after them. They are found last to first."""
    backwards = []
    for a, b in reversed(edges):
        if a in used and b in used:
            backwards += [_cx(a, b), _cx(b, a), _cx(a, b)]
        elif a in used or b in used:
            end, start = (a, b) if a in used else (b, a)
            backwards += [_cx(end, start), _cx(start, end)]
            used = used ^ {a, b}
    return backwards[::-1]


def _cx(control: int, target: int) -> FlatInstruction:
    return FlatInstruction(CXGate(), (control, target), ())


def _branch(step: FlatInstruction, gates: Sequence[FlatInstruction]) -> FlatInstruction:
    """The ``if`` with these gates as its body, on its own wires and any others that they pass through."""
    wires = sorted({*step.qubits, *(wire for gate in gates for wire in gate.qubits)})
    old = step.operation.blocks[0]
    body = QuantumCircuit([Qubit() for _ in wires], old.clbits, *old.cregs)
    for gate in gates:
        body.append(gate.operation, [wires.index(wire) for wire in gate.qubits], copy=False)
    operation = IfElseOp(step.operation.condition, body)
    return FlatInstruction(operation, tuple(wires), step.clbits[: body.num_clbits])
