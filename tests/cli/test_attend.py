import csv
import json
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from scipy.special import softmax

Q, K, V = (
    np.array([[0.3, -1.2], [-2.0, 0.5]]),
    np.array([[1.0, 0], [-1, 2], [0, -3]]),
    np.array([[4.0], [-5], [6]]),
)


@pytest.fixture(autouse=True)
def files(cli):
    Path("q.csv").write_text("word,a,b\n=cat,0.3,-1.2\nsat,-2,0.5\n")
    Path("k.csv").write_text("word,a,b\non,1,0\nthe,-1,2\nmat,0,-3\n")
    Path("v.csv").write_text("word,height\non,4\nthe,-5\nmat,6\n")


def formula(q, k, v, allowed=True, scale=2**-0.5):
    return softmax(np.where(allowed, scale * q @ k.swapaxes(-1, -2), -np.inf), axis=-1) @ v


def output(cli, line, **settings):
    return np.array(json.loads(cli(f"attend {line} --exact --json", **settings).stdout)["output"])


def test_signed_rows_are_sent_here_and_attend_to_themselves(cli):
    error = cli("run q.csv", status=1).stderr
    assert "qattn attend" in error
    assert "scaled_dot_product_attention" in error
    np.testing.assert_allclose(output(cli, "q.csv"), formula(Q, Q, Q))
    found = output(cli, "- --mask causal --scale -2 --no-centre", input="0.3,-1.2\n-2,0.5\n")
    np.testing.assert_allclose(found, formula(Q, Q, Q, np.tri(2, dtype=bool), -2))


def test_three_files_and_a_mask(cli):
    Path("mask.csv").write_text("1,0,1\n0,1,1\n")
    found = output(cli, "q.csv k.csv v.csv --mask mask.csv")
    np.testing.assert_allclose(found, formula(Q, K, V, [[True, False, True], [False, True, True]]))


def test_one_file_with_all_three_in_batches_of_grouped_heads(cli):
    rng = np.random.default_rng(0)
    q, k, v = rng.normal(size=(2, 4, 2, 2)), rng.normal(size=(2, 2, 3, 2)), rng.normal(size=(2, 2, 3, 1))
    np.savez("all.npz", value=v, query=q, key=k)
    assert "--enable-gqa" in cli("attend all.npz", status=1).stderr
    expected = formula(q, k.repeat(2, axis=1), v.repeat(2, axis=1))
    np.testing.assert_allclose(output(cli, "all.npz --enable-gqa -o out.csv"), expected)
    rows = [
        row for row in csv.DictReader(Path("out.csv").read_text().splitlines()) if row["quantity"] == "output"
    ]
    assert len(rows) == expected.size
    for row in rows:
        place = tuple(int(row[axis]) for axis in ("sequence", "head", "row", "column"))
        assert float(row["value"]) == pytest.approx(expected[place])
    np.testing.assert_allclose(output(cli, "all.npz:key"), formula(k, k, k))


def test_shots_give_error_bars_and_raw_counts(cli):
    line = "attend q.csv k.csv v.csv --shots 1e5 --seed 1 --keep-counts --json"
    result = json.loads(cli(line).stdout)
    errors = np.abs(result["output"] - formula(Q, K, V))
    assert ((errors > 0) & (errors < 5 * np.array(result["output_stderr"]))).all()
    assert result["shots"] == 10**5 * (6 + 2)
    assert {one["name"] for one in result["experiments"]} == {"score", "row"}
    assert (result["format"], result["key_labels"]) == ("qattn.attend", ["on", "the", "mat"])


def test_tables_files_and_pictures_name_queries_keys_and_features(cli):
    text = cli("attend q.csv k.csv v.csv --exact -o out.xlsx --plot out.svg").stdout
    assert ["on", "the", "mat"] in [line.split() for line in text.splitlines()]
    assert f"{formula(Q, K, V)[1, 0]:.4f}" in text
    sheet = openpyxl.load_workbook("out.xlsx")["output"]
    assert [cell.value for cell in sheet[1]] == ["token", "height"]
    assert (sheet["A2"].value, sheet["A2"].data_type) == ("=cat", "s")
    assert "<!-- mat -->" in Path("out.svg").read_text()


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("q.csv k.csv", 2, "all of Q, K and V"),
        ("- - v.csv", 2, "only one table"),
        ("q.csv k.csv v.csv -o v.csv", 2, "would overwrite"),
        ("q.csv v.csv v.csv", 1, "the same last axis"),
        ("q.csv k.csv q.csv", 1, "each key needs one row"),
        ("q.csv k.csv turned.csv", 1, "has 'the' where K has 'on'"),
        ("q.csv --mask future", 1, "neither 'causal' nor a file"),
    ],
)
def test_mistakes_are_named(cli, line, status, message):
    Path("turned.csv").write_text("word,height\nthe,-5\non,4\nmat,6\n")
    assert message in cli(f"attend {line}", status=status).stderr


def test_a_dry_run_counts_the_shots_and_runs_nothing(cli):
    report = json.loads(cli("attend q.csv k.csv v.csv --shots 100 --dry-run --json").stdout)
    assert (report["format"], report["shots"]) == ("qattn.report", 100 * (2 * 3 + 2))
    assert "score" in cli("attend q.csv --dry-run").stdout
