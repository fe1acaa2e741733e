"""Every failure as one line on stderr and an exit status.

A command just raises: ``ValueError``, ``OSError`` and the like need no handling of its own.
"""

from __future__ import annotations

import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import click

from qattn.cli.terminal import note

FAILED, MISUSED, INTERRUPTED = 1, 2, 130

_VALUED = (
    "backend|shots|precision|attention_precision|seed|mask|projection|tokens|softmax|values|estimator|"
    "max_seconds|record|beta|eta|stages|tests|tolerance|amplify|depth"
)
_SETTING = re.compile(
    rf"""(?<![^\s(`])({_VALUED})=(?:(["'])([\w.-]+)\2|(None|-?\d[\d_]*(?:[.e][-+]?\d+)*)|(?=[\s,;)]|$))"""
)
_PHRASES = {
    r"\bnormalize=True\b": "--normalize",
    r"\benable_gqa=True\b": "--enable-gqa",
    r"\bkeep_counts=True\b": "--keep-counts",
    r"\bmitigate=False\b": "--no-mitigate",
    r"\bmitigate=True\b": "--mitigate",
    r"\bshots=None\b": "--shots exact",
    r"\bexecutor(=|(?= shares))": "--workers",
    r"\bpass w_v\.T\b": "swap the rows and columns of --wv",
    r"(?:softmax=)?(?:qattn\.)?\b(PostSelect|FeedForward|QSVT)\((\w+=[^()]*)\)": (
        lambda found: f"--softmax {found[1].lower()} {found[2].replace(',', '')}"
    ),
    r"(?:estimator=)?(?:qattn\.)?\bAmplitudeEstimation\((depth=\w*)\)": r"--estimator amplitude \1",
    r"(?<![\w=-])(attention_precision|max_seconds|synthesis_error)\b(?!=)": lambda found: (
        "--" + found[1].replace("_", "-")
    ),
}


def in_flags(message: str) -> str:
    """A message of the library, with its Python options spelled as the flags that set them."""
    for pattern, flag in _PHRASES.items():
        message = re.sub(pattern, flag, message)  # type: ignore[call-overload]
    return _SETTING.sub(lambda m: f"--{m[1].replace('_', '-')} {m[3] or m[4] or ''}".strip(), message)


def describe(error: BaseException) -> str:
    """What went wrong, in the terms of the command line."""
    if isinstance(error, click.ClickException):
        context = getattr(error, "ctx", None)
        return error.format_message() + (f" (see {context.command_path} --help)" if context else "")
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, MemoryError):
        return "out of memory; use fewer tokens or features, or see `qattn resources` for a smaller route"
    expected = isinstance(error, ValueError | OSError | RuntimeError | ImportError)
    text = in_flags("; ".join([str(error), *getattr(error, "__notes__", ())]))
    if str(error) and (expected or type(error).__module__.startswith("qattn")):
        return text
    return f"{type(error).__name__}: {text} (set QATTN_DEBUG=1 for a traceback)"


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    note(in_flags(str(message)), "warning")


class Program(click.Group):
    """A group of commands that ends with a line and a status, never with a traceback."""

    def main(self, args: Sequence[str] | None = None, *rest: Any, **settings: Any) -> NoReturn:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="backslashreplace")
        try:
            with warnings.catch_warnings():
                warnings.showwarning = _show_warning
                settings["standalone_mode"] = False
                status: object = super().main(args, *rest, **settings)
        except click.exceptions.NoArgsIsHelpError as error:
            click.echo(error.format_message())
            status = 0
        except (click.Abort, KeyboardInterrupt) as error:
            note("; ".join(["interrupted", *getattr(error.__cause__, "__notes__", ())]), "error")
            status = INTERRUPTED
        except BrokenPipeError:
            # Python flushes stdout once more as it exits.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            status = FAILED
        except Exception as error:
            if os.environ.get("QATTN_DEBUG"):
                raise
            note(describe(error), "error")
            status = MISUSED if isinstance(error, click.UsageError) else FAILED
        sys.exit(status if isinstance(status, int) else 0)
