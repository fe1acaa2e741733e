"""What comes back from a backend."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from qiskit.circuit import QuantumCircuit

from qattn._util.arrays import IN_MEMORY, Array, Flags, Floats, Integers, blocks

#: Some outcomes, and the count or the probability of each.
Tally: TypeAlias = tuple[Integers, Array]
_EVERY_ENTRY = slice(None)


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
        histograms: How many statistics were kept in place of the bits. If any, an outcome is a cell of their
            histograms, each shot counts once in each, and ``statistics.histograms`` reads them.
    """

    registers: dict[str, int]
    bindings: int
    binding: Integers
    outcome: Integers
    weight: Array
    copy: Integers | None = None
    probes: tuple[Outcomes, ...] = ()
    readout: tuple[Outcomes, ...] = ()
    histograms: int = 0

    @classmethod
    def stack(cls, registers: dict[str, int], rows: Sequence[Tally]) -> Outcomes:
        """The outcomes whose binding ``b`` has the outcomes and weights ``rows[b]``."""
        binding = np.repeat(np.arange(len(rows)), [len(outcome) for outcome, _ in rows])
        outcome, weight = (np.concatenate(column) for column in zip(*rows, strict=True))
        return cls(registers, len(rows), binding, outcome.astype(np.int64), weight)

    @classmethod
    def joined(cls, parts: Sequence[Outcomes]) -> Outcomes:
        """The bindings of several circuits with the same registers, one after another."""
        starts = np.cumsum([0, *(part.bindings for part in parts)]).tolist()
        binding = np.concatenate([start + part.binding for start, part in zip(starts, parts, strict=False)])
        outcome = np.concatenate([part.outcome for part in parts])
        weight = np.concatenate([part.weight for part in parts])
        first = parts[0]
        return cls(first.registers, starts[-1], binding, outcome, weight, histograms=first.histograms)

    @classmethod
    def from_table(cls, registers: dict[str, int], table: Array) -> Outcomes:
        """The outcomes whose weights are a dense array, with an axis for bindings and one for outcomes."""
        cells = np.flatnonzero(table != 0)
        binding = cells // table.shape[1]
        return cls(registers, len(table), binding, cells - binding * table.shape[1], table.take(cells))

    @property
    def exact(self) -> bool:
        """Whether the weights are probabilities."""
        return self.weight.dtype.kind == "f"

    @property
    def own_shots(self) -> int:
        """The shots of the bindings."""
        return 0 if self.exact else int(self.weight.sum()) // (self.histograms or 1)

    @property
    def shots(self) -> int:
        """The shots that came back, calibration included."""
        return self.own_shots + sum(part.shots for part in (*self.probes, *self.readout))

    def offset(self, register: str) -> int:
        """The place of a register's lowest bit in an outcome."""
        return sum(list(self.registers.values())[: list(self.registers).index(register)])

    def read(self, register: str, entries: slice = _EVERY_ENTRY) -> Integers:
        """What a register holds in each entry."""
        return (self.outcome[entries] >> self.offset(register)) & ((1 << self.registers[register]) - 1)

    def where(self, kept: Flags) -> Outcomes:
        """Only some of the entries."""
        return replace(self, binding=self.binding[kept], outcome=self.outcome[kept], weight=self.weight[kept])

    def among(self, register: str, allowed: Flags) -> Outcomes:
        """Only the entries whose reading of a register is True in their binding's row of ``allowed``."""
        reading = self.read(register)
        inside = reading < allowed.shape[1]
        return self.where(inside & allowed[self.binding, reading * inside])

    def table(self, *registers: str) -> Floats:
        """The weights as a dense array: an axis for the bindings and one for each named register."""
        table = np.zeros((self.bindings, *(2 ** self.registers[register] for register in registers)))
        for some in blocks(len(self.binding), most=IN_MEMORY):
            index = self.binding[some].astype(np.int64, copy=False)
            for register in registers:
                index = (index << self.registers[register]) | self.read(register, some)
            np.add.at(table.reshape(-1), index, self.weight[some].astype(float, copy=False))
        return table

    def narrow_table(self, *registers: str) -> Array:
        """As :meth:`table`, but only for reading, and in any type that holds the weights."""
        return self.table(*registers)


class DenseOutcomes(Outcomes):
    """Outcomes that a simulator has as one array. Their entries are listed only if someone asks for them.

    Args:
        registers: As in :class:`Outcomes`.
        axes: The register of each axis of ``weights`` after the first, which counts the bindings.
        weights: Probabilities, or counts in a type that may be too narrow for their sums.
    """

    axes: list[str]
    weights: Array

    def __init__(self, registers: dict[str, int], axes: list[str], weights: Array) -> None:
        vars(self).update(registers=registers, bindings=len(weights), axes=axes, weights=weights)

    def __getattr__(self, name: str) -> Array:
        if name not in ("binding", "outcome", "weight"):
            raise AttributeError(name)
        vars(self).update(vars(self.listed()))
        return vars(self)[name]

    def listed(self) -> Outcomes:
        """The same outcomes as a sparse table."""
        order = [1 + self.axes.index(name) for name in reversed(self.registers)]
        table = self.weights.transpose(0, *order).astype(float if self.exact else np.int64)
        return Outcomes.from_table(self.registers, table.reshape(self.bindings, -1))

    @property
    def exact(self) -> bool:
        return self.weights.dtype.kind == "f"

    @property
    def own_shots(self) -> int:
        return 0 if self.exact else int(self.weights.sum())

    def where(self, kept: Flags) -> Outcomes:
        return self.listed().where(kept)

    def table(self, *registers: str) -> Floats:
        places = [1 + self.axes.index(name) for name in registers]
        return np.einsum(self.weights.astype(float), range(self.weights.ndim), [0, *places])

    def narrow_table(self, *registers: str) -> Array:
        return self.weights if list(registers) == self.axes else self.table(*registers)


@dataclass(frozen=True, eq=False, kw_only=True)
class SummedRows(Outcomes):
    """A row circuit's outcomes up to its source register, from a simulator that summed up the rest.

    Attributes:
        moved: ``(bindings, features, values)``: the weight of the kept shots whose output is the value
            register. The features have an axis of length 1 unless the row is there to read them.
        stayed: ``(bindings, values)``: the weight of those whose output is the residual.
        values: ``(sequences, sources, values)``: the probabilities of the value register.
    """

    moved: Array
    stayed: Array
    values: Floats

    @property
    def output(self) -> Floats:
        """``(bindings, values)``: the weight of each output among the kept shots."""
        return (self.moved.sum(axis=1) + self.stayed).astype(float)


def register_widths(circuit: QuantumCircuit) -> dict[str, int]:
    """The classical registers of a circuit, as :class:`Outcomes` lists them."""
    return {register.name: len(register) for register in circuit.cregs}


def rounded_chances(weights: Floats) -> Floats:
    """Each vector on the last axis over its sum, to 13 digits.

    A draw can jump when a probability moves by round-off across a value such as 1/2.
    """
    ones = np.ones((weights.shape[-1], 1))
    table = weights.reshape(-1, len(ones))
    whole = table * (1e13 / np.maximum(table @ ones, 1e-290))
    np.rint(whole, out=whole)
    whole /= np.maximum(whole @ ones, 1)
    return whole.reshape(weights.shape)


def draw(shots: int | Integers, weights: Floats, rng: np.random.Generator) -> Integers:
    """Multinomial counts over the last axis of ``weights``, which need not sum to 1."""
    return rng.multinomial(shots, rounded_chances(weights))
