"""Questions about a circuit's structure, and the parts that it falls into."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from qiskit.circuit import (
    Bit,
    CircuitInstruction,
    ClassicalRegister,
    Clbit,
    ControlFlowOp,
    IfElseOp,
    Instruction,
    QuantumCircuit,
    Qubit,
)
from qiskit.circuit.classical import expr
from qiskit.converters import circuit_to_dag
from scipy.cluster.hierarchy import DisjointSet

#: Instructions that do not put a qubit to use.
IDLE = frozenset({"barrier", "delay"})


class FlatInstruction(NamedTuple):
    """One instruction, with its bits as indices into the outermost circuit.

    Attributes:
        source: The operation or, for a standard gate, the circuit's own entry. Making a gate object of that
            is slow, and most readers need only the name.
        nesting: The number of control-flow bodies around it.
        chance: How often it runs, if the bits that it depends on are fair coins.
    """

    source: Instruction | CircuitInstruction
    qubits: tuple[int, ...]
    clbits: tuple[int, ...]
    nesting: int = 0
    chance: float = 1.0

    @property
    def operation(self) -> Instruction:
        """The operation."""
        return self.source.operation if isinstance(self.source, CircuitInstruction) else self.source

    @property
    def name(self) -> str:
        """The operation's name."""
        return str(self.source.name)

    @property
    def branches(self) -> bool:
        """Whether it is control flow."""
        return isinstance(self.source, ControlFlowOp)


def steps(circuit: QuantumCircuit, outer: FlatInstruction | None = None) -> Iterator[FlatInstruction]:
    """Every instruction in order. Control flow comes first itself, and then what its bodies hold."""
    qubit = dict(zip(circuit.qubits, outer.qubits if outer else range(circuit.num_qubits), strict=True))
    clbit = dict(zip(circuit.clbits, outer.clbits if outer else range(circuit.num_clbits), strict=True))
    nesting, chance = (outer.nesting + 1, outer.chance) if outer else (0, 1.0)
    for item in circuit.data:
        qubits, clbits = (
            tuple(map(qubit.__getitem__, item.qubits)),
            tuple(map(clbit.__getitem__, item.clbits)),
        )
        step = FlatInstruction(
            item if item.is_standard_gate() else item.operation, qubits, clbits, nesting, chance
        )
        if not item.is_control_flow():
            yield step
            continue
        read = condition_bits(step.operation)
        yield step._replace(clbits=tuple(sorted({*clbits, *(clbit[c] for c in read)})))
        for index, body in enumerate(step.operation.blocks):
            taken = 1 - 0.5 ** len(read) if index and read else 0.5 ** len(read)
            yield from steps(body, step._replace(chance=chance * taken))


def condition_bits(operation: Instruction) -> set[Clbit]:
    """The classical bits that an operation's condition reads. They need not be among its own."""
    condition = getattr(operation, "condition", ())
    read = (
        [var.var for var in expr.iter_vars(condition)] if isinstance(condition, expr.Expr) else condition[:1]
    )
    bits = {item for item in read if isinstance(item, Clbit)}
    return bits.union(*(item for item in read if isinstance(item, ClassicalRegister)))


def with_bodies(
    circuit: QuantumCircuit,
) -> Iterator[tuple[int, FlatInstruction, list[list[FlatInstruction]]]]:
    """Each instruction of ``circuit.data`` with its place, and with what each of its bodies holds."""
    flat = steps(circuit)
    for place, step in enumerate(flat):
        blocks = step.operation.blocks if step.branches else ()
        yield place, step, [[next(flat) for _ in range(_size(block))] for block in blocks]


def _size(circuit: QuantumCircuit) -> int:
    """The number of a circuit's flat instructions."""
    nested = (body for item in circuit.data if item.is_control_flow() for body in item.operation.blocks)
    return len(circuit.data) + sum(map(_size, nested))


class Reading(NamedTuple):
    """Some classical bits between two measurements into them, which hold one value in a shot.

    Attributes:
        bits: The bits, least significant first.
        written: The place of the last instruction that may have written any of them, or -1.
    """

    bits: tuple[Clbit, ...]
    written: int


class Condition(NamedTuple):
    """What an ``if`` tests."""

    reading: Reading
    value: int

    def excludes(self, other: Condition | None) -> bool:
        """Whether no shot meets both."""
        return other is not None and self.reading == other.reading and self.value != other.value


def conditions(circuit: QuantumCircuit) -> dict[int, Condition]:
    """By its place in ``circuit.data``, the condition of each ``if`` that compares bits with a value."""
    found: dict[int, Condition] = {}
    written: dict[Clbit, int] = {}
    for place, item in enumerate(circuit.data):
        if not item.is_control_flow():
            written.update(dict.fromkeys(item.clbits, place))
            continue
        if isinstance(item.operation, IfElseOp) and isinstance(item.operation.condition, tuple):
            tested, value = item.operation.condition
            bits = tuple(tested) if isinstance(tested, ClassicalRegister) else (tested,)
            found[place] = Condition(Reading(bits, max(written.get(bit, -1) for bit in bits)), int(value))
        if any(inner.clbits for body in item.operation.blocks for inner in body.data):
            written.update(dict.fromkeys(item.clbits, place))
    return found


def used_qubits(circuit: QuantumCircuit) -> list[int]:
    """The qubits that something other than a barrier or a delay acts on, in ascending order."""
    idle = set(circuit_to_dag(circuit, copy_operations=False).idle_wires(ignore=list(IDLE)))
    return [place for place, qubit in enumerate(circuit.qubits) if qubit not in idle]


