"""The README's headline figures, which are copied from the tables in docs/benchmarks.md."""

from __future__ import annotations

import re
from pathlib import Path

from benchmarks.common import markdown

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"


def marks(name: str) -> re.Pattern[str]:
    """Finds the table of that name in a page."""
    return re.compile(rf"<!-- {name} -->\n.*?<!-- end -->", re.DOTALL)


def row(table: str, start: str) -> dict[str, str]:
    """The cells, by their column's title, of a table's first row that starts like this."""
    (text,) = marks(table).findall(PAGE.read_text(encoding="utf-8"))
    header, *lines = (line.strip("| ") for line in text.splitlines() if line.startswith("|"))
    found = next(line for line in lines if line.startswith(start))
    return dict(zip(header.split(" | "), found.split(" | "), strict=False))


def headline() -> str:
    """The table in the README."""
    rows = []
    for title, start in [
        ("CX gates of a score that applies the weights, at 4 / 8 / 16 features", "score, block"),
        ("The same where the host applies them", "score, compiled"),
        ("CX gates of a whole row, at as many tokens", "row"),
    ]:
        ours, theirs = zip(*(row("gates", start)[size].split() for size in ("4", "8", "16")), strict=True)
        rows.append(
            [title, " / ".join(ours), "stock Qiskit: " + " / ".join(one.strip("()") for one in theirs)]
        )
    noisy = {name: row("noise", name)["attention"] for name in ("qattn's", "stock", "uniform")}
    rows.append(
        [
            "Error of whole, unmitigated circuits, for 4 tokens of 8 features",
            noisy["qattn's"],
            f"stock Qiskit: {noisy['stock']}; a uniform guess: {noisy['uniform']}",
        ]
    )
    for score, qubits in (("fidelity", 50), ("local", 100)):
        states = row("states", f"{score} | {qubits}")
        title = (
            f"Error for {states['tokens']} states of {qubits} qubits, by the {score} score, in ten minutes"
        )
        rows.append([title, states["attention"].split("/")[0], f"a uniform guess: {states['uniform guess']}"])
    speed = row("state_speed", "16 × 50")
    peer = f"Qiskit Machine Learning's kernel: {speed['its seconds']}"
    rows.append(["Seconds to simulate 16 states of 50 qubits", speed["qattn"], peer])
    return markdown(["", "qattn", "beside it"], rows)
