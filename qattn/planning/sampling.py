"""A caller's own circuit as a plan's work. It takes one round."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from qiskit.circuit import ClassicalRegister, Gate, ParameterVector, QuantumCircuit

from qattn._util.arrays import Floats
from qattn._util.checks import as_reals
from qattn._util.messages import Message
from qattn._util.packing import pack_circuits, unpack_circuits
from qattn._util.storage import Document
from qattn.circuits.angles import Angles
from qattn.compilation.circuit_analysis import mid_circuit_measurements
from qattn.compilation.compiler import MAX_CLBITS
from qattn.estimation.allocation import whole_shots
from qattn.estimation.samples import corrected_probabilities
from qattn.experiments.decoders import SampleDecoder
from qattn.experiments.experiment import Experiment, Measurement
from qattn.experiments.template import Template
from qattn.options.options import DEFAULT_SHOTS
from qattn.planning.plan import Spent
from qattn.planning.settings import Settings
from qattn.results.counts import count_tables
from qattn.results.samples import MAX_BITS, Samples


@dataclass(frozen=True, eq=False)
class GivenCircuit(Template):
    """A circuit as the caller built it, with a value for each of its Parameters."""

    gates: QuantumCircuit
    bound_to: Angles

    def circuit(self) -> QuantumCircuit:
        return self.gates.assign_parameters(list(self.bound_to.single()))


@dataclass(frozen=True, eq=False)
class Sampling:
    """A circuit with its bindings, and their measurement once they have run."""

    template: GivenCircuit
    measurement: Measurement | None = None
    done: bool = False

    @classmethod
    def of(cls, circuit: QuantumCircuit, bindings: Any) -> Sampling:
        """The work for the arguments of ``sample``."""
        if not isinstance(circuit, QuantumCircuit):
            raise TypeError(f"circuit must be one QuantumCircuit, not {circuit!r:.80}")
        gates = _plain(circuit)
        if not gates.num_clbits or not {"measure", *_CONTROL_FLOW} & gates.count_ops().keys():
            raise ValueError(
                "the circuit measures nothing; add measurements, such as by circuit.measure_all()"
            )
        if gates.num_clbits > MAX_CLBITS:
            raise ValueError(
                f"the circuit has {gates.num_clbits} classical bits, and the limit is {MAX_CLBITS}"
            )
        kept = [list(circuit.parameters).index(parameter) for parameter in gates.parameters]
        return cls(GivenCircuit(gates, Angles(_as_rows(bindings, circuit)[:, kept])))

    def to_dict(self) -> Document:
        """The circuit and its bindings as JSON values, for a job record of version 3."""
        circuit, bindings = pack_circuits([self.template.gates]), self.template.bound_to.values.tolist()
        return {"version": 3, "circuit": circuit, "bindings": bindings}

    @classmethod
    def from_dict(cls, data: Document) -> Sampling:
        """Undo :meth:`to_dict`."""
        return cls.of(unpack_circuits(data["circuit"])[0], data["bindings"])

    def experiments(self, settings: Settings, rng: np.random.Generator) -> list[Experiment]:
        options, circuit, bindings = settings.options, self.template.gates, len(self.template.bound_to.values)
        shots = options.shots or DEFAULT_SHOTS
        if precision := options.precision or options.attention_precision:
            # No distribution errs more than the even one.
            shots = int(
                whole_shots(np.array([2**circuit.num_clbits / (2 * math.pi * precision**2)]), True)[0]
            )
        bits = _correctable_bits(circuit) if settings.mitigated else []
        experiment = Experiment(
            "sample",
            self.template,
            SampleDecoder(tuple(bits)),
            bindings,
            None if options.exact else np.full(bindings, shots),
            calibrate_readout=bool(bits),
            calibration_shots=shots,
            # Pooled copies round the shots, and so serve only a budget.
            pooled=options.budget is not None,
        )
        return [experiment]

    def measured(
        self, measurements: Sequence[Measurement], settings: Settings, rng: np.random.Generator
    ) -> Sampling:
        return replace(self, measurement=measurements[0], done=True)

    def predicted(
        self, experiments: Sequence[Experiment], settings: Settings, rng: np.random.Generator
    ) -> Sampling:
        return replace(self, done=True)

    def result(self, settings: Settings, spent: Spent) -> Samples:
        assert self.measurement is not None
        _, decoder, outcomes, _ = self.measurement
        assert isinstance(decoder, SampleDecoder)
        fits = sum(outcomes.registers.values()) <= MAX_BITS
        probabilities, stderr = corrected_probabilities(outcomes, decoder.corrected) if fits else (None, None)
        return Samples(
            counts=count_tables(outcomes, spaced=True),
            probabilities=probabilities,
            probabilities_stderr=stderr,
            shots=spent.shots,
            backend=settings.capabilities.name,
            seconds=spent.seconds or None,
        )


_CONTROL_FLOW = ("if_else", "for_loop", "while_loop", "switch_case", "box")
_KEPT_WHOLE = ("measure", "reset", "barrier", "delay", *_CONTROL_FLOW)


def _plain(circuit: QuantumCircuit) -> QuantumCircuit:
    """A copy in which no instruction hides a measurement or a reset, and each bit is in one register."""
    plain = circuit.copy()
    while hiding := {
        item.name
        for item in plain.data
        if item.name not in _KEPT_WHOLE
        and not isinstance(item.operation, Gate)
        and getattr(item.operation, "definition", None) is not None
    }:
        plain = plain.decompose(list(hiding))
    if [bit for register in plain.cregs for bit in register] != list(plain.clbits):
        plain = QuantumCircuit(plain.qubits, ClassicalRegister(plain.num_clbits, "bits")).compose(plain)
    plain.name, plain.metadata, plain.global_phase = "sample", {}, 0
    return plain


def _as_rows(bindings: Any, circuit: QuantumCircuit) -> Floats:
    """``(bindings, circuit.num_parameters)`` finite numbers."""
    count = circuit.num_parameters
    if bindings is None and count:
        raise ValueError(
            Message(
                "the circuit has {count} unbound parameters, the first of them {first}; give their values "
                "as {bindings}",
                count=count,
                first=circuit.parameters[0].name,
            )
        )
    if isinstance(bindings, Mapping):
        bindings = _in_order(bindings, [parameter.name for parameter in circuit.parameters])
    if not count and (bindings is None or not np.size(bindings)):
        return np.zeros((len(bindings) if np.ndim(bindings) == 2 else 1, 0))
    rows = as_reals(bindings, "bindings", 0)
    # A list of numbers is one binding, unless there is just one parameter for it to sweep.
    rows = rows.reshape(-1, 1) if count == 1 and rows.ndim < 2 else np.atleast_2d(rows)
    if rows.ndim != 2 or rows.shape[1] != count:
        raise ValueError(
            f"bindings has shape {np.shape(bindings)}, but the circuit has {count} parameters; "
            "give a row of that many values for each binding"
        )
    return rows


def _in_order(bindings: Mapping[Any, Any], names: list[str]) -> Floats:
    """The rows for a mapping whose keys are Parameters, their names, or vectors of them."""
    columns: dict[object, Floats] = {}
    for key, values in bindings.items():
        own = [
            getattr(one, "name", one) for one in (key if isinstance(key, ParameterVector | tuple) else [key])
        ]
        columns |= dict(
            zip(own, as_reals(values, f"bindings[{key}]", 0).reshape(-1, len(own)).T, strict=True)
        )
    if unknown := [name for name in columns if name not in names]:
        raise ValueError(f"the circuit has no parameter called {unknown[0]!r}; it has {names!r:.80}")
    if lacking := [name for name in names if name not in columns]:
        raise ValueError(f"bindings has no values for {lacking[0]}")
    if len(lengths := {len(column) for column in columns.values()} - {1}) > 1:
        raise ValueError(f"bindings must give each parameter as many values, but has {sorted(lengths)}")
    return np.transpose(np.broadcast_arrays(*(columns[name] for name in names)))


def _correctable_bits(circuit: QuantumCircuit) -> list[int]:
    """The bits whose misreading can be undone afterwards: measured ones that no branch acts on."""
    middle = mid_circuit_measurements(circuit) if circuit.has_control_flow_op() else ()
    last = {bit: place for place, item in enumerate(circuit.data) for bit in item.clbits}
    return sorted(
        circuit.find_bit(bit).index
        for bit, place in last.items()
        if circuit.data[place].name == "measure" and place not in middle
    )
