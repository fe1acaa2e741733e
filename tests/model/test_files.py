"""Saved layers and results."""

import io
import json
import os
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qattn
from qattn._util import storage
from qattn._util.atomic import write_atomically
from qattn.backends.profiles import find_profile
from tests.mock_ibm import mock_ibm  # noqa: F401
from tests.oracle import assert_same, problem

#: Files in every released format. They must open for ever, so never write them again.
RELEASED = Path(__file__).parents[1] / "released"


def test_a_layer_survives_saving_bit_for_bit(tmp_path):
    plain, _ = problem(3, 3)
    layer = qattn.Attention(qattn.Ansatz.random(3, 2, 0), plain.w_k * (1 + 2j), plain.w_v, -1 / 3, 0.1)
    layer.save(tmp_path / "no suffix")
    loaded = qattn.Attention.load(tmp_path / "no suffix")
    assert (loaded.beta, loaded.eta, loaded.w_q.layers) == (-1 / 3, 0.1, 2)
    for got, wanted in [
        (loaded.w_q.values, layer.w_q.values),
        (loaded.w_k, layer.w_k),
        (loaded.w_v, layer.w_v),
    ]:
        np.testing.assert_array_equal(got, wanted)
    with pytest.raises(ValueError, match=r"Attention, not a Stack; use qattn\.load"):
        qattn.Stack.load(tmp_path / "no suffix")


def test_a_result_survives_saving_as_strict_json(tmp_path):
    result = qattn.run(*problem(3, 2), seed=0, mask="causal", softmax="qsvt", labels=["é", "=1+1", '"\n'])
    result.save(tmp_path / "result.json")
    document = json.loads((tmp_path / "result.json").read_text(), parse_constant=pytest.fail)
    assert (document["version"], document["scores"][0][1]) == (1, None)
    loaded = qattn.Result.load(tmp_path / "result.json")
    assert_same(loaded, result, 0)
    assert loaded.to_dict() == result.to_dict()
    assert (loaded.labels, loaded.reference()) == (result.labels, None)


def test_released_files_open_whole():
    stack, result = qattn.load(RELEASED / "layer-1.npz"), qattn.Result.load(RELEASED / "result-1.json")
    assert (stack.layers[0].combine, stack.layers[0].heads[0].w_q.layers) == ("concat", 1)
    assert_same(stack.reference([[0.25, 0.75], [0.9, 0.1]], "causal"), result)
    assert result.to_dict().items() >= {"labels": ["a", "b"], "shots": 0}.items()


@pytest.mark.usefixtures("mock_ibm")
def test_a_released_job_record_gives_the_result_that_it_gave(tmp_path):
    result = qattn.Job.load(shutil.copy(RELEASED / "job-1.json", tmp_path)).result()
    np.testing.assert_allclose(
        result.scores, [[-0.19743504, -0.44370004], [-0.01930193, -0.2323351]], atol=1e-7
    )
    np.testing.assert_allclose(result.output[:, 0], [0.6097348, 0.85088876], atol=1e-7)
    assert result.shots == 180_000


def test_a_record_of_version_2_gives_the_result_that_was_saved_beside_it(tmp_path):
    """Two sequences with the block projection, cut and mitigated, on a realistic device."""
    saved = qattn.Result.load(RELEASED / "result-2.json")
    result = qattn.Job.load(shutil.copy(RELEASED / "job-2.json", tmp_path)).result()
    assert (saved.output.shape, saved.route["cut_circuits"]) == ((2, 2, 4), "scores and rows")
    for name in ("scores", "attention", "output"):
        np.testing.assert_allclose(getattr(result, name), getattr(saved, name), atol=1e-7)
    assert [one.counts for one in result.experiments] == [one.counts for one in saved.experiments]


def test_a_released_profile_opens_whole():
    profile = find_profile(RELEASED / "profile-1.toml")
    assert profile.backend == "least_busy"
    assert profile.options == {"shots": 4000, "projection": "compiled", "mitigate": True, "max_seconds": 60}


def npz(**arrays):
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **arrays)
    return buffer.getvalue()


LAYER, RESULT = (RELEASED / "layer-1.npz").read_bytes(), (RELEASED / "result-1.json").read_text()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "not a qattn layer file"),
        (RESULT.encode(), "not a qattn layer file"),
        (LAYER[: len(LAYER) // 2], "truncated"),
        (npz(w_q=np.eye(2)), r"not a qattn layer file.*\['w_q'\]"),
        (npz(qattn=np.array([{}], dtype=object)), "pickled"),
        (npz(qattn='{"format": "qattn.layer", "version": 3}'), "version 3 .* upgrade qattn"),
        (npz(qattn='{"format": "qattn.layer", "version": 1}'), "damaged: it lacks 'layer'"),
    ],
    ids=["empty", "result", "truncated", "foreign", "pickle", "newer", "hollow"],
)
def test_bad_layer_files(tmp_path, content, message):
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        qattn.load(tmp_path / "file")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 4}, "newer"),
        ({"version": "1"}, "damaged"),
        ({"format": "qattn.job"}, "it is a job file"),
        ({"output": [[1.0]]}, "does not go with"),
        ({"output_stderr": [[None] * 4] * 2}, "not a finite number"),
        ({"labels": ["a"]}, "2 names"),
        ({"bias_bound": 10**400}, "bias_bound is 1000"),
        ({"shots": "many"}, "shots is 'many'"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_bad_result_files(tmp_path, change, message):
    (tmp_path / "file").write_text(json.dumps(json.loads(RESULT) | change))
    with pytest.raises(ValueError, match=message):
        qattn.Result.load(tmp_path / "file")


def test_large_files_are_refused_unread(tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "MAX_BYTES", 10_000)
    monkeypatch.setattr(zipfile.ZipFile, "read", None)
    for content, message in [(b"PK" * 6000, "12,000 bytes"), (npz(a=np.zeros(10_000)), "unpacked")]:
        (tmp_path / "file").write_bytes(content)
        with pytest.raises(ValueError, match=f"{message}.*limit"):
            qattn.load(tmp_path / "file")


@settings(max_examples=150)
@given(st.booleans(), st.lists(st.tuples(st.floats(0, 1, exclude_max=True), st.integers(0, 255)), max_size=4))
def test_a_damaged_file_opens_or_gets_a_clear_error(tmp_path_factory, is_layer, changes):
    content, path = (
        bytearray(LAYER if is_layer else RESULT.encode()),
        tmp_path_factory.getbasetemp() / "fuzzed",
    )
    for place, byte in changes:
        content[int(place * len(content))] = byte
    path.write_bytes(content)
    try:
        said = type((qattn.load if is_layer else qattn.Result.load)(path)).__name__
    except ValueError as error:
        said = str(error)
    assert said in ("Stack", "Result") or "fuzzed" in said


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    write_atomically(tmp_path / "file", "old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space left.*file"):
        write_atomically(tmp_path / "file", "new")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("file", "old")]
