"""What the readers are asked for, and what they hand back."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias

from qattn._util.arrays import Array

#: The most cells that a text, JSON or Excel table may have. Arrays in NumPy files are limited by bytes alone.
MAX_CELLS = 2**22
#: The longest text or JSON table.
MAX_TEXT_BYTES = 2**27

#: Text still has to be parsed. Excel and JSON also give numbers that need no parsing.
Cell: TypeAlias = str | bool | int | float


class Row(NamedTuple):
    """The cells of one row, with its place in the file, such as ``line 3``."""

    place: str
    cells: list[Cell]


@dataclass(frozen=True)
class Hints:
    """What the user said about a file. None leaves the question to the reader.

    Attributes:
        header: The table's first row names its columns.
        label_column: The column of labels, by name or by number from 1, or ``"none"``.
        decimal: The decimal mark, where the numbers of a file do not show it.
        encoding: The encoding of a file that has no byte-order mark and is not UTF-8.
        json_keys: Whether the outer keys of a JSON object name ``"rows"`` or ``"columns"``.
    """

    header: bool | None = None
    label_column: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    json_keys: str | None = None


@dataclass(frozen=True)
class Request:
    """One table to be read: its role, the shape that it must have where that is known, and the hints."""

    role: Literal["x", "w_q", "w_k", "w_v", "mask", "bias"]
    rows: int | None = None
    columns: int | None = None
    hints: Hints = Hints()
    #: The most axes that an array may have. With 3, it may be a batch of tables.
    axes: int = 2
    #: What it may be called in a file that holds several tables, if not after its role.
    called: tuple[str, ...] = ()
    #: Collects each thing that the reader skipped or decided, for the user to see.
    notes: list[str] = field(default_factory=list)

    def names(self) -> tuple[str, ...]:
        """What this table may be called, in lower case, in a file that holds several."""
        if self.called:
            return self.called
        return ("x", "tokens") if self.role == "x" else (self.role, self.role.replace("_", ""))

    def check_shape(self, shape: tuple[int, ...]) -> None:
        """Refuse an array that is empty, a single number, or of too many axes. A vector is one row."""
        if not 1 <= len(shape) <= self.axes or 0 in shape:
            batch = {3: ", and a batch one more axis", 4: ", and a batch up to two more axes"}.get(
                self.axes, ""
            )
            raise ValueError(f"the array has shape {shape}, but a table needs rows and columns{batch}")

    def header_flag(self, present: bool) -> str:
        """The flag that says whether this table has a header."""
        return f"--{'' if present else 'no-'}{'' if self.role == 'x' else 'weights-'}header"


@dataclass(frozen=True)
class FileTable:
    """A matrix from a file, or a batch of them, with the names of rows and columns where there are any."""

    values: Array
    labels: tuple[str, ...] | None = None
    features: tuple[str, ...] | None = None
    notes: tuple[str, ...] = ()


def quote(cell: object) -> str:
    """A cell as a message shows it: escaped, and cut short."""
    return repr(cell[:40] + "..." if isinstance(cell, str) and len(cell) > 43 else cell)[:120]


def check_cells(count: int) -> None:
    """Refuse a table with too many cells."""
    if count > MAX_CELLS:
        raise ValueError(f"the table has more than the limit of {MAX_CELLS:,} cells; save it as .npy")
