"""A caller's Aer noise model, and the exact probabilities of a static circuit under it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.circuit.library import IGate
from qiskit_aer import AerSimulator
from qiskit_aer.library import SaveProbabilities
from qiskit_aer.noise import NoiseModel

from qattn._util.arrays import Floats, Integers
from qattn.backends.simulators.sampling import MAX_RUN_GATES
from qattn.compilation.circuit_analysis import measurements
from qattn.compilation.costs import usage
from qattn.experiments.outcomes import Tally

#: The most probabilities that come back from one run.
_MAX_OUTCOMES = 2**20


class ModelNoise:
    """A caller's noise model."""

    def __init__(self, model: NoiseModel) -> None:
        self.model = model

    def confusion(self, qubit: int) -> Floats:
        """The chance of reading each column when the qubit holds each row."""
        return np.array(self._readout.get((qubit,), self._readout.get(None, np.eye(2))))

    def missed(self, circuit: QuantumCircuit) -> list[tuple[str, tuple[int, ...]]]:
        """The circuit's two-qubit gates that get no error, though that gate has one on other qubits."""
        covered: dict[str, set[Any]] = {}
        for error in self._errors if self.model.noise_qubits else ():
            for name in error["operations"]:
                covered.setdefault(name, set()).update(map(tuple, error.get("gate_qubits", [()])))
        return [
            (name, qubits)
            for name, qubits in usage(circuit)
            if len(qubits) == 2 and name in covered and covered[name].isdisjoint([qubits, ()])
        ]

    @cached_property
    def _errors(self) -> list[dict[str, Any]]:
        return [
            {k: v for k, v in one.items() if k != "instructions"} for one in self.model.to_dict()["errors"]
        ]

    @cached_property
    def _readout(self) -> dict[tuple[int, ...] | None, Any]:
        return {
            None if qubits is None else tuple(qubits): error["probabilities"]
            for error in self._errors
            if error["type"] == "roerror"
            for qubits in error.get("gate_qubits", [None])
        }


def noisy_probabilities(circuit: QuantumCircuit, values: Floats, noise: ModelNoise) -> Iterator[Tally]:
    """For each binding of a static circuit, its outcomes and their chances."""
    read = measurements(circuit)
    qubits = sorted(set(read.values()))
    body = QuantumCircuit(circuit.qubits)
    for item in circuit.data:
        if item.name == "measure":
            # Aer picks errors by label, so this brings in any that the model has before a measurement.
            body.append(IGate(label="measure"), item.qubits)
        else:
            body.append(item, copy=False)
    body.append(SaveProbabilities(len(qubits)), qubits)
    simulator = AerSimulator(method="density_matrix", noise_model=noise.model, zero_threshold=0.0)
    step = max(min(MAX_RUN_GATES // len(body.data), _MAX_OUTCOMES >> len(read)), 1)
    for start in range(0, len(values), step):
        distinct, where = np.unique(values[start : start + step], axis=0, return_inverse=True)
        result = simulator.run([body.assign_parameters(own) for own in distinct], shots=1).result()
        if not result.success:
            raise RuntimeError(f"Aer failed: {result.status}")
        held = np.array([result.data(k)["probabilities"] for k in range(len(distinct))])
        outcomes, chances = _read(held, qubits, read, noise.confusion)
        yield from ((outcomes, chances[k]) for k in where.ravel())


def _read(
    held: Floats,
    qubits: list[int],
    read: dict[int, int],
    confusion: Callable[[int], Floats],
) -> tuple[Integers, Floats]:
    """The outcomes, and their chances for each row of ``held``, the chances of what ``qubits`` hold."""
    chances = held.clip(0)
    states = np.arange(held.shape[1])
    outcomes = sum((states >> qubits.index(qubit) & 1) << place for place, qubit in enumerate(read.values()))
    table = np.zeros((len(held), 2 ** len(read)))
    table[:, outcomes] = chances
    for place, qubit in enumerate(read.values()):
        table = np.einsum("aib,ij->ajb", table.reshape(-1, 2, 2**place), confusion(qubit))
    table = table.reshape(len(held), -1)
    index = np.arange(table.shape[1])
    bits = [(index >> place & 1) << clbit for place, clbit in enumerate(read)]
    return np.sum(bits, axis=0), table
