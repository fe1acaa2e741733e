"""Gate angles, as numbers for many bindings at once or as the Parameters of a template."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from qiskit.circuit import Operation, Parameter, ParameterExpression, ParameterVector
from qiskit.circuit.parameterexpression import ParameterValueType

from qattn._util.arrays import Array, Floats
from qattn._util.checks import as_reals


@dataclass(frozen=True, eq=False)
class Angles:
    """The angles that a builder puts into its gates.

    The ``*_angles`` functions make these from data. Leading axes of ``values`` are bindings: index
    them to build one numeric circuit, or build one template from :meth:`parameterized` and bind the
    rows of ``values`` to it.

    Attributes:
        values: One angle for each gate on the last axis, as numbers or as Parameters.
    """

    values: Array

    @property
    def size(self) -> int:
        """The number of angles in one binding."""
        return int(self.values.shape[-1])

    def __getitem__(self, binding: Any) -> Self:
        if self.values.ndim == 1:
            raise IndexError("these angles hold one binding; read single angles from .values")
        # The last axis is never indexed, whatever ``binding`` holds.
        return replace(self, values=self.values[(*np.index_exp[binding], slice(None))])

    def with_values(self, values: ArrayLike | ParameterVector) -> Self:
        """The same gates with other numbers or Parameters in them.

        Args:
            values: Shape ``(..., size)``, or a ``ParameterVector`` of that size.

        Returns:
            A copy that holds them.
        """
        array = np.array(list(values)) if isinstance(values, ParameterVector) else np.asarray(values)
        if array.shape[-1:] != (self.size,):
            raise ValueError(f"expected {self.size} angles on the last axis, but got shape {array.shape}")
        return replace(self, values=array)

    def parameterized(self, name: str) -> Self:
        """The same gates with one element of ``ParameterVector(name)`` in each.

        Args:
            name: The name of the vector, which must be unique in a circuit.

        Returns:
            A copy whose ``values`` are the ``size`` Parameters, for a builder to make a template from.
        """
        return self.with_values(ParameterVector(name, self.size))

    def single(self) -> Array:
        """``values``, checked to be one binding."""
        if self.values.ndim != 1:
            raise ValueError(
                f"a circuit takes one binding, but these angles hold {self.values.shape[:-1]}: "
                "pick one with angles[i], or build a template from angles.parameterized(name)"
            )
        if (
            self.values.dtype != object
            and (bad := ~np.isfinite(self.values) | np.iscomplex(self.values)).any()
        ):
            raise ValueError(f"an angle must be real and finite, but these hold {self.values[bad][0]}")
        return self.values


class Level(NamedTuple):
    """The walk of one :class:`MultiplexedRy`, without its angles."""

    parities: tuple[int, ...]
    final: int


@dataclass(frozen=True, eq=False)
class LoadAngles(Angles):
    """The angles of a tree of multiplexed Ry gates that prepares a state for each value of some controls.

    Level ``l`` rotates the ``l``-th most significant target. Its controls are the targets above it and
    then the load's own controls, least significant first.

    Attributes:
        controls: The number of qubits that choose the state.
        levels: The walk of each level. ``values`` holds their angles one level after another.
        states: How many values of the controls have a state, before padding, where that is known.
        entries: The length of each state before padding, where that is known.
    """

    controls: int
    levels: tuple[Level, ...]
    states: int | None = None
    entries: int | None = None

    @property
    def targets(self) -> int:
        """The number of qubits that hold the state."""
        return len(self.levels)


def as_angle(value: object, name: str) -> ParameterValueType:
    """One finite real number, or an expression in Parameters."""
    if isinstance(value, ParameterExpression):
        return value
    array = as_reals(value, name, 0)
    if array.ndim:
        raise ValueError(f"{name} must be one number or Parameter, but has shape {array.shape}")
    return float(array)


def has_free_angle(operation: Operation) -> bool:
    """Whether a gate holds a Parameter. Qiskit's ``is_parameterized`` overlooks those of controlled gates."""
    angles = getattr(operation, "params", ())
    return any(isinstance(angle, ParameterExpression) and angle.parameters for angle in angles)


def angle_values(angle: ParameterValueType, values: Floats, column: Callable[[Parameter], int]) -> Floats:
    """A number or an expression at each row of ``values``, where each Parameter has its ``column``."""
    if not isinstance(angle, ParameterExpression):
        return np.full(len(values), float(angle))
    if angle.is_symbol():
        return values[:, column(angle)]
    parameters = sorted(angle.parameters, key=column)
    own = values[:, list(map(column, parameters))]
    slopes = [angle.gradient(parameter) for parameter in parameters]
    if any(isinstance(slope, ParameterExpression) and slope.parameters for slope in slopes):
        return np.array([angle.bind_all(dict(zip(parameters, row, strict=True))) for row in own], dtype=float)
    return own @ np.array(slopes, dtype=float) + angle.bind_all(dict.fromkeys(parameters, 0.0))
