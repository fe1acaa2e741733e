"""The layer format: a .npz file with a JSON description and the arrays that it names."""

from __future__ import annotations

import io
import json
import os
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from qattn._util import forms, storage
from qattn._util.arrays import Array
from qattn._util.atomic import write_atomically
from qattn._util.storage import Document, PathLike

T = TypeVar("T")


def write_layer(path: PathLike, describe: Callable[[Callable[[Array], str]], Document], version: int) -> None:
    """Write a layer atomically. ``describe`` is given a function that stores an array and names it."""
    arrays: dict[str, Array] = {}

    def keep(array: Array) -> str:
        name = f"array_{len(arrays)}"
        arrays[name] = array
        return name

    header = json.dumps(storage.stamp("layer", {"version": version, "layer": describe(keep)}))
    buffer = io.BytesIO()
    # NumPy 1.26 would save allow_pickle=False as one more array.
    np.savez(buffer, qattn=np.array(header), **arrays)  # type: ignore[arg-type]
    storage.check_size(buffer.tell(), "the layer")
    write_atomically(path, buffer.getvalue())


def read_layer(path: PathLike, rebuild: Callable[[Document, Callable[[str], Array]], T]) -> T:
    """What ``rebuild`` makes of a file's description, given a function that fetches an array by its name."""
    name, data = os.fspath(path), storage.read_bytes(path)
    form = forms.form_of(data)
    # A .npz file that was cut short shows only that it is a zip archive.
    if form != forms.NPZ:
        if form == forms.ZIP:
            storage.check_zip(data, name)
        raise ValueError(
            f"{name} is not a qattn layer file, which is a .npz written by a layer's save method"
            + (f"; it is {form}" if form else "")
        )
    arrays = storage.read_npz(data, name)
    header = arrays.get("qattn")
    if header is None or header.shape or header.dtype.kind != "U":
        raise ValueError(
            f"{name} is not a qattn layer file: it holds the arrays {list(arrays)!r:.80} and no description. "
            "Build a layer from them, and save that"
        )
    document = storage.parse_json(header.astype(header.dtype.newbyteorder("<")).tobytes(), "layer", name)
    try:
        return rebuild(document["layer"], arrays.__getitem__)
    except (KeyError, TypeError, ValueError, RecursionError) as error:
        raise ValueError(
            f"{name} is damaged: {'it lacks ' if isinstance(error, KeyError) else ''}{error}"
        ) from None
