"""Tables in JSON: lists of rows, JSON lines, and the objects that pandas writes."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from qattn.cli.readers.choice import choose
from qattn.cli.readers.layout import find_table
from qattn.cli.readers.model import Cell, FileTable, Request, Row, check_cells, quote
from qattn.cli.readers.numbers import Kind, kind_of, value_of

_LABELS, _FEATURES = ("labels", "index", "tokens"), ("features", "columns")


class _Object(tuple[tuple[str, "Json"], ...]):
    """A JSON object as its pairs. A dict would drop a token that occurs twice."""


Json: TypeAlias = "Cell | list[Json] | _Object | None"


class NotJSON(ValueError):
    """A text that starts as JSON does goes on in another way."""


def looks_like_json(text: str) -> bool:
    """Whether a text starts as a JSON table does. A CSV may start with a token such as ``[CLS]``."""
    return bool(
        re.match(r'\s*(\{\s*["}]|\[\s*([\[{\]]|[-\d.eE]+\s*,|"[^"\n]*",\s*[-\d]|true|false))', text[:4096])
    )


def _parse(text: str) -> Json:
    check_cells(text.count(","))
    decoder = json.JSONDecoder(object_pairs_hook=_Object)
    blank, documents, position = re.compile(r"\s*"), [], 0
    try:
        while (position := blank.match(text, position).end()) < len(text):  # type: ignore[union-attr]
            document, position = decoder.raw_decode(text, position)
            documents.append(document)
    except json.JSONDecodeError as error:
        raise NotJSON(f"line {error.lineno}, column {error.colno}: not valid JSON ({error.msg})") from None
    except RecursionError:
        raise ValueError("the JSON is nested too deeply to be a table") from None
    return documents[0] if len(documents) == 1 else documents


def _cell(value: Json, place: str) -> Cell:
    if isinstance(value, list | _Object):
        raise ValueError(f"{place} holds a list or an object where a number belongs")
    return "null" if value is None else value.strip() if isinstance(value, str) else value


def _rows(lines: Sequence[Json]) -> list[Row]:
    rows = []
    for i, line in enumerate(lines, 1):
        if not isinstance(line, list) or not line:
            raise ValueError(f"row {i} is {quote(line)}, not a list of numbers")
        rows.append(Row(f"row {i}", [_cell(value, f"row {i}") for value in line]))
    return rows


def _plain(rows: list[Row], request: Request) -> np.ndarray:
    """The matrix of rows that hold nothing but values."""
    if not rows:
        raise ValueError("the file holds no rows")
    imaginary = request.role.startswith("w")
    for row in rows:
        if len(row.cells) != len(rows[0].cells):
            raise ValueError(f"{row.place} has {len(row.cells)} values, but row 1 has {len(rows[0].cells)}")
        for j, cell in enumerate(row.cells, 1):
            number = kind_of(cell, imaginary=imaginary) in (
                Kind.NUMBER,
                Kind.BOOLEAN,
            ) and "," not in str(cell)
            if not number or not np.isfinite(value_of(cell, ".")):
                raise ValueError(f"{row.place}, column {j}: {quote(cell)} is not a finite number")
    return np.array([[value_of(cell, ".") for cell in row.cells] for row in rows])


def _all_objects(lines: Sequence[Json]) -> list[_Object] | None:
    """The lines, if every one is an object."""
    objects = [line for line in lines if isinstance(line, _Object)]
    return objects if len(objects) == len(lines) else None


def _aligned(objects: list[_Object]) -> tuple[list[str], list[list[Json]]]:
    """The keys that some objects share, and each one's values in that order."""
    keys = [key for key, _ in objects[0]]
    lines = []
    for i, pairs in enumerate(objects, 1):
        own = [key for key, _ in pairs]
        if own != keys and (sorted(own) != sorted(keys) or len(set(own)) < len(own)):
            raise ValueError(f"object {i} has the keys {quote(own)}, but the first has {quote(keys)}")
        lines.append([value for _, value in pairs] if own == keys else list(map(dict(pairs).get, keys)))
    return keys, lines


def _records(objects: list[_Object], request: Request) -> FileTable:
    keys, lines = _aligned(objects)
    vectors = [j for j, value in enumerate(lines[0]) if isinstance(value, list)]
    names = [j for j, value in enumerate(lines[0]) if isinstance(value, str)]
    if len(vectors) == 1:
        labels = tuple(str(line[names[0]]) for line in lines) if names else None
        return FileTable(_plain(_rows([line[vectors[0]] for line in lines]), request), labels)
    # Keys are names even where they are digits, so they get a prefix until the table has been found.
    header = Row("the keys", [f"key_{key}" if kind_of(key) is not Kind.WORD else key for key in keys])
    original = dict(zip(header.cells, keys, strict=True))
    table = find_table([header, *_rows(lines)], None, request)
    features = table.features and tuple(original.get(name, name) for name in table.features)
    return FileTable(table.values, table.labels, features)


