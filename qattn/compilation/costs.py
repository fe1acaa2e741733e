"""What one execution of a circuit costs, by a target's calibration data."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from typing import Any

from qiskit.circuit import QuantumCircuit
from qiskit.transpiler import Target
from qiskit.utils import apply_prefix

from qattn.compilation.circuit_analysis import IDLE, steps

#: Seconds allowed for a device to decide an ``if``. Targets do not state it.
BRANCH_SECONDS = 1e-6


def loss(error: float | None) -> float:
    """Minus the logarithm of the chance of no error. Losses add up along a circuit."""
    return -math.log(max(1 - (error or 0.0), 1e-12))


def usage(circuit: QuantumCircuit) -> dict[tuple[str, tuple[int, ...]], float]:
    """How often each instruction is expected to run on each tuple of qubits."""
    uses: dict[tuple[str, tuple[int, ...]], float] = defaultdict(float)
    for step in steps(circuit):
        if not step.branches and step.name not in IDLE:
            uses[step.name, step.qubits] += step.chance
    return uses


def circuit_loss(circuit: QuantumCircuit, target: Target) -> float:
    """The summed :func:`loss` of the gates and measurements. The decay of idle qubits is left out."""
    return sum(times * loss(_stated(target, *use, "error")) for use, times in usage(circuit).items())


def duration(circuit: QuantumCircuit, target: Target) -> float:
    """The seconds along the longest path, with every branch taken. Unstated durations count as 0."""
    clock: dict[int, float] = defaultdict(float)
    for step in steps(circuit):
        if step.branches:
            seconds = BRANCH_SECONDS
        elif step.name == "delay":
            length, unit = step.operation.params[0], step.operation.unit
            seconds = length * (target.dt or 0.0) if unit == "dt" else apply_prefix(length, unit)
        else:
            seconds = _stated(target, step.name, step.qubits, "duration")
        wires = (*step.qubits, *(~c for c in step.clbits))
        clock.update(dict.fromkeys(wires, max((clock[wire] for wire in wires), default=0.0) + seconds))
    return max(clock.values(), default=0.0)


def gate_counts(circuit: QuantumCircuit) -> dict[str, int]:
    """The instructions by kind, those inside branches included, the most frequent first."""
    return dict(Counter(step.name for step in steps(circuit) if step.name != "barrier").most_common())


def two_qubit_gates(circuit: QuantumCircuit) -> int:
    """The gates on two qubits, those inside branches included."""
    return sum(
        len(step.qubits) == 2 and not step.branches and step.name not in IDLE for step in steps(circuit)
    )


def depth(circuit: QuantumCircuit) -> int:
    """The number of instructions along the longest path, with every branch taken."""
    level: dict[int, int] = defaultdict(int)
    for step in steps(circuit):
        wires = (*step.qubits, *(~c for c in step.clbits))
        own = not step.branches and step.name not in IDLE
        level.update(dict.fromkeys(wires, max((level[wire] for wire in wires), default=0) + own))
    return max(level.values(), default=0)


def _stated(target: Target, name: str, qubits: tuple[int, ...], field: str) -> float:
    entries: Any = target[name] if name in target else {}  # noqa: SIM401
    return getattr(entries.get(qubits) or entries.get(None), field, None) or 0.0
