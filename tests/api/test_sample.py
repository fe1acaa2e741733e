"""Any measured circuit through the runner."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, qasm3, qpy
from qiskit.circuit import Clbit, Parameter, ParameterVector, Qubit
from qiskit.circuit.random import random_circuit
from qiskit.primitives import StatevectorSampler
from qiskit.quantum_info import Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError

import qattn
from qattn.cli import main
from tests.device_cases import assert_sampled_from, dynamic, ideal, triangle
from tests.mock_ibm import hurried, mock_ibm  # noqa: F401

ANGLES = ParameterVector("t", 3)
VALUES = np.random.default_rng(0).uniform(0.5, 2.6, (3, 3))


def table(samples):
    counts = np.zeros(samples.probabilities.shape)
    for row, own in zip(counts, samples.counts, strict=True):
        row[[int(bits.replace(" ", ""), 2) for bits in own]] = list(own.values())
    return counts


@given(st.integers(0, 1000), st.sampled_from(["aer", "numpy"]))
def test_exact_probabilities_are_those_of_the_state(seed, backend):
    circuit = random_circuit(3, 3, seed=seed)
    samples = qattn.sample(circuit.measure_all(inplace=False), shots=None, backend=backend)
    np.testing.assert_allclose(samples.probabilities[0], Statevector(circuit).probabilities(), atol=1e-9)
    assert (samples.shots, samples.seconds, samples.probabilities_stderr.any()) == (0, None, False)


@pytest.mark.parametrize(
    "backend", ["aer", "numpy", AerSimulator(), StatevectorSampler(seed=np.random.default_rng(0))]
)
def test_counts_are_keyed_as_qiskits_and_follow_the_circuit(backend):
    samples = qattn.sample(triangle(ANGLES), VALUES, shots=2000, seed=1, backend=backend)
    own = AerSimulator().run(triangle(VALUES[0]), shots=20_000, seed_simulator=0).result().get_counts()
    assert samples.counts[0].keys() <= own.keys()
    assert (table(samples).sum(axis=1) == 2000).all()
    assert_sampled_from(table(samples), ideal(triangle, VALUES))


@pytest.mark.parametrize("backend", ["aer", "numpy", "fake_manila"])
def test_angles_may_be_any_expression(backend):
    a, b, circuit = Parameter("a"), Parameter("b"), QuantumCircuit(2)
    circuit.h(0)
    circuit.cry((a * b).sin() + a**2, 0, 1)
    circuit.global_phase = Parameter("aa")
    values = np.random.default_rng(0).uniform(0, 2, (40, 3))
    exact = [Statevector(circuit.assign_parameters(row)).probabilities() for row in values]
    samples = qattn.sample(circuit.measure_all(inplace=False), values, shots=None, backend=backend)
    np.testing.assert_allclose(samples.probabilities, exact, atol=0.02 if "fake" in backend else 1e-9)


def test_the_forms_of_bindings():
    exact, named = (
        ideal(triangle, VALUES),
        dict(zip(["t[2]", ANGLES[1], "t[0]"], VALUES.T[::-1], strict=True)),
    )
    for bindings, rows in [(named, exact), ({ANGLES: VALUES}, exact), (VALUES[0], exact[:1])]:
        found = qattn.sample(triangle(ANGLES), bindings, shots=None).probabilities
        np.testing.assert_allclose(found, rows, atol=1e-9)
    assert len(qattn.sample(triangle([1, 2, 3]), np.zeros((2, 0)), backend="fake_manila").counts) == 2


def test_a_dynamic_circuit_agrees_with_aer_shot_by_shot():
    exact = qattn.sample(dynamic(ANGLES), VALUES[:1], shots=None).probabilities
    counts = AerSimulator().run(dynamic(VALUES[0]), shots=4000, seed_simulator=0).result().get_counts()
    assert_sampled_from(np.array([counts.get(f"{k >> 2:02b} {k & 3:02b}", 0) for k in range(16)]), exact[0])


def test_loops_loose_bits_and_initial_states():
    loop = QuantumCircuit(1, 1)
    with loop.while_loop((loop.clbits[0], 0)):
        loop.h(0)
        loop.measure(0, 0)
    loop.measure(0, 0)
    assert qattn.sample(loop, shots=50, seed=0).counts == [{"1": 50}]
    loose = QuantumCircuit([Qubit(), Qubit(), Clbit(), Clbit()])
    loose.x(0)
    loose.initialize([0, 0, 1, 0])
    loose.measure([0, 1], [0, 1])
    assert qattn.sample(loose, shots=50).counts == [{"10": 50}]


def test_beyond_twenty_bits_there_are_counts_alone():
    circuit = QuantumCircuit(QuantumRegister(2), ClassicalRegister(40))
    circuit.x(1)
    circuit.measure([0, 1], [0, 39])
    samples = qattn.sample(circuit, shots=10)
    assert (samples.counts, samples.probabilities) == ([{"1" + "0" * 39: 10}], None)
    assert "1.0000" in str(samples)


def test_misreading_is_taken_out_and_the_error_bars_hold():
    model = NoiseModel()
    model.add_all_qubit_readout_error(ReadoutError([[0.95, 0.05], [0.2, 0.8]]))
    circuit = QuantumCircuit(2, 3)  # The middle bit is never written.
    circuit.ry(1.2, 0)
    circuit.ry(2.0, 1)
    exact = np.zeros(8)
    exact[[0, 1, 4, 5]] = Statevector(circuit).probabilities()
    circuit.measure([0, 1], [0, 2])
    runs = [
        qattn.sample(circuit, shots=1000, seed=k, backend=AerSimulator(noise_model=model)) for k in range(40)
    ]
    errors = np.array([(one.probabilities[0] - exact) / one.probabilities_stderr[0] for one in runs])
    # Of 160 values, about 100 are independent, so their root mean square is 1 within 0.07.
    assert np.sqrt((errors[:, [0, 1, 4, 5]] ** 2).mean()) == pytest.approx(1, abs=0.25)
    assert not any(one.probabilities[0, [2, 3, 6, 7]].any() for one in runs)
    assert np.abs(table(runs[0])[0] / 1000 - exact).max() > 4 * 0.5 / np.sqrt(1000)


def test_copies_share_the_device_and_budgets_hold():
    circuit, values = triangle(ANGLES), np.tile(VALUES, (4, 1))
    packed = qattn.sample(circuit, values, backend="fake_kingston", shots=4000, seed=0)
    assert (table(packed).sum(axis=1) == 4000).all()
    assert packed.seconds < 2 + 12 * 4000 * 250e-6 / 2
    assert 8 < qattn.sample(circuit, VALUES, backend="fake_manila", seconds=10).seconds <= 10
    with pytest.raises(qattn.BudgetError, match="over max_seconds=3"):
        qattn.sample(circuit, values, backend="fake_manila", max_seconds=3)
    rough = qattn.sample(circuit, values, precision=0.02, seed=0)
    assert np.abs(rough.probabilities - ideal(triangle, values)).sum(axis=1).mean() / 2 < 0.02


@pytest.mark.parametrize("backend", ["aer", "fake_manila"])
def test_a_record_gives_the_samples_again(tmp_path, backend):
    samples = qattn.sample(triangle(ANGLES), VALUES, backend=backend, record=tmp_path / "run.json")
    assert qattn.Job.load(samples.record).result().to_dict() == samples.to_dict()
    samples.save(tmp_path / "samples.json")
    assert qattn.Samples.load(tmp_path / "samples.json").to_dict() == samples.to_dict()


@pytest.mark.usefixtures("hurried")
def test_a_run_at_ibm_is_taken_up(mock_ibm, tmp_path, capsys):  # noqa: F811
    mock_ibm.fates, mock_ibm.readout_error, path = ["Failed"], 0.1, tmp_path / "run.json"
    with pytest.raises(qattn.DeviceError, match="job0 failed"):
        qattn.sample(triangle(ANGLES), VALUES, backend="ibm_lagos", shots=1024, max_seconds=20, record=path)
    with pytest.raises(SystemExit, match=r"^0$"):
        main(["collect", "--resend", str(path), "--json"])
    samples = qattn.Samples.from_dict(json.loads(capsys.readouterr().out))
    assert (np.abs(samples.probabilities - ideal(triangle, VALUES)) <= 5 * samples.probabilities_stderr).all()
    assert (len(mock_ibm.paid), samples.billed_seconds) == (1, mock_ibm.billed)


@pytest.mark.parametrize(
    ("arguments", "options", "error", "words"),
    [
        ([QuantumCircuit(1, 1)], {}, ValueError, "measures nothing"),
        ([[triangle(ANGLES)]], {}, TypeError, "one QuantumCircuit"),
        ([triangle(ANGLES)], {}, ValueError, r"3 unbound parameters, the first of them t\[0\]"),
        ([triangle(ANGLES), [1, 2]], {}, ValueError, r"shape \(2,\), but the circuit has 3"),
        ([triangle(ANGLES), [1, 2, np.nan]], {}, ValueError, "bindings holds nan"),
        ([triangle(ANGLES), {"t[0]": 1}], {}, ValueError, r"no values for t\[1\]"),
        ([triangle([1, 2, 3]), {"u": 1}], {}, ValueError, "no parameter called 'u'"),
        ([triangle([1, 2, 3]), [1]], {}, ValueError, "has 0 parameters"),
        ([triangle([1, 2, 3])], {"softmax": "qsvt"}, TypeError, "'softmax' is not an option"),
    ],
)
def test_bad_input(arguments, options, error, words):
    with pytest.raises(error, match=words):
        qattn.sample(*arguments, **options)


@pytest.mark.parametrize("form", ["qasm", "qpy"])
def test_the_command(tmp_path, monkeypatch, capsys, form):
    def command(*words, status=0):
        with pytest.raises(SystemExit, match=f"^{status}$"):
            main(["sample", *words])
        return capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    circuit = triangle([Parameter(name) for name in "abc"])
    with open("circuit", "wb") as file:
        qpy.dump(circuit, file) if form == "qpy" else file.write(qasm3.dumps(circuit).encode("utf-8-sig"))
    np.savetxt("values.csv", VALUES[:, ::-1], delimiter=",", header="c,b,a", comments="")
    assert (
        "exact probabilities"
        in command("circuit", "--bindings", "values.csv", "--exact", "-o", "out.json").out
    )
    np.testing.assert_allclose(
        qattn.Samples.load("out.json").probabilities, ideal(triangle, VALUES), atol=1e-9
    )
    assert "give their values as --bindings" in command("circuit", status=1).err
    assert "neither QPY nor valid OpenQASM 3" in command("values.csv", status=1).err
    assert "no tables" in command("circuit", "-o", "out.csv", status=2).err
