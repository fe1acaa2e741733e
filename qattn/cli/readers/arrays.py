"""Tables in .npy, .npz and .safetensors files."""

from __future__ import annotations

import numpy as np
import safetensors

from qattn._util import storage
from qattn._util.arrays import Array
from qattn.cli.readers.choice import choose
from qattn.cli.readers.model import FileTable, Request, quote

#: NumPy's name for each type of safetensors. It has no bfloat16, which is read as bits and widened.
_DTYPES = {
    **{"BOOL": "?", "BF16": "<u2", "F16": "<f2", "F32": "<f4", "F64": "<f8", "C64": "<c8"},
    **{f"{sign}{8 * size}": f"<{sign.lower()}{size}" for sign in "IU" for size in (1, 2, 4, 8)},
}


def npy_table(data: bytes, request: Request) -> FileTable:
    """The array in a .npy file."""
    return FileTable(_checked(storage.read_npy(data, "the file"), request))


def npz_table(data: bytes, part: str | None, request: Request) -> FileTable:
    """One array of a .npz file. The tokens get their names from the arrays ``labels`` and ``features``."""
    arrays = storage.read_npz(data, "the file")
    if {"format", "shape", "data"} <= arrays.keys():
        raise ValueError("this is a SciPy sparse matrix; save matrix.toarray() with numpy.save")
    tables = [name for name, array in arrays.items() if array.dtype.kind != "U"]
    key = choose(tables, part, "array", request)
    values = _checked(arrays[key], request)
    found: dict[str, tuple[str, ...]] = {}
    for name, count in zip(("labels", "features"), values.shape[-2:], strict=True):
        # Where the file holds the tokens too, its labels are theirs.
        of_tokens = name == "labels" and "context" in request.called and len(tables) > 1
        if request.role == "x" and name in arrays and name != key and not of_tokens:
            if arrays[name].shape != (count,):
                raise ValueError(f"{quote(name)} has shape {arrays[name].shape}, but needs {count} names")
            found[name] = tuple(map(str, arrays[name].tolist()))
    return FileTable(values, found.get("labels"), found.get("features"))


def safetensors_table(data: bytes, part: str | None, request: Request) -> FileTable:
    """One tensor of a .safetensors file."""
    try:
        tensors = dict(safetensors.deserialize(data))
    except safetensors.SafetensorError as error:
        raise ValueError(f"the safetensors file is truncated or damaged ({quote(str(error))})") from None
    tensor = tensors[choose(sorted(tensors), part, "tensor", request)]
    if tensor["dtype"] not in _DTYPES:
        raise ValueError(f"the tensor holds {tensor['dtype']} values, which NumPy lacks; save it as float32")
    array = np.frombuffer(tensor["data"], _DTYPES[tensor["dtype"]]).reshape(tensor["shape"])
    if tensor["dtype"] == "BF16":
        # A bfloat16 is the upper half of a float32.
        array = (array.astype(np.uint32) << 16).view(np.float32)
    return FileTable(_checked(array, request))


def _checked(array: Array, request: Request) -> Array:
    if array.dtype.kind not in ("biufc" if request.role.startswith("w") else "biuf"):
        raise ValueError(f"the array holds {array.dtype} values, not real numbers")
    request.check_shape(array.shape)
    return np.atleast_2d(array)
