"""Where a result goes: the terminal, a file and a picture."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import click

from qattn._util.atomic import write_atomically
from qattn.cli.errors import describe
from qattn.cli.exports import FORMATS, export
from qattn.cli.flags import FlagValues
from qattn.cli.readers import source_path
from qattn.cli.terminal import say, strict_json
from qattn.results.samples import Samples
from qattn.results.tables import result_text

if TYPE_CHECKING:
    from qattn import Result
    from qattn.results.attended import Attended

PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".webp")
_OTHER_FILES = (
    "file",
    "bindings",
    "x",
    "q",
    "k",
    "v",
    "layer",
    "wq",
    "wk",
    "wv",
    "mask",
    "context",
    "bias",
    "record",
    "backend",
)


def check_writable(flag: str, path: str, suffixes: Sequence[str]) -> None:
    """Refuse, before anything is spent, a path that could not be written afterwards."""
    target = Path(path)
    if target.is_dir():
        raise click.UsageError(f"{flag} {path} is a folder; name a file in it")
    if target.suffix.lower() not in suffixes:
        raise click.UsageError(f"{flag} {path} must end in {', '.join(suffixes[:-1])} or {suffixes[-1]}")
    folder = target.resolve().parent
    if not folder.is_dir():
        raise ValueError(f"{flag} {path}: there is no folder {folder}; create it first")
    if not os.access(folder, os.W_OK | os.X_OK) or (target.exists() and not os.access(target, os.W_OK)):
        raise ValueError(f"{flag} {path}: no permission to write there; choose another place")


@dataclass(frozen=True)
class Destination:
    """What ``output_flags`` ask for."""

    as_json: bool = False
    plot: str | None = None
    output: str | None = None

    @classmethod
    def from_flags(cls, flags: FlagValues) -> Destination:
        """Check the paths, and that raw counts have a place to go. Call this before anything runs."""
        others = [source_path(str(flags[name]))[0] for name in _OTHER_FILES if flags.get(name)]
        for flag, suffixes in (("plot", PICTURES), ("output", FORMATS)):
            if (path := flags.get(flag)) is not None:
                check_writable(f"--{flag}", path, suffixes)
                if any(os.path.realpath(path) == os.path.realpath(other) for other in others):
                    raise click.UsageError(f"--{flag} {path} would overwrite a file that this run uses")
        destination = cls(bool(flags.get("as_json")), flags.get("plot"), flags.get("output"))
        if flags.get("keep_counts") and not destination.holds_counts:
            raise click.UsageError("only JSON can hold --keep-counts; add --json, or --output FILE.json")
        return destination

    @property
    def holds_counts(self) -> bool:
        """Whether the whole result is printed or saved as JSON. Tables have no place for raw counts."""
        return self.as_json or Path(self.output or "").suffix.lower() == ".json"

    def check_suits_samples(self) -> None:
        """Refuse what only a layer's result has: tables and a picture."""
        if self.plot is not None or Path(self.output or "-.json").suffix.lower() != ".json":
            raise click.UsageError("samples have no picture and no tables; use --json, or --output FILE.json")

    def deliver(
        self,
        result: Result | Attended | Samples,
        *,
        features: Sequence[str] | None = None,
        show: Callable[[], None] | None = None,
    ) -> None:
        """Save, print and draw a result. No step is skipped because another has failed.

        Args:
            result: The finished result.
            features: The names of the output's columns.
            show: Prints the result for people, in place of the usual tables.
        """

        def save() -> None:
            if self.output is None:
                return
            if isinstance(result, Samples):
                result.save(self.output)
            else:
                write_atomically(self.output, export(result, Path(self.output).suffix.lower(), features))

        def tell() -> None:
            if self.as_json:
                say(strict_json(result.to_dict()))
            elif show:
                show()
            elif isinstance(result, Samples):
                say(str(result))
            else:
                say(result_text(result, features=features, width=shutil.get_terminal_size((100, 24)).columns))

        def draw() -> None:
            if self.plot is not None and not isinstance(result, Samples):
                from qattn.results.plots import picture, plot_result

                figure = plot_result(result, result.reference(), features=features)
                write_atomically(self.plot, picture(figure, Path(self.plot).suffix.lower()[1:]))

        errors: dict[str, Exception] = {}
        for name, step in (("--output", save), ("printing", tell), ("--plot", draw)):
            try:
                step()
            except Exception as error:
                errors[name] = error
        if list(errors) == ["printing"] and isinstance(errors["printing"], BrokenPipeError):
            raise errors["printing"]
        if errors:
            if self.output is not None and "--output" not in errors:
                fate = f"the whole result is in {self.output}"
            elif self.as_json and "printing" not in errors:
                fate = "the whole result is on standard output"
            else:
                fate = _rescue(result)
            causes = "; ".join(f"{name} failed ({describe(error)})" for name, error in errors.items())
            raise click.ClickException(f"{causes}; {fate}")


def _rescue(result: Result | Attended | Samples) -> str:
    """Keep a result somewhere, and say where. The printed tables are rounded and abridged."""
    with suppress(OSError):
        handle, path = tempfile.mkstemp(prefix="qattn-result-", suffix=".json")
        os.close(handle)
        with suppress(OSError, ValueError):
            result.save(path)
            return f"the whole result is in {path}"
        Path(path).unlink()
    with suppress(OSError):
        say(strict_json(result.to_dict()))
        return "the whole result is on standard output, as a line of JSON"
    return "the result could not be kept anywhere. After a run on a device, qattn collect reads its record"
