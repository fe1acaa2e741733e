"""A resource report as text and as HTML."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Mapping
from html import escape

from qattn._util.storage import Document
from qattn.report.cost import Cost

_WIDTH = 100
_SHOWN_COPIES = 3
#: The entries of the route that the heading's list leaves to sentences of their own.
_SAID_APART = ("backend", "cut_circuits", "caveat")
_NOTE = "Qubits, depth and gates are those of one copy of the costliest circuit of each name."


def _time(seconds: float) -> str:
    return f"{seconds:,.0f} s" if seconds >= 100 else f"{seconds:.3g} s"


def _count(number: int | None) -> str:
    """A whole number, in powers of ten once its last digits mean nothing."""
    return "" if number is None else f"{number:,}" if number < 10**9 else f"{number:.3g}"


#: Each row's title and value, and the value at which it is left out if all circuits have that.
_ROWS: tuple[tuple[str, Callable[[Cost], str], str | None], ...] = (
    ("qubits", lambda cost: f"{cost.qubits:,}", None),
    ("depth", lambda cost: f"{cost.depth:,}", None),
    ("two-qubit gates", lambda cost: f"{cost.two_qubit_gates:,}", None),
    (
        "  of those, in one shot",
        lambda cost: f"{cost.two_qubit_gates_per_shot:,}" if cost.branches else "",
        "",
    ),
    ("mid-circuit measurements", lambda cost: f"{cost.mid_circuit_measurements:,}", "0"),
    ("resets", lambda cost: f"{cost.resets:,}", "0"),
    ("branches", lambda cost: f"{cost.branches:,}", "0"),
    ("chance of an error", lambda cost: "" if cost.error is None else f"{cost.error:.1%}", ""),
    ("copies side by side", lambda cost: f"{cost.copies:,}", "1"),
    ("circuits", lambda cost: f"{len(cost.circuits):,}", "1"),
    ("bindings", lambda cost: f"{cost.bindings:,}", None),
    ("shots per binding", lambda cost: "exact" if cost.shots is None else f"{cost.shots:,}", None),
    ("shots in all", lambda cost: f"{cost.total_shots:,}", "0"),
    ("executions", lambda cost: f"{cost.executions:,}", "0"),
    ("device time", lambda cost: _time(cost.seconds), "0 s"),
    ("logical qubits", lambda cost: _count(cost.logical_qubits), ""),
    ("non-Clifford rotations", lambda cost: _count(cost.rotations), ""),
    ("T gates", lambda cost: _count(cost.t_gates), ""),
    ("T depth", lambda cost: _count(cost.t_depth), ""),
    ("T gates in all", lambda cost: _count(cost.total_t_gates), ""),
)


def _grid(report: Mapping[str, Cost]) -> list[list[str]]:
    rows = [([title, *map(value, report.values())], dull) for title, value, dull in _ROWS]
    return [["", *report], *(row for row, dull in rows if set(row[1:]) != {dull})]


def _heading(totals: Document) -> str:
    route = {key: value for key, value in totals["route"].items() if key not in _SAID_APART}
    choices = ", ".join(f"{key}={value}" for key, value in route.items())
    return f"Resources on {totals['route']['backend']} ({choices})"


def _layout(cost: Cost) -> str:
    shown = " | ".join(" ".join(map(str, qubits)) for qubits in cost.layout[:_SHOWN_COPIES])
    return shown + (f" | and {cost.copies - _SHOWN_COPIES} more" if cost.copies > _SHOWN_COPIES else "")


def _lines(report: Mapping[str, Cost], totals: Document) -> list[str]:
    lines, route = [_NOTE], totals["route"]
    if route["cut"]:
        lines.append(
            f"The {route['cut_circuits']} are cut into parts of at most {route['cut']} qubits, "
            "whose outcomes the host combines."
        )
    if "caveat" in route:
        lines.append(f"The result's {route['caveat']}.")
    for name, cost in report.items():
        lines.append(f"{name} gates: " + ", ".join(f"{count:,} {gate}" for gate, count in cost.gates.items()))
        if cost.error is not None or cost.layout != (tuple(range(cost.qubits)),):
            lines.append(f"{name} layout: {_layout(cost)}")
    shots, executions, jobs, seconds = (totals[name] for name in ("shots", "executions", "jobs", "seconds"))
    if jobs:
        timed = "assumed" in totals or any(cost.error is not None for cost in report.values())
        lines.append(
            f"In all: {shots:,} shots from {executions:,} executions, in {jobs:,} "
            f"job{'s' * (jobs != 1)} and about {_time(seconds)} "
            + ("of device time." if timed else "at the repetition rate of an IBM Heron.")
        )
        if "assumed" in totals:
            lines.append(
                f"The jobs hold {totals['bound_circuits']:,} circuits. The time assumes {totals['assumed']}."
            )
    if "synthesis_error" in totals:
        lines.append(
            f"Fault-tolerant, with a synthesis error of {totals['synthesis_error']:g} in a circuit: "
            f"{'all shots' if jobs else 'one shot of each binding would'} take "
            f"{totals['logical_qubits']:,} logical qubits, {_count(totals['rotations'])} non-Clifford "
            f"rotations and {_count(totals['t_gates'])} T gates, at a T depth of {_count(totals['t_depth'])}."
        )
    if "mirror_signal" in totals:
        lines.append(
            f"A mirror, whose two states are equal, is expected to keep {totals['mirror_signal']:.2g} of "
            "its signal."
        )
    if errors := totals["expected_error"]:
        aside = ", gate errors aside" if "caveat" in route else ""
        lines.append(
            f"A row is expected to be off by {errors['attention']:.2g} in attention and "
            f"{errors['output']:.2g} in output, as mean total variation{aside}."
        )
    if route["backend"] in ("all-to-all", "aer", "numpy"):
        lines.append('These are the circuits that a device would be sent, and not the parts that "aer" runs.')
    return lines + [f"Warning: {warning}" for warning in totals["warnings"]]


def report_text(report: Mapping[str, Cost], totals: Document) -> str:
    """A table with a column for each circuit, and then gates, layouts, totals and warnings.

    ``totals`` is the report as JSON values.
    """
    grid = _grid(report)
    first, *others = (max(map(len, column)) for column in zip(*grid, strict=True))
    table = ["  ".join([title.ljust(first), *map(str.rjust, cells, others)]) for title, *cells in grid]
    lines = [_heading(totals), "", *table, "", *_lines(report, totals)]
    printable = ("".join(c if c.isprintable() else "?" for c in line) for line in lines)
    return "\n".join(textwrap.fill(line, _WIDTH, subsequent_indent="  ") for line in printable)


def report_html(report: Mapping[str, Cost], totals: Document) -> str:
    """The same for a notebook."""
    head, *rows = _grid(report)
    top = "".join(f"<th>{escape(cell)}</th>" for cell in head)
    body = "".join(
        f"<tr><th>{escape(title)}</th>{''.join(f'<td>{escape(cell)}</td>' for cell in cells)}</tr>"
        for title, *cells in rows
    )
    return (
        f"<div><p><b>{escape(_heading(totals))}</b></p><table><thead><tr>{top}</tr></thead>"
        f"<tbody>{body}</tbody></table><p>{'<br>'.join(map(escape, _lines(report, totals)))}</p></div>"
    )
