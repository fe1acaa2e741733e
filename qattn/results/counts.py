"""The raw counts of a run, in a form that needs nothing but Qiskit."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import accumulate, pairwise

import numpy as np
from qiskit.circuit import Parameter, QuantumCircuit, QuantumRegister

from qattn._util.arrays import Floats, Integers
from qattn._util.packing import pack_circuits, unpack_circuits
from qattn._util.storage import Document
from qattn.experiments.decoders import decoder_to_dict
from qattn.experiments.experiment import Measurement
from qattn.experiments.outcomes import Outcomes


@dataclass(frozen=True, eq=False)
class ExperimentCounts:
    """One circuit of a run, and what each of its bindings gave, before any mitigation.

    Attributes:
        name: ``"score"``, ``"norm"``, ``"pilot"`` or ``"row"``. A circuit's calibration follows it, under
            names such as ``"score probe"`` and ``"score readout"``.
        circuit: The parameterized circuit, before transpilation.
        bindings: ``(bindings, circuit.num_parameters)``, in the order of ``circuit.parameters``.
        counts: For each binding, how often each bit string came up, with the circuit's first classical bit
            on the right. With ``shots=None`` these are probabilities.
        copies: For each binding, which of the copies that stood side by side on a device ran it.
        decoder: Where each binding's value goes in the result, its scale, and the probes' known values.
            It is None for calibration.
    """

    name: str
    circuit: QuantumCircuit = field(repr=False)
    bindings: Floats = field(repr=False)
    counts: list[dict[str, float]] = field(repr=False)
    copies: Integers = field(repr=False)
    decoder: Document | None = field(repr=False)

    def to_dict(self) -> Document:
        """JSON values. The circuit is QPY, deflated and in base 64."""
        return vars(self) | {
            "circuit": pack_circuits([self.circuit]),
            "registers": {register.name: len(register) for register in self.circuit.cregs},
            "bindings": self.bindings.tolist(),
            "copies": self.copies.tolist(),
        }

    @classmethod
    def from_dict(cls, data: Document) -> ExperimentCounts:
        """Undo :meth:`to_dict`."""
        try:
            (circuit,) = unpack_circuits(data["circuit"])
        except ImportError:
            raise
        except Exception as error:  # QPY raises many kinds.
            raise ValueError(f"the circuit of an experiment cannot be read ({error!r:.200})") from None
        counts, copies = [dict(table) for table in data["counts"]], np.array(data["copies"], dtype=np.int64)
        bindings = np.array(data["bindings"], dtype=float).reshape(len(counts), circuit.num_parameters)
        return cls(str(data["name"]), circuit, bindings, counts, copies, data["decoder"])


def experiment_counts(measurements: Iterable[Measurement]) -> tuple[ExperimentCounts, ...]:
    """The counts of these measurements, each followed by those of its calibration."""
    return tuple(counts for measurement in measurements for counts in _with_calibration(measurement))


def _with_calibration(measurement: Measurement) -> Iterator[ExperimentCounts]:
    name, decoder, outcomes, sweep = measurement
    assert sweep is not None
    values, probes = np.split(sweep.values, [outcomes.bindings])
    copies = np.zeros(outcomes.bindings, dtype=np.int64) if outcomes.copy is None else outcomes.copy
    yield ExperimentCounts(
        name, sweep.circuit, values, count_tables(outcomes), copies, decoder_to_dict(decoder)
    )
    for kind, circuit, rows, by_copy in (
        ("probe", sweep.circuit, probes, outcomes.probes),
        ("readout", _readout_circuit(sweep.circuit), np.array([[0.0], [np.pi]]), outcomes.readout),
    ):
        if by_copy:
            counts = [table for part in by_copy for table in count_tables(part)]
            bindings, copies = np.tile(rows, (len(by_copy), 1)), np.arange(len(by_copy)).repeat(len(rows))
            yield ExperimentCounts(f"{name} {kind}", circuit, bindings, counts, copies, None)


def count_tables(outcomes: Outcomes, *, spaced: bool = False) -> list[dict[str, float]]:
    """For each binding, the weight of each bit string. With ``spaced``, a space parts the registers."""
    tables: list[dict[str, float]] = [{} for _ in range(outcomes.bindings)]
    widths, columns = list(outcomes.registers.values()), (outcomes.binding, outcomes.outcome, outcomes.weight)
    ends = list(pairwise(accumulate(reversed(widths), initial=0)))
    for binding, outcome, weight in zip(*(column.tolist() for column in columns), strict=True):
        bits = f"{outcome:0{sum(widths)}b}"
        tables[binding][" ".join(bits[start:stop] for start, stop in ends) if spaced else bits] = weight
    return tables


def _readout_circuit(measured: QuantumCircuit) -> QuantumCircuit:
    """The same classical bits, read from qubits that all hold 0 or all hold 1."""
    circuit = QuantumCircuit(QuantumRegister(measured.num_clbits, "read"), *measured.cregs, name="readout")
    circuit.rx(Parameter("flip"), circuit.qubits)
    circuit.measure(circuit.qubits, circuit.clbits)
    return circuit
