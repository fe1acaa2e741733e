"""Opening a file or standard input, and handing it to the reader of its form."""

from __future__ import annotations

import os
import re
import sys
from dataclasses import replace

import numpy as np

from qattn._util import forms, storage
from qattn.cli.readers.arrays import npy_table, npz_table, safetensors_table
from qattn.cli.readers.excel import excel_rows
from qattn.cli.readers.json_tables import NotJSON, json_table, looks_like_json, nested_table
from qattn.cli.readers.layout import find_table
from qattn.cli.readers.model import FileTable, Request, quote
from qattn.cli.readers.packed import PACKED, unpack
from qattn.cli.readers.printed import looks_printed, printed_lists
from qattn.cli.readers.text import decode, text_rows

#: What comes along when code or its output is pasted: fences and comments.
_PASTED = re.compile(r"(?m)^[ \t]*(```\w*|// .*|# .*)$")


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


def _refuse_part(part: str | None) -> None:
    if part is not None:
        raise ValueError(f"the file holds one table, so there is no {quote(part)} to choose")


def _text_table(text: str, part: str | None, request: Request) -> FileTable:
    bare = _PASTED.sub("", text)
    printed = looks_printed(bare)
    if looks_like_json(bare):
        try:
            return json_table(bare, part, request)
        except NotJSON:
            # Python's lists start in the same way, but may hold 1., True or a last comma.
            if not printed:
                raise
    _refuse_part(part)
    return nested_table(printed_lists(bare), request) if printed else find_table(*text_rows(text), request)


def _any_table(data: bytes, part: str | None, request: Request) -> FileTable:
    form = forms.form_of(data)
    if form in PACKED:
        data = unpack(data, form)
        form = forms.form_of(data)
    if form is None:
        return _text_table(decode(data, request), part, request)
    if form == forms.NPY:
        _refuse_part(part)
        return npy_table(data, request)
    if form == forms.NPZ:
        return npz_table(data, part, request)
    if form == forms.SAFETENSORS:
        return safetensors_table(data, part, request)
    if form == forms.XLSX:
        storage.check_zip(data, "the file")
        return find_table(excel_rows(data, part, request), None, request)
    if form == forms.PYTORCH:
        cure = f'save the tensor with safetensors.torch.save_file({{"{request.role}": tensor}}, path)'
    elif form in PACKED:
        cure = "it lies inside another archive, so unpack it first"
    else:
        cure = "save the table as CSV, JSON, .npy, .npz, .safetensors or .xlsx"
    raise ValueError(f"this is {form}; {cure}")


def parse_table(data: bytes, request: Request, part: str | None = None) -> FileTable:
    """The table in the bytes of a file."""
    table = _any_table(data, part, request)
    if request.role == "mask":
        if (wrong := np.argwhere((table.values != 0) & (table.values != 1))).size:
            *outer, i, j = wrong[0]
            raise ValueError(
                "".join(f"table {k + 1}, " for k in outer)
                + f"row {i + 1}, column {j + 1} is {table.values[tuple(wrong[0])]}; "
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
