"""Decoupling for circuits with branches, whose waits only IBM's compiler can time."""

from __future__ import annotations

import math
from collections import defaultdict
from itertools import groupby

from qiskit.circuit import Bit, CircuitInstruction, QuantumCircuit, Qubit
from qiskit.circuit.classical import expr

from qattn.compilation.circuit_analysis import IDLE, condition_bits, mid_circuit_measurements


def stretched(circuit: QuantumCircuit) -> QuantumCircuit:
    """With ``XpXm`` on each qubit that holds a state while others are measured, reset or branched on.

    A circuit with no branch or no such qubit is left alone, and so is one with delays or variables.
    """
    if not circuit.has_control_flow_op() or circuit.num_identifiers or "delay" in circuit.count_ops():
        return circuit
    layers = _layers(circuit)
    # A qubit that was just read, or is about to be, has no phase to lose.
    before = _coherent([items for _, items in layers])
    after = _coherent([items[::-1] for _, items in reversed(layers)])[::-1]
    result = circuit.copy_empty_like()
    for (slow, items), earlier, later in zip(layers, before, after, strict=True):
        busy = {qubit for item in items for qubit in item.qubits}
        idle = (earlier & later) - busy if slow else set()
        fence = [qubit for qubit in circuit.qubits if qubit in idle or qubit in busy] if idle else []
        if fence:
            result.barrier(fence)
        for item in items:
            result.append(item, copy=False)
        for qubit in filter(idle.__contains__, fence):
            # IBM allows a stretch between only one pair of barriers.
            gap = result.add_stretch(f"qattn_gap_{result.num_stretches}")
            result.delay(gap, qubit)
            result.x(qubit)
            result.delay(expr.mul(gap, 2), qubit)
            result.rz(math.pi, qubit)
            result.x(qubit)
            result.rz(-math.pi, qubit)
            result.delay(gap, qubit)
        if fence:
            result.barrier(fence)
    return result if result.num_stretches else circuit


def _layers(circuit: QuantumCircuit) -> list[tuple[bool, list[CircuitInstruction]]]:
    """The instructions in runs that are slow or quick, with slow ones side by side where they can be."""
    middle, clock, timed = mid_circuit_measurements(circuit), defaultdict[Bit, int](int), []
    for place, item in enumerate(circuit.data):
        branches = item.is_control_flow()
        bits = [*item.qubits, *item.clbits, *(condition_bits(item.operation) if branches else ())]
        slow = branches or place in middle or item.name.startswith("reset")
        start = max((clock[bit] for bit in bits), default=0)
        clock.update(dict.fromkeys(bits, start + slow))
        is_last = item.name.startswith("measure") and not slow
        timed.append((math.inf if is_last else start, slow, item))
    timed.sort(key=lambda one: one[:2])
    return [(slow, [one[2] for one in run]) for slow, run in groupby(timed, lambda one: one[1])]


def _coherent(layers: list[list[CircuitInstruction]]) -> list[set[Qubit]]:
    """For each layer, the qubits whose last instruction up to its end was a gate or a branch."""
    found, qubits = [], set[Qubit]()
    for items in layers:
        for item in items:
            if item.name.startswith(("measure", "reset")):
                qubits = qubits - set(item.qubits)
            elif item.name not in IDLE:
                qubits = qubits | set(item.qubits)
        found.append(qubits)
    return found
