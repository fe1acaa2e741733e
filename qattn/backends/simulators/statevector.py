"""Applying gates to statevectors with Aer."""

from __future__ import annotations

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeAlias

import numpy as np
import qiskit_aer.jobs.aerjob
from numpy.typing import NDArray
from qiskit.circuit import CircuitInstruction, Operation, QuantumCircuit
from qiskit_aer import AerSimulator
from qiskit_aer.library import SaveStatevector, SetStatevector

from qattn.backends.simulators.lowering import lower

#: The most amplitudes that an exact simulation holds at once, as a number of qubits: 1 GiB.
MAX_QUBITS = 26

#: Unnormalised states, one in each row.
States: TypeAlias = NDArray[np.complex128]
Gates: TypeAlias = Sequence[tuple[Operation, Sequence[int]]]


def _restart_aer_worker() -> None:
    """Aer runs jobs on one global thread. A forked process has no such thread, and would wait for ever."""
    qiskit_aer.jobs.aerjob.DEFAULT_EXECUTOR = ThreadPoolExecutor(max_workers=1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_restart_aer_worker)


def check_width(qubits: int) -> None:
    """Refuse a state that is past the limit on memory."""
    if qubits > MAX_QUBITS:
        raise ValueError(
            f"this circuit needs the memory of {qubits} qubits, and the limit is {MAX_QUBITS}; "
            'softmax="compiled" with values="compiled" on backend="aer" needs the least'
        )


def evolve(work: Sequence[tuple[States | None, Gates]], width: int, threads: int) -> list[States]:
    """What gates make of states, for several of each in one call of Aer.

    States go side by side in one wider statevector. None is ``|0>``.
    """
    # Without truncation, Aer gives every circuit of a call the width of the widest.
    qubits = width + max(0 if states is None else (len(states) - 1).bit_length() for states, _ in work)
    check_width(qubits + (len(work) - 1).bit_length())
    circuits, norms = [], []
    for states, gates in work:
        circuit, norm = QuantumCircuit(qubits), 1.0
        if states is not None:
            start, norm = np.zeros((2 ** (qubits - width), 2**width), complex), float(np.linalg.norm(states))
            start[: len(states)] = states / norm
            circuit.append(SetStatevector(start.ravel()), circuit.qubits, copy=False)
        wires = circuit.qubits
        for operation, places in gates:
            for gate, own in lower(operation, places):
                # Qiskit's documented fast path, which does not look at each of a multiplexer's matrices.
                circuit._append(CircuitInstruction(gate, [wires[place] for place in own]))
        circuit.append(SaveStatevector(qubits), circuit.qubits, copy=False)
        circuits.append(circuit)
        norms.append(norm)
    # Aer's truncation of idle qubits does not renumber a multiplexer's, which can crash the process.
    simulator = AerSimulator(
        method="statevector", enable_truncation=False, fusion_enable=False, max_parallel_threads=threads
    )
    result = simulator.run(circuits, shots=1).result()
    if not result.success:
        raise RuntimeError(f"Aer failed: {next((r for r in result.results if not r.success), result).status}")
    finals = (np.asarray(one.data.statevector).reshape(-1, 2**width) for one in result.results)
    return [
        final[:1] if states is None else final[: len(states)] * norm
        for final, (states, _), norm in zip(finals, work, norms, strict=True)
    ]
