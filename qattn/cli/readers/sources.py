"""Opening a file or standard input, and handing it to the reader of its form."""

from __future__ import annotations

import io
import os
import re
import sys
import zipfile
from dataclasses import replace

import numpy as np

from qattn._util import storage
from qattn.cli.readers.choice import choose
from qattn.cli.readers.excel import excel_rows
from qattn.cli.readers.json_tables import json_table, looks_like_json
from qattn.cli.readers.layout import find_table
from qattn.cli.readers.model import FileTable, Request, quote
from qattn.cli.readers.text import decode, text_rows

_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old .xls or a password-protected workbook",
    b"\x1f\x8b": "a gzip archive",
    b"BZh91": "a bzip2 archive",
    b"\xfd7zXZ": "an xz archive",
    b"PAR1": "a Parquet file",
    b"\x89HDF": "an HDF5 file",
    b"%PDF": "a PDF",
    b"\x89PNG": "a picture",
    **{bytes([0x80, protocol]): "a pickle, which could run code" for protocol in range(2, 6)},
}
_CURE = "save the table as CSV, JSON, .npy, .npz or .xlsx"


def source_path(source: str) -> tuple[str, str | None]:
    """The path in ``FILE`` or ``FILE:NAME``, and the name of the sheet, array or key."""
    path, colon, part = source.rpartition(":")
    return (path, part) if colon and not os.path.exists(source) and os.path.isfile(path) else (source, None)


def _standard_input() -> bytes:
    if sys.stdin is None or sys.stdin.isatty():
        raise ValueError("nothing is piped to standard input; name a file, or pipe a table in")
    data = sys.stdin.buffer.read(storage.MAX_BYTES + 1)
    storage.check_size(len(data), "standard input")
    return data


def _array(array: np.ndarray, request: Request) -> np.ndarray:
    if array.dtype.kind not in ("biufc" if request.role.startswith("w") else "biuf"):
        raise ValueError(f"the array holds {array.dtype} values, not real numbers")
    if array.ndim not in (1, 2) or not array.size:
        raise ValueError(f"the array has shape {array.shape}, but a table needs rows and columns")
    return np.atleast_2d(array)


def _archive(data: bytes, part: str | None, request: Request) -> FileTable:
    storage.check_zip(data, "the file")
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = archive.namelist()
    if "[Content_Types].xml" in members:
        return find_table(excel_rows(data, part, request), None, request)
    if not all(member.endswith(".npy") for member in members):
        raise ValueError(f"this is a zip archive, but neither .npz nor .xlsx; {_CURE}")
    arrays = storage.read_npz(data, "the file")
    if {"format", "shape", "data"} <= arrays.keys():
        raise ValueError("this is a SciPy sparse matrix; save matrix.toarray() with numpy.save")
    names = {name: array for name, array in arrays.items() if array.dtype.kind == "U"}
    key = choose([name for name in arrays if name not in names], part, "array", request)
    values = _array(arrays[key], request)
    found: dict[str, tuple[str, ...]] = {}
    for name, count in zip(("labels", "features"), values.shape, strict=True):
        if request.role == "x" and name in arrays and name != key:
            if arrays[name].shape != (count,):
                raise ValueError(f"{quote(name)} has shape {arrays[name].shape}, but needs {count} names")
            found[name] = tuple(map(str, arrays[name].tolist()))
    return FileTable(values, found.get("labels"), found.get("features"))


def parse_table(data: bytes, request: Request, part: str | None = None) -> FileTable:
    """The table in the bytes of a file."""
    for magic, form in _FOREIGN.items():
        if data.startswith(magic):
            raise ValueError(f"this is {form}; {_CURE}")
    if data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        table = _archive(data, part, request)
    elif data.startswith(b"\x93NUMPY"):
        table = FileTable(_array(storage.read_npy(data, "the file"), request))
    else:
        text = decode(data, request)
        if re.match(r"\s*\[\[ *[-\w.+]+ +[-\w.]", text) and "," not in text:
            # What print() shows of a NumPy array, where a long row wraps.
            text = " ".join(text.split()).replace("[", " ").replace("]", "\n")
        if looks_like_json(bare := re.sub(r"(?m)^[ \t]*(```\w*|// .*|# .*)$", "", text)):
            table, part = json_table(bare, part, request), None
        else:
            table = find_table(*text_rows(text), request)
    if part is not None and not data.startswith(b"PK"):
        raise ValueError(f"the file holds one table, so there is no {quote(part)} to choose")
    if request.role == "mask":
        if (wrong := np.argwhere((table.values != 0) & (table.values != 1))).size:
            i, j = wrong[0]
            raise ValueError(
                f"row {i + 1}, column {j + 1} is {table.values[i, j]}; "
                "write 1 or True where a token may attend and 0 or False elsewhere"
            )
        table = replace(table, values=table.values.astype(bool))
    return replace(table, notes=tuple(request.notes))


def read_table(source: str, request: Request) -> FileTable:
    """The table in ``FILE``, in ``FILE:NAME``, or on standard input for ``-``."""
    path, part = source_path(source)
    name = "standard input" if source == "-" else source
    data = _standard_input() if source == "-" else storage.read_bytes(path)
    try:
        table = parse_table(data, request, part)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    return replace(table, notes=tuple(f"{name}: {note}" for note in table.notes))