def _keyed(pairs: _Object, request: Request) -> FileTable:
    """An object whose keys name either the rows or the columns."""
    outer, inner = tuple(key for key, _ in pairs), None
    lines: Sequence[Json] = [value for _, value in pairs]
    if objects := _all_objects(lines):
        keys, lines = _aligned(objects)
        inner = tuple(keys)
    rows = _rows(lines)
    words = [i for i, row in enumerate(rows) if all(kind_of(cell) is Kind.WORD for cell in row.cells)]
    if len(words) == 1 < len(rows):
        labels = tuple(map(str, rows.pop(words[0]).cells))
        if len(labels) != len(rows[0].cells):
            raise ValueError(f"there are {len(labels)} labels for {len(rows[0].cells)} rows")
        return FileTable(_plain(rows, request).T, labels, outer[: words[0]] + outer[words[0] + 1 :])
    values = _plain(rows, request)
    readings = {"rows": FileTable(values, outer, inner), "columns": FileTable(values.T, inner, outer)}
    if request.hints.json_keys:
        return readings[request.hints.json_keys]

    def fits(matrix: np.ndarray) -> bool:
        if request.rows not in (None, len(matrix)) or request.columns not in (None, matrix.shape[1]):
            return False
        with np.errstate(all="ignore"):
            return request.role != "x" or bool(np.all(abs(matrix.sum(axis=1) - 1) <= 0.02))

    fitting = [name for name, table in readings.items() if fits(table.values)]
    if len(fitting) != 1:
        raise ValueError(
            f"the keys ({quote(outer[0])}, ...) may name rows or columns; "
            "pass --json-keys rows or --json-keys columns"
        )
    request.notes.append(f"the keys were read as the names of {fitting[0]}, since only that fits")
    return readings[fitting[0]]


def _is_matrix(value: Json) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], list | _Object)


def _names(fields: dict[str, Json], keys: tuple[str, ...], count: int) -> tuple[str, ...] | None:
    for key in keys:
        if isinstance(names := fields.get(key), list) and not _is_matrix(names):
            if len(names) != count:
                raise ValueError(f"{quote(key)} has {len(names)} names, but the table needs {count}")
            return tuple(map(str, names))
    return None


def _axes(value: Json) -> int:
    """How deeply lists are nested, going by their first entries."""
    axes = 0
    while isinstance(value, list) and value:
        axes, value = axes + 1, value[0]
    return axes


def _batch(tables: Sequence[Json], request: Request) -> np.ndarray:
    """The array of some lists of rows, or of lists of those."""
    arrays = []
    for number, table in enumerate(tables, 1):
        try:
            if not isinstance(table, list) or _axes(table) < 2:
                raise ValueError(f"{quote(table)} is not a list of rows")
            arrays.append(_batch(table, request) if _axes(table) > 2 else _plain(_rows(table), request))
        except ValueError as error:
            raise ValueError(f"in table {number}, {error}") from None
        if arrays[-1].shape != arrays[0].shape:
            raise ValueError(
                f"table {number} has shape {arrays[-1].shape}, but table 1 has {arrays[0].shape}; "
                "pad them to one length, and hide the padding with --mask"
            )
    return np.array(arrays)


def nested_table(document: Json, request: Request) -> FileTable:
    """The table, or the batch of tables, in nested lists or objects."""
    if isinstance(document, list) and (axes := _axes(document)) > 2:
        if axes > request.axes:
            raise ValueError(f"the lists are nested {axes} deep, but this array may have {request.axes} axes")
        return FileTable(_batch(document, request))
    if isinstance(document, _Object) and document:
        if any(isinstance(value, list | _Object) for _, value in document):
            return _keyed(document, request)
        document = [document]
    if not isinstance(document, list) or not document:
        raise ValueError(f"the JSON holds {quote(document)}, not a list of rows")
    if objects := _all_objects(document):
        return _records(objects, request)
    rows = _rows(document if _is_matrix(document) else [document])
    worded = any(isinstance(cell, str) for row in rows for cell in row.cells)
    if worded or (request.role == "x" and (request.hints.header or request.hints.label_column)):
        return find_table(rows, None, request)
    return FileTable(_plain(rows, request))


def json_table(text: str, part: str | None, request: Request) -> FileTable:
    """The table in a JSON text."""
    document = _parse(text)
    pairs = document if isinstance(document, _Object) else _Object()
    fields = dict(pairs)
    matrices = [key for key, value in fields.items() if _is_matrix(value)]
    if part is None and not matrices:
        return nested_table(document, request)
    key = choose(matrices if part is None else list(fields), part, "key", request)
    if [name for name, _ in pairs].count(key) > 1:
        raise ValueError(f"the key {quote(key)} occurs more than once; keep one")
    table = nested_table(fields[key], request)
    if request.role != "x":
        return table
    rows, columns = table.values.shape[-2:]
    labels = table.labels or _names(fields, _LABELS, rows)
    return FileTable(table.values, labels, table.features or _names(fields, _FEATURES, columns))
