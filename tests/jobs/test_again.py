"""What a result says made it, and making a call again with its record."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import zz_feature_map

import qattn
from tests.jobs.cases import LAYER, QUICK, X, assert_right


def states(scale=2.0):
    """Each has Parameters of its own, as in another process."""
    return qattn.StateAttention(zz_feature_map(2, reps=1, alpha=scale))


@pytest.mark.parametrize("seed", [None, np.random.default_rng(0)])
@pytest.mark.parametrize("layer", [LAYER, states()])
def test_the_seed_in_a_saved_provenance_repeats_the_run(layer, seed, path):
    qattn.run(layer, X, backend="numpy", seed=seed).save(path)
    saved = qattn.Result.load(path)
    assert qattn.run(layer, X, backend="numpy", seed=saved.provenance["seed"]).to_dict() == saved.to_dict()
    assert saved.provenance["options"]["shots"] == 10_000
    assert saved.provenance["versions"]["numpy"] == np.__version__


def test_hashes_go_by_content():
    first, same, other = (
        qattn.run(layer, X, backend="numpy").provenance["hashes"]
        for layer in (states(), states(), states(1.0))
    )
    assert first == same
    assert [name for name in first if first[name] != other[name]] == ["layer"]


def test_a_feature_map_with_a_narrow_domain_is_hashed():
    circuit = QuantumCircuit(1)
    circuit.ry((Parameter("x") - 5).log(), 0)
    result = qattn.run(qattn.StateAttention(circuit), [[6.0], [7.0]], backend="numpy")
    assert set(result.provenance["hashes"]) == {"layer", "tokens", "mask"}


def test_an_older_result_has_an_empty_provenance(request):
    assert qattn.Result.load(request.config.rootpath / "tests/released/result-2.json").provenance == {}


def test_a_killed_run_is_taken_up_and_names_its_jobs(ibm, path):
    qattn.submit(LAYER, X, record=path, **QUICK)
    qattn.submit(LAYER, X, record=path, **QUICK)
    assert len(ibm.jobs) == 1
    result = qattn.run(LAYER, X, record=path, **QUICK)
    assert_right(result)
    assert qattn.run(LAYER, X, record=path, max_seconds=99, **QUICK).to_dict() == result.to_dict()
    assert len(ibm.jobs) == 2
    device = result.provenance["device"]
    assert (device["name"], device["jobs"]) == ("ibm_lagos", ["job0", "job1"])
    assert np.datetime64(device["calibrated"][:10]) > np.datetime64("2020")
    assert set() < set(device["qubits"]) <= set(range(7))


def test_a_fake_device_names_the_qubits_that_were_forecast():
    options = QUICK | {"backend": "fake_manila"}
    layouts = [cost.layout for cost in qattn.resources(LAYER, X, **options).values()]
    device = qattn.run(LAYER, X, **options).provenance["device"]
    assert set(device["qubits"]) == {qubit for layout in layouts for copy in layout for qubit in copy}
    assert device["jobs"] == []


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"layer": states(1.0)}, "layer"),
        ({"x": X[::-1]}, "x"),
        ({"bias": np.eye(2)}, "bias"),
        ({"context": X}, "context"),
        ({"shots": 7}, "shots"),
        ({"seed": 2}, "seed"),
        ({"backend": "aer"}, "backend"),
    ],
)
def test_the_record_of_another_run_is_refused(change, named, path):
    call = {"layer": states(), "x": X, "backend": "numpy", "seed": 1, "record": path}
    first, before = qattn.run(**call), path.read_text()
    assert qattn.run(**call | {"layer": states(), "seed": None}).to_dict() == first.to_dict()
    with pytest.raises(FileExistsError, match=f"differs in {named}"):
        qattn.run(**call | change)
    assert path.read_text() == before


def test_a_file_that_is_no_record_is_left_alone(path):
    path.write_text("notes")
    with pytest.raises(FileExistsError, match="cannot be taken up"):
        qattn.run(LAYER, X, record=path)
    assert path.read_text() == "notes"


def test_samples_are_taken_up_too(path):
    circuit = QuantumCircuit(3)
    circuit.h(range(3))
    circuit.measure_all()
    assert qattn.sample(circuit, record=path).counts == qattn.sample(circuit.copy(), record=path).counts
    with pytest.raises(FileExistsError, match="differs in circuit"):
        qattn.sample(circuit.reverse_bits(), record=path)
