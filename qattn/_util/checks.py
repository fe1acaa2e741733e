"""Checks on the arrays and numbers that users pass in. Nothing here changes its argument."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from qattn._util.arrays import Array, Flags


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
        raise ValueError(f"the rows of {name} differ in length; every row needs the same entries") from None


def as_matrix(data: Any, name: str, *, allow_complex: bool = False) -> Array:
    """A finite, non-empty, two-dimensional copy of anything array-like, in double precision."""
    array = as_array(data, name)
    if array.ndim != 2 or array.size == 0:
        cure = f"; write one row as [{name}]" if array.ndim == 1 and array.size else ""
        raise ValueError(f"{name} must be a non-empty matrix, but has shape {array.shape}{cure}")
    if array.dtype.kind not in "biufc":
        for place, item in np.ndenumerate(array.astype(object)):
            if not isinstance(item, numbers.Number | np.bool_):
                raise ValueError(
                    f"{_entry(name, place)} is {item!r}, which is not a number; remove or replace it"
                )
        array = array.astype(complex)
    if np.iscomplexobj(array) and not array.imag.any():
        array = array.real
    array = np.array(array, dtype=complex if np.iscomplexobj(array) else float, order="C")
    refuse_entries(array, ~np.isfinite(array), name, "every entry must be finite, so remove or replace it")
    if not allow_complex:
        refuse_entries(array, array.imag != 0, name, "every entry must be real")
    return array


def _entry(name: str, place: Sequence[int]) -> str:
    return f"{name} at row {place[0]}, column {place[1]}"


def refuse_entries(array: Array, wrong: Flags, name: str, cure: str) -> None:
    """Raise ``ValueError`` for the first entry of a matrix that is ``wrong``."""
    if wrong.any():
        place = np.argwhere(wrong)[0].tolist()
        value = array[tuple(place)]
        raise ValueError(f"{_entry(name, place)} is {'NaN' if np.isnan(value) else f'{value:g}'}; {cure}")


def as_real(value: Any, name: str) -> float:
    """A finite real number."""
    try:
        number = np.nan if isinstance(value, str | bytes) or np.iscomplexobj(value) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = np.nan
    if not np.isfinite(number):
        raise ValueError(f"{name} must be a finite real number, but is {value!r}")
    return number


def as_count(value: Any, name: str, least: int, most: float = math.inf) -> int:
    """A whole number in a range. ``1e4`` is one, and True is not."""
    whole = isinstance(value, numbers.Real) and not isinstance(value, bool) and value % 1 == 0
    if not whole or not least <= value <= most:
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most:,}"
        raise ValueError(f"{name} must be a whole number {span}, but is {value!r}")
    return int(value)
