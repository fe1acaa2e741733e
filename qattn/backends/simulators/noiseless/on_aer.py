"""Applying gates to stacks of states with Aer."""

from __future__ import annotations

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import qiskit_aer.jobs.aerjob
from qiskit.circuit import CircuitInstruction, Instruction, Operation, QuantumCircuit
from qiskit_aer import AerSimulator
from qiskit_aer.library import SaveStatevector, SetStatevector

from qattn.backends.simulators.noiseless.gates import Gates, Multiplexer, States, check_width
from qattn.circuits.tree import pad

#: A multiplexer takes in a second target, and a third if it would still have more matrices than this.
_MANY_MATRICES = 256


def _restart_aer_worker() -> None:
    """Aer runs jobs on one global thread. A forked process has no such thread, and would wait for ever."""
    qiskit_aer.jobs.aerjob.DEFAULT_EXECUTOR = ThreadPoolExecutor(max_workers=1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_restart_aer_worker)


def evolve(work: Sequence[tuple[States, Gates]], width: int, threads: int = 0) -> list[States]:
    """What gates make of states, for several of each in one call of Aer.

    A stack goes side by side in one wider statevector, whose further qubits count its states.

    Args:
        work: Stacks of states, each with its gates.
        width: The qubits of one state.
        threads: The most threads that Aer may use, or 0 for all.
    """
    # Without truncation, Aer gives every circuit of a call the width of the widest.
    qubits = width + max((len(states) - 1).bit_length() for states, _ in work)
    check_width(qubits + (len(work) - 1).bit_length())
    norms = [float(np.linalg.norm(states)) for states, _ in work]
    circuits = [
        _circuit(states / norm, gates, width, qubits)
        for (states, gates), norm in zip(work, norms, strict=True)
    ]
    # Aer's truncation of idle qubits does not renumber a multiplexer's, which can crash the process.
    simulator = AerSimulator(
        method="statevector", enable_truncation=False, fusion_enable=False, max_parallel_threads=threads
    )
    result = simulator.run(circuits, shots=1).result()
    if not result.success:
        raise RuntimeError(f"Aer failed: {next((r for r in result.results if not r.success), result).status}")
    finals = (np.asarray(one.data.statevector).reshape(-1, 2**width) for one in result.results)
    return [final[: len(states)] * norm for final, (states, _), norm in zip(finals, work, norms, strict=True)]


def _circuit(states: States, gates: Gates, width: int, qubits: int) -> QuantumCircuit:
    circuit = QuantumCircuit(qubits)
    wires, counting = circuit.qubits, range(width, width + (len(states) - 1).bit_length())
    if states.size > 1 or states[0, 0] != 1:
        start = pad(states.astype(complex), 2 ** (qubits - width), 2**width)
        circuit.append(SetStatevector(start.ravel()), wires, copy=False)
    for gate, places in _fused(gates):
        if isinstance(gate, Multiplexer):
            matrices = gate.matrices
            if len(matrices) > 1:
                # The rows that fill up the stack are zero, so any matrices do for them.
                matrices = matrices.take(np.arange(2 ** len(counting)), axis=0, mode="clip")
                places = [*places, *counting]
            gate = Instruction("multiplexer", len(places), 0, [])
            gate.params.extend(np.ascontiguousarray(matrices, dtype=complex).reshape(-1, *matrices.shape[2:]))
        # Qiskit's documented fast path, which does not look at each of a multiplexer's matrices.
        circuit._append(CircuitInstruction(gate, [wires[place] for place in places]))
    circuit.append(SaveStatevector(qubits), wires, copy=False)
    return circuit


def _fused(gates: Gates) -> Gates:
    """The gates, with levels of a load joined into multiplexers that have several targets.

    Aer takes about as long to be handed a small matrix as a large one, and a load has thousands.
    """
    backwards: list[tuple[Operation | Multiplexer, Sequence[int]]] = []
    for gate, places in reversed(gates):
        later, later_places = backwards[-1] if backwards else (None, ())
        if isinstance(gate, Multiplexer) and isinstance(later, Multiplexer):
            size = later.matrices.shape[-1]
            has_room = size == 2 or (size == 4 and later.matrices[..., 0, 0].size > _MANY_MATRICES)
            if has_room and list(later_places[size.bit_length() - 1 :]) == list(places):
                # The later gate's lowest control is this one's target, and becomes its highest target.
                inner = later.matrices.reshape(len(later.matrices), -1, 2, size, 1, size)
                product = inner * gate.matrices[:, :, :, None, :, None]
                backwards[-1] = (
                    Multiplexer(product.reshape(len(product), -1, 2 * size, 2 * size)),
                    later_places,
                )
                continue
        backwards.append((gate, places))
    return backwards[::-1]
