"""Tables, files and pictures of a result. Labels stay text in all of them."""

import csv
import dataclasses
import errno
import io
import re
import sys
import tempfile
from xml.etree import ElementTree

import matplotlib
import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import qattn
from qattn.cli import output
from qattn.cli.exports import export
from qattn.results.plots import picture
from qattn.results.tables import result_text

LABELS = ["=1+1", "[red]", "$x_$", "<b>", "a\x1b\n\0", "猫"]
SHOWN = [*LABELS[:4], r"a\x1b\n\x00", "猫"]
LAYER = qattn.Attention.random(2, 0)
X = np.random.default_rng(0).dirichlet([1, 1], 6)


@pytest.fixture(scope="module")
def result():
    return qattn.run(LAYER, X, seed=0, mask="causal", labels=LABELS)


def test_text(result):
    lines = str(result).splitlines()
    assert [line.split()[0] for line in lines[-6:]] == SHOWN
    value, error = result.output[-1, -1], result.output_stderr[-1, -1]
    assert lines[-1].endswith(f"{value:.3f} +-{error:.3f}")


def test_html(result):
    page = ElementTree.fromstring(result._repr_html_().replace("<br>", "").replace(" open>", ">"))
    assert ["".join(row[0].itertext()) for row in page.findall(".//tbody")[-1]] == SHOWN


def test_large_results_are_abridged(result):
    shapes = {"scores": (9, 300, 300), "attention": (9, 300, 300), "output": (300, 64)}
    arrays = {name + end: np.full(shape, 0.01) for name, shape in shapes.items() for end in ("", "_stderr")}
    large = dataclasses.replace(
        result, **arrays, labels=tuple(f"a long name, number {i}" for i in range(300))
    )
    lines = result_text(large, width=80).splitlines()
    assert len(lines) < 120
    assert max(map(len, lines)) <= 80
    assert lines[-1].startswith("a long name, number 299")
    assert len(large._repr_html_()) < 50_000


@pytest.mark.parametrize(("suffix", "delimiter"), [(".csv", ","), (".tsv", "\t")])
def test_delimited_files(result, suffix, delimiter):
    text = export(result, suffix, ["@a", "b;=1"]).decode("utf-8-sig")
    rows = list(csv.DictReader(io.StringIO(text), delimiter=delimiter))
    for name in ("scores", "attention", "output"):
        found = [
            [float(row[key] or "nan") for key in ("value", "stderr")]
            for row in rows
            if row["quantity"] == name
        ]
        assert_array_equal(
            np.transpose(found), [getattr(result, name + end).ravel() for end in ("", "_stderr")]
        )
    assert [row["row_label"] for row in rows[-12::2]] == ["'=1+1", *SHOWN[1:]]
    assert [row["column_label"] for row in rows[-2:]] == ["'@a", "b;=1"]


def test_workbook(result):
    book = openpyxl.load_workbook(io.BytesIO(export(result, ".xlsx", ["=A1", "#N/A"])))
    assert [(cell.value, cell.data_type) for cell in book["output"]["A"][1:]] == [(s, "s") for s in SHOWN]
    assert [(cell.value, cell.data_type) for cell in book["output"][1][1:]] == [("=A1", "s"), ("#N/A", "s")]
    for name in ("scores", "attention_stderr", "output"):
        values = list(book[name].iter_rows(min_row=2, min_col=2, values_only=True))
        assert_allclose(np.array(values, float), getattr(result, name), rtol=1e-14)


def test_the_picture_shows_the_result_and_leaves_matplotlib_alone(result):
    settings = dict(dict.items(matplotlib.rcParams))
    figure = result.plot()
    attention, values, _, compared = (axes for axes in figure.axes if axes.get_title())
    assert_array_equal(attention.images[0].get_array().mask, ~np.tri(6, dtype=bool))
    assert_array_equal(values.images[0].get_array(), result.output)
    points, _, (bars,) = compared.containers[0]
    assert_array_equal(
        points.get_data(), [LAYER.reference(X, "causal").output.ravel(), result.output.ravel()]
    )
    assert_allclose([np.ptp(bar[:, 1]) for bar in bars.get_segments()], 3.92 * result.output_stderr.ravel())
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert [(t.get_text(), t.get_parse_math()) for t in attention.get_yticklabels()] == [
        (s, False) for s in SHOWN
    ]
    assert dict(dict.items(matplotlib.rcParams)) == settings
    pyplot = sys.modules.get("matplotlib.pyplot")
    assert pyplot is None or figure not in map(pyplot.figure, pyplot.get_fignums())


def test_a_loaded_result_is_compared_only_with_what_is_given(result):
    loaded = qattn.Result.from_dict(result.to_dict())
    figure = loaded.plot()
    assert [axes.get_title() for axes in figure.axes if axes.get_title()] == ["attention", "output"]
    assert ElementTree.fromstring(picture(figure, "svg")).tag.endswith("svg")
    with pytest.raises(ValueError, match=r"exact\.attention has shape \(2, 2\)"):
        loaded.plot(LAYER.reference(X[:2]))


@pytest.mark.parametrize("flags", ["-o r.csv", "--plot p.png"])
def test_a_full_disk_loses_no_result(cli, monkeypatch, tmp_path, flags):
    def full(path, content):
        raise OSError(errno.ENOSPC, "No space left on device", path)

    monkeypatch.setattr(output, "write_atomically", full)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    outcome = cli(f"run x.csv --seed 1 {flags}", status=1)
    kept = qattn.Result.load(re.search(r"No space left.*the whole result is in (.*)", outcome.stderr)[1])
    assert f"{kept.output[-1, -1]:.3f}" in outcome.stdout.splitlines()[-1]
