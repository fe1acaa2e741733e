import dataclasses
import json

import numpy as np
import pytest
from qiskit import transpile
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error

import qattn
from qattn.compilation import candidates
from qattn.compilation.fingerprint import circuit_fingerprint
from qattn.compilation.targets import compile_target
from tests.device_cases import Foreign, SpyAer, fake, forecast, line

pytestmark = pytest.mark.filterwarnings("ignore:.*has no QubitProperties")


def problem(n, d):
    return qattn.Attention.random(d, seed=1), np.random.default_rng(0).dirichlet(np.ones(d), n)


def test_the_counts_are_those_of_a_level_2_transpilation():
    layer, x = problem(4, 4)
    report = qattn.resources(layer, x, shots=500)
    assert list(report) == ["score", "norm", "row"]
    for experiments in forecast(layer, x, backend=None):
        one = experiments[0]
        plain = transpile(one.circuit, basis_gates=["cx", "u"], optimization_level=2, seed_transpiler=0)
        cost = report[one.name]
        assert cost.gates == plain.count_ops() == cost.circuit.count_ops()
        assert (cost.qubits, cost.depth) == (plain.num_qubits, plain.depth())
        assert cost.two_qubit_gates == cost.gates["cx"]
        assert cost.circuit.num_parameters > 0
    assert [(c.bindings, c.shots, len(c.circuits)) for c in report.values()] == [
        (16, 500, 1),
        (8, 500, 2),
        (4, 500, 1),
    ]
    assert (report.shots, report.executions, report.jobs) == (14_000, 14_000, 2)
    assert report.seconds == pytest.approx(2 * 2 + 14_000 * 250e-6)
    assert (report.warnings, report["row"].error) == ((), None)


@pytest.mark.parametrize(
    "options",
    [
        {"backend": "aer"},
        {"backend": "aer", "mask": "causal", "softmax": "postselect"},
        {"backend": "aer", "shots": None},
        {"backend": "fake_guadalupe", "mask": "causal"},
        {"backend": "fake_guadalupe", "tokens": "superposed", "projection": "compiled", "mitigate": False},
    ],
)
def test_the_shots_are_those_that_a_run_spends(options):
    layer, x = problem(3, 2)
    report = qattn.resources(layer, x, **{"shots": 400} | options)
    result = qattn.run(layer, x, seed=0, **{"shots": 400} | options)
    assert report.shots == result.shots
    assert report.route.items() <= result.route.items()


@pytest.mark.parametrize("options", [{}, {"softmax": "feedforward"}])
@pytest.mark.parametrize("backend", [SpyAer, lambda: Foreign(line(9, control_flow=True).target)])
def test_a_backend_runs_exactly_the_reported_circuits(backend, options):
    def shape(circuit):
        return [(item.name, [circuit.find_bit(q).index for q in item.qubits]) for item in circuit.data]

    backend, (layer, x) = backend(), problem(2, 2)
    options = options | {"backend": backend, "shots": 300, "mitigate": False}
    report = qattn.resources(layer, x, **options)
    assert not backend.calls
    qattn.run(layer, x, seed=0, **options)
    sent = {repr(shape(circuit)) for circuits, _ in backend.calls for circuit in circuits}
    assert sent == {repr(shape(circuit)) for cost in report.values() for circuit in cost.circuits}
    assert sum(len(circuits) * given["shots"] for circuits, given in backend.calls) == report.executions


@pytest.mark.parametrize("projection", ["block", "compiled"])
def test_a_layer_is_exact_on_a_noiseless_backend_and_not_under_noise(projection):
    layer, x = problem(3, 3)
    options, truth = {"shots": None, "projection": projection, "mitigate": False}, layer.reference(x)
    result = qattn.run(layer, x, backend=line(9, noise_info=False), **options)
    for name in ("scores", "attention", "output"):
        assert getattr(result, name) == pytest.approx(getattr(truth, name), abs=1e-9, rel=0)
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(0.05, 2), "cz")
    noisy = qattn.run(layer, x, backend=AerSimulator(noise_model=model), values="compiled", **options)
    assert np.abs(noisy.scores - truth.scores).max() > 0.02


@pytest.mark.parametrize("projection", ["block", "compiled"])
def test_packing_cuts_the_score_stage_eightfold_on_kingston(projection):
    report = qattn.resources(*problem(16, 4), backend=fake("Kingston"), shots=1000, projection=projection)
    stage = [cost for name, cost in report.items() if name != "row"]
    # The packed count includes calibration, and the unpacked one does not.
    assert 8 * sum(cost.executions for cost in stage) <= 1000 * sum(cost.bindings for cost in stage)
    score = report["score"]
    assert score.circuit.count_ops()["cz"] == score.copies * score.two_qubit_gates
    assert [len(qubits) for qubits in score.layout] == [score.qubits] * score.copies
    assert report.seconds == pytest.approx(1.7 * report.jobs + sum(cost.seconds for cost in report.values()))
    assert "score layout: " in str(report)


def test_dynamic_parts_are_counted():
    row = qattn.resources(*problem(4, 4), values="feedforward", softmax=qattn.PostSelect(stages=3))["row"]
    # Two of the three flags, and the two bits each of the source and the feature.
    assert (row.mid_circuit_measurements, row.resets, row.branches) == (6, 2, 8)
    assert row.two_qubit_gates == row.circuit.count_ops()["cx"] + 8


