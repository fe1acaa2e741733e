"""What goes to a backend and what comes back."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit.circuit import ParameterVector, QuantumCircuit


@dataclass(frozen=True, eq=False)
class Experiment:
    """One circuit template and the bindings to run it with.

    Attributes:
        name: What the circuit is for, such as ``"score"``. Several experiments may share a name.
        build: Makes the circuit from one binding, given as an array of numbers or of Parameters. It
            can be pickled.
        values: The bindings, of shape ``(bindings, angles)``. There may be no angles.
        shots: The shots of each binding, all positive, or None for exact probabilities.
        probes: Bindings whose outcomes are known, to calibrate by. They run on the same qubits as
            ``values``, and on every copy where a device holds several copies of the template.
        calibration_shots: The shots of each probe and of each readout calibration. With exact
            probabilities it is ignored.
        calibrate_readout: Also read all zeros and all ones on the qubits that are measured.
        postselect: A classical register that must read 0 for a shot to be kept. In the other shots
            nothing else is looked at, so a simulator may stop following them.
    """

    name: str
    build: Callable[[NDArray[Any]], QuantumCircuit]
    values: NDArray[np.float64]
    shots: NDArray[np.int64] | None
    probes: NDArray[np.float64] | None = None
    calibration_shots: int = 0
    calibrate_readout: bool = False
    postselect: str | None = None

    @cached_property
    def template(self) -> QuantumCircuit:
        """The circuit with element ``k`` of a ``ParameterVector`` for column ``k`` of ``values``."""
        return self.build(np.array(list(ParameterVector("angle", self.values.shape[1])), dtype=object))


@dataclass(frozen=True, eq=False)
class Outcomes:
    """The outcomes of one experiment, as a sparse table.

    Attributes:
        registers: The width of each classical register, in the circuit's order. An outcome is their
            bits as one integer, with the first register least significant.
        bindings: The number of bindings.
        binding: The binding of each entry.
        outcome: The outcome of each entry.
        weight: How many shots gave each entry, as integers; or its probability, as floats.
        copy: Which copy of the template ran each binding. None means that there was one copy.
        probes: For each copy, the outcomes of the experiment's probes.
        readout: For each copy, two bindings: what was read with every measured qubit in 0, and in 1.
    """

    registers: dict[str, int]
    bindings: int
    binding: NDArray[np.int64]
    outcome: NDArray[np.int64]
    weight: NDArray[Any]
    copy: NDArray[np.int64] | None = None
    probes: tuple[Outcomes, ...] = ()
    readout: tuple[Outcomes, ...] = ()

    @classmethod
    def stack(cls, registers: dict[str, int], rows: Sequence[tuple[NDArray[Any], NDArray[Any]]]) -> Outcomes:
        """The outcomes whose binding ``b`` has the outcomes and weights ``rows[b]``."""
        binding = np.repeat(np.arange(len(rows)), [len(outcome) for outcome, _ in rows])
        outcome, weight = (np.concatenate(column) for column in zip(*rows, strict=True))
        return cls(registers, len(rows), binding, outcome.astype(np.int64), weight)

    @property
    def exact(self) -> bool:
        """Whether the weights are probabilities."""
        return self.weight.dtype.kind == "f"

    @property
    def shots(self) -> int:
        """The shots that came back, calibration included."""
        own = 0 if self.exact else int(self.weight.sum())
        return own + sum(part.shots for part in (*self.probes, *self.readout))

    def offset(self, register: str) -> int:
        """The place of a register's lowest bit in an outcome."""
        return sum(list(self.registers.values())[: list(self.registers).index(register)])

    def read(self, register: str) -> NDArray[np.int64]:
        """What a register holds in each entry."""
        return (self.outcome >> self.offset(register)) & ((1 << self.registers[register]) - 1)

    def where(self, kept: NDArray[np.bool_]) -> Outcomes:
        """Only some of the entries."""
        return replace(self, binding=self.binding[kept], outcome=self.outcome[kept], weight=self.weight[kept])

    def among(self, register: str, allowed: NDArray[np.bool_]) -> Outcomes:
        """Only the entries whose reading of a register is True in their binding's row of ``allowed``."""
        reading = self.read(register)
        inside = reading < allowed.shape[1]
        return self.where(inside & allowed[self.binding, reading * inside])

    def table(self, *registers: str) -> NDArray[np.float64]:
        """The weights as a dense array: an axis for the bindings and one for each named register."""
        index, shape = self.binding, [self.bindings]
        for register in registers:
            index = (index << self.registers[register]) | self.read(register)
            shape.append(2 ** self.registers[register])
        return np.bincount(index, self.weight, int(np.prod(shape))).astype(float).reshape(shape)


def register_widths(circuit: QuantumCircuit) -> dict[str, int]:
    """The classical registers of a circuit, as :class:`Outcomes` lists them."""
    return {register.name: len(register) for register in circuit.cregs}


def draw(shots: Any, weights: NDArray[np.float64], rng: np.random.Generator) -> NDArray[np.int64]:
    """Multinomial counts over the last axis of ``weights``, which need not sum to 1."""
    # NumPy's draw can jump when a probability moves by round-off across a value such as 1/2.
    chances = np.round(weights / weights.sum(axis=-1, keepdims=True), 13)
    return rng.multinomial(shots, chances / chances.sum(axis=-1, keepdims=True))
