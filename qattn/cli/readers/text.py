"""From the bytes of a text file to rows of cells: the encoding, the delimiter and the quotes."""

from __future__ import annotations

import codecs
import csv
import re

from qattn.cli.readers.model import MAX_TEXT_BYTES, Request, Row, check_cells
from qattn.cli.readers.numbers import Kind, kind_of

_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
#: In order of preference. A space stands for any run of blanks.
_DELIMITERS = "\t;|, "
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 50, 4000
_DECORATION = re.compile(r"\s*(?:```\w*|\|(?:\s*:?-+:?\s*\|)+)\s*")
_NUMBERS_RUN_TOGETHER = re.compile(r"[-+.\d%eE]*\d[.%]?[\t;|, ]+[-+.]*\d[-+.\d%eE\t;|, ]*")


def decode(data: bytes, request: Request) -> str:
    """The text of a file, with ``\\n`` line ends."""
    if len(data) > MAX_TEXT_BYTES:
        raise ValueError(f"the limit for text is {MAX_TEXT_BYTES:,} bytes; save a table this large as .npy")
    encoding = next((name for bom, name in _BOMS.items() if data.startswith(bom)), None)
    if encoding is None and len(data) > 1:
        # UTF-16 without a mark: digits and delimiters leave every other byte zero.
        even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
        if max(even, odd) > len(data[:4096]) / 4:
            encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = data.decode(encoding) if encoding else _decode_unmarked(data, request)
    except UnicodeError as error:
        raise ValueError(f"the text is not valid {encoding or request.hints.encoding} ({error})") from None
    if len(re.findall(r"[\x00-\x08\x0e-\x19]", text[:4096])) > 2 + len(text[:4096]) / 20:
        raise ValueError(
            "this is not text, .npy, .npz, .safetensors or .xlsx; save the table in one of those forms"
        )
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _decode_unmarked(data: bytes, request: Request) -> str:
    try:
        return data.decode()
    except UnicodeDecodeError as error:
        line = len((data[: error.start] + b".").splitlines())
    if request.hints.encoding:
        return data.decode(request.hints.encoding)
    # Every common code page writes digits and delimiters as ASCII does, so only labels are at stake.
    request.notes.append(
        f"line {line} is not UTF-8 and was read as Windows-1252; if labels look wrong, pass --encoding"
    )
    text = data.decode(errors="surrogateescape")
    return text.translate({0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)})


def _split(lines: list[str], delimiter: str, quoting: int) -> list[Row]:
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip(" ") for line in lines]
    reader = csv.reader(
        (line + "\n" for line in lines),
        delimiter=delimiter,
        skipinitialspace=True,
        strict=True,
        quoting=quoting,  # type: ignore[arg-type]
    )
    rows, start = [], 1
    for cells in reader:
        if reader.line_num > start and any(re.search(rf"[{delimiter}] *[-.\d].*\n", cell) for cell in cells):
            raise csv.Error("quotation marks enclose a row of numbers")
        if cells:
            rows.append(Row(f"line {start}", [cell.strip() for cell in cells]))
        start = reader.line_num + 1
    return rows


def split(lines: list[str], delimiter: str) -> list[Row]:
    """The rows of ``lines``. Quotation marks that do not pair up as in CSV are ordinary characters."""
    try:
        return _split(lines, delimiter, csv.QUOTE_MINIMAL)
    except csv.Error:
        try:
            return _split(lines, delimiter, csv.QUOTE_NONE)
        except csv.Error as error:
            raise ValueError(f"this does not read as a table ({error})") from None


def _merit(lines: list[str], delimiter: str) -> int:
    """How many numbers a delimiter sets free, less a penalty for those that it leaves stuck together."""
    merit = 0
    for line in lines:
        for cell in (cell for row in split([line], delimiter) for cell in row.cells):
            if kind_of(cell, imaginary=True) in (Kind.NUMBER, Kind.BOOLEAN):
                merit += 1
            elif _NUMBERS_RUN_TOGETHER.fullmatch(str(cell)[:60]):
                merit -= 2
    return merit


def text_rows(text: str) -> tuple[list[Row], str]:
    """The rows of a delimited text, and its delimiter."""
    check_cells(max(text.count(character) for character in "\n\t;|,"))
    lines = ["" if _DECORATION.fullmatch(line) else line for line in text.split("\n")]
    if declared := re.fullmatch(r'"?sep=([\t;|, :])"?[\t;, ]*', lines[0]):
        delimiter, lines[0] = declared[1], ""
    else:
        filled = [line for line in lines if line.strip("\t;|, ")]
        sample = [line[:_SAMPLE_CHARACTERS] for line in filled[-_SAMPLE_LINES:]]
        delimiter = max(_DELIMITERS, key=lambda d: (_merit(sample, d), any(d in line for line in sample)))
    if delimiter == " ":
        check_cells(sum(1 for _ in re.finditer(r"\S+", text)))
    rows = split(lines, delimiter)
    return _without_comments(rows, lines, delimiter), delimiter


def _without_comments(rows: list[Row], lines: list[str], delimiter: str) -> list[Row]:
    """Drop lines that start with ``# ``, but keep the header that ``numpy.savetxt`` writes that way.

    ``#`` can also be a token. It is one where every other row has a label in the same place.
    """
    hashed = [lines[int(row.place.split()[1]) - 1].startswith("# ") for row in rows]
    body = [row for row, comment in zip(rows, hashed, strict=True) if not comment]
    if not body or len(body) == len(rows):
        return rows
    width, labelled = len(body[-1].cells), kind_of(body[-1].cells[0], imaginary=True) is Kind.WORD
    kept = []
    for index, (row, comment) in enumerate(zip(rows, hashed, strict=True)):
        if not comment or (labelled and row.cells[0] == "#" and len(row.cells) == width):
            kept.append(row)
        elif not kept and rows[index + 1 : index + 2] == body[:1]:
            names = row.cells[1:] if delimiter == " " else [str(row.cells[0])[1:].strip(), *row.cells[1:]]
            named_below = all(kind_of(cell, imaginary=True) is not Kind.NUMBER for cell in body[0].cells)
            if len(names) == width and not named_below and all(kind_of(n) is Kind.WORD for n in names):
                kept.append(Row(row.place, names))
    return kept
