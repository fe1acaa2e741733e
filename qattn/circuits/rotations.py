"""Any unitary circuit as Pauli rotations and CZ gates, in few layers."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count, takewhile
from math import pi

import numpy as np
from numpy.typing import ArrayLike
from qiskit.circuit import Parameter, ParameterExpression, QuantumCircuit
from qiskit.circuit.parameterexpression import ParameterValueType
from scipy.sparse import csr_array

from qattn._util.arrays import Flags, Floats
from qattn._util.checks import as_numbers
from qattn.circuits.slots import Slot
from qattn.circuits.standard_gates import gates_only
from qattn.circuits.synthesis.steps import Step


@dataclass(frozen=True, eq=False)
class Rotations:
    """A unitary as ``rx``, ``ry``, ``rz``, ``rzz`` and ``cz`` gates, and a global phase.

    A rotation is ``exp(-i angle P / 2)`` for a Pauli ``P``, so the two-term shift rule holds for its angle.
    An array of angles has a column for each of ``gates`` that is no ``cz``. The last is the phase, whose gate
    is ``exp(i angle)``.

    Attributes:
        qubits: The number of qubits.
        parameters: Those of the circuit, in its order.
        steps: The rotations and CZ gates in order. An angle is a number or an expression.
        phases: Numbers and expressions whose sum is twice the global phase.
    """

    qubits: int
    parameters: tuple[Parameter, ...]
    steps: list[Step]
    phases: list[ParameterValueType]

    @classmethod
    def of(cls, circuit: QuantumCircuit, name: str = "the circuit") -> Rotations:
        """The same unitary as ``circuit``, global phase included. Errors call it ``name``."""
        plain = gates_only(circuit, name)
        phases: list[ParameterValueType] = []
        steps = with_cz(_with_rzz(_opened(plain, range(plain.num_qubits), phases)))
        return cls(plain.num_qubits, tuple(circuit.parameters), _in_layers(steps), phases)

    @cached_property
    def gates(self) -> list[Slot]:
        """The gates in order without their angles, and then the phase."""
        return [*(Slot(name, qubits) for name, qubits, _ in self.steps), Slot("phase", ())]

    @cached_property
    def free(self) -> Flags:
        """For each angle, whether it depends on the parameters."""
        return np.asarray(self.formula[2].sum(axis=0) > 0)

    def angles(self, values: ArrayLike = ()) -> Floats:
        """``(states, angles)`` for values of shape ``(states, parameters)``, or for one row of values."""
        constants, expressions, weights = self.formula
        return constants + self._evaluated(expressions, values) @ weights

    def gradient(self, values: ArrayLike, slopes: Floats) -> Floats:
        """A function's derivatives by each row of ``values``, from its derivatives by ``angles(values)``."""
        rows, columns, derivatives = self._derivatives
        terms = self._evaluated(derivatives, values) * (np.atleast_2d(slopes) @ self.formula[2].T)[:, rows]
        total = np.zeros((len(terms), len(self.parameters)))
        np.add.at(total.T, columns, terms.T)
        return total

    def with_angles(self, angles: Floats) -> list[Step]:
        """The gates and the phase, each with its column of ``angles``."""
        if angles.shape[-1] != len(self.free):
            raise ValueError(f"expected {len(self.free)} angles in a row, but got shape {angles.shape}")
        columns = iter(angles.T)
        return [Step(name, on, None if name == "cz" else next(columns)) for name, on in self.gates]

    @cached_property
    def formula(self) -> tuple[Floats, list[ParameterExpression], csr_array]:
        """The angles as ``constants + expressions @ weights``, in which no expression comes twice."""
        turns = [step.angle for step in self.steps if step.name != "cz"]
        terms = [(column, 1.0, angle) for column, angle in enumerate(turns)]
        terms += [(len(turns), 0.5, angle) for angle in self.phases]
        constants, expressions = np.zeros(len(turns) + 1), list[ParameterExpression]()
        row_of: dict[str, int] = {}
        rows, columns, factors = [], [], []
        for column, factor, angle in terms:
            if not (isinstance(angle, ParameterExpression) and angle.parameters):
                constants[column] += factor * float(angle)
                continue
            rows.append(row_of.setdefault(str(angle), len(expressions)))
            columns.append(column)
            factors.append(factor)
            if rows[-1] == len(expressions):
                expressions.append(angle)
        return constants, expressions, csr_array((factors, (rows, columns)), (len(row_of), len(constants)))

    @cached_property
    def _derivatives(self) -> tuple[list[int], list[int], list[ParameterValueType]]:
        """For each parameter of each expression: the numbers of both, and the derivative."""
        number = {parameter: column for column, parameter in enumerate(self.parameters)}
        rows, columns, derivatives = [], [], []
        for row, expression in enumerate(self.formula[1]):
            for parameter in expression.parameters:
                rows.append(row)
                columns.append(number[parameter])
                try:
                    derivatives.append(expression.gradient(parameter))
                except RuntimeError:
                    raise ValueError(f"Qiskit cannot differentiate the angle {expression}") from None
        return rows, columns, derivatives

    def _evaluated(self, expressions: Sequence[ParameterValueType], values: ArrayLike) -> Floats:
        """``(states, expressions)``."""
        table = np.atleast_2d(as_numbers(values, "the values", real=True, finite=False))
        if table.shape[1:] != (len(self.parameters),):
            raise ValueError(
                f"the circuit has {len(self.parameters)} parameters, but the values have shape {table.shape}"
            )
        bindings = [dict(zip(self.parameters, row, strict=True)) for row in table.tolist()]
        found = np.empty((len(table), len(expressions)), dtype=complex)
        for column, one in enumerate(expressions):
            found[:, column] = (
                list(map(one.bind_all, bindings)) if isinstance(one, ParameterExpression) else one
            )
        for row, column in np.argwhere(~np.isfinite(found) | (abs(found.imag) > 1e-12))[:1]:
            raise ValueError(f"{expressions[column]} is not real and finite for row {row} of the values")
        return found.real


