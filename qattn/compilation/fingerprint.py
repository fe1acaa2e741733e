"""Hashes of what a compilation depends on, and the cache that they key."""

from __future__ import annotations

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from functools import cache
from typing import Generic, TypeVar

import numpy as np
from qiskit.circuit import (
    AnnotatedOperation,
    Bit,
    ControlFlowOp,
    Operation,
    ParameterExpression,
    QuantumCircuit,
)
from qiskit.circuit.library import UnitaryGate
from qiskit.transpiler import Target

Value = TypeVar("Value")


class Cache(Generic[Value]):
    """Keeps the values that were used last, while their weights sum to at most ``capacity``."""

    def __init__(self, capacity: int, weight: Callable[[Value], int] = lambda _: 1) -> None:
        self._capacity, self._weight, self._held = capacity, weight, 0
        self._values: OrderedDict[Hashable, Value] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable, make: Callable[[], Value]) -> Value:
        """The value of ``key``, from ``make`` if it is not here."""
        with self._lock:
            if key in self._values:
                self._values.move_to_end(key)
                return self._values[key]
        value = make()
        with self._lock:
            if key not in self._values:
                self._values[key] = value
                self._held += self._weight(value)
            while self._held > self._capacity:
                self._held -= self._weight(self._values.popitem(last=False)[1])
        return value


def circuit_fingerprint(circuit: QuantumCircuit) -> str:
    """Equal for circuits with the same gates and numbers. Parameters count by name, not by identity."""
    return _digest(_circuit_facts(circuit))


def target_fingerprint(target: Target) -> str:
    """Equal for targets with the same instructions, errors, durations and coherence times."""
    return _digest(_target_facts(target))


def _digest(facts: Iterator[object]) -> str:
    digest = hashlib.sha256()
    for fact in facts:
        digest.update(fact if isinstance(fact, bytes) else repr(fact).encode())
        digest.update(b"\0")
    return digest.hexdigest()


def _target_facts(target: Target) -> Iterator[object]:
    yield target.num_qubits, target.dt
    yield [(qubit.t1, qubit.t2, qubit.frequency) for qubit in target.qubit_properties or () if qubit]
    for name in sorted(target):
        operation = target.operation_from_name(name)
        yield name, None if isinstance(operation, type) else [str(value) for value in operation.params]
        for qubits, entry in target[name].items():
            yield qubits, entry and (entry.error, entry.duration)


def _circuit_facts(circuit: QuantumCircuit) -> Iterator[object]:
    index = {bit: place for bits in (circuit.qubits, circuit.clbits) for place, bit in enumerate(bits)}
    yield circuit.num_qubits, circuit.num_clbits, len(circuit.data), str(circuit.global_phase)
    yield [(register.name, [index[bit] for bit in register]) for register in (*circuit.qregs, *circuit.cregs)]

    @cache
    def heading(name: str, label: str | None, bits: tuple[Bit, ...]) -> bytes:
        return repr((name, label, [index[bit] for bit in bits])).encode()

    for item in circuit.data:
        yield heading(item.name, item.label, item.qubits + item.clbits)
        if item.is_standard_gate():
            yield list(map(str, item.params))
        else:
            yield from _operation_facts(item.operation)


def _operation_facts(operation: Operation) -> Iterator[object]:
    if isinstance(operation, ControlFlowOp):
        yield getattr(operation, "condition", None), getattr(operation, "target", None), len(operation.blocks)
        yield [value for value in operation.params if not isinstance(value, QuantumCircuit)]
        yield [values for values, _ in getattr(operation, "cases_specifier", tuple)()]
        for body in operation.blocks:
            yield from _circuit_facts(body)
    elif isinstance(operation, AnnotatedOperation):
        yield operation.modifiers, operation.base_op.name
        yield from _operation_facts(operation.base_op)
    elif not isinstance(operation, UnitaryGate) and getattr(operation, "definition", None) is not None:
        # A gate's params need not tell all: two multiplexers with equal angles may walk differently.
        yield from _circuit_facts(operation.definition)
    else:
        for value in getattr(operation, "params", [operation]):
            yield str(value) if isinstance(value, ParameterExpression) else _plain(value)


def _plain(value: object) -> object:
    return value.tobytes() if isinstance(value, np.ndarray) else value
