"""``qattn backends``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict

import click

import qattn
from qattn._util.text import printable
from qattn.cli.flags import json_flag
from qattn.cli.terminal import say, strict_json


def columns(rows: Sequence[Sequence[object]]) -> str:
    """A plain table with every column flush left. None is shown as a dash."""
    cells = [[printable("-" if cell is None else cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


@click.command(short_help="List the backends, and which support feed-forward.")
@click.option("--offline", is_flag=True, help="Leave out the real devices, and do not log in.")
@json_flag
def backends(offline: bool, as_json: bool) -> None:
    """List what --backend can name: Aer, the fake devices, the profiles, and your account's devices."""
    found = qattn.list_backends(offline=offline)
    if as_json:
        say(strict_json({"format": "qattn.backends", "version": 1, "backends": list(map(asdict, found))}))
        return
    words = {True: "yes", False: "no", None: None}
    rows = [(one.name, one.kind, one.qubits, words[one.feedforward], one.description) for one in found]
    say(columns([("name", "kind", "qubits", "feed-forward", "description"), *rows]))
