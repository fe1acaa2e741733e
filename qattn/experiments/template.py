"""A circuit as named parts, whose angles may differ from one binding to the next."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import islice
from typing import ClassVar, Self

import numpy as np
from qiskit.circuit import ParameterVector, QuantumCircuit

from qattn._util.arrays import Floats, Integers
from qattn.circuits.angles import Angles
from qattn.circuits.state_pair import SlotLoad


@dataclass(frozen=True, eq=False)
class Template(ABC):
    """The arguments of a builder, as fields. A field may be angles, a template, a tuple of those, or data.

    Angles with one row of values serve all bindings. Angles with a matrix of values have a row for each
    binding, unless ``picks`` names the field. Data is the same in all bindings, and is built into the gates.

    Attributes:
        picks: For a field whose rows are shared among bindings, the row that each binding takes.
    """

    picks: Mapping[str, Integers] = field(default_factory=dict, kw_only=True)
    #: The field for a load of one or two tokens. If those are circuits, their rotations count as angles.
    own_tokens: ClassVar[str] = ""

    def __post_init__(self) -> None:
        if type(load := getattr(self, self.own_tokens, None)) is tuple:
            object.__setattr__(self, self.own_tokens, SlotLoad(load))

    @abstractmethod
    def circuit(self) -> QuantumCircuit:
        """The circuit, for a template from :meth:`bound` or :meth:`parameterized`."""

    def map_angles(self, change: Callable[[Angles, Integers | None], Angles]) -> Self:
        """The template with ``change(angles, picks)`` in place of all angles, in the order of the fields."""

        def mapped(name: str, part: object) -> object:
            if isinstance(part, Template):
                return part.map_angles(change)
            if isinstance(part, Angles):
                return change(part, self.picks.get(name))
            if isinstance(part, SlotLoad):
                return part.with_angles(change(part.form[1], None))
            return tuple(mapped(name, item) for item in part) if isinstance(part, tuple) else part

        parts = {one.name: mapped(one.name, getattr(self, one.name)) for one in fields(self)}
        return replace(self, **parts | {"picks": {}})  # type: ignore[arg-type]

    def bound(self, binding: int | Integers) -> Self:
        """The template with the angles of one binding, or of some."""

        def choose(angles: Angles, picks: Integers | None) -> Angles:
            return angles if angles.values.ndim == 1 else angles[binding if picks is None else picks[binding]]

        return self.map_angles(choose)

    def rows_of(self, name: str, bindings: int) -> Integers:
        """The row of a field's angles that each binding takes. Data counts as one row."""
        part = getattr(self, name)
        if not isinstance(part, Angles) or part.values.ndim == 1:
            return np.zeros(bindings, dtype=np.int64)
        return self.picks.get(name, np.arange(bindings))

    def angles(self) -> list[tuple[Angles, Integers | None]]:
        """All angles, each with its picks."""

        def within(name: str, part: object) -> list[tuple[Angles, Integers | None]]:
            if isinstance(part, Template):
                return part.angles()
            if isinstance(part, Angles):
                return [(part, self.picks.get(name))]
            if isinstance(part, SlotLoad):
                return [(part.form[1], None)]
            return [one for item in part for one in within(name, item)] if isinstance(part, tuple) else []

        return [found for one in fields(self) for found in within(one.name, getattr(self, one.name))]

    @property
    def size(self) -> int:
        """The number of angles in one binding."""
        return sum(angles.size for angles, _ in self.angles())

    def parameterized(self) -> Self:
        """The template with the Parameter ``angle[k]`` for column ``k`` of :meth:`values_of`."""
        unused = iter(ParameterVector("angle", self.size))
        return self.map_angles(
            lambda angles, _: angles.with_values(np.fromiter(islice(unused, angles.size), dtype=object))
        )

    @cached_property
    def parameterized_circuit(self) -> QuantumCircuit:
        """The circuit of :meth:`parameterized`, built once."""
        return self.parameterized().circuit()

    def values_of(self, bindings: int) -> Floats:
        """The angles of that many bindings, one in each row."""
        columns = [
            np.broadcast_to(angles.values, (bindings, angles.size))
            for angles, _ in self.bound(np.arange(bindings)).angles()
        ]
        return np.hstack([np.zeros((bindings, 0)), *columns])
