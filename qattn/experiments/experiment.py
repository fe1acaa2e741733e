"""What goes to a backend."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from qiskit.circuit import QuantumCircuit

from qattn._util.arrays import Floats, Integers
from qattn._util.messages import Message
from qattn.circuits.multiplexer import MultiplexedRy
from qattn.experiments.decoders import Decoder
from qattn.experiments.outcomes import Outcomes
from qattn.experiments.statistics import Statistics
from qattn.experiments.template import Template

#: The most angles in all the bindings of an experiment, where they are laid out one by one.
MAX_ANGLES = 2**26


class Sweep(NamedTuple):
    """A circuit of standard gates, and a row of values for each binding and then each probe."""

    circuit: QuantumCircuit
    values: Floats


class Measurement(NamedTuple):
    """An experiment that has run: all that decoding needs. ``sweep`` is there if its counts are kept."""

    name: str
    decoder: Decoder
    outcomes: Outcomes
    sweep: Sweep | None = None


@dataclass(frozen=True, eq=False)
class Experiment:
    """A template, the shots of its bindings, and how to read what comes back.

    Attributes:
        name: What the circuit is for, such as ``"score"``. Several experiments may share a name.
        template: The circuit, with the angles of the bindings and then those of the probes.
        decoder: How to read the outcomes. Backends do not look at it.
        bindings: The number of bindings.
        shots: The shots of each binding, all positive, or None for exact probabilities.
        probes: The number of further bindings whose outcomes are known, to calibrate by. They run on the
            same qubits, and on every copy where a device holds several copies of the circuit.
        calibrate_readout: Also read all zeros and all ones on the qubits that are measured.
        calibration_shots: The shots of each probe and of each readout calibration.
        pooled: Where a device holds several copies, each runs every binding and their counts are summed. So
            one calibration serves them all, and the errors that differ between copies average out. The
            shots are rounded to suit.
        index_shots: How each binding's shots should fall on the readings of its index registers, with an
            axis for each of those. A backend with ``any_shots`` sees to that, and else the circuit does.
        postselect: A classical register that must read 0 for a shot to be kept. In the other shots
            nothing else is looked at, so a simulator may stop following them.
        keep_counts: Every register of every shot is wanted, so a simulator may sum nothing up.
        placed_with: For attention over states, the templates of all experiments that calibrate each other,
            this one's among them. Pooled experiments that name the same templates run on the same qubits, and
            as the same copies.
        statistics: If there are any, only their histograms come back, and the bits may be any number.
    """

    name: str
    template: Template
    decoder: Decoder
    bindings: int
    shots: Integers | None
    probes: int = 0
    calibrate_readout: bool = False
    calibration_shots: int = 0
    pooled: bool = False
    index_shots: Integers | None = None
    postselect: str | None = None
    keep_counts: bool = False
    placed_with: tuple[Template, ...] = ()
    statistics: Statistics = ()

    @cached_property
    def circuit(self) -> QuantumCircuit:
        """The circuit, whose Parameter of index ``k`` takes column ``k`` of ``values``."""
        if (angles := (self.bindings + self.probes) * self.template.size) > MAX_ANGLES:
            raise ValueError(
                f"the {self.name} circuit needs {angles:,} angles, and the limit is {MAX_ANGLES:,}; "
                + Message(
                    "{backend:aer} with {tokens:superposed} and {softmax:compiled} fits, without "
                    "{keep_counts}"
                )
            )
        return self.template.parameterized_circuit

    @cached_property
    def values(self) -> Floats:
        """The angles, with a row for each binding and then for each probe."""
        return self.template.values_of(self.bindings + self.probes)

    def shots_by_index(self) -> Integers:
        """``(bindings, readings of the index registers)``. An exact probability counts as one shot."""
        shots = self.shots if self.index_shots is None else self.index_shots
        return (
            np.ones((self.bindings, 1), dtype=np.int64) if shots is None else shots.reshape(self.bindings, -1)
        )

    def sweep(self) -> Sweep:
        """The circuit and its bindings in a form that needs nothing of qattn."""
        circuit = self.circuit.decompose(MultiplexedRy)
        return Sweep(circuit, self.values[:, [parameter.index for parameter in circuit.parameters]])

    def measured(self, outcomes: Outcomes) -> Measurement:
        """This experiment with its outcomes."""
        return Measurement(self.name, self.decoder, outcomes, self.sweep() if self.keep_counts else None)


def typical_shots(shots: Integers) -> int:
    """A count for calibration that some binding has too, so that it needs no job of its own."""
    return int(np.sort(shots)[len(shots) * 3 // 4])


def probe_count(bindings: int) -> int:
    """Enough probes to tell what a calibration misses, at a cost that falls as a share of the bindings'."""
    return int(np.clip(2 * np.sqrt(bindings), 12, 48))
