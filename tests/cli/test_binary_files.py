"""Compressed files, safetensors, the files that are only named, and batches."""

import bz2
import csv
import gzip
import io
import json
import lzma
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import safetensors.numpy
from numpy.testing import assert_allclose, assert_array_equal

import qattn
from qattn._util import storage
from qattn.cli.readers import Request
from qattn.cli.readers.sources import parse_table

X = np.array([[0.25, 0.75], [0.5, 0.5], [0.875, 0.125]])
BATCH = np.stack([X, X[::-1, ::-1]])
PLAIN = qattn.Attention(*(np.eye(2),) * 3)
CSV = b"0.25,0.75\n0.5,0.5\n0.875,0.125\n"


def read(data, part=None, role="x"):
    return parse_table(data, Request(role, axes=3), part)


def zipped(members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def tarred():
    file = io.BytesIO()
    with tarfile.open(fileobj=file, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("x.csv"))
    return file.getvalue()


PACKERS = [gzip.compress, bz2.compress, lzma.compress, lambda data: zipped({"x.csv": data})]


@pytest.mark.parametrize("suffix", ["gz", "bz2", "xz", "zip"])
def test_what_pandas_compresses(suffix, tmp_path):
    path = tmp_path / f"x.csv.{suffix}"
    pd.DataFrame(X, index=["u", "v", "w"], columns=["a", "b"]).to_csv(path)
    table = read(path.read_bytes())
    assert_array_equal(table.values, X)
    assert table.labels == ("u", "v", "w")


def test_any_form_may_be_compressed():
    tensors = safetensors.numpy.save({"a": X, "b": 2 * X})
    assert_array_equal(read(gzip.compress(tensors), "b").values, 2 * X)
    assert_array_equal(read(zipped({"d/": b"", "d/x.csv": CSV, "__MACOSX/d/._x.csv": b"\0"})).values, X)


@pytest.mark.parametrize("pack", PACKERS)
def test_an_archive_that_is_cut_short_or_too_large_is_refused(pack, monkeypatch):
    with pytest.raises(ValueError, match="truncated"):
        read(pack(CSV)[:-5])
    monkeypatch.setattr(storage, "MAX_BYTES", 1000)
    with pytest.raises(ValueError, match=r"unpacked.*limit"):
        read(pack(CSV * 100))


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8", "i1", "u2", "i8", "?"])
def test_safetensors_of_each_type(dtype):
    array = (8 * X).astype(dtype)
    assert_array_equal(read(safetensors.numpy.save({"only": array})).values, array)


def test_a_tensor_is_chosen_by_role_or_by_name():
    data = safetensors.numpy.save({"x": X, "w_q": 2 * X, "attn.k_proj.weight": 3 * X}, {"format": "pt"})
    assert_array_equal(read(data).values, X)
    assert_array_equal(read(data, role="w_q").values, 2 * X)
    assert_array_equal(read(data, "attn.k_proj.weight", "w_k").values, 3 * X)
    with pytest.raises(ValueError, match=r"several tensors \('attn.k_proj.weight', 'w_q', 'x'\)"):
        read(data, role="w_k")


def test_a_header_whose_length_looks_like_another_forms_mark():
    header = json.dumps({"x": {"dtype": "F64", "shape": [3, 2], "data_offsets": [0, 48]}}).encode()
    for start in (b"\x80\x02", b"\x1f\x8b"):
        data = start + bytes(6) + header.ljust(int.from_bytes(start, "little")) + X.tobytes()
        assert_array_equal(read(data).values, X)


def test_the_files_of_pytorch(tmp_path):
    torch = pytest.importorskip("torch")
    from safetensors.torch import save

    assert_array_equal(read(save({"x": torch.tensor(-X).bfloat16()})).values, -X)
    with pytest.raises(ValueError, match=r"F8_E5M2 values.*float32"):
        read(save({"x": torch.tensor(X).to(torch.float8_e5m2)}))
    for modern in (True, False):
        torch.save(torch.tensor(X), path := tmp_path / "x.pt", _use_new_zipfile_serialization=modern)
        with pytest.raises(ValueError, match=r"^this is a PyTorch file.*safetensors\.torch\.save_file"):
            read(path.read_bytes())


FOREIGN = {
    "a PyTorch file": zipped({"x/data.pkl": b"\x80\x02}.", "x/data/0": b""}),
    "an OpenDocument file": zipped({"mimetype": b"", "content.xml": b""}),
    "a Word or PowerPoint document": zipped({"[Content_Types].xml": b"", "word/document.xml": b""}),
    "a Feather file": b"ARROW1\0\0\xff\xff",
    "a QPY file": b"QISKIT\x10\x02\x02\0\xff",
}


@pytest.mark.parametrize("form", FOREIGN)
def test_a_sound_file_of_another_form_is_named_wherever_it_is_given(form, tmp_path):
    (path := tmp_path / "file").write_bytes(FOREIGN[form])
    for load in (lambda path: read(path.read_bytes()), qattn.load, qattn.Result.load, qattn.Job.load):
        with pytest.raises(ValueError, match=f"is {form}") as caught:
            load(path)
        assert "truncated" not in str(caught.value)
        assert "\\x" not in str(caught.value)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (safetensors.numpy.save({"x": X})[:-3], "safetensors file is truncated"),
        (safetensors.numpy.save({"x": np.array(1.0)}), r"shape \(\)"),
        (gzip.compress(gzip.compress(CSV)), "inside another archive"),
        (tarred(), "a tar archive"),
        (zipped({"a.csv": CSV, "b.csv": CSV}), r"holds the files \['a.csv', 'b.csv'\]"),
        (zipped({"x.npy": b"\xff\xfe"}), "'x.npy' in the file is not a NumPy array file$"),
        (b"[[[1, 0]], [[1, 0], [0, 1]]]", r"table 2 has shape \(2, 2\), but table 1 has \(1, 2\); pad"),
        (b"[[[1, 0]], [[1, null]]]", "in table 2, row 1, column 2"),
        (b"[[[1, 0]], 7]", "in table 2, 7 is not a list of rows"),
        (b"[[[[1]]]]", "nested 4 deep"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files_are_named(data, cause):
    with pytest.raises(ValueError, match=cause):
        read(data)


WRITERS = {
    "x.npy": np.save,
    "x.npz": lambda name, x: np.savez(name, x=x),
    "x.safetensors": lambda name, x: safetensors.numpy.save_file({"x": x}, name),
    "x.json": lambda name, x: Path(name).write_text(json.dumps({"x": x.tolist()})),
    "x.txt": lambda name, x: Path(name).write_text(str(x)),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("sequences", [1, 2])
def test_three_axes_are_a_batch(cli, name, sequences):
    WRITERS[name](name, BATCH[:sequences])
    output = np.array(json.loads(cli(f"run {name} --exact --json").stdout)["output"])
    assert output.shape == (sequences, 3, 2)
    assert_allclose(output, [PLAIN.reference(x).output for x in BATCH[:sequences]], atol=1e-12)


def test_a_batch_with_labels_and_masks_goes_to_every_output(cli):
    masks = np.stack([np.tri(3), np.tri(3).T])
    np.savez("b.npz", x=BATCH, mask=masks, labels=["u", "v", "w"], features=["a", "b"])
    wanted = np.array([PLAIN.reference(x, mask).attention for x, mask in zip(BATCH, masks, strict=True)])
    line = "run b.npz --mask b.npz --exact"
    assert "attention, sequence 1" in cli(f"{line} -o r.csv --plot r.png").stdout
    found = np.full(wanted.shape, np.nan)
    for row in csv.DictReader(Path("r.csv").read_text().splitlines()):
        if row["quantity"] == "attention":
            found[int(row["sequence"]), int(row["row"]), int(row["column"])] = row["value"]
    assert_allclose(found, wanted, atol=1e-12)
    cli(f"{line} -o r.xlsx")
    header, *rows = openpyxl.load_workbook("r.xlsx")["attention"].values
    assert header == ("sequence", "token", "u", "v", "w")
    assert [row[:2] for row in rows] == [(sequence, label) for sequence in (0, 1) for label in "uvw"]
    assert_allclose([row[2:] for row in rows], wanted.reshape(6, 3), atol=1e-12)
    assert "score" in cli("resources b.npz").stdout
    assert "a table needs rows and columns" in cli("run x.csv --mask b.npz", status=1).stderr
    assert "a table needs rows and columns" in cli("run x.csv --wq b.npz:x", status=1).stderr
