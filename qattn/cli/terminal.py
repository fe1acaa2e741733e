"""Talking to the terminal: results on stdout, and notes and progress on stderr."""

from __future__ import annotations

import json
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import click

from qattn._util.text import printable

#: A run shows its progress only once it has lasted this many seconds.
_PATIENCE = 1.0


def note(message: str, kind: str = "note") -> None:
    """One line on stderr."""
    line = printable(" ".join(part.strip() for part in message.splitlines()))
    click.echo(f"qattn: {kind}: {line}", file=sys.stderr)


def say(text: str) -> None:
    """Text on stdout, in the terminal's own encoding."""
    click.echo(text, file=sys.stdout)


def strict_json(document: object) -> str:
    """ASCII JSON that every parser accepts: NaN is an error, not a token."""
    return json.dumps(document, allow_nan=False)


@contextmanager
def progress_bar() -> Iterator[Callable[[str, int, int], None] | None]:
    """A ``progress`` callback that draws a bar on stderr, or None if stderr is not a terminal."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    task = bar.add_task("preparing", total=None)

    def report(name: str, done: int, total: int) -> None:
        if done < total and bar.finished:
            bar.reset(task)
        bar.update(task, description=printable(name), completed=done, total=total)

    timer = threading.Timer(_PATIENCE, bar.start)
    timer.start()
    try:
        yield report
    finally:
        timer.cancel()
        timer.join()
        if bar.live.is_started:
            bar.stop()
