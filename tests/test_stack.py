"""One pass through each part of qattn that leans on another library.

``.ci/lowest`` runs this with the oldest releases that qattn allows, so it names no fake that those lack and
does not use the mock of IBM's service.
"""

import json
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from packaging.version import Version
from qiskit.primitives import StatevectorSampler
from qiskit_aer import AerSimulator
from scipy.special import softmax

import qattn
from qattn._util import versions
from qattn._util.packing import pack, unpack
from qattn.backends.simulators.choice import example_chip
from qattn.cli import main
from tests.oracle import assert_same, assert_within_errors, distance, formula, problem

ROOT = Path(__file__).parents[1]
LAYER, X = problem(3, 2, beta=0.5)
EXACT = formula(LAYER, X)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"projection": "compiled", "values": "compiled", "mask": "causal"},
        {"tokens": "superposed", "softmax": "postselect", "values": "feedforward"},
        {"softmax": qattn.PostSelect(amplify="fixed-point")},
        {"softmax": "feedforward"},
        {"softmax": "qsvt"},
        {"cut": 2, "projection": "compiled"},
    ],
    ids=str,
)
def test_routes(options):
    layer, x = problem(4, 4 if "softmax" in options else 8)
    result = qattn.run(layer, x, shots=None, **options)
    assert_same(result, formula(layer, x, options.get("mask")), max(result.bias_bound, 1e-9))


@pytest.mark.parametrize(
    "options",
    [
        {"precision": 0.02, "backend": "numpy"},
        {"estimator": "amplitude"},
        {"backend": AerSimulator(), "values": "feedforward", "shots": 500},
        {"backend": StatevectorSampler(seed=np.random.default_rng(0)), "shots": 500},
    ],
    ids=["precision", "amplitude", "simulator", "sampler"],
)
def test_sampling(options):
    assert_within_errors(qattn.run(LAYER, X, seed=0, **options), EXACT)


def test_ordinary_attention():
    q, k, v = np.random.default_rng(0).normal(size=(3, 2, 4, 3))
    weights = softmax(q @ k.swapaxes(-1, -2) / np.sqrt(3), axis=-1)
    np.testing.assert_allclose(
        qattn.scaled_dot_product_attention(q, k, v, shots=None), weights @ v, atol=1e-9
    )


def test_an_ansatz_is_fitted_to_a_matrix():
    matrix = np.array([[0.6, -0.2], [0.1, 0.5]])
    np.testing.assert_allclose(qattn.Ansatz.fit(matrix).matrix(), matrix, atol=1e-6)


def test_a_noisy_device():
    backend = "realistic_manila"
    result = qattn.run(LAYER, X, backend=backend, shots=4000, seed=0)
    # Shot noise is below 0.5 / sqrt(4000) in an entry, and mitigation may double it.
    assert distance(result.output, EXACT.output) < 3 / np.sqrt(4000)
    assert qattn.resources(LAYER, X, backend=backend, seconds=30).seconds <= 30


def test_t_gates_are_counted_or_the_error_names_the_qiskit_that_can():
    if versions.installed("qiskit") >= Version("2.3"):
        assert qattn.resources(LAYER, X, synthesis_error=1e-6)["score"].t_gates > 0
    else:
        with pytest.raises(ImportError, match=r'pip install "qiskit>=2\.3"'):
            qattn.resources(LAYER, X, synthesis_error=1e-6)


def test_files_and_jobs(tmp_path):
    LAYER.save(tmp_path / "layer.npz")
    with np.load(tmp_path / "layer.npz") as file:
        assert sorted(file) == ["array_0", "array_1", "array_2", "qattn"]
    layer, record = qattn.load(tmp_path / "layer.npz"), tmp_path / "job.json"
    qattn.submit(layer, X, backend="aer", seed=0, keep_counts=True, record=record)
    result = qattn.Job.load(record).result()
    assert_within_errors(result, EXACT)
    result.save(tmp_path / "result.json")
    again = qattn.Result.load(tmp_path / "result.json")
    assert_same(again, result, 0)
    assert again.experiments[0].circuit.num_qubits == result.experiments[0].circuit.num_qubits


def test_released_files_open():
    released = ROOT / "tests" / "released"
    assert qattn.load(released / "layer-1.npz").d == 2
    assert qattn.Result.load(released / "result-1.json").labels == ("a", "b")


def test_circuits_from_a_newer_qiskit_are_not_called_damaged():
    document = qattn.run(LAYER, X, shots=10, seed=0, keep_counts=True).to_dict()
    experiment = document["experiments"][0]
    experiment["circuit"] = pack(b"QISKIT" + bytes([200, 9, 1, 0]) + unpack(experiment["circuit"])[10:])
    with pytest.raises(ImportError, match=r'pip install "qiskit>=9.1.0"'):
        qattn.Result.from_dict(document)


def test_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", X)

    def qattn_says(line, status=0):
        outcome = CliRunner().invoke(main, line.split(), prog_name="qattn")
        assert outcome.exit_code == status, outcome.output
        return outcome.output

    assert "Commands" in qattn_says("")
    assert "attention" in qattn_says("demo --seed 1 --plot demo.png")
    assert "is not a finite number" in qattn_says("run x.npy --beta inf", 2)
    qattn_says("circuit row -n 2 -d 2 -o row.svg")
    qattn_says("run x.npy --backend heron --shots 100 -o result.json")
    assert json.loads(Path("result.json").read_text())["route"]["backend"] == f"fake_{example_chip()}"


def test_an_old_release_is_named_with_the_command_that_upgrades_it(monkeypatch):
    monkeypatch.setattr(versions, "installed", lambda _: Version("0.9.1"))
    versions.require("some-client", "0.9.1", "this")
    with pytest.raises(ImportError, match=r'but 0.9.1 is installed. Run: pip install "some-client>=0.10"'):
        versions.require("some-client", "0.10", "this")


def test_no_hint_installs_qattn_by_name_since_it_is_not_on_pypi():
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("notebooks/*.ipynb")]
    hint = re.compile(r"pip install [^\n`]*\b(?<![/.])(qiskit-)?qattn(?![\w/])")
    assert [
        path for path in [*pages, *ROOT.glob("qattn/**/*.py")] if hint.search(path.read_text("utf-8"))
    ] == []


def test_every_dependency_has_a_lower_bound_to_test():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    assert [line for line in project["dependencies"] if ">=" not in line] == []
