"""Rows of cells from an .xlsx workbook."""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING

from qattn.cli.readers.choice import choose
from qattn.cli.readers.model import MAX_CELLS, Cell, Request, Row, check_cells, quote
from qattn.cli.readers.numbers import Kind, kind_of

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet

_EXCEL_ROWS = 2**20


@contextmanager
def _parsing() -> Iterator[None]:
    """openpyxl meets a damaged file with whatever its parsers raise, and warns of styles that it lacks."""
    try:
        warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
        yield
    except Exception as error:
        raise ValueError(f"the workbook is damaged ({quote(str(error))}); save it again as .xlsx") from None


def _grid(sheet: Worksheet) -> list[tuple[object, ...]]:
    """The values of a sheet. The size that a sheet declares can be wrong, so it is not used."""
    grid, cells = [], 0
    with _parsing():
        sheet.reset_dimensions()
        for values in sheet.iter_rows(values_only=True):
            grid.append(values)
            cells += len(values)
            if cells > MAX_CELLS or len(grid) > _EXCEL_ROWS:
                cells = MAX_CELLS + 1
                break
    check_cells(cells)
    return grid


def _cell(value: object) -> Cell:
    if isinstance(value, bool | int | float):
        return value
    return "" if value is None else str(value).strip().removesuffix(" 00:00:00")


def _has_numbers(sheet: Worksheet) -> bool:
    """Whether a sheet could be the table, which an empty, hidden or read-me sheet cannot."""
    cells = (_cell(value) for row in _grid(sheet) for value in row)
    return sheet.sheet_state == "visible" and any(
        kind_of(cell, imaginary=True) in (Kind.NUMBER, Kind.BOOLEAN) or str(cell).startswith("=")
        for cell in cells
    )


def _is_formula(written: object, cached: object) -> bool:
    return written is not None and written != cached and written == written


def excel_rows(data: bytes, part: str | None, request: Request) -> list[Row]:
    """The rows of the chosen sheet. A formula stands for the value that was saved with it."""
    import openpyxl
    from openpyxl.utils import get_column_letter

    with _parsing():
        formulas, values = (
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=cached, keep_links=False)
            for cached in (False, True)
        )
    with closing(formulas), closing(values):
        sheets = formulas.worksheets
        names = [sheet.title for sheet in sheets if part is not None or _has_numbers(sheet)]
        name = choose(names, part, "sheet", request)
        written, cached = _grid(formulas[name]), _grid(values[name])
    results = {
        f"{get_column_letter(j)}{i}": value
        for i, pair in enumerate(zip(written, cached, strict=True), 1)
        for j, (source, value) in enumerate(zip(*pair, strict=True), 1)
        if _is_formula(source, value)
    }
    # Programs that write formulas without working them out save no value, or 0 for every one.
    unknown = [place for place, value in results.items() if value is None]
    if unknown or (results and all(value == 0 for value in results.values())):
        raise ValueError(
            f"cell {(unknown or list(results))[0]} of sheet {quote(name)} is a formula with no saved value; "
            "open the file in a spreadsheet program and save it, or replace formulas by their values"
        )
    return [Row(f"row {i}", [_cell(value) for value in row]) for i, row in enumerate(cached, 1) if row]
