"""A template as Clifford gates and rotations, with every rotation's angle in every binding."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from qiskit.circuit import CONTROL_FLOW_OP_NAMES, ParameterExpression, QuantumCircuit
from qiskit.circuit.parameterexpression import ParameterValueType
from qiskit.quantum_info import get_clifford_gate_names
from qiskit.transpiler import generate_preset_pass_manager, passes
from scipy.sparse import csr_array

from qattn._util.arrays import Flags, Floats, Integers
from qattn.compilation.circuit_analysis import IDLE, FlatInstruction, used_qubits
from qattn.compilation.costs import costliest_shot

#: An angle this close to a multiple of pi / 4 is one.
ROUND_OFF = 1e-12

_BLOCK = 2**22
_ROTATIONS = ("rx", "ry", "rz", "p", "t", "tdg")
_T_ANGLES = {"t": np.pi / 4, "tdg": -np.pi / 4}


class Operation(NamedTuple):
    """A rotation by the angle of that number or, with None, an instruction that makes its wires wait."""

    wires: tuple[int, ...]
    angle: int | None = None


@dataclass(frozen=True, eq=False)
class Rotations:
    """The rotations in the costliest shot of a template.

    Rotations whose angles are equal or opposite in every binding cost the same, and so share an angle here.

    Attributes:
        qubits: The qubits in use.
        operations: The rotations in order, and the instructions that join wires.
        uses: How many rotations have each angle.
        offsets: Each angle where all Parameters are 0.
        slopes: ``(angles, parameters)``: what each Parameter adds to it.
    """

    qubits: int
    operations: list[Operation]
    uses: Integers
    offsets: Floats
    slopes: csr_array

    def angles(self, values: Floats) -> Floats:
        """``(bindings, angles)``, for a row of Parameter values in each binding."""
        return np.asarray((self.slopes @ values.T).T + self.offsets)

    def alike(self, values: Floats) -> Integers:
        """For each binding, the first that has Clifford gates and T gates at just the same rotations."""
        varying = np.flatnonzero(np.diff(self.slopes.indptr))
        slopes, offsets = self.slopes[varying], self.offsets[varying]
        first: dict[bytes, int] = {}
        found: list[int] = []
        for block in blocks(values, len(varying)):
            angles = (slopes @ block.T).T + offsets
            for kinds in np.hstack([is_multiple(angles, np.pi / 2), is_multiple(angles, np.pi / 4)]):
                found.append(first.setdefault(np.packbits(kinds).tobytes(), len(found)))
        return np.array(found)

    def depths(self, lengths: Floats) -> Floats:
        """The longest path through the shot, for each row of what the rotations by each angle add to it."""
        by_angle, start = np.ascontiguousarray(lengths.T), np.zeros(len(lengths))
        clock: dict[int, Floats] = {}
        for (first, *others), angle in self.operations:
            end = clock.get(first, start)
            for wire in others:
                end = np.maximum(end, clock.get(wire, start))
            clock[first] = end if angle is None else end + by_angle[angle]
            for wire in others:
                clock[wire] = end
        return np.max([start, *clock.values()], axis=0)


def rotations_of(template: QuantumCircuit, parameters: int) -> Rotations:
    """The rotations of a template whose Parameters come from a vector of that size.

    Rotations that can be brought together are merged. Nothing is routed, since swaps are Clifford gates.
    """
    gates = [*get_clifford_gate_names(), *_ROTATIONS, "measure", "reset", *CONTROL_FLOW_OP_NAMES]
    # Higher levels would rewrite two-qubit blocks, often with more rotations than they had.
    translation = generate_preset_pass_manager(0, basis_gates=gates)
    circuit = translation.run(passes.CommutativeOptimization()(translation.run(template)))
    numbers: dict[_Linear, int] = {}
    operations = []
    for step in costliest_shot(circuit, _fixed_rotations):
        wires = (*step.qubits, *(~bit for bit in step.clbits))
        if step.name in _ROTATIONS:
            operations.append(Operation(wires, numbers.setdefault(_angle(step).unsigned(), len(numbers))))
        elif len(wires) > 1 and step.name not in IDLE:
            operations.append(Operation(wires))
    used = np.array([angle for _, angle in operations if angle is not None], dtype=int)
    terms = [term for angle in numbers for term in angle.terms]
    slopes = csr_array(
        (
            np.array([slope for _, slope in terms], dtype=float),
            np.array([index for index, _ in terms], dtype=int),
            np.cumsum([0, *(len(angle.terms) for angle in numbers)]),
        ),
        shape=(len(numbers), parameters),
    )
    offsets = np.array([angle.offset for angle in numbers], dtype=float)
    return Rotations(len(used_qubits(circuit)), operations, np.bincount(used), offsets, slopes)


def blocks(values: Floats, angles: int) -> Iterator[Floats]:
    """The bindings, few enough at a time for that many angles of each to fit in memory."""
    step = max(_BLOCK // max(angles, 1), 1)
    return (values[start : start + step] for start in range(0, len(values), step))


def is_multiple(angles: Floats, unit: float) -> Flags:
    """Which angles are whole multiples of ``unit``."""
    return np.abs(angles - unit * np.rint(angles / unit)) < ROUND_OFF


class _Linear(NamedTuple):
    """An angle, as a number and the index and slope of each of its Parameters. Templates have no others."""

    offset: float
    terms: tuple[tuple[int, float], ...] = ()

    @classmethod
    def of(cls, angle: ParameterValueType) -> _Linear:
        if not isinstance(angle, ParameterExpression):
            return cls(float(angle))
        free = angle.parameters
        terms = sorted((parameter.index, float(angle.gradient(parameter))) for parameter in free)
        return cls(float(angle.bind_all(dict.fromkeys(free, 0.0))), tuple(terms))

    def unsigned(self) -> _Linear:
        if (self.terms[0][1] if self.terms else self.offset) >= 0:
            return self
        return _Linear(-self.offset, tuple((index, -slope) for index, slope in self.terms))


def _angle(step: FlatInstruction) -> _Linear:
    return _Linear.of(_T_ANGLES.get(step.name) or step.source.params[0])


def _fixed_rotations(branch: Sequence[FlatInstruction]) -> float:
    """The price of a branch, which holds no Parameter: its rotations that need synthesis."""
    angles = np.array([_angle(step).offset for step in branch if step.name in _ROTATIONS])
    return float(np.sum(~is_multiple(angles, np.pi / 4)))
