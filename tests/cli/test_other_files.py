"""JSON, NumPy and Excel files, and the limits on size."""

import datetime
import io
import json
import pickle
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from qattn._util import storage
from qattn.cli.readers import Hints, Request, read_table
from qattn.cli.readers.sources import parse_table

X = np.array([[0.25, 0.5, 0.25], [0.125, 0.125, 0.75], [0.5, 0.375, 0.125]])
FRAME = pd.DataFrame(X, index=["u", "v", "w"], columns=["a", "b", "c"])


def read(content, part=None, role="x", **hints):
    data = content.encode() if isinstance(content, str) else content
    return parse_table(data, Request(role, hints=Hints(**hints)), part)


def saved(save, *arrays, **named):
    file = io.BytesIO()
    save(file, *arrays, **named)
    return file.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


def edited(data, old, new):
    file = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(data)) as source,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as target,
    ):
        assert any(old in source.read(name) for name in source.namelist())
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(old, new))
    return file.getvalue()


@pytest.mark.parametrize("orient", ["columns", "index", "split", "records", "values", "table"])
@pytest.mark.parametrize("frame", [FRAME, pd.DataFrame(X)], ids=["named", "numbered"])
def test_every_json_form_of_pandas(orient, frame):
    table = read(frame.to_json(orient=orient))
    assert_array_equal(table.values, X)
    assert orient == "values" or table.features == tuple(map(str, frame.columns))
    assert orient in ("values", "records") or table.labels == tuple(map(str, frame.index))


@pytest.mark.parametrize(
    "text",
    [
        json.dumps({"x": X.tolist(), "labels": list("uvu"), "mask": np.eye(3).tolist()}),
        json.dumps([{"token": label, "p": row} for label, row in zip("uvu", X.tolist(), strict=True)]),
        "\n".join(json.dumps([label, *row]) for label, row in zip("uvu", X.tolist(), strict=True)),
        json.dumps({"token": list("uvu"), **FRAME.to_dict("list")}),
        '{"u": [0.25, 0.5, 0.25], "v": [0.125, 0.125, 0.75], "u": [0.5, 0.375, 0.125]}',
    ],
)
def test_labelled_json_keeps_a_repeated_token(text):
    table = read(text)
    assert_array_equal(table.values, X)
    assert table.labels == ("u", "v", "u")


def test_json_pasted_with_a_fence_and_a_comment():
    assert_array_equal(read(f"```json\n// tokens\n{X.tolist()}\n```\n").values, X)


def test_json_numbers_are_never_a_header_or_an_index():
    assert_array_equal(read("[[0, 1], [1, 0]]").values, [[0, 1], [1, 0]])


def test_json_keys_that_may_be_rows_or_columns():
    text = '{"a": [1, 2], "b": [3, 4]}'
    with pytest.raises(ValueError, match="--json-keys rows or --json-keys columns"):
        read(text)
    assert_array_equal(read(text, json_keys="columns").values, [[1, 3], [2, 4]])


@pytest.mark.parametrize("array", [X, np.asfortranarray(X), X.astype(">f4"), X.astype(np.float16)])
def test_numpy_files(array):
    for save in (np.save, np.savez, np.savez_compressed):
        assert_array_equal(read(saved(save, array)).values, X)


def test_an_array_is_chosen_by_role_or_by_name(tmp_path):
    path = tmp_path / "all.npz"
    np.savez(path, x=X, w_q=1j * X, other=2 * X, labels=["u", "v", "w"])
    assert read_table(str(path), Request("x")).labels == ("u", "v", "w")
    assert_array_equal(read_table(str(path), Request("w_q")).values, 1j * X)
    assert_array_equal(read_table(f"{path}:other", Request("w_k")).values, 2 * X)
    with pytest.raises(ValueError, match=r"all.npz: .*several arrays \('x', 'w_q', 'other'\).*FILE:NAME"):
        read_table(str(path), Request("w_k"))


