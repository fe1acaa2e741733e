"""Exact outcome probabilities of noiseless circuits, dynamic circuits included.

A measurement or reset in mid-circuit splits a state into branches. The branches of all bindings are one stack
of states, so that each is followed once and not once for each shot.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple

import numpy as np
from qiskit.circuit import ClassicalRegister, Clbit, IfElseOp, Operation, QuantumCircuit

from qattn._util.arrays import Array, Floats, Integers
from qattn.backends.simulators.noiseless import on_aer
from qattn.backends.simulators.noiseless.gates import (
    MAX_QUBITS,
    Evolve,
    Gates,
    States,
    check_width,
    for_states,
    lower,
)
from qattn.circuits.multiplexer import MultiplexedRy
from qattn.circuits.tree import pad

#: Round-off leaves about 1e-32 where a probability is exactly 0.
ROUND_OFF = 1e-28


class _Action(NamedTuple):
    """A ``"gate"``, ``"measure"`` or ``"reset"``. An ``if`` is a gate with the clbits that it reads."""

    kind: str
    operation: Operation
    qubits: list[int]
    clbits: list[int]


def can_follow(circuit: QuantumCircuit) -> bool:
    """Whether each branch is a plain ``if`` with gates alone, and all of them fit in memory together."""
    try:
        return qubits_held(circuit, None) <= MAX_QUBITS
    except ValueError:
        return False


def probabilities(circuit: QuantumCircuit, postselect: str | None = None) -> tuple[Integers, Floats]:
    """The outcomes that a bound circuit can give, and their chances from Aer."""
    outcomes, table = probability_table(circuit, np.zeros((1, 0)), postselect, on_aer.evolve)
    return outcomes, table[0]


def probability_table(
    circuit: QuantumCircuit, values: Floats, postselect: str | None, evolve: Evolve
) -> tuple[Integers, Floats]:
    """The outcomes that can occur, as integers over the classical bits, and each binding's chances of them.

    Args:
        circuit: Gates, measurements, resets, and flat ``if`` blocks that hold only gates.
        values: A row for each binding, whose column ``k`` is the Parameter of index ``k``.
        postselect: A classical register. A branch that sets one of its bits is followed no further.
        evolve: Applies the gates.
    """
    steps, last, width = _steps(circuit)
    rejected = _mask_of(postselect, circuit)
    records = np.arange(len(values)) << circuit.num_clbits
    branches = _Branches(width, circuit.num_clbits, values, evolve, np.ones((len(values), 1)), records)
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


def qubits_held(circuit: QuantumCircuit, postselect: str | None) -> int:
    """A bound on the memory of one binding with all its branches, as a number of qubits."""
    steps, _, width = _steps(circuit)
    rejected, known = _mask_of(postselect, circuit), set[int]()
    for kind, _, qubits, clbits in steps:
        if kind == "gate":
            known -= set(qubits)
        elif qubits[0] not in known:
            known.add(qubits[0])
            width += kind == "reset" or not rejected >> clbits[0] & 1
    # A record has 63 bits for the classical bits and the binding's number.
    return max(width, circuit.num_clbits - 32)


def _mask_of(register: str | None, circuit: QuantumCircuit) -> int:
    return sum(
        1 << circuit.find_bit(bit).index for bits in circuit.cregs if bits.name == register for bit in bits
    )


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


def _alternatives(step: _Action, values: Floats) -> list[Gates]:
    """The gates of a step, or those of an ``if`` where it holds and where it does not."""
    if not step.clbits:
        return [list(lower(step.operation, step.qubits, values))]
    blocks: list[Gates] = [[], []]
    for number, block in enumerate(step.operation.blocks):
        places = dict(zip(block.qubits, step.qubits, strict=True))
        steps = [(one.operation, [places[qubit] for qubit in one.qubits]) for one in block.data]
        blocks[number] = [gate for one in steps for gate in lower(*one, values)]
    return blocks


@dataclass
class _Branches:
    """Unnormalised states, each with a record: the classical bits read so far, and above them its binding."""

    width: int
    clbits: int
    values: Floats
    evolve: Evolve
    states: States
    records: Integers
    ended: list[tuple[Integers, Floats]] = field(default_factory=list)

    def held(self) -> States:
        """The states with all their amplitudes."""
        return self.states if self.states.shape[1] > 1 else pad(self.states, 2**self.width)

    def apply(self, steps: Sequence[_Action]) -> None:
        """Apply gates, and to each branch the blocks that its record chooses."""
        if not len(self.records):
            return
        options = [_alternatives(step, self.values) for step in steps]
        binding = self.records >> self.clbits
        if not any(step.clbits for step in steps):
            gates = for_states([gate for (own,) in options for gate in own], binding)
            (self.states,) = self.evolve([(self.states, gates)], self.width)
            return
        choices = np.zeros((len(self.records), len(steps)), dtype=np.int8)
        for column, step in enumerate(steps):
            if step.clbits:
                reading = sum((self.records >> bit & 1) << place for place, bit in enumerate(step.clbits))
                choices[:, column] = reading != int(step.operation.condition[1])
        paths, taken = np.unique(choices, axis=0, return_inverse=True)
        rows, work = [np.flatnonzero(taken == number) for number in range(len(paths))], []
        for own, path in zip(rows, paths, strict=True):
            gates = [gate for one, k in zip(options, path, strict=True) for gate in one[k]]
            work.append((self.states[own], for_states(gates, binding[own])))
        self.states = np.concatenate(self.evolve(work, self.width))
        self.records = self.records[np.concatenate(rows)]

    def _split(self, qubit: int, reset: bool) -> Integers:
        """Give each reading of a qubit that can occur its own branch, and return the readings."""
        halves = self.held().reshape(len(self.records), 2 ** (self.width - qubit - 1), 2, 2**qubit)
        parent, reading = np.nonzero((np.abs(halves) ** 2).sum(axis=(1, 3)) > ROUND_OFF)
        check_width(self.width + (len(parent) - 1).bit_length())
        states = np.zeros((len(parent), *halves.shape[1:]), dtype=halves.dtype)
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
            self.states = np.sqrt(chances).reshape(-1, 2**self.width)
            return
        for qubit in qubits:
            self._split(qubit, reset=True)
            states, merged = self.held(), {}
            for record in np.unique(self.records):
                rows = states[self.records == record]
                columns = np.flatnonzero(rows.any(axis=0))
                _, sizes, directions = np.linalg.svd(rows[:, columns], full_matrices=False)
                rank = int((sizes > 1e-13 * sizes[0]).sum())
                merged[record] = np.zeros((rank, states.shape[1]), dtype=states.dtype)
                merged[record][:, columns] = sizes[:rank, None] * directions[:rank]
            if merged:
                self.states = np.concatenate(list(merged.values()))
                self.records = np.repeat(list(merged), [len(rows) for rows in merged.values()])

    def finish(self, last: dict[int, int]) -> tuple[Integers, Floats]:
        """The outcomes and each binding's chances, once ``last`` (classical bit to qubit) has been read."""
        states, read = self.held(), sorted(set(last.values()))
        chances: Array = states.real**2 + states.imag**2 if np.iscomplexobj(states) else states**2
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
        records, weights = (np.concatenate(column) for column in zip(*parts, strict=True))
        records, weights = records[weights > ROUND_OFF], weights[weights > ROUND_OFF]
        outcomes, column = np.unique(records & ((1 << self.clbits) - 1), return_inverse=True)
        cells = (records >> self.clbits) * len(outcomes) + column
        table = np.bincount(cells, weights, len(self.values) * len(outcomes))
        return outcomes, table.astype(float).reshape(len(self.values), -1)
