"""Exact outcome probabilities of noiseless circuits from Aer, dynamic circuits included.

Aer applies every gate. A measurement or reset in mid-circuit splits the state into branches, which are
kept side by side in one wider statevector, so that each is followed once and not once for each shot.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple

import numpy as np
from qiskit.circuit import ClassicalRegister, Clbit, IfElseOp, Operation, QuantumCircuit

from qattn._util.arrays import Array, Floats, Integers
from qattn.backends.simulators.statevector import Gates, States, check_width, evolve
from qattn.circuits.multiplexer import MultiplexedRy

# Round-off leaves about 1e-32 where a probability is exactly 0.
_ROUND_OFF = 1e-28


class _Action(NamedTuple):
    """A ``"gate"``, ``"measure"`` or ``"reset"``. An ``if`` is a gate with the clbits that it reads."""

    kind: str
    operation: Operation
    qubits: list[int]
    clbits: list[int]


def probabilities(
    circuit: QuantumCircuit, postselect: str | None = None, *, threads: int = 0
) -> tuple[Integers, Floats]:
    """The outcomes that a bound circuit can give, as integers over its classical bits, and their chances.

    Args:
        circuit: Gates, measurements, resets, and flat ``if`` blocks that hold only gates.
        postselect: A classical register. A branch that sets one of its bits is followed no further.
        threads: The most threads that Aer may use, or 0 for all.
    """
    steps, last, width = _steps(circuit)
    rejected = sum(
        1 << circuit.find_bit(bit).index for bits in circuit.cregs if bits.name == postselect for bit in bits
    )
    branches = _Branches(width, threads)
    groups = [list(group) for _, group in groupby(steps, key=lambda step: step.kind)]
    for number, group in enumerate(groups):
        if group[0].kind == "gate":
            branches.apply(group)
        elif group[0].kind == "reset":
            turned = {qubit for later in groups[number + 1 :] for step in later for qubit in _turned(step)}
            branches.reset([step.qubits[0] for step in group], turned)
        else:
            for step in group:
                branches.measure(step.qubits[0], step.clbits[0], rejected)
    return branches.finish(last)


def _steps(circuit: QuantumCircuit) -> tuple[list[_Action], dict[int, int], int]:
    """The steps on the qubits in use, the qubit that each bit reads at the very end, and the width."""
    data = [step for step in circuit.data if step.name not in ("barrier", "delay")]
    used = {qubit for step in data for qubit in step.qubits}
    places = {qubit: place for place, qubit in enumerate(q for q in circuit.qubits if q in used)}
    steps: list[_Action] = []
    last: dict[int, int] = {}
    busy_qubits: set[int] = set()
    busy_clbits: set[int] = set()
    for step in reversed(data):
        qubits, clbits = [places[q] for q in step.qubits], [circuit.find_bit(c).index for c in step.clbits]
        kind = step.name if step.name in ("measure", "reset") else "gate"
        if step.is_control_flow():
            clbits = _condition_bits(step.operation, circuit)
        if kind == "measure" and qubits[0] not in busy_qubits and clbits[0] not in busy_clbits:
            last[clbits[0]] = qubits[0]
        else:
            steps.append(_Action(kind, step.operation, qubits, clbits))
            busy_qubits.update(qubits)
        busy_clbits.update(clbits)
    return steps[::-1], last, max(len(places), 1)


def _condition_bits(operation: Operation, circuit: QuantumCircuit) -> list[int]:
    """The classical bits that an ``if`` reads, least significant first."""
    condition = operation.condition if isinstance(operation, IfElseOp) else None
    if not isinstance(condition, tuple) or not isinstance(condition[0], Clbit | ClassicalRegister):
        raise ValueError("exact probabilities need each branch to compare a bit or a register with a number")
    if any(one.clbits or one.name == "reset" for block in operation.blocks for one in block.data):
        raise ValueError("exact probabilities need each branch to hold gates alone")
    bits = [condition[0]] if isinstance(condition[0], Clbit) else condition[0]
    return [circuit.find_bit(bit).index for bit in bits]


def _turned(step: _Action) -> list[int]:
    """The qubits whose phases a step may turn into probabilities."""
    if step.kind != "gate":
        return []
    return step.qubits[:1] if isinstance(step.operation, MultiplexedRy) else step.qubits


def _alternatives(step: _Action) -> list[Gates]:
    """The gates of a step, or those of an ``if`` where it holds and where it does not."""
    if not step.clbits:
        return [[(step.operation, step.qubits)]]
    blocks: list[Gates] = [[], []]
    for number, block in enumerate(step.operation.blocks):
        places = dict(zip(block.qubits, step.qubits, strict=True))
        blocks[number] = [(one.operation, [places[qubit] for qubit in one.qubits]) for one in block.data]
    return blocks


@dataclass
class _Branches:
    """Unnormalised states, each with the classical bits read on the way to it. None is the start state."""

    width: int
    threads: int
    states: States | None = None
    records: Integers = field(default_factory=lambda: np.zeros(1, dtype=np.int64))
    ended: list[tuple[Integers, Floats]] = field(default_factory=list)

    def held(self) -> States:
        """The states, one in each row."""
        return np.eye(1, 2**self.width, dtype=complex) if self.states is None else self.states

    def apply(self, steps: Sequence[_Action]) -> None:
        """Apply gates, and to each branch the blocks that its record chooses."""
        if not len(self.records):
            return
        choices = np.zeros((len(self.records), len(steps)), dtype=np.int8)
        for column, step in enumerate(steps):
            if step.clbits:
                reading = sum((self.records >> bit & 1) << place for place, bit in enumerate(step.clbits))
                choices[:, column] = reading != int(step.operation.condition[1])
        paths, taken = np.unique(choices, axis=0, return_inverse=True)
        options = [_alternatives(step) for step in steps]
        gates = [[gate for one, k in zip(options, path, strict=True) for gate in one[k]] for path in paths]
        if self.states is None:
            self.states = evolve([(None, gates[0])], self.width, self.threads)[0]
            return
        work = [(self.states[taken == path], one) for path, one in enumerate(gates)]
        for path, states in enumerate(evolve(work, self.width, self.threads)):
            self.states[taken == path] = states

    def _split(self, qubit: int, reset: bool) -> Integers:
        """Give each reading of a qubit that can occur its own branch, and return the readings."""
        halves = self.held().reshape(len(self.records), 2 ** (self.width - qubit - 1), 2, 2**qubit)
        parent, reading = np.nonzero((np.abs(halves) ** 2).sum(axis=(1, 3)) > _ROUND_OFF)
        check_width(self.width + (len(parent) - 1).bit_length())
        states = np.zeros((len(parent), *halves.shape[1:]), dtype=complex)
        states[np.arange(len(parent)), :, 0 * reading if reset else reading] = halves[parent, :, reading]
        self.states, self.records = states.reshape(len(parent), 2**self.width), self.records[parent]
        return reading

    def measure(self, qubit: int, clbit: int, rejected: int) -> None:
        """Read a qubit, and end the branches whose record now has a rejected bit."""
        reading = self._split(qubit, reset=False)
        self.records = self.records & ~(1 << clbit) | reading << clbit
        over = self.records & rejected != 0
        if over.any():
            self.ended.append((self.records[over], (np.abs(self.held()[over]) ** 2).sum(axis=1)))
            self.states, self.records = self.held()[~over], self.records[~over]

    def reset(self, qubits: Sequence[int], turned: set[int]) -> None:
        """Reset qubits. Branches that share a record are one mixed state, kept in as few rows as can be.

        Qubits outside ``turned`` are only controls from here on. If all others are in ``|0>``, no phase
        matters, and one row with the right probabilities stands for the mixture.
        """
        cleared = np.arange(2**self.width) & ~sum(1 << qubit for qubit in set(qubits))
        if not (cleared[self.held().any(axis=0)] & sum(1 << qubit for qubit in turned)).any():
            self.records, row = np.unique(self.records, return_inverse=True)
            cells = (row[:, None] << self.width | cleared).ravel()
            chances = np.bincount(cells, np.abs(self.held().ravel()) ** 2, len(self.records) << self.width)
            self.states = np.sqrt(chances).astype(complex).reshape(-1, 2**self.width)
            return
        for qubit in qubits:
            self._split(qubit, reset=True)
            states, merged = self.held(), {}
            for record in np.unique(self.records):
                rows = states[self.records == record]
                columns = np.flatnonzero(rows.any(axis=0))
                _, sizes, directions = np.linalg.svd(rows[:, columns], full_matrices=False)
                rank = int((sizes > 1e-13 * sizes[0]).sum())
                merged[record] = np.zeros((rank, states.shape[1]), dtype=complex)
                merged[record][:, columns] = sizes[:rank, None] * directions[:rank]
            if merged:
                self.states = np.concatenate(list(merged.values()))
                self.records = np.repeat(list(merged), [len(rows) for rows in merged.values()])

    def finish(self, last: dict[int, int]) -> tuple[Integers, Floats]:
        """The outcomes and their chances, once ``last`` (classical bit to qubit) has been read."""
        states, read = self.held(), sorted(set(last.values()))
        chances: Array = states.real**2 + states.imag**2
        kept = self.width
        for qubit in reversed(range(self.width)):
            if qubit not in read:
                kept -= 1
                halves = chances.reshape(len(states), 2 ** (kept - qubit), 2, 2**qubit)
                chances = halves[:, :, 0] + halves[:, :, 1]
        readings = np.zeros(2**kept, dtype=np.int64)
        for clbit, qubit in last.items():
            readings |= (np.arange(2**kept) >> read.index(qubit) & 1) << clbit
        records = self.records & ~sum(1 << clbit for clbit in last)
        parts = [((records[:, None] | readings).ravel(), chances.ravel()), *self.ended]
        outcomes, weights = (np.concatenate(column) for column in zip(*parts, strict=True))
        outcomes, weights = outcomes[weights > _ROUND_OFF], weights[weights > _ROUND_OFF]
        if len(states) > 1 or self.ended:
            outcomes, place = np.unique(outcomes, return_inverse=True)
            weights = np.bincount(place, weights).astype(float)
        return outcomes, weights
