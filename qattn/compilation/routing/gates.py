"""From a network of CX gates to a circuit, by putting the template's gates where their parities are."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from qiskit.circuit.library import CXGate, RZGate, SXdgGate, SXGate

from qattn.compilation.circuit_analysis import FlatInstruction
from qattn.compilation.routing.beam import Move
from qattn.compilation.routing.goals import Goal
from qattn.compilation.routing.search import Network


def network_steps(goals: Sequence[Goal], network: Network) -> list[FlatInstruction]:
    """The instructions on the wires. They are found last to first, since only the last rows are certain."""
    rows, backwards = list(network.rows), []
    for goal, moves in zip(reversed(goals), reversed(network.moves), strict=True):
        rows = [row ^ goal.final if row & goal.target else row for row in rows]
        for variable, step in reversed(goal.operations):
            backwards.append(step._replace(qubits=(rows.index(variable),)))
        backwards.extend(_undo(goal, moves, rows))
    return backwards[::-1]


def _undo(goal: Goal, moves: Sequence[Move], rows: list[int]) -> Iterator[FlatInstruction]:
    """The gates of one goal, last to first. ``rows`` is taken back to the goal's start."""
    birth = next((index for index, (control, target) in enumerate(moves) if control == target), -1)
    later = moves[birth + 1 :]
    due = {goal.target | parity: list(angles) for parity, angles in goal.angles.items()}
    if goal.fresh and (start := _first_row(rows, later, moves[birth][0])) != goal.target:
        # The wire is |0> where it should hold a parity, so the target starts as that parity and not as 0.
        # Ry(-pi) on the branches where it is 1 makes up for that.
        due[goal.target][0] -= math.pi / 2
        due[start][0] += math.pi / 2

    def rotations(wire: int) -> Iterator[FlatInstruction]:
        return (FlatInstruction(RZGate(angle), (wire,), ()) for angle in due.pop(rows[wire], ()))

    def holder() -> int:
        return next(wire for wire, row in enumerate(rows) if row & goal.target)

    # Between SX and its inverse, Ry is Rz and CX is still CX.
    if goal.angles:
        yield FlatInstruction(SXdgGate(), (holder(),), ())
    for control, target in reversed(later):
        yield from rotations(target)
        yield FlatInstruction(CXGate(), (control, target), ())
        rows[target] ^= rows[control]
    if goal.angles:
        yield from rotations(holder())
        yield FlatInstruction(SXGate(), (holder(),), ())
    if goal.fresh:
        rows[moves[birth][0]] = 0
        for control, target in reversed(moves[:birth]):
            yield FlatInstruction(CXGate(), (control, target), ())
            rows[target] ^= rows[control]


def _first_row(rows: Sequence[int], moves: Sequence[Move], wire: int) -> int:
    """What a wire held before the moves that led to ``rows``."""
    earlier = list(rows)
    for control, target in reversed(moves):
        earlier[target] ^= earlier[control]
    return earlier[wire]
