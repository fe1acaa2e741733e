"""A result as text for the terminal, and as HTML for notebooks. Large results are abridged."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from html import escape
from typing import TypeVar

import numpy as np
from rich.cells import cell_len

from qattn.results.sections import QUANTITIES, Section, Shown, sections, short, summary

_ROWS, _COLUMNS, _PARTS, _LABEL = 16, 16, 4, 12
Item = TypeVar("Item")


def _ends(items: Sequence[Item], limit: int) -> list[Item | None]:
    """The items, or the first and last few with None for the gap."""
    if len(items) <= limit:
        return list(items)
    return [*items[: limit // 2], None, *items[len(items) - (limit - 1) // 2 :]]


def _number(value: float, digits: int) -> str:
    return "-" if np.isnan(value) else f"{value:z.{digits}f}"


def _grid(section: Section, columns: int, sign: str) -> list[list[str]]:
    """The cells of a table, with its headings. ``sign`` joins a value to its error, or is empty for none."""
    worst = np.nanmax(section.stderr, initial=0)
    digits = 4 if worst == 0 else int(np.clip(np.ceil(-np.log10(worst)), 3, 6))

    def cell(i: int | None, j: int | None) -> str:
        if i is None or j is None:
            return "..."
        text = _number(section.values[i, j], digits)
        return text + sign + _number(section.stderr[i, j], digits) if sign and worst and text != "-" else text

    n = len(section.rows)
    across = _ends(range(len(section.columns)), columns)
    grid = [["", *("..." if j is None else short(section.columns[j], _LABEL) for j in across)]]
    for i in _ends(range(n), _ROWS if n <= _ROWS else 11):
        grid.append(
            ["..." if i is None else short(section.rows[i], 2 * _LABEL), *(cell(i, j) for j in across)]
        )
    return grid


def _caption(section: Section) -> str:
    errors = section.stderr[section.stderr > 0]
    size = " x ".join(map(str, section.values.shape))
    return (
        f"{size}; standard error {np.median(errors):.2g} typical, {errors.max():.2g} at most"
        if errors.size
        else size
    )


def aligned(grid: Sequence[Sequence[str]]) -> list[str]:
    """Lines with the first column flush left and the others flush right."""
    widths = [max(map(cell_len, column)) for column in zip(*grid, strict=True)]
    lines = []
    for row in grid:
        pads = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)]
        cells = [row[0] + pads[0], *(pad + cell for pad, cell in zip(pads[1:], row[1:], strict=True))]
        lines.append("  ".join(cells).rstrip())
    return lines


def _fitted(section: Section, width: int) -> list[str]:
    """The fullest form of a table that fits: with errors, without them, or with fewer columns."""
    count = len(section.columns)
    for columns, sign in [(count, " +-")] * (count <= _COLUMNS) + [(c, "") for c in range(_COLUMNS, 2, -1)]:
        lines = aligned(_grid(section, columns, sign))
        if max(map(cell_len, lines)) <= width:
            break
    return lines


def result_text(result: Shown, *, features: Sequence[str] | None = None, width: int = 100) -> str:
    """What ran, then scores, attention and output as plain tables of at most ``width`` characters."""
    lines = [
        textwrap.fill(f"{name:<8}{text}", max(width, 40), subsequent_indent=" " * 8, break_long_words=False)
        for name, text in summary(result)
    ]
    for quantity in QUANTITIES:
        parts = sections(result, quantity, features)
        for section in _ends(parts, _PARTS):
            if section is None:
                lines += ["", f"... and {len(parts) - _PARTS + 1} more tables of {quantity}"]
            else:
                lines += ["", f"{section.title} ({_caption(section)})", *_fitted(section, width)]
    return "\n".join(lines)


def _html(text: str) -> str:
    # Notebooks hand $...$ and \(...\) to MathJax, but not across the edge of an element.
    return escape(text).replace("$", "<span>$</span>").replace("\\", "<span>\\</span>")


def _html_table(section: Section) -> str:
    head, *body = _grid(section, _COLUMNS, " ± " if len(section.columns) <= 8 else "")
    rows = ["<thead><tr>" + "".join(f"<th>{_html(cell)}</th>" for cell in head) + "</tr></thead><tbody>"]
    for label, *cells in body:
        rows.append(f"<tr><th>{_html(label)}</th>" + "".join(f"<td>{cell}</td>" for cell in cells) + "</tr>")
    opened = " open" if section.quantity != "scores" else ""
    title = f"<summary><b>{section.title}</b> ({_caption(section)})</summary>"
    return f"<details{opened}>{title}<table>{''.join(rows)}</tbody></table></details>"


def result_html(result: Shown, *, features: Sequence[str] | None = None) -> str:
    """The same as ``result_text``, as a fragment of HTML."""
    parts = ["<p>" + "<br>".join(f"<b>{name}</b> {_html(text)}" for name, text in summary(result)) + "</p>"]
    for quantity in QUANTITIES:
        found = sections(result, quantity, features)
        gap = f"<p>... and {len(found) - _PARTS + 1} more tables of {quantity}</p>"
        parts += [gap if section is None else _html_table(section) for section in _ends(found, _PARTS)]
    return '<div class="tex2jax_ignore mathjax_ignore">' + "\n".join(parts) + "</div>"
