"""Finding the matrix in rows of cells: titles, the header, labels, an index and totals.

A row or column is left out only on evidence, and with a note. Where it could as well be data, the error
names the flag that settles it.
"""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

import numpy as np

from qattn.cli.readers.header_detection import check_last_column, is_header, is_index
from qattn.cli.readers.model import Cell, FileTable, Request, Row, check_cells, quote
from qattn.cli.readers.numbers import Kind, decimal_mark, integer, kind_of, value_of

_TOTAL = re.compile(r"(grand )?totals?:?|sum|summe|gesamt|all", re.IGNORECASE)


def _text(cell: Cell) -> str:
    return unicodedata.normalize("NFC", str(cell))


def _trim(rows: Sequence[Row]) -> list[Row]:
    """Without empty rows, empty cells at the end of a row, and empty columns on the left."""
    filled = [(row, used) for row in rows if (used := [j for j, cell in enumerate(row.cells) if cell != ""])]
    left = min((used[0] for _, used in filled), default=0)
    return [Row(row.place, row.cells[left : used[-1] + 1]) for row, used in filled]


def _kinds(rows: Sequence[Row], request: Request) -> list[list[Kind]]:
    """The kind of each cell. True and False are numbers in a mask, and in a table that is made of them."""
    kinds = [[kind_of(cell, imaginary=request.role.startswith("w")) for cell in row.cells] for row in rows]
    count = Counter(kind for row in kinds[-50:] for kind in row[len(row) > 1 :])
    counted = request.role == "mask" or count[Kind.BOOLEAN] >= max(1, count[Kind.NUMBER] // 2)
    boolean = Kind.NUMBER if counted else Kind.SPOILED
    return [[boolean if kind is Kind.BOOLEAN else kind for kind in row] for row in kinds]


def _first_data_row(kinds: list[list[Kind]], width: int) -> int:
    def named(row: list[Kind]) -> bool:
        return Kind.NUMBER not in row and 2 * row[len(row) > 1 :].count(Kind.SPOILED) < max(1, len(row) - 1)

    for index, row in enumerate(kinds):
        if named(row) or (len(row) == 1 < width and row[0] is not Kind.NUMBER):
            continue
        if len(row) != width and row[0] is Kind.WORD:
            # "Table 2 of the survey", or "Rows: 3" somewhere above a header.
            prose = row.count(Kind.WORD) > row.count(Kind.NUMBER) and row.count(Kind.NUMBER) < width - 1
            later = any(len(below) == width and named(below) for below in kinds[index : index + 50])
            if prose or (later and len(row) < width):
                continue
        return index
    raise ValueError("no row holds numbers")


def _header(above: list[Row], width: int, delimiter: str | None, request: Request) -> Row | None:
    """The header among the rows of words above the numbers. The others are titles."""
    full = [row for row in above if len(row.cells) >= width and "" not in row.cells[1:]]
    if full and delimiter != " " and (len(full) > 1 < width or full[-1] is not above[-1]):
        extra = above[above.index(full[0]) + 1]
        raise ValueError(
            f"{extra.place} has no numbers, but {full[0].place} is already the header; "
            "keep one header row, with only rows of numbers below it"
        )
    header = None
    if above and (len(above[-1].cells) >= width or len(above[-1].cells) == width - 1 > 1):
        prose = delimiter == " " and len(above[-1].cells) > width
        header = None if prose else above[-1]
    for row in above[: len(above) - (header is not None)]:
        request.notes.append(f"{row.place} was skipped as a title: {quote(' '.join(map(str, row.cells)))}")
    return header


def _short_header(header: Row, rows: list[Row], kinds: list[list[Kind]], request: Request) -> Row | None:
    """R and printed data frames give the labels no heading. A title can have that many words by chance."""
    chosen, columns = request.hints.label_column, range(len(header.cells) + 1)
    if (
        0 in _text_columns(rows, kinds, 1)
        or chosen == "1"
        or (not chosen and is_index(rows, columns, None, False, request))
    ):
        return Row(header.place, ["", *header.cells])
    request.notes.append(f"{header.place} was skipped as a title: {quote(' '.join(map(str, header.cells)))}")
    return None


def _named_column(name: str, header: Row | None, width: int) -> int:
    names = [_text(cell) for cell in header.cells] if header else []
    if 1 <= (number := integer(name) or 0) <= width:
        return number - 1
    if _text(name) in names[:width]:
        return names.index(_text(name))
    raise ValueError(f"--label-column {quote(name)} is not a column's name, a number up to {width} or none")


def _text_columns(rows: list[Row], kinds: list[list[Kind]], width: int) -> list[int]:
    """The columns that hold words. A few numbers among many words are tokens too, such as "3"."""
    found = []
    for j in range(width):
        column = [row[j] for row in kinds if j < len(row)]
        words, filled = column.count(Kind.WORD), len(column) - column.count(Kind.EMPTY)
        if j == 0:
            mistyped = len(rows) == 1 and str(rows[0].cells[0])[:1].isdigit()
            labels = 2 * words > filled and not mistyped
        else:
            labels = words >= 2 and (words == filled or (j in (1, width - 1) and words >= 0.75 * filled))
        if labels:
            found.append(j)
    return found


def _complain(row: Row, j: int, header: Row | None, first: bool, request: Request) -> ValueError:
    cell = row.cells[j]
    column = f"column {j + 1}" + (f" ({quote(header.cells[j])})" if header and header.cells[j] != "" else "")
    fault = "the cell is empty" if cell == "" else f"{quote(cell)} is not a finite number"
    cures = ["correct it"]
    if first and header is None and request.hints.header is None:
        cures.append(f"pass {request.header_flag(True)} if this row names the columns")
    if j == 0 and request.role == "x":
        cures.append("pass --label-column 1 if this column holds labels")
    if request.role == "mask":
        cures[0] = "write 1 or True where a token may attend and 0 or False elsewhere"
    return ValueError(f"{row.place}, {column}: {fault}; {', or '.join(cures)}")


def _totals(table: FileTable, places: list[str], request: Request) -> FileTable:
    """Without a last row or column that is called a total and is one."""
    values, labels, features = table.values, table.labels, table.features
    if request.role == "mask":
        return table

    def total(names: tuple[str, ...] | None, lines: np.ndarray) -> bool:
        called = names is not None and len(names) > 2 and _TOTAL.fullmatch(names[-1])
        with np.errstate(all="ignore"):
            return bool(called) and np.allclose(lines[-1], lines[:-1].sum(axis=0), rtol=0.02)

    if labels and total(labels, values):
        request.notes.append(f"{places[-1]} was skipped, since it holds the totals of the rows above")
        values, labels = values[:-1], labels[:-1]
    if features and total(features, values.T):
        request.notes.append(f"column {quote(features[-1])} was skipped, since it holds each row's total")
        values, features = values[:, :-1], features[:-1]
    return FileTable(values, labels, features)


def find_table(rows: Sequence[Row], delimiter: str | None, request: Request) -> FileTable:
    """The matrix in ``rows``. ``delimiter`` is None for a file whose cells need no splitting."""
    rows = _trim(rows)
    if not rows:
        raise ValueError("the file is empty")
    kinds = _kinds(rows, request)
    widths = Counter(len(row) for row in kinds if Kind.NUMBER in row)
    width = max(widths, key=lambda size: (widths[size], size), default=len(kinds[-1]))
    check_cells(width * len(rows))
    start = _first_data_row(kinds, width)
    header = _header(rows[:start], width, delimiter, request)
    if header and request.role == "x" and request.hints.header is False:
        if len(header.cells) == width:
            start -= 1
        else:
            request.notes.append(f"{header.place} was skipped as a title")
        header = None
    rows, kinds = rows[start:], kinds[start:]
    if header is None and is_header(rows, kinds, width, request):
        header, rows, kinds = rows[0], rows[1:], kinds[1:]
        if not rows:
            raise ValueError(f"no row holds numbers below the header on {header.place}")
    if header and len(header.cells) == width - 1:
        header = _short_header(header, rows, kinds, request)
    width = max(width, len(header.cells) if header else 0)
    for row, row_kinds in zip(rows, kinds, strict=True):
        if len(row.cells) > width or (len(row.cells) < width and row_kinds[-1] is not Kind.NUMBER):
            raise ValueError(
                f"{row.place} has {len(row.cells)} cells where the table has {width}, "
                f"starting with {quote(row.cells[0])}; correct or delete it"
            )
    rows = [Row(row.place, row.cells + [""] * (width - len(row.cells))) for row in rows]
    return _matrix(rows, kinds, header, delimiter, request)


def _matrix(
    rows: list[Row], kinds: list[list[Kind]], header: Row | None, delimiter: str | None, request: Request
) -> FileTable:
    width, chosen = len(rows[0].cells), request.hints.label_column
    words = _text_columns(rows, kinds, width)
    if chosen not in (None, "none"):
        label = _named_column(str(chosen), header, width)
        words = [label, *(j for j in words if j != label)]
    columns = [j for j in range(width) if j not in words]
    indices = []
    # A frame that was saved, read and saved again has several index columns.
    while chosen != "none" and len(columns) > 1 and is_index(rows, columns, header, bool(words), request):
        indices.append(columns.pop(0))
    if not columns:
        raise ValueError("no column holds numbers")
    check_last_column(rows, columns, header, request)
    aside = words + indices
    if aside and aside[0] > len(indices) and not chosen:
        request.notes.append(f"column {aside[0] + 1} holds words, so it gives the labels")
    for j in aside[1:]:
        request.notes.append(f"column {j + 1} was skipped, since column {aside[0] + 1} gives the labels")
    mark = decimal_mark([Row(row.place, [row.cells[j] for j in columns]) for row in rows], delimiter, request)
    values = np.array([[value_of(row.cells[j], mark) for j in columns] for row in rows])
    bad = ~np.isfinite(values)
    bad |= [[j >= len(row) or row[j] is not Kind.NUMBER for j in columns] for row in kinds]
    if request.role == "mask":
        bad |= (values != 0) & (values != 1)
    if bad.any():
        i, j = np.argwhere(bad)[0]
        raise _complain(rows[i], columns[j], header, i == 0, request)
    labels = tuple(_text(row.cells[aside[0]]) for row in rows) if aside else None
    features = tuple(_text(header.cells[j]) for j in columns) if header else None
    return _totals(FileTable(values, labels, features), [row.place for row in rows], request)
