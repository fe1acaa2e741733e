"""Gate angles, as numbers for many bindings at once or as the Parameters of a template."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from qiskit.circuit import ParameterVector

from qattn._util.arrays import Array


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
