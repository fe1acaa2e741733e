"""Checks on the arrays and numbers that users pass in, to a run or to a builder.

Each returns the value in the form that qattn works with, and none changes its argument.
"""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qattn._util.arrays import Array, Flags, Floats


def as_array(data: Any, name: str) -> Array:
    """Anything array-like as a NumPy array, which may share its memory."""
    if hasattr(data, "detach"):
        # NumPy has no bfloat16.
        data = (data.float() if str(data.dtype) == "torch.bfloat16" else data).to_dense().numpy(force=True)
    elif hasattr(data, "toarray"):
        data = data.toarray()
    if np.ma.is_masked(data):
        raise ValueError(f"{name} has masked entries; fill them in first")
    try:
        return np.asarray(data)
    except ValueError:
        raise ValueError(
            f"the rows of {name} differ in length; it must be a rectangular array of numbers"
        ) from None


def as_numbers(data: Any, name: str, axes: int = 0, *, real: bool = False, finite: bool = True) -> Array:
    """An array of floats, or of complex numbers unless it must be ``real``.

    A ``finite`` one also has at least that many ``axes``, and is not empty.
    """
    if hasattr(data, "parameterized"):
        raise ValueError(f"{name} must be data here, but is {type(data).__name__}; pass the numbers")
    array = as_array(data, name)
    if finite and (array.ndim < axes or array.size == 0):
        raise ValueError(f"{name} needs at least {axes} non-empty axes, but has shape {array.shape}")
    if array.dtype.kind not in "biufc":
        for place, item in np.ndenumerate(array.astype(object)):
            if hasattr(item, "bind"):
                raise ValueError(
                    f"{name} holds Parameters, which stand for angles and not for data: call the builder's "
                    "*_angles function on data of the right shape, and pass its .parameterized(name)"
                )
            if not isinstance(item, numbers.Number | np.bool_):
                raise ValueError(
                    f"{_entry(name, place, repr(item))}, which is not a number; give an array of numbers"
                )
        array = array.astype(complex)
        array = array if array.imag.any() else array.real
    array = array.astype(complex if np.iscomplexobj(array) else float)
    if finite:
        refuse_entries(
            array, ~np.isfinite(array), name, "every entry must be finite, so remove or replace it"
        )
    if real and np.iscomplexobj(array):
        refuse_entries(array, array.imag != 0, name, "every entry must be real")
        return array.real
    return array


def as_reals(data: Any, name: str, axes: int) -> Floats:
    """A finite real array of at least that many axes."""
    return as_numbers(data, name, axes, real=True)


def as_matrix(data: Any, name: str, *, allow_complex: bool = False) -> Array:
    """A finite, non-empty, two-dimensional copy of anything array-like, in double precision."""
    array = as_array(data, name)
    if array.ndim != 2 or array.size == 0:
        cure = f"; write one row as [{name}]" if array.ndim == 1 and array.size else ""
        raise ValueError(f"{name} must be a non-empty matrix, but has shape {array.shape}{cure}")
    array = as_numbers(array, name, real=not allow_complex)
    return np.ascontiguousarray(array.real if np.iscomplexobj(array) and not array.imag.any() else array)


def refuse_entries(array: Array, wrong: Flags, name: str, cure: str) -> None:
    """Raise ``ValueError`` for the first entry of an array that is ``wrong``."""
    if wrong.any():
        place = np.unravel_index(np.argmax(wrong), array.shape)
        value = "NaN" if array.ndim == 2 and np.isnan(array[place]) else f"{array[place]:g}"
        raise ValueError(f"{_entry(name, place, value)}; {cure}")


def _entry(name: str, place: tuple[int | np.integer, ...], value: str) -> str:
    if len(place) == 2:
        return f"{name} at row {place[0]}, column {place[1]} is {value}"
    return f"{name} holds {value}"


def as_real(value: Any, name: str) -> float:
    """A finite real number."""
    try:
        number = np.nan if isinstance(value, str | bytes) or np.iscomplexobj(value) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = np.nan
    if not np.isfinite(number):
        raise ValueError(f"{name} must be a finite real number, but is {value!r}")
    return number


def as_count(value: Any, name: str, least: int, most: float = math.inf, *, floats: bool = True) -> int:
    """A whole number in a range. True is none, and ``1e4`` is one unless ``floats`` is False."""
    kind = numbers.Real if floats else numbers.Integral
    whole = isinstance(value, kind) and not isinstance(value, bool) and value % 1 == 0
    if not whole or not least <= value <= most:
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most:,}"
        raise ValueError(f"{name} must be a whole number {span}, but is {value!r}")
    return int(value)


def as_amplitudes(probabilities: object, name: str, axes: int) -> Floats:
    """The amplitudes ``sqrt(p)`` of weights along the last axis, which need not sum to 1."""
    array = as_reals(probabilities, name, axes)
    if array.min() < -1e-12:
        raise ValueError(f"{name} holds {array.min():g}, but probabilities are not negative")
    if not (array.max(axis=-1) > 0).all():
        raise ValueError(f"{name} holds a vector of zeros, which is no state")
    return np.sqrt(array.clip(0))


def as_flags(mask: ArrayLike | None, shape: tuple[int, ...]) -> Flags:
    """A mask of booleans, or of zeros and ones, spread to ``shape``. None allows everything."""
    array = np.asarray(True if mask is None else mask)
    if array.dtype != bool:
        array = as_numbers(array, "the mask", real=True, finite=False)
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
