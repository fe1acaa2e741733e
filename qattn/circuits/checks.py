"""Checks on what builders are given. Each returns the value in the form that builders work with."""

from __future__ import annotations

import operator

import numpy as np
from numpy.typing import ArrayLike
from qiskit.circuit import Operation, ParameterExpression, ParameterVector
from qiskit.circuit.parameterexpression import ParameterValueType

from qattn._util.arrays import Array, Flags, Floats
from qattn.circuits.angles import Angles


def _array(data: object, name: str) -> Array:
    """``data`` as a float or complex array."""
    if isinstance(data, Angles):
        raise ValueError(f"{name} must be data here, but is {type(data).__name__}; pass the numbers")
    try:
        array = np.asarray(list(data) if isinstance(data, ParameterVector) else data)
        if array.dtype != object or not any(isinstance(item, ParameterExpression) for item in array.flat):
            return array.astype(complex if np.iscomplexobj(array) else float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers ({error})") from None
    raise ValueError(
        f"{name} holds Parameters, which stand for angles and not for data: call the builder's "
        "*_angles function on data of the right shape, and pass its .parameterized(name)"
    )


def real(data: object, name: str) -> Floats:
    """``data`` as a float array of any shape, which may hold infinities and NaN."""
    array = _array(data, name)
    if np.iscomplexobj(array) and array.imag.any():
        raise ValueError(f"{name} holds {array[array.imag != 0][0]:g}, but must be real")
    return array.real


def numbers(data: object, name: str, dimensions: int) -> Array:
    """``data`` as a finite float or complex array of at least that many dimensions."""
    array = _array(data, name)
    if array.ndim < dimensions or array.size == 0:
        raise ValueError(f"{name} needs at least {dimensions} non-empty axes, but has shape {array.shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds {array[~np.isfinite(array)][0]}; every entry must be finite")
    return array


def reals(data: object, name: str, dimensions: int) -> Floats:
    """As :func:`numbers`, for real ones."""
    return real(numbers(data, name, dimensions), name)


def lift(probabilities: object, name: str, dimensions: int) -> Floats:
    """The amplitudes ``sqrt(p)`` of weights along the last axis, which need not sum to 1."""
    array = reals(probabilities, name, dimensions)
    if array.min() < -1e-12:
        raise ValueError(f"{name} holds {array.min():g}, but probabilities are not negative")
    if not (array.max(axis=-1) > 0).all():
        raise ValueError(f"{name} holds a vector of zeros, which is no state")
    return np.sqrt(array.clip(0))


def whole(value: object, name: str, least: int) -> int:
    """A Python or NumPy integer of at least ``least``, as a Python one."""
    if not isinstance(value, int | np.integer) or isinstance(value, bool) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, but is {value!r}")
    return operator.index(value)


def angle(value: object, name: str) -> ParameterValueType:
    """One finite real number, or an expression in Parameters."""
    if isinstance(value, ParameterExpression):
        return value
    array = reals(value, name, 0)
    if array.ndim:
        raise ValueError(f"{name} must be one number or Parameter, but has shape {array.shape}")
    return float(array)


def flags(mask: ArrayLike | None, shape: tuple[int, ...]) -> Flags:
    """A mask of booleans, or of zeros and ones, spread to ``shape``. None allows everything."""
    array = np.asarray(True if mask is None else mask)
    if array.dtype != bool:
        array = real(array, "the mask")
        if (other := (array != 0) & (array != 1)).any():
            raise ValueError(f"the mask holds {array[other][0]:g}; use True where allowed, and else False")
    try:
        return np.broadcast_to(array.astype(bool, copy=False), shape)
    except ValueError:
        raise ValueError(f"the mask has shape {array.shape}, which does not fit {shape}") from None


def same_size(what: str, **sizes: int | None) -> None:
    """Refuse arguments that disagree on a count. None is a count that is not known."""
    known = {name: size for name, size in sizes.items() if size is not None}
    if len(set(known.values())) > 1:
        counts = " and ".join(f"{size} in {name}" for name, size in known.items())
        raise ValueError(f"sizes do not match: the number of {what} is {counts}")


def has_free_angle(operation: Operation) -> bool:
    """Whether a gate holds a Parameter. Qiskit's ``is_parameterized`` overlooks those of controlled gates."""
    angles = getattr(operation, "params", ())
    return any(isinstance(angle, ParameterExpression) and angle.parameters for angle in angles)
