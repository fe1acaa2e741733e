"""A template as a list of goals for a network of CX gates.

Each qubit of the template is a variable, numbered in the order of first use. Each physical qubit, or
wire, holds the parity of some variables, which is written as a bit mask and called its row.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import reduce
from operator import or_

from qiskit.circuit import Gate, QuantumCircuit
from qiskit.circuit.parameterexpression import ParameterValueType

from qattn.circuits.multiplexer import MultiplexedRy
from qattn.compilation.circuit_analysis import FlatInstruction, mid_circuit_measurements, steps


@dataclass
class Goal:
    """What the wires must do next.

    Attributes:
        target: The bit of the variable that is acted on, or 0 for the final measurements.
        fresh: The target is new, and takes any wire that is still in ``|0>``.
        angles: For each parity, the Ry rotations due when some wire holds the target plus that parity.
        alone: At the end, only one wire may hold any part of the target.
        operations: Pairs of a variable and what is applied, at the end, to a wire that holds just that.
        final: A parity that is then added to the target. It renames the rows and costs no gate.
    """

    target: int
    fresh: bool = False
    angles: dict[int, list[ParameterValueType]] = field(default_factory=dict)
    alone: bool = False
    operations: list[tuple[int, FlatInstruction]] = field(default_factory=list)
    final: int = 0

    @property
    def controls(self) -> int:
        """The variables in the parities of its rotations."""
        return union(self.angles)

    @property
    def bare(self) -> int:
        """The variables that each need a wire to themselves at the end."""
        return union(variable for variable, _ in self.operations)

    @property
    def full(self) -> bool:
        """Whether it takes ``|0>`` through every parity of its controls, so that their encoding is free."""
        controls = self.controls
        return self.fresh and len(self.angles) == 1 << controls.bit_count() and not self.final & ~controls


def union(masks: Iterable[int]) -> int:
    """The bits that are in any of the masks."""
    return reduce(or_, masks, 0)


def places(mask: int) -> list[int]:
    """The places of a mask's bits, the lowest first."""
    return [place for place in range(mask.bit_length()) if mask >> place & 1]


def bits(mask: int) -> list[int]:
    """The single bits of a mask, the lowest first."""
    return [1 << place for place in places(mask)]


def width(goals: Sequence[Goal]) -> int:
    """The number of variables."""
    return sum(goal.fresh for goal in goals)


def goals_of(part: QuantumCircuit) -> list[Goal] | None:
    """The goals of a circuit, or None if it holds more than gates and readings."""
    middle = mid_circuit_measurements(part)
    body: list[FlatInstruction] = []
    last: list[FlatInstruction] = []
    for index, step in enumerate(steps(part)):
        (last if step.name == "measure" and index not in middle else body).extend(unrolled(step, _is_basic))
    return _goals(body, last) if all(map(_is_basic, body)) else None


def slacks(goals: Sequence[Goal]) -> Iterator[dict[int, int]]:
    """For each goal, the variables that may still be added to each variable in hindsight, at no cost.

    A full goal can leave any parity of its controls on its target, by shifting two of its angles. That
    choice stays open for as long as no later goal can tell the difference.
    """
    slack: dict[int, int] = {}
    for goal in goals:
        if goal.full:
            slack = {v: free & goal.controls if v & goal.controls else free for v, free in slack.items()}
            slack[goal.target] = goal.controls
        else:
            used = goal.target | goal.controls | goal.final
            slack = {v: free & ~goal.target for v, free in slack.items() if not v & used}
        yield slack


def is_plain(step: FlatInstruction) -> bool:
    """Whether it is a CX, a gate on one qubit, a measurement or a reset."""
    if isinstance(step.operation, Gate):
        return step.name == "cx" or len(step.qubits) == 1
    return step.name in ("measure", "reset")


def _is_basic(step: FlatInstruction) -> bool:
    return isinstance(step.operation, MultiplexedRy) or is_plain(step)


def unrolled(step: FlatInstruction, keep: Callable[[FlatInstruction], bool]) -> Iterator[FlatInstruction]:
    """The step as ones to keep, where it can be. Matrices are left alone, since Qiskit may round them."""
    if keep(step) or step.name == "unitary" or getattr(step.operation, "definition", None) is None:
        yield step
        return
    for inner in steps(step.operation.definition, step):
        yield from unrolled(inner, keep)


def _goals(body: Sequence[FlatInstruction], last: Sequence[FlatInstruction]) -> list[Goal]:
    goals: list[Goal] = []
    variables: dict[int, int] = {}
    waiting: dict[int, list[FlatInstruction]] = {}

    def begin(qubit: int) -> Goal:
        fresh = qubit not in variables
        goals.append(Goal(variables.setdefault(qubit, 1 << len(variables)), fresh))
        return goals[-1]

    def catch_up(qubit: int) -> int:
        """One-qubit gates wait until their qubit is needed, so that a run of them is one goal."""
        if qubit in waiting or qubit not in variables:
            goal = begin(qubit)
            goal.operations = [(goal.target, step) for step in waiting.pop(qubit, [])]
            goal.alone = True
        return variables[qubit]

    for step in body:
        gate = step.operation
        if isinstance(gate, MultiplexedRy):
            target, controls = step.qubits[0], [catch_up(qubit) for qubit in step.qubits[1:]]
            if target in waiting:
                catch_up(target)
            elif target in variables:
                begin(target).alone = True
            goal = begin(target)
            goal.alone, goal.final = True, _spread(gate.final, controls)
            for parity, angle in zip(gate.parities, gate.params, strict=True):
                goal.angles.setdefault(_spread(parity, controls), []).append(angle)
        elif len(step.qubits) == 2:
            control, flipped = map(catch_up, step.qubits)
            goals.append(Goal(flipped, final=control))
        elif step.clbits:
            # Two measurements may write one bit, so they keep their order.
            waiting.setdefault(step.qubits[0], []).append(step)
            catch_up(step.qubits[0])
        else:
            waiting.setdefault(step.qubits[0], []).append(step)
    read = [(catch_up(step.qubits[0]), step) for step in last]
    return [*goals, Goal(0, operations=read)]


def _spread(parity: int, controls: Sequence[int]) -> int:
    return union(control for place, control in enumerate(controls) if parity >> place & 1)
