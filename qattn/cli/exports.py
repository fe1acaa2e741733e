"""A result as the content of a .json, .csv, .tsv or .xlsx file."""

from __future__ import annotations

import csv
import io
from collections.abc import Sequence
from typing import TYPE_CHECKING

from qattn._util.text import printable
from qattn.cli.terminal import strict_json
from qattn.results.sections import Shown, cells, long_rows, sections, summary

if TYPE_CHECKING:
    from qattn import Result
    from qattn.results.attended import Attended

FORMATS = (".json", ".csv", ".tsv", ".xlsx")
_VERSION = 1


def _inert(label: str) -> str:
    """A label that a spreadsheet will not take for a formula."""
    text = printable(label)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@", "＝", "＋", "－", "＠")) else text


def _delimited(result: Shown, delimiter: str, features: Sequence[str] | None) -> bytes:
    text = io.StringIO()
    # Quoted labels stay whole where a spreadsheet splits at semicolons.
    csv.writer(text, delimiter=delimiter, quoting=csv.QUOTE_NONNUMERIC).writerows(
        long_rows(result, features, _inert)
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
                    sheet.append([*place, text(sheet, label), *cells(row)])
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
