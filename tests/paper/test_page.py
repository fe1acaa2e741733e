"""The page that maps the paper names only builders, tests and theorems that exist, and leaves no test out."""

import re
from pathlib import Path
from pkgutil import resolve_name

from qattn.cli.circuit.catalogue import PRIMITIVES

TESTS = Path(__file__).parents[1]
PAGE = (TESTS.parent / "docs" / "paper.md").read_text(encoding="utf-8")
NAMED_TESTS = set(re.findall(r"`([\w/]+\.py)::(\w+)`", PAGE))
PROOFS = TESTS.parent / "proofs" / "Qattn"


def defined_in(file):
    return {(file, name) for name in re.findall(r"^def (test_\w+)", (TESTS / file).read_text("utf-8"), re.M)}


def proved_in(file):
    code = re.sub(r"/-.*?-/", "", (PROOFS / file).read_text("utf-8"), flags=re.S)
    return set(re.findall(r"^theorem (\S+)", code, re.M))


def test_the_named_builders_exist_and_cover_the_papers_primitives():
    tables = PAGE.partition("## Where we depart")[0]
    cells = [line.split(" | ")[1] for line in tables.splitlines() if line.startswith("| ")]
    names = set(re.findall(r"`([\w.]+)`", " ".join(cells)))
    paths = [name if name.startswith("qattn.") else f"qattn.circuits:{name}" for name in names]
    assert all(callable(resolve_name(path)) for path in paths)
    assert set(PRIMITIVES) - names == {"compiled_values", "feedforward_values"}


def test_the_named_tests_exist():
    assert [test for test in NAMED_TESTS if test not in defined_in(test[0])] == []


def test_the_named_theorems_exist():
    named = re.findall(r"`(\w+\.lean)::([^`]+)`", PAGE)
    assert [(file, name) for file, name in named if name not in proved_in(file)] == []
    # Every file is cited but for the groundwork, so the check above cannot pass on an empty list.
    uncited = {path.name for path in PROOFS.glob("*.lean")} - {file for file, _ in named}
    assert uncited == {"Numbers.lean", "Sums.lean", "Gates.lean", "Models.lean"}


def test_every_test_of_the_paper_is_named():
    files = [
        f"paper/{path.name}" for path in TESTS.glob("paper/test_*.py") if path.name != Path(__file__).name
    ]
    assert set().union(*map(defined_in, files)) - NAMED_TESTS == set()