def mid_circuit_measurements(circuit: QuantumCircuit) -> set[int]:
    """The places in ``circuit.data`` of measurements whose qubit or bit is used again."""
    later: set[Bit] = set()
    found = set()
    for index, item in _back_to_first_measurement(circuit):
        if item.name in IDLE:
            continue
        if item.name.startswith("measure") and not later.isdisjoint((*item.qubits, *item.clbits)):
            found.add(index)
        later.update(
            item.qubits, item.clbits, condition_bits(item.operation) if item.is_control_flow() else ()
        )
    return found


def is_static(circuit: QuantumCircuit) -> bool:
    """Whether the circuit is gates and then measurements, so that one final state gives every shot."""
    if circuit.has_control_flow_op() or "reset" in circuit.count_ops():
        return False
    later = set[Bit]()
    for _, item in _back_to_first_measurement(circuit):
        if item.name == "measure":
            if not later.isdisjoint(item.qubits):
                return False
        elif item.name not in IDLE:
            later.update(item.qubits)
    return True


def _back_to_first_measurement(circuit: QuantumCircuit) -> Iterator[tuple[int, CircuitInstruction]]:
    """The entries of ``circuit.data`` with their places, from the last one back to the first measurement."""
    unseen = sum(count for name, count in circuit.count_ops().items() if name.startswith("measure"))
    index = len(circuit.data)
    while unseen:
        index -= 1
        yield index, (item := circuit.data[index])
        unseen -= item.name.startswith("measure")


def measurements(circuit: QuantumCircuit) -> dict[int, int]:
    """For each classical bit that is written, the qubit that is last measured into it."""
    return {step.clbits[0]: step.qubits[0] for step in steps(circuit) if step.name == "measure"}


def measure_last(circuit: QuantumCircuit) -> QuantumCircuit:
    """The same circuit with its final measurements after everything else."""
    if all(item.name == "measure" for _, item in _back_to_first_measurement(circuit)) and is_static(circuit):
        return circuit.copy()
    result, final = split_final_measurements(circuit)
    for item in final.data:
        result.append(item, copy=False)
    return result


def split_final_measurements(circuit: QuantumCircuit) -> tuple[QuantumCircuit, QuantumCircuit]:
    """The circuit without its final measurements, and those alone."""
    middle = mid_circuit_measurements(circuit)
    tail = _back_to_first_measurement(circuit)
    places = sorted(index for index, item in tail if item.name == "measure" and index not in middle)
    rest, final = circuit.copy(), circuit.copy_empty_like()
    final.global_phase = 0
    for index in places:
        final.append(circuit.data[index], copy=False)
    for index in reversed(places):
        del rest.data[index]
    return rest, final


def components(circuit: QuantumCircuit) -> list[list[int]]:
    """The qubits in use, in groups that no gate and no classical bit connects."""
    used = used_qubits(circuit)
    groups = DisjointSet([*used, *(~c for c in range(circuit.num_clbits))])
    for step in steps(circuit):
        if step.name not in IDLE and step.qubits:
            for wire in (*step.qubits[1:], *(~c for c in step.clbits)):
                groups.merge(step.qubits[0], wire)
    return sorted(filter(None, (sorted(wire for wire in group if wire >= 0) for group in groups.subsets())))


def restrict(circuit: QuantumCircuit, groups: Iterable[Sequence[int]]) -> list[QuantumCircuit]:
    """What acts on each group of whole components, as a narrow circuit with all the classical bits."""
    parts, home = [], {}
    for group in groups:
        part = QuantumCircuit(len(group), name=circuit.name)
        part.add_bits(circuit.clbits)
        for register in circuit.cregs:
            part.add_register(register)
        home.update({circuit.qubits[q]: (part, own) for q, own in zip(group, part.qubits, strict=True)})
        parts.append(part)
    for item in circuit.data:
        if item.name != "barrier" and item.qubits and item.qubits[0] in home:
            home[item.qubits[0]][0].append(item.replace(qubits=[home[q][1] for q in item.qubits]), copy=False)
    return parts


def compact(circuit: QuantumCircuit) -> QuantumCircuit:
    """The circuit without its idle qubits and barriers."""
    return restrict(circuit, [used_qubits(circuit)])[0]


def reuse_qubits(circuit: QuantumCircuit) -> QuantumCircuit:
    """The same outcomes on fewer qubits: one that has had its last instruction is reset and used again.

    This is for a simulator, whose time for a shot doubles with each qubit.
    """
    ends = {qubit: number for number, step in enumerate(circuit.data) for qubit in step.qubits}
    narrow = QuantumCircuit(circuit.clbits, *circuit.cregs, name=circuit.name, metadata=circuit.metadata)
    wires: dict[Qubit, Qubit] = {}
    free: list[Qubit] = []
    for number, step in enumerate(circuit.data):
        for qubit in step.qubits:
            if qubit not in wires and free:
                wires[qubit] = free.pop()
                narrow.reset(wires[qubit])
            elif qubit not in wires:
                wires[qubit] = Qubit()
                narrow.add_bits([wires[qubit]])
        narrow.append(step.operation, [wires[qubit] for qubit in step.qubits], step.clbits)
        free += [wires[qubit] for qubit in step.qubits if ends[qubit] == number]
    return narrow
