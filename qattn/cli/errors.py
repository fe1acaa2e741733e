"""Every failure as one line on stderr and an exit status.

A command just raises: ``ValueError``, ``OSError`` and the like need no handling of its own.
"""

from __future__ import annotations

import io
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

import click

from qattn._util.messages import Mention, worded
from qattn.cli.terminal import note

FAILED, MISUSED, INTERRUPTED = 1, 2, 130

#: The flags that are not named after their option and its value.
_OTHER_FLAGS = {
    Mention("shots", "None"): "--shots exact",
    Mention("cut", "False"): "--cut none",
    Mention("executor"): "--workers",
}


def as_flag(option: Mention) -> str:
    """An option as the flag that sets it."""
    name = option.name.replace("_", "-")
    switches = {"": f"--{name}", "True": f"--{name}", "False": f"--no-{name}"}
    return _OTHER_FLAGS.get(option) or switches.get(option.value, f"--{name} {option.value}")


def in_flags(told: object) -> str:
    """A message, an error or a warning of the library, with the options that it names as flags."""
    return worded(told, as_flag)


@contextmanager
def showing_warnings(show: Callable[[Warning | str], None]) -> Iterator[None]:
    """Within the block, hand each warning to ``show``."""
    before, warnings.showwarning = warnings.showwarning, lambda message, *_, **__: show(message)
    try:
        yield
    finally:
        warnings.showwarning = before


def describe(error: BaseException) -> str:
    """What went wrong, in the terms of the command line."""
    if isinstance(error, click.ClickException):
        context = getattr(error, "ctx", None)
        return error.format_message() + (f" (see {context.command_path} --help)" if context else "")
    if isinstance(error, OSError) and error.strerror:
        cause = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
        return "; ".join([cause, *getattr(error, "__notes__", ())])
    if isinstance(error, MemoryError):
        return "out of memory; use fewer tokens or features, or see `qattn resources` for a smaller route"
    expected = isinstance(error, ValueError | OSError | RuntimeError | ImportError)
    text = "; ".join(map(in_flags, [error, *getattr(error, "__notes__", ())]))
    if str(error) and (expected or type(error).__module__.startswith("qattn")):
        return text
    return f"{type(error).__name__}: {text} (set QATTN_DEBUG=1 for a traceback)"


class Program(click.Group):
    """A group of commands that ends with a line and a status, never with a traceback."""

    def main(self, args: Sequence[str] | None = None, *rest: Any, **settings: Any) -> NoReturn:
        if isinstance(raw := getattr(sys.stdout, "buffer", None), io.FileIO):
            # Unbuffered, as under PYTHONUNBUFFERED, Python takes a write that was cut short for a whole one.
            sys.stdout = open(raw.fileno(), "w", 1, sys.stdout.encoding, closefd=False)  # noqa: SIM115
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="backslashreplace")
        try:
            with showing_warnings(lambda warning: note(in_flags(warning), "warning")):
                settings["standalone_mode"] = False
                status: object = super().main(args, *rest, **settings)
        except click.exceptions.NoArgsIsHelpError as error:
            click.echo(error.format_message())
            status = 0
        except (click.Abort, KeyboardInterrupt) as error:
            note("; ".join(["interrupted", *getattr(error.__cause__, "__notes__", ())]), "error")
            status = INTERRUPTED
        except BrokenPipeError:
            status = FAILED
        except Exception as error:
            if os.environ.get("QATTN_DEBUG"):
                raise
            note(describe(error), "error")
            status = MISUSED if isinstance(error, click.UsageError) else FAILED
        try:
            sys.stdout.flush()
        except OSError:
            # Python flushes stdout once more as it exits, and would print a traceback.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            status = status or FAILED
        sys.exit(status if isinstance(status, int) else 0)