def test_heads_are_summed_and_the_costliest_is_shown():
    dense, x = problem(4, 4)
    plain = qattn.Attention(np.eye(4), np.eye(4), np.eye(4))
    both, alone = qattn.resources(qattn.MultiHead([plain, dense]), x), qattn.resources(dense, x)
    assert both["row"].two_qubit_gates == alone["row"].two_qubit_gates
    assert circuit_fingerprint(both["row"].circuits[1]) == circuit_fingerprint(alone["row"].circuit)
    assert both.shots == alone.shots + qattn.resources(plain, x).shots


def test_noise_and_a_blown_budget_are_warned_of():
    with pytest.warns(UserWarning, match="noise will swamp|run would refuse") as caught:
        report = qattn.resources(
            *problem(8, 8), backend="fake_guadalupe", projection="compiled", cut=False, max_seconds=1
        )
    # The garbage collector may add ResourceWarnings of other tests.
    ours = [one for one in caught if one.category is UserWarning]
    assert tuple(str(one.message) for one in ours) == report.warnings
    assert ours[0].filename == __file__
    noise, budget = report.warnings
    assert noise.startswith("noise will swamp the row circuit on fake_guadalupe")
    assert 'values="compiled"' in noise
    assert f"about {report.seconds:.3g} s" in budget
    assert "Warning: noise will swamp" in str(report)


def test_a_pass_manager_applies_without_a_backend_and_sampler_options_do_not():
    manager = generate_preset_pass_manager(1, basis_gates=["cz", "rz", "sx"])
    assert "cz" in qattn.resources(*problem(2, 2), pass_manager=manager)["row"].gates
    with pytest.raises(ValueError, match="sampler_options need a real device"):
        qattn.resources(*problem(2, 2), sampler_options={"twirling": {}})
    with pytest.raises(TypeError, match="did you mean 'shots'"):
        qattn.resources(*problem(2, 2), shot=5)


def test_a_report_is_read_only_and_prints_as_text_html_and_json():
    backend = AerSimulator()
    backend.name = "<b>mine\x1b"
    report = qattn.resources(*problem(2, 2), backend=backend)
    with pytest.raises(TypeError):
        report["row"] = None
    with pytest.raises(dataclasses.FrozenInstanceError):
        report["row"].depth = 0
    with pytest.raises(KeyError, match="no 'pilot' circuit; it has 'score', 'norm', 'row'"):
        report["pilot"]
    data = report.to_dict()
    assert json.loads(json.dumps(data, allow_nan=False)) == data
    assert (data["version"], data["shots"]) == (1, 100_000)
    assert data["circuits"]["row"]["two_qubit_gates"] == report["row"].two_qubit_gates
    gates = next(text for text in str(report).splitlines() if text.startswith("two-qubit gates"))
    assert gates.split()[2:] == [str(cost.two_qubit_gates) for cost in report.values()]
    assert "\x1b" not in str(report)
    assert "&lt;b&gt;mine" in report._repr_html_()


@pytest.mark.parametrize("backend", [None, "aer"])
def test_a_report_without_a_device_says_that_aer_runs_other_circuits(backend):
    assert 'not the parts that "aer" runs' in str(qattn.resources(*problem(2, 2), backend=backend))
    assert '"aer"' not in str(qattn.resources(*problem(2, 2), backend=AerSimulator()))


def test_a_report_says_what_was_cut():
    assert " are cut " not in str(qattn.resources(*problem(4, 4)))
    assert "The rows are cut into parts of at most 4 qubits" in str(qattn.resources(*problem(4, 4), cut=4))
    assert "The scores and rows are cut into parts of at most 3" in str(
        qattn.resources(*problem(4, 4), cut=3)
    )


def test_the_json_keeps_the_keys_and_figures_of_its_first_release():
    def within(old, new):
        return all(within(old[key], new[key]) for key in old) if isinstance(old, dict) else old == new

    row = {"qubits": 9, "depth": 41, "two_qubit_gates": 22, "gates": {"u": 28, "cx": 22, "measure": 7}}
    row |= {"mid_circuit_measurements": 0, "resets": 0, "branches": 0, "error": None, "copies": 1}
    row |= {"layout": [list(range(9))], "shots": 10_000, "bindings": 3, "total_shots": 30_000}
    row |= {"executions": 30_000, "seconds": 7.5, "circuits": 1}
    route = {"backend": "all-to-all", "projection": "block", "tokens": "pairwise", "softmax": "compiled"}
    route |= {"values": "channel", "estimator": "sampling", "mitigated": False}
    first = {"format": "qattn.report", "version": 1, "circuits": {"row": row}, "route": route, "warnings": []}
    first |= {"shots": 180_000, "executions": 180_000, "jobs": 2, "seconds": 49.0}
    assert within(first, qattn.resources(*problem(3, 4)).to_dict())


def test_a_large_template_is_spared_level_2_and_takes_the_same_cx_gates(monkeypatch):
    levels, template = [], forecast(*problem(4, 4), backend=None)[1][0].circuit

    def manager(level, **settings):
        levels.append(level)
        return generate_preset_pass_manager(level, **settings)

    monkeypatch.setattr(candidates, "generate_preset_pass_manager", manager)
    (small,) = candidates.preset(template, compile_target(None), False)
    monkeypatch.setattr(candidates, "LEVEL_2_ANGLES", 10)
    (large,) = candidates.preset(template, compile_target(None), False)
    assert (levels, small.count_ops()["cx"], large.count_ops()["cx"]) == ([2, 1], 22, 22)
