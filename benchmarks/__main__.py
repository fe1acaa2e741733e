"""Run the benchmarks, print their tables, and with --write put them into the manual and the README."""

from __future__ import annotations

import argparse
import warnings
from importlib import import_module
from pathlib import Path

from benchmarks.headline import PAGE, headline, marks
from qattn._util.atomic import write_atomically

SECTIONS = (
    "machine",
    "published",
    "device",
    "division",
    "states",
    "softmaxes",
    "gates",
    "speed",
    "shots",
    "routes",
    "noise",
    "fault_tolerant",
)


def put(page: Path, name: str, table: str) -> None:
    before, after = marks(name).split(page.read_text(encoding="utf-8"))
    write_atomically(page, f"{before}<!-- {name} -->\n\n{table}\n\n<!-- end -->{after}")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; the default is all")
    parser.add_argument("--write", action="store_true", help="replace the tables and plots in docs/")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"there is no section {min(unknown)!r}")
    warnings.filterwarnings("ignore", "noise will swamp|run would refuse")
    images = PAGE.parent / "images" if arguments.write else Path("build")
    images.mkdir(exist_ok=True)
    for section in arguments.sections or SECTIONS:
        for name, table in import_module(f"benchmarks.{section}").tables(images):
            print(f"## {name}\n\n{table}\n", flush=True)
            if arguments.write:
                put(PAGE, name, table)
    if arguments.write:
        put(PAGE.parents[1] / "README.md", "headline", headline())


if __name__ == "__main__":
    main()
