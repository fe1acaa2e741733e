"""Shots of a noisy part that is too wide for a density matrix. Aer follows one statevector for each."""

from __future__ import annotations

import math
from functools import reduce
from itertools import groupby

import numpy as np
from qiskit.circuit import Instruction, QuantumCircuit
from qiskit.circuit.classical import expr
from qiskit.quantum_info import PTM, Kraus
from qiskit_aer import AerSimulator

from qattn._util.arrays import Floats
from qattn.backends.simulators.feasibility import SHOT_BYTES, memory_holds
from qattn.backends.simulators.noisy.channels import Bindings, Channel, Measurement, Operation
from qattn.backends.simulators.noisy.parts import Part
from qattn.experiments.outcomes import Tally

#: About how long an operation takes: to build, in each shot, and for each amplitude in each shot.
_BUILD_SECONDS, _SHOT_SECONDS, _AMPLITUDE_SECONDS = 1e-3, 2e-6, 3e-8


def seconds(part: Part, shots: int) -> float:
    """About how long one binding takes. It is infinite if the state and the shots do not fit in memory."""
    if not memory_holds(16 * 2**part.qubits + SHOT_BYTES * shots):
        return math.inf
    run = sum(
        one.condition.chance if isinstance(one, Channel) and one.condition else 1 for one in part.operations
    )
    each = _SHOT_SECONDS + _AMPLITUDE_SECONDS * 2**part.qubits
    return len(part.operations) * _BUILD_SECONDS + run * shots * each


def counts(part: Part, bindings: Bindings, row: int, shots: int, rng: np.random.Generator) -> Tally:
    """The counts of one binding, where bit ``k`` of an outcome is the part's ``clbits[k]``.

    Each binding has a run of its own, since the circuits of a run share random numbers.
    """
    # One more bit stands for all that are never written. Aer drops the spare qubit if it is not used.
    circuit, spare = QuantumCircuit(part.qubits + 1, len(part.clbits) + 1), part.qubits
    bits = dict(zip(part.clbits, circuit.clbits, strict=False))
    last = {qubit: operation for operation in part.operations for qubit in operation.qubits}

    def append(operation: Operation) -> None:
        if isinstance(operation, Measurement):
            # Aer has one readout error a qubit, so a misreading is a flip: of a copy, if the qubit goes on.
            (qubit,), ((_, up), (down, _)) = operation.qubits, operation.confusion
            if last[qubit] is not operation:
                circuit.reset(spare)
                circuit.cx(qubit, spare)
                qubit = spare
            flips = np.diag([1, 0, 0, 1 - up - down])
            flips[3, 0] = down - up
            circuit.append(_kraus(flips), [qubit])
            circuit.measure(qubit, bits[operation.clbit])
        else:
            circuit.append(_kraus(bindings.matrices(operation, slice(row, row + 1))[0]), operation.qubits)

    for condition, operations in groupby(part.operations, lambda one: getattr(one, "condition", None)):
        if condition is None:
            for operation in operations:
                append(operation)
            continue
        tested = [expr.lift(bits.get(clbit, circuit.clbits[-1])) for clbit in condition.clbits]
        wanted = [bit if condition.value >> k & 1 else expr.logic_not(bit) for k, bit in enumerate(tested)]
        test = reduce(expr.logic_and, wanted)
        with circuit.if_test(test if condition.holds else expr.logic_not(test)):
            for operation in operations:
                append(operation)

    simulator = AerSimulator(method="statevector", fusion_enable=False)
    result = simulator.run(circuit, shots=shots, seed_simulator=int(rng.integers(2**62))).result()
    if not result.success:
        raise RuntimeError(f"Aer failed: {result.status}")
    found = result.data(0)["counts"]
    return np.array([int(outcome, 16) for outcome in found]), np.array(list(found.values()))


def _kraus(matrix: Floats) -> Instruction:
    """A channel with its likeliest operator first, since Aer tries them in turn."""
    channel = Kraus(PTM(matrix))
    operators = sorted(channel.data, key=lambda operator: -np.linalg.norm(operator))
    return Instruction("kraus", channel.num_qubits, 0, operators)
