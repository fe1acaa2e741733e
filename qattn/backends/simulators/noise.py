"""The noise of a simulated backend, for the few qubits that a circuit uses."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from qiskit.circuit import Delay, QuantumCircuit
from qiskit.quantum_info import PTM
from qiskit.transpiler import Target
from qiskit_aer.noise import NoiseModel, QuantumError, ReadoutError, RelaxationNoisePass
from qiskit_aer.noise.device import basic_device_gate_errors

from qattn._util.arrays import Floats
from qattn.compilation.costs import usage
from qattn.compilation.fingerprint import Cache

_ERRORS: Cache[QuantumError | None] = Cache(1024)
_MATRICES: Cache[Floats] = Cache(1024)


class DeviceNoise:
    """What ``NoiseModel.from_backend`` makes of a target, built only for the instructions in use.

    The whole model of a large device takes seconds to build, and seconds more in every run.
    """

    def __init__(self, target: Target) -> None:
        self._target, self._known = target, target.qubit_properties

    def error(self, name: str, qubits: tuple[int, ...]) -> QuantumError | None:
        """The channel that follows an instruction on these physical qubits."""
        return _ERRORS.get(self._facts(name, qubits), lambda: self._error(name, qubits))

    def transfer_matrix(self, name: str, qubits: tuple[int, ...]) -> Floats:
        """:meth:`error` in the Pauli basis."""

        def make() -> Floats:
            error = self.error(name, qubits)
            return np.eye(4 ** len(qubits)) if error is None else PTM(error.to_quantumchannel()).data.real

        return _MATRICES.get(self._facts(name, qubits), make)

    def confusion(self, qubit: int) -> Floats:
        """The chance of reading each column when the qubit holds each row."""
        entry = self._target["measure"].get((qubit,))
        flip = getattr(entry, "error", None) or 0.0
        up, down = getattr(entry, "prob_meas1_prep0", flip), getattr(entry, "prob_meas0_prep1", flip)
        return np.array([[1 - up, up], [down, 1 - down]])

    def model(self, part: QuantumCircuit, physical: Sequence[int]) -> NoiseModel:
        """The noise model of a narrow circuit whose qubits stand for ``physical``."""
        model = NoiseModel()
        for name, qubits in usage(part):
            if name == "measure":
                model.add_readout_error(ReadoutError(self.confusion(physical[qubits[0]])), qubits)
            elif (error := self.error(name, tuple(physical[q] for q in qubits))) is not None:
                model.add_quantum_error(error, name, qubits)
        return model

    def with_relaxation(self, part: QuantumCircuit, physical: Sequence[int]) -> QuantumCircuit:
        """The narrow circuit with the decay of its qubits after each delay."""
        if "delay" not in part.count_ops() or not self._known:
            return part
        known = [self._known[qubit] for qubit in physical]
        t1s = [qubit.t1 or np.inf for qubit in known]
        t2s = [min(qubit.t2 or np.inf, 2 * t1) for qubit, t1 in zip(known, t1s, strict=True)]
        return RelaxationNoisePass(t1s, t2s, self._target.dt, op_types=Delay)(part)

    def _facts(self, name: str, qubits: tuple[int, ...]) -> Hashable:
        """All that an instruction's error depends on. Gates with equal calibrations share one."""
        entry = self._target[name].get(qubits) if name in self._target else None
        if entry is None:
            return len(qubits)
        known = [self._known[qubit] for qubit in qubits] if self._known else []
        return name == "reset", len(qubits), entry.error, entry.duration, *((q.t1, q.t2) for q in known)

    def _error(self, name: str, qubits: tuple[int, ...]) -> QuantumError | None:
        if name not in self._target:
            return None
        known = self._known
        alone = Target(num_qubits=len(qubits), qubit_properties=known and [known[qubit] for qubit in qubits])
        entry = {tuple(range(len(qubits))): self._target[name].get(qubits)}
        alone.add_instruction(self._target.operation_from_name(name), entry, name=name)
        errors = basic_device_gate_errors(target=alone, thermal_relaxation=bool(known))
        return errors[0][2] if errors else None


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
