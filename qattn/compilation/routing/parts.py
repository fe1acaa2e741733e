"""A template as parts that no gate joins, and the order in which their instructions run."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Sequence

from qiskit.circuit import CircuitInstruction, Clbit, QuantumCircuit, Qubit
from scipy.cluster.hierarchy import DisjointSet

from qattn.circuits.multiplexer import MultiplexedRy
from qattn.compilation.circuit_analysis import condition_bits, used_qubits


def gate_groups(circuit: QuantumCircuit) -> list[list[int]]:
    """The qubits in use, in groups that only classical bits join."""
    groups = DisjointSet(used_qubits(circuit))
    for item in circuit.data:
        qubits = [circuit.find_bit(qubit).index for qubit in item.qubits]
        for qubit in qubits[1:]:
            groups.merge(qubits[0], qubit)
    return sorted(map(sorted, groups.subsets()))


def measure_controls_early(circuit: QuantumCircuit) -> QuantumCircuit:
    """The circuit with each qubit measured before the rounds of resets that it only controls.

    That changes no outcome. But a reading which is taken at once is spared the decay and the gate errors
    of all those rounds, and only what the qubit controls still suffers them.
    """
    items: list[CircuitInstruction] = []
    for item in circuit.data:
        items.insert(_earliest_place(items, item) if item.name == "measure" else len(items), item)
    result = circuit.copy_empty_like()
    for item in items:
        result.append(item, copy=False)
    return result


def _earliest_place(items: Sequence[CircuitInstruction], measurement: CircuitInstruction) -> int:
    """Where a measurement goes among the items before it: last, unless it can pass a reset of a target."""
    (qubit,), (clbit,) = measurement.qubits, measurement.clbits
    place, targets, passes_reset = len(items), set[Qubit](), False
    for item in reversed(items):
        if qubit in item.qubits[1:] and isinstance(item.operation, MultiplexedRy):
            targets.add(item.qubits[0])
        elif qubit in item.qubits or clbit in _clbits(item):
            break
        passes_reset |= item.name == "reset" and item.qubits[0] in targets
        place -= 1
    return place if passes_reset else len(items)


def interleaved(
    template: QuantumCircuit, groups: Sequence[Sequence[int]], routed: Sequence[QuantumCircuit]
) -> list[CircuitInstruction] | None:
    """The instructions of each group's routed circuit, with every bit written and read in the old order.

    A part runs for as long as it can, so that its qubits do not wait for the branches of others between
    their load and their measurement. The result is None if the parts would wait for each other.
    """
    part_of = {template.qubits[qubit]: part for part, group in enumerate(groups) for qubit in group}
    turns: dict[Clbit, deque[int]] = defaultdict(deque)
    for item in template.data:
        for clbit in _clbits(item):
            turns[clbit].append(part_of[item.qubits[0]])
    queues = [deque(circuit.data) for circuit in routed]

    def is_ready(part: int) -> bool:
        return bool(queues[part]) and all(turns[clbit][0] == part for clbit in _clbits(queues[part][0]))

    merged: list[CircuitInstruction] = []
    while (part := next(filter(is_ready, range(len(queues))), None)) is not None:
        while is_ready(part):
            merged.append(queues[part].popleft())
            for clbit in _clbits(merged[-1]):
                turns[clbit].popleft()
    return None if any(queues) else merged


def _clbits(item: CircuitInstruction) -> set[Clbit]:
    """The bits that a measurement writes, or that a branch tests."""
    return condition_bits(item.operation) if item.is_control_flow() else set(item.clbits)