@pytest.mark.parametrize("frame", [FRAME, pd.DataFrame(X)], ids=["named", "numbered"])
@pytest.mark.parametrize("index", [True, False])
@pytest.mark.parametrize("header", [True, False])
def test_excel_from_pandas(frame, index, header):
    data = saved(frame.to_excel, index=index, header=header, startrow=2, startcol=1, engine="openpyxl")
    assert_array_equal(read(data).values, X)


def test_excel_sheets_text_numbers_and_a_wrong_declared_size():
    data = workbook(first=[["Title"], ["u", "12,5 %", 0.875]], second=X.tolist(), notes=[["Read me"]])
    assert_array_equal(read(data, "first").values, [[0.125, 0.875]])
    assert_array_equal(read(edited(data, b'ref="A1:C3"', b'ref="A1:B2"'), "second").values, X)
    with pytest.raises(ValueError, match=r"several sheets \('first', 'second'\)"):
        read(data)


def test_a_formula_stands_for_its_saved_value():
    data = workbook(s=[[0.25, "=1-A1"]])
    empty = (
        b"<v></v>"
        if b"<v></v>" in zipfile.ZipFile(io.BytesIO(data)).read("xl/worksheets/sheet2.xml")
        else b"<v />"
    )
    assert_array_equal(read(edited(data, empty, b"<v>0.75</v>")).values, [[0.25, 0.75]])
    for unsaved in (data, edited(data, empty, b"<v>0</v>")):
        with pytest.raises(ValueError, match="cell B1 of sheet 's' is a formula with no saved value"):
            read(unsaved)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"x": [[0.5, 0.5],\n [0.5, ]}', "line 2, column .*not valid JSON"),
        ("[[0.5, 0.5], [1]]", "row 2 has 1 values"),
        ("[[0.5, null]]", "row 1, column 2: 'null'"),
        ("[[0.5, NaN]]", "row 1, column 2: nan"),
        (f"[[0.5, 1{'0' * 400}]]", "row 1, column 2"),
        ("[[[1]]]", "nested 3 deep"),
        ("[[1, [1]]]", "row 1 holds a list"),
        ("[" * 100_000, "nested too deeply"),
        ('{"x": [[1]], "labels": ["a", "b"]}', "'labels' has 2 names"),
        (saved(np.save, np.array([{}])), "pickled"),
        (saved(np.savez, x=np.array([{}])), "pickled"),
        (pickle.dumps(X), "a pickle"),
        (saved(np.save, X)[:-8], "truncated"),
        (saved(np.savez, X)[:-8], "truncated"),
        (saved(np.save, np.ones((2, 2, 2))), r"shape \(2, 2, 2\)"),
        (saved(np.save, 1j * X), "complex128"),
        (saved(np.save, X).replace(b"(3, 3), }" + b" " * 10, b"(30000000003, 3), }"), "limit"),
        (edited(workbook(s=[[1]]), b"<sheetData>", b"<sheetData"), "damaged"),
        (edited(workbook(s=[[1]]), b'<row r="1"', b'<row r="99999999999"'), "limit"),
        (workbook(s=[[0.5, 0.5], [0.5, datetime.date(2020, 1, 2)]]), "row 2, column 2: '2020-01-02'"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", r"old \.xls"),
        (bytes(range(256)), "not text"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 50 else "",
)
def test_bad_files_are_named(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_large_files_are_refused_unread(tmp_path, monkeypatch):
    with open(tmp_path / "large.csv", "wb") as file:
        file.truncate(storage.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="limit"):
        read_table(str(tmp_path / "large.csv"), Request("x"))
    with pytest.raises(ValueError, match="limit of 4,194,304 cells"):
        read("1," * (2**22 + 1))
    monkeypatch.setattr(storage, "MAX_BYTES", 50_000)
    for packed in (saved(np.savez_compressed, np.zeros(10_000)), workbook(s=[[0] * 100] * 30)):
        assert len(packed) < storage.MAX_BYTES
        with pytest.raises(ValueError, match=r"unpacked.*limit"):
            read(packed)
