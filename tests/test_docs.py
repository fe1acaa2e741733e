"""Every example in the README and the manual prints what its page shows, and every link leads somewhere."""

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
#: An example's language, its code, and what the page says that it prints.
BLOCK = re.compile(r"^```(python|console)\n(.*?)^```(?:\n\n```output\n(.*?)^```)?", re.DOTALL | re.MULTILINE)
DECIMAL = re.compile(r"-?\d+\.\d*")


def assert_prints(printed, shown):
    """Words and whole numbers agree, and a decimal may be off by 2 in its last digit.

    That allows other random numbers, since a page's last digit is about twice the standard error, or more.
    """
    words = [re.sub(r"\s", "", DECIMAL.sub("#", text)) for text in (printed, shown)]
    assert words[0] == words[1], printed
    for found, expected in zip(DECIMAL.findall(printed), DECIMAL.findall(shown), strict=True):
        digits = max(len(number.partition(".")[2]) for number in (found, expected))
        assert abs(float(found) - float(expected)) < 2.5 * 10.0 ** -max(digits, 1), printed


def run_commands(console):
    for line in re.findall(r"^\$ (.*)", console, re.MULTILINE):
        program, *arguments = shlex.split(line, comments=True)
        with pytest.raises(SystemExit) as end:
            main(arguments)
        assert (program, end.value.code or 0) == ("qattn", 0), line


@pytest.fixture
def tables():
    """The recipes add lines to them."""
    with patch.dict(SOFTMAXES), patch.dict(SCORES):
        yield


@pytest.mark.usefixtures("mock_ibm", "tables")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda page: page.name
)
def test_the_examples_print_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    blocks, names = BLOCK.findall(page.read_text("utf-8")), {"__name__": "__main__"}
    for extra in ("torch", "qiskit_machine_learning"):
        if any(re.search(f"(import|from) {extra}", code) for _, code, _ in blocks):
            pytest.importorskip(extra)
    monkeypatch.chdir(tmp_path)
    for language, code, shown in blocks:
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        else:
            run_commands(code)
        printed = capsys.readouterr().out
        if shown or language == "python":
            assert_prints(printed, shown)


@pytest.mark.parametrize("printed", ["[0.53 0.25] 7", "[0.5 -0.25] 7", "[0.5 0.25] 8", "[0.5] 7", ""])
def test_a_wrong_value_on_a_page_is_noticed(printed):
    assert_prints("[0.52 0.24]  7", "[0.5  0.25] 7")
    with pytest.raises(AssertionError):
        assert_prints(printed, "[0.5  0.25] 7")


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
