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
    for title, table, start in [
        ("the demo, where the host applies the weights", "device", "The demo | host"),
        ("the demo, where the device applies them", "device", "The demo | device"),
        ("8 states of 50 qubits, by their fidelity", "states", "fidelity | 50 | 8"),
        ("16 states of 100 qubits, by the local score", "states", "local | 100 | 16"),
    ]:
        # A cell reads "Kingston/Pittsburgh (guess)".
        usual, noisier = (row(table, f"{start} | {noise} ")["attention"] for noise in ("1", "2.5"))
        errors = " / ".join(cell.split("/")[0] for cell in (usual, noisier))
        of_guess = usual.split()[-1].strip("()")
        rows.append([f"Error in ten minutes for {title}", errors, f"a guess: {of_guess}"])
    ours, stock, guess = (row("noise", name) for name in ("qattn's", "stock", "uniform"))
    rows.append(
        [
            "Error of whole, unmitigated circuits, for 4 tokens of 8 features",
            _at_both_noises(ours),
            f"stock Qiskit: {_at_both_noises(stock)}; a guess: {float(guess['attention']):.2f}",
        ]
    )
    speed = row("state_speed", "16 × 50")
    peer = f"Qiskit Machine Learning's kernel: {speed['its seconds']}"
    rows.append(["Seconds to simulate 16 states of 50 qubits", speed["qattn"], peer])
    return markdown(["", "qattn", "beside it"], rows)


def _at_both_noises(cells: dict[str, str]) -> str:
    return " / ".join(f"{float(cells[title]):.2f}" for title in ("attention", "attention at 2.5"))
