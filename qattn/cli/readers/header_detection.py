"""Whether a first row or column of numbers is data, or the header and index that pandas writes."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence

import numpy as np

from qattn.cli.readers.model import Cell, Request, Row, quote
from qattn.cli.readers.numbers import Kind, integer, kind_of, marks, value_of

_UNNAMED = re.compile(r"|Unnamed: \d+(\.\d+)?")
_LABEL_HEADING = re.compile(r"(token|label|name|word|index|idx|id|row|class|target)s?|#|n[or]\.?", re.I)


def _counts_from(cells: Sequence[Cell]) -> int | None:
    """0 or 1, if the cells count upwards from there in bare digits."""
    numbers = [integer(cell) for cell in cells] or None
    return next((start for start in (0, 1) if numbers == list(range(start, start + len(cells)))), None)


def _sums(rows: Sequence[Row], columns: Sequence[int]) -> np.ndarray:
    """The sums of the first rows, as evidence only: the decimal mark is not settled yet."""

    def value(cell: Cell) -> float:
        return value_of(cell, (marks(cell) or ".")[0] if isinstance(cell, str) else ".").real

    return np.array([sum(value(row.cells[j]) for j in columns if j < len(row.cells)) for row in rows[:200]])


def _whole(sums: np.ndarray) -> bool:
    """Every row is a set of probabilities, or every row is a set of percentages."""
    return len(sums) > 0 and any(bool(np.all(abs(sums - total) <= 0.02 * total)) for total in (1, 100))


def _telling(rows: Sequence[Row], columns: Sequence[int]) -> bool:
    """Whether sums of 1 say anything. Bare 0s and 1s could as well be small counts."""
    return any(
        integer(row.cells[j]) not in (0, 1) for row in rows[:200] for j in columns if j < len(row.cells)
    )


def is_header(rows: Sequence[Row], kinds: Sequence[Sequence[Kind]], width: int, request: Request) -> bool:
    """Whether the first row that holds numbers names the columns."""
    first, below = rows[0], rows[1:]
    if len(first.cells) not in (width, width - 1):
        return False
    if request.hints.header is not None and (request.role == "x" or request.rows is None):
        return request.hints.header
    if not below:
        return False
    short = len(first.cells) < width
    cornered = not short and kinds[0][0] is not Kind.NUMBER
    lead = cornered + sum(1 for _ in itertools.takewhile(lambda k: cornered and k is Kind.WORD, kinds[0][1:]))
    names = first.cells[lead:]
    side = [row.cells[0] for row in below]
    if short or (cornered and _UNNAMED.fullmatch(str(first.cells[0]))):
        sided = all(kind[0] is not Kind.NUMBER for kind in kinds[1:]) or _counts_from(side) is not None
        indexed = None not in map(integer, side) and len(set(side)) == len(side)
        if (names == side and len(side) > 1) or (
            _counts_from(names) is not None and (sided or (indexed and not short))
        ):
            return True
        if short:
            return False
    if request.rows is not None:
        # The shape is known. One row too many is a header only if it looks like one.
        plausible = _counts_from(names) is not None or names == side or kinds[0][1:].count(Kind.WORD) > 1
        return len(below) == request.rows and (plausible or bool(request.hints.header))
    numbers = [number for cell in names if (number := integer(cell)) is not None]
    if not names or len(numbers) < len(names) or any(a >= b for a, b in itertools.pairwise(numbers)):
        return False
    columns, counting = range(lead, width), _counts_from(names)
    titled = cornered and (first.cells[0] == "" or bool(_LABEL_HEADING.fullmatch(str(first.cells[0]))))
    stands_out = request.role == "x" and _whole(_sums(below, columns)) and not _whole(_sums(rows, columns))
    if stands_out and (titled or (counting is not None and _telling(below, columns))):
        request.notes.append(f"{first.place} was read as a header, since only the rows below it sum alike")
        return True
    if counting == 0 or stands_out or titled:
        raise ValueError(
            f"{first.place} ({quote(', '.join(map(str, first.cells[:6])))}) may be data or a header of "
            f"numbers, as pandas writes; pass {request.header_flag(True)} or {request.header_flag(False)}"
        )
    return False


def is_index(
    rows: Sequence[Row], columns: Sequence[int], header: Row | None, labelled: bool, request: Request
) -> bool:
    """Whether the first of ``columns`` numbers or names the rows, although it is not made of words."""
    j = columns[0]
    cells = [row.cells[j] for row in rows]
    heading = str(header.cells[j]) if header else None
    whole_numbers = None not in map(integer, cells)
    counting = _counts_from(cells)
    if heading is not None and _UNNAMED.fullmatch(heading):
        fractions = all(isinstance(cell, float) or "." in str(cell) for cell in cells)
        if not fractions or request.columns == len(columns) - 1:
            return True
    titled = heading is not None and bool(_LABEL_HEADING.fullmatch(heading))
    if request.columns is not None:
        return len(columns) == request.columns + 1 and (counting is not None or (titled and j == 0))
    if j > 0:
        return False
    if titled and not labelled and any(kind_of(cell) is Kind.WORD for cell in cells):
        return True
    if not whole_numbers:
        return False
    if request.role == "x" and _whole(_sums(rows, columns)):
        return False
    # One column of ones is no sign of probabilities.
    stands_out = request.role == "x" and len(columns) > 2 and _whole(_sums(rows, columns[1:]))
    counted = counting is not None and (titled or (stands_out and _telling(rows, columns[1:])))
    if counted or (stands_out and titled):
        request.notes.append(f"column {j + 1} was read as an index, not as a feature")
        return True
    if stands_out or titled or (counting is not None and len(rows) > 1 + counting):
        raise ValueError(
            f"column {j + 1} ({', '.join(map(str, cells[:3]))}, from {rows[0].place}) may be data or an "
            f"index, as pandas writes; pass --label-column {j + 1} or --label-column none"
        )
    return False


def check_last_column(
    rows: Sequence[Row], columns: Sequence[int], header: Row | None, request: Request
) -> None:
    """Data sets often end in a column of class numbers, which must not pass for a feature."""
    j = columns[-1]
    if header is None or request.role != "x" or request.hints.label_column or len(columns) == request.columns:
        return
    titled = _LABEL_HEADING.fullmatch(str(header.cells[j]))
    if titled and all(integer(row.cells[j]) is not None for row in rows) and not _whole(_sums(rows, columns)):
        raise ValueError(
            f"{header.place}: column {quote(header.cells[j])} may be a feature or the labels; "
            f"pass --label-column {j + 1} or --label-column none"
        )
