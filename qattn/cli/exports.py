"""A result as the content of a .json, .csv, .tsv or .xlsx file."""

from __future__ import annotations

import csv
import io
import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from qattn._util.arrays import Floats
from qattn._util.text import printable
from qattn.cli.terminal import strict_json
from qattn.results.sections import QUANTITIES, Shown, sections, summary

if TYPE_CHECKING:
    from qattn import Result
    from qattn.results.attended import Attended

FORMATS = (".json", ".csv", ".tsv", ".xlsx")
_VERSION = 1


def _inert(label: str) -> str:
    """A label that a spreadsheet will not take for a formula."""
    text = printable(label)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@", "＝", "＋", "－", "＠")) else text


def _numbers(values: Floats) -> list[float | None]:
    return [None if math.isnan(value) else value for value in values.tolist()]


def _long_rows(result: Shown, features: Sequence[str] | None) -> Iterator[Sequence[str | float | None]]:
    # A batch's column comes last, so that the others keep their places.
    batch = ["sequence"] if result.output.ndim > 2 else []
    yield ("quantity", "head", "row", "column", "row_label", "column_label", "value", "stderr", *batch)
    for quantity in QUANTITIES:
        for section in sections(result, quantity, features):
            columns = [_inert(name) for name in section.columns]
            sequence = [section.sequence] if batch else []
            for i, label in enumerate(map(_inert, section.rows)):
                pairs = zip(_numbers(section.values[i]), _numbers(section.stderr[i]), strict=True)
                for j, pair in enumerate(pairs):
                    yield (quantity, section.head, i, j, label, columns[j], *pair, *sequence)


def _delimited(result: Shown, delimiter: str, features: Sequence[str] | None) -> bytes:
    text = io.StringIO()
    # Quoted labels stay whole where a spreadsheet splits at semicolons.
    csv.writer(text, delimiter=delimiter, quoting=csv.QUOTE_NONNUMERIC).writerows(
        _long_rows(result, features)
    )
    content = text.getvalue()
    # Without a byte-order mark, Excel takes UTF-8 for the local code page.
    return content.encode("ascii" if content.isascii() else "utf-8-sig")


def _workbook(result: Shown, features: Sequence[str] | None) -> bytes:
    from openpyxl import Workbook
    from openpyxl.cell import Cell, WriteOnlyCell

    def text(sheet: object, label: str) -> Cell:
        cell = WriteOnlyCell(sheet, printable(label))
        cell.data_type, cell.quotePrefix = "s", True
        return cell

    book = Workbook(write_only=True)
    for quantity in ("output", "attention", "scores"):
        if not (parts := sections(result, quantity, features)):
            continue
        for suffix in ("", "_stderr"):
            several = [axis for axis in ("sequence", "head") if getattr(parts[0], axis) is not None]
            sheet = book.create_sheet(quantity + suffix)
            sheet.append([*several, "token", *(text(sheet, name) for name in parts[0].columns)])
            for section in parts:
                place = [getattr(section, axis) for axis in several]
                for label, row in zip(
                    section.rows, section.stderr if suffix else section.values, strict=True
                ):
                    sheet.append([*place, text(sheet, label), *_numbers(row)])
    about = book.create_sheet("about")
    for name, value in [("format", f"qattn tables, version {_VERSION}"), *summary(result)]:
        about.append([name, text(about, value)])
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def export(result: Result | Attended, suffix: str, features: Sequence[str] | None = None) -> bytes:
    """The bytes of a file that ends in ``suffix``, which is one of ``FORMATS``."""
    if suffix == ".json":
        return strict_json(result.to_dict()).encode() + b"\n"
    if suffix == ".xlsx":
        return _workbook(result, features)
    return _delimited(result, "," if suffix == ".csv" else "\t", features)
