"""Run the benchmarks, print their tables, and with --write put them into docs/benchmarks.md."""

from __future__ import annotations

import argparse
import re
import warnings
from importlib import import_module
from pathlib import Path

from qattn._util.atomic import write_atomically

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
SECTIONS = ("machine", "device", "states", "gates", "speed", "shots", "routes", "noise", "fault_tolerant")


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
                marks = re.compile(rf"<!-- {name} -->\n.*?<!-- end -->", re.DOTALL)
                before, after = marks.split(PAGE.read_text(encoding="utf-8"))
                write_atomically(PAGE, f"{before}<!-- {name} -->\n\n{table}\n\n<!-- end -->{after}")


if __name__ == "__main__":
    main()
