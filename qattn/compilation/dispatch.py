"""An experiment as the circuits and arrays of bindings that a device is sent."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from qiskit.circuit import QuantumCircuit

from qattn._util.arrays import Floats, Integers
from qattn.compilation.circuit_analysis import mid_circuit_measurements
from qattn.compilation.compiler import Compiled
from qattn.compilation.conformance import MID_CIRCUIT_BITS
from qattn.compilation.schedule import calibration_rows, pooled_repeats, slots_by_shots
from qattn.compilation.slot_map import SlotMap
from qattn.experiments.experiment import Experiment
from qattn.experiments.outcomes import register_widths


@dataclass(frozen=True, eq=False)
class Pub:
    """One circuit with its bindings.

    Attributes:
        circuit: The transpiled circuit.
        values: Of shape ``(rows, parameters)``, in the order of ``circuit.parameters``.
        shots: The shots of every row, or None for exact probabilities.
        slots: ``(rows, copies)``: what each copy runs in each row, as in :class:`SlotMap`.
    """

    circuit: QuantumCircuit
    values: Floats
    shots: int | None
    slots: Integers

    @property
    def executions(self) -> int:
        """Rows times shots."""
        return len(self.values) * (self.shots or 0)

    @property
    def total_shots(self) -> int:
        """The shots that come back from all copies in use."""
        return int((self.slots >= 0).sum()) * (self.shots or 0)


def dispatch(
    experiment: Experiment, compiled: Compiled, pooled_shots: int | None = None
) -> tuple[list[Pub], SlotMap]:
    """Share an experiment's bindings among the copies, and add the calibrations of each copy.

    ``pooled_shots`` is the shot count of every row, if the experiment is pooled and not exact.
    """
    rows, pubs, copies = experiment.values, [], compiled.copies
    # The transpiler may have dropped Parameters, and a cached circuit has those of an earlier template.
    columns = [parameter.index for parameter in compiled.circuit.parameters]
    if experiment.pooled:
        repeats = pooled_repeats(experiment, copies, pooled_shots)
        order = np.repeat(np.arange(len(rows)), repeats[: len(rows)])
        pubs.append(
            Pub(compiled.circuit, rows[order][:, columns], pooled_shots, np.tile(order[:, None], copies))
        )
        readout = pooled_shots, int(repeats[-1])
    else:
        for shots, slots in slots_by_shots(experiment, copies).items():
            # An unused slot runs the last row, and its outcomes are dropped.
            values = rows[slots].reshape(len(slots), copies * rows.shape[1])[:, columns]
            pubs.append(Pub(compiled.circuit, np.ascontiguousarray(values, float), shots, slots))
    if experiment.calibrate_readout:
        shots, count = readout if experiment.pooled else calibration_rows(experiment)
        for bit in (0, 1):
            slots = np.full((count, copies), len(rows) + bit)
            pubs.append(Pub(_readout_circuit(compiled, bit), np.empty((count, 0)), shots, slots))
    slot_map = SlotMap(
        registers=tuple(register_widths(experiment.circuit).items()),
        bindings=experiment.bindings,
        probes=experiment.probes,
        readout=experiment.calibrate_readout,
        exact=experiment.shots is None,
        slots=[pub.slots.tolist() for pub in pubs],
        pooled=experiment.pooled,
        statistics=experiment.statistics,
    )
    return pubs, slot_map


@lru_cache(32)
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
        if "x" not in compiled.gates.target or compiled.gates.spellings:
            flip = compiled.gates.translated(flip)
        for qubit in dict.fromkeys(item.qubits[0] for item in reads):
            circuit.compose(flip, [qubit], inplace=True)
    for item in reads:
        circuit.append(item)
    return circuit