def with_cz(steps: Iterable[Step]) -> Iterator[Step]:
    """The steps with a CZ between two ``ry`` for each CX."""
    for step in steps:
        if step.name == "cx":
            target = step.qubits[1:]
            yield from (Step("ry", target, -pi / 2), Step("cz", step.qubits), Step("ry", target, pi / 2))
        else:
            yield step


def _opened(circuit: QuantumCircuit, places: Sequence[int], phases: list) -> Iterator[Step]:
    """Standard gates as rotations, ``cx`` and ``cz``. Each phase left over goes to ``phases``, doubled."""
    place = dict(zip(circuit.qubits, places, strict=True))
    phases.append(2 * circuit.global_phase)
    for item in circuit.data:
        name, on, angles = item.name, tuple(place[qubit] for qubit in item.qubits), item.params
        if name in ("rx", "ry", "rz", "rzz", "cx", "cz"):
            yield Step(name, on, *angles)
        elif name == "p":
            yield Step("rz", on, angles[0])
            phases.append(angles[0])
        elif name == "h":
            yield from (Step("rz", on, pi), Step("ry", on, pi / 2))
            phases.append(pi)
        elif name == "u":
            yield from (Step("rz", on, angles[2]), Step("ry", on, angles[0]), Step("rz", on, angles[1]))
            phases += angles[1:]
        elif name != "id":
            yield from _opened(item.operation.definition, on, phases)


def _with_rzz(steps: Iterable[Step]) -> list[Step]:
    """The steps with one ``rzz`` for each two equal CX gates that have only ``rz`` on the target between."""
    kept: dict[int, Step] = {}
    history: dict[int, list[int]] = defaultdict(list)

    def latest_first(qubit: int) -> Iterator[int]:
        return (number for number in reversed(history[qubit]) if number in kept)

    for number, step in enumerate(steps):
        if step.name == "cx":
            control, target = step.qubits
            turns = list(takewhile(lambda one: kept[one].name == "rz", latest_first(target)))
            opening = next((one for one in latest_first(target) if kept[one].name != "rz"), -1)
            since = (kept[one] for one in takewhile(opening.__lt__, latest_first(control)))
            if turns and kept.get(opening) == step and all(_keeps_z(one, control) for one in since):
                del kept[opening]
                first, *others = (kept.pop(one).angle for one in turns)
                step = Step("rzz", step.qubits, sum(others, first))
        kept[number] = step
        for qubit in step.qubits:
            history[qubit].append(number)
    return list(kept.values())


def _keeps_z(step: Step, qubit: int) -> bool:
    """Whether the gate commutes with Z on one of its qubits."""
    return step.name in ("rz", "rzz", "cz") or (step.name == "cx" and step.qubits[0] == qubit)


def _in_layers(steps: Iterable[Step]) -> list[Step]:
    """The steps with each two-qubit gate in the earliest layer that has room. Diagonal gates commute."""
    taken: dict[int, set[int]] = defaultdict(set)
    earliest: dict[int, int] = defaultdict(int)
    placed = []
    for step in steps:
        if len(step.qubits) == 1:
            if step.name != "rz":
                earliest[step.qubits[0]] = max(taken.pop(step.qubits[0], [earliest[step.qubits[0]] - 1])) + 1
            placed.append((earliest[step.qubits[0]], step))
            continue
        a, b = sorted(step.qubits)
        layer = next(
            n for n in count(max(earliest[a], earliest[b])) if n not in taken[a] and n not in taken[b]
        )
        taken[a].add(layer)
        taken[b].add(layer)
        placed.append((layer, step._replace(qubits=(a, b))))
    return [step for _, step in sorted(placed, key=lambda one: (one[0], len(one[1].qubits), one[1].qubits))]
