"""Every example in the README and the manual runs, and every link between them leads somewhere."""

import re
import shlex
from pathlib import Path
from unittest.mock import patch

import pytest

import qattn
from benchmarks.headline import headline
from qattn.cli import main
from qattn.options.routes import SCORES, SOFTMAXES
from tests.mock_ibm import mock_ibm  # noqa: F401

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|console)\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.fixture
def tables():
    """The recipes add lines to them."""
    with patch.dict(SOFTMAXES), patch.dict(SCORES):
        yield


@pytest.mark.usefixtures("mock_ibm", "tables")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda page: page.name
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    blocks, names = BLOCK.findall(page.read_text("utf-8")), {"__name__": "__main__"}
    for extra in ("torch", "qiskit_machine_learning"):
        if any(re.search(f"(import|from) {extra}", code) for _, code in blocks):
            pytest.importorskip(extra)
    monkeypatch.chdir(tmp_path)
    for language, code in blocks:
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
            continue
        for line in re.findall(r"^\$ (.*)", code, re.MULTILINE):
            program, *arguments = shlex.split(line, comments=True)
            with pytest.raises(SystemExit) as end:
                main(arguments)
            assert (program, end.value.code or 0) == ("qattn", 0), line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_page_has_every_public_name():
    listed = set(re.findall(r"^\.\. auto\w+:: (\w+)$", (ROOT / "docs" / "api.rst").read_text(), re.MULTILINE))
    assert listed == set(qattn.__all__)
    assert all(callable(getattr(qattn, name)) for name in listed)


def test_the_readme_has_the_figures_of_the_benchmarks():
    assert headline() in PAGES[0].read_text("utf-8"), "run `python -m benchmarks machine --write`"
