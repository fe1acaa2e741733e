"""An experiment as the circuits and arrays of bindings that a device is sent."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from qiskit.circuit import QuantumCircuit
from qiskit.transpiler import generate_preset_pass_manager

from qattn.compilation.circuit_analysis import mid_circuit_measurements
from qattn.compilation.compiler import Compiled
from qattn.compilation.conformance import MID_CIRCUIT_BITS
from qattn.compilation.schedule import calibration_rows, tables
from qattn.compilation.slot_map import Key
from qattn.compilation.targets import HERON_DELAY, ROTATIONS
from qattn.experiments.experiment import Experiment, register_widths

__all__ = ["Dispatch", "Key", "Pub", "dispatch"]


@dataclass(frozen=True, eq=False)
class Pub:
    """One circuit with its bindings.

    Attributes:
        circuit: The transpiled circuit.
        values: Of shape ``(bindings, parameters)``, in the order of ``circuit.parameters``.
        shots: The shots of every binding, or None for exact probabilities.
        delay: The seconds that the device waits between executions.
    """

    circuit: QuantumCircuit
    values: NDArray[np.float64]
    shots: int | None
    delay: float = HERON_DELAY

    @property
    def executions(self) -> int:
        """Bindings times shots."""
        return len(self.values) * (self.shots or 0)


@dataclass(frozen=True, eq=False)
class Dispatch:
    """What to send for one experiment, and the key that decodes what comes back."""

    pubs: tuple[Pub, ...]
    key: Key


def dispatch(experiment: Experiment, compiled: Compiled) -> Dispatch:
    """Share an experiment's bindings among the copies, and add the calibrations of each copy."""
    rows = experiment.values
    if experiment.probes is not None:
        rows = np.vstack([rows, experiment.probes])
    # The transpiler may have dropped Parameters, and a cached circuit has those of an earlier template.
    columns = [parameter.index for parameter in compiled.circuit.parameters]
    pubs, slots = [], []
    for table in tables(experiment, compiled.copies):
        # An unused slot runs the last row, and its outcomes are dropped.
        values = rows[table.slots].reshape(len(table.slots), compiled.copies * rows.shape[1])[:, columns]
        pubs.append(Pub(compiled.circuit, np.ascontiguousarray(values, float), table.shots, compiled.delay))
        slots.append(table.slots.tolist())
    if experiment.calibrate_readout:
        shots, repeats = calibration_rows(experiment)
        for bit in (0, 1):
            pubs.append(Pub(_readout_circuit(compiled, bit), np.empty((repeats, 0)), shots, compiled.delay))
            slots.append([[len(rows) + bit] * compiled.copies for _ in range(repeats)])
    key = Key(
        registers=tuple(register_widths(experiment.template).items()),
        bindings=len(experiment.values),
        probes=len(rows) - len(experiment.values),
        readout=bool(experiment.calibrate_readout),
        exact=experiment.shots is None,
        slots=slots,
    )
    return Dispatch(tuple(pubs), key)


def _readout_circuit(compiled: Compiled, bit: int) -> QuantumCircuit:
    """The measurements of the circuit alone, on qubits that all hold ``bit``."""
    source = compiled.circuit
    last = {item.clbits[0]: index for index, item in enumerate(source.data) if item.name == "measure"}
    reads = [source.data[index] for index in sorted(last.values())]
    middle = mid_circuit_measurements(source)
    circuit = source.copy_empty_like(f"readout_{bit}")
    circuit.global_phase = 0
    circuit.metadata = {MID_CIRCUIT_BITS: [source.find_bit(c).index for c in last if last[c] in middle]}
    if bit:
        flip = QuantumCircuit(1)
        flip.x(0)
        if "x" not in compiled.target:
            gates = [name for name in compiled.target if name in ROTATIONS]
            flip = generate_preset_pass_manager(1, basis_gates=gates).run(flip)
        for qubit in dict.fromkeys(item.qubits[0] for item in reads):
            circuit.compose(flip, [qubit], inplace=True)
    for item in reads:
        circuit.append(item)
    return circuit
