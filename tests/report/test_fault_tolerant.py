import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from packaging.version import Version
from qiskit import QuantumCircuit, transpiler
from qiskit.circuit import ParameterVector
from qiskit.quantum_info import get_clifford_gate_names

import qattn
from qattn._util import versions
from qattn.report import rotations
from qattn.report.fault_tolerant import TCost
from qattn.report.rotations import rotations_of
from tests.device_cases import forecast

pytestmark = pytest.mark.skipif(
    not hasattr(transpiler, "generate_preset_clifford_t_pass_manager"), reason="needs Qiskit's Clifford+T"
)

ERROR = 1e-3
BASIS = [*get_clifford_gate_names(), "t", "tdg"]


def problem(n, d):
    return qattn.Attention.random(d, seed=1), np.random.default_rng(0).dirichlet(np.ones(d), n)


def shots_of(circuit):
    """For each value of each register that is branched on, the circuit that such a shot runs."""
    tested = list(dict.fromkeys(one.operation.condition[0] for one in circuit.data if one.is_control_flow()))
    for values in np.ndindex(*(2 ** len(register) for register in tested)):
        shot = circuit.copy_empty_like()
        for item in circuit.data:
            if not item.is_control_flow():
                shot.append(item)
                continue
            register, value = item.operation.condition
            # What the branch acts on waits for the register to be read.
            for bit in register:
                for qubit in item.qubits:
                    shot.measure(qubit, bit)
            if values[tested.index(register)] == value:
                shot.compose(item.operation.blocks[0], item.qubits, inplace=True)
        yield shot


def clifford_and_rz(circuit):
    """Each shot in Qiskit's Clifford and Rz gates, with the rotations merged that Qiskit can merge."""
    translation = transpiler.generate_preset_pass_manager(0, basis_gates=[*BASIS, "rz"])
    merge = transpiler.passes.CommutativeOptimization()
    return [translation.run(merge(translation.run(merge(shot)))) for shot in shots_of(circuit)]


def fully_synthesised(experiment):
    """The T count and T depth of each binding's costliest shot, with every rotation synthesised by Qiskit."""
    circuit, values = experiment.sweep()
    bindings = [clifford_and_rz(circuit.assign_parameters(row)) for row in values[: experiment.bindings]]
    most = max(
        shot.size(lambda item: item.name == "rz" and abs(np.sin(4 * item.params[0])) > 1e-9)
        for shots in bindings
        for shot in shots
    )
    each = {"rz_synthesis_error": ERROR / max(most, 1), "rz_cache_error": 0}
    manager = transpiler.generate_preset_clifford_t_pass_manager(
        1, basis_gates=BASIS, rz_synthesis_config=each
    )

    def is_t(item):
        return item.name in ("t", "tdg")

    return np.array(
        [max((shot.size(is_t), shot.depth(is_t)) for shot in map(manager.run, shots)) for shots in bindings]
    )


def circuit_tokens():
    tokens = [QuantumCircuit(2), QuantumCircuit(2)]
    for angle, token in zip((0.3, 1.1), tokens, strict=True):
        token.u(angle, 0.4, 0.9, 0)
        token.cry(2 * angle, 0, 1)
        token.t(1)
    return problem(2, 4)[0], tokens


ONE_HOT = (
    qattn.Attention(np.eye(4), np.eye(4)[::-1], np.eye(4)),
    [[1, 0, 0, 0], [0.5, 0.5, 0, 0], [0.1, 0, 0, 0.9]],
)
ANSATZE = [qattn.Ansatz.random(2, 1, seed) for seed in (0, 1)]
ROUTES = {
    "default": (problem(2, 4), {}),
    "compiled": (problem(3, 4), {"projection": "compiled", "values": "compiled", "mask": "causal"}),
    "superposed": (problem(4, 2), {"tokens": "superposed"}),
    "postselect": (problem(3, 2), {"softmax": qattn.PostSelect(stages=2)}),
    "amplified": (problem(4, 2), {"softmax": qattn.PostSelect(stages=2, amplify="fixed-point")}),
    "feedforward": (problem(2, 2), {"softmax": qattn.FeedForward(tests=3)}),
    "feedforward values": (problem(2, 4), {"values": "feedforward", "projection": "compiled"}),
    "qsvt": (problem(2, 2), {"softmax": qattn.QSVT(0.01)}),
    "amplitude": (problem(2, 4), {"estimator": qattn.AmplitudeEstimation(2)}),
    "cut": (problem(2, 8), {"cut": 3, "projection": "compiled"}),
    "cut block": (problem(2, 4), {"cut": 3}),
    "ansatz": ((qattn.Attention(*ANSATZE, np.eye(2)), problem(2, 2)[1]), {}),
    "circuit tokens": (circuit_tokens(), {}),
    "clifford angles": (ONE_HOT, {}),
}


@pytest.mark.parametrize("route", ROUTES)
def test_the_rule_is_within_a_tenth_of_full_synthesis(route):
    (layer, x), options = ROUTES[route]
    report = qattn.resources(layer, x, synthesis_error=ERROR, shots=600, **options)
    experiments = [one for round_ in forecast(layer, x, backend=None, shots=600, **options) for one in round_]
    for name, cost in report.items():
        own = [one for one in experiments if one.name == name]
        full = np.vstack([fully_synthesised(one) for one in own])
        totals = np.concatenate([one.shots for one in own]) @ full
        assert (cost.t_gates, cost.t_depth) == pytest.approx(tuple(full.max(axis=0)), rel=0.1), name
        assert (cost.total_t_gates, cost.total_t_depth) == pytest.approx(tuple(totals), rel=0.1), name
        assert cost.logical_qubits == max(one.circuit.num_qubits for one in own)
    assert report.t_gates == sum(cost.total_t_gates for cost in report.values()) > 0


def test_each_binding_is_costed_by_its_own_angles():
    layer = qattn.Attention(np.eye(2), np.eye(2), np.eye(2), beta=0, eta=np.pi)

    def row(share):
        """Every load but that of the second token is a Clifford gate."""
        x = [[1, 0], [share, 1 - share]]
        return qattn.resources(layer, x, synthesis_error=1e-6, shots=10, cut=2, projection="compiled")["row"]

    assert (row(0.5).rotations, row(0.5).total_t_gates) == (0, 0)
    exact, general = row(np.sin(np.pi / 8) ** 2), row(0.3)
    assert (exact.rotations, exact.t_gates, exact.t_depth, exact.total_t_gates) == (1, 1, 1, 10)
    assert (general.rotations, general.total_t_gates) == (1, 10 * general.t_gates)
    assert general.t_gates == pytest.approx(3 * np.log2(1e6), abs=6)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.lists(
        st.tuples(st.sampled_from(["ry", "rz", "cx"]), st.integers(0, 2), st.integers(-2, 2)), max_size=14
    )
)
def test_angles_and_depth_are_those_of_the_bound_circuit(gates):
    angle, values = ParameterVector("angle", 3), np.array([[0.3, 1.1, -0.7]])
    template = QuantumCircuit(3)
    for name, qubit, slope in gates:
        if name == "cx":
            template.cx(qubit, (qubit + 1) % 3)
        else:
            getattr(template, name)(slope * angle[qubit] - angle[0] / 4 + 0.2, qubit)
        template.barrier(qubit)
    bound = template.assign_parameters({one: values[0, one.index] for one in template.parameters})
    found = rotations_of(template, 3)
    angles = np.repeat(found.angles(values)[0], found.uses)
    wanted = [abs(item.params[0]) for item in bound.data if item.params]
    assert np.sort(np.abs(angles)) == pytest.approx(sorted(wanted))
    assert found.depths(np.ones((1, len(found.uses)))) == [bound.depth(lambda item: bool(item.params))]


def test_blocks_of_bindings_change_nothing(monkeypatch):
    whole = qattn.resources(*ONE_HOT, synthesis_error=ERROR).to_dict()
    monkeypatch.setattr(rotations, "_BLOCK", 7)
    assert qattn.resources(*ONE_HOT, synthesis_error=ERROR).to_dict() == whole


def test_a_rotation_costs_three_t_gates_for_each_bit_of_accuracy():
    loose, tight = (qattn.resources(*problem(4, 4), synthesis_error=error)["row"] for error in (1e-3, 1e-9))
    assert tight.rotations == loose.rotations
    assert (tight.t_gates - loose.t_gates) / tight.rotations == pytest.approx(3 * np.log2(1e6), rel=0.05)


def test_the_figures_only_add_to_a_report():
    plain, report = (qattn.resources(*problem(2, 2), shots=100, synthesis_error=one) for one in (None, ERROR))
    assert (plain.t_gates, plain.logical_qubits, plain["row"].t_gates) == (None, None, None)
    assert "T gates" not in str(plain)
    data = json.loads(json.dumps(report.to_dict(), allow_nan=False))
    for name, cost in report.items():
        assert [data["circuits"][name].pop(key) for key in TCost._fields] == [
            getattr(cost, key) for key in TCost._fields
        ]
    assert [
        data.pop(key) for key in ("synthesis_error", "logical_qubits", "rotations", "t_gates", "t_depth")
    ] == [
        ERROR,
        report["row"].logical_qubits,
        sum(cost.total_rotations for cost in report.values()),
        sum(cost.total_t_gates for cost in report.values()),
        sum(cost.total_t_depth for cost in report.values()),
    ]
    assert data == plain.to_dict()
    assert f"{report.t_gates:,} T gates" in " ".join(str(report).split())
    exact = qattn.resources(*problem(2, 2), shots=None, synthesis_error=ERROR)
    assert 100 * exact.t_gates == report.t_gates


def test_routing_copies_and_calibration_cost_no_t_gates():
    options = {"synthesis_error": ERROR, "cut": False, "projection": "compiled"}
    plain = qattn.resources(*problem(2, 2), **options)
    device = qattn.resources(*problem(2, 2), backend="fake_guadalupe", **options)
    assert device.shots > plain.shots
    assert (device.t_gates, device.logical_qubits) == (plain.t_gates, plain.logical_qubits)


def test_a_profile_may_hold_the_error_and_a_run_ignores_it(tmp_path):
    profile = tmp_path / "future.toml"
    profile.write_text('version = 1\nbackend = "aer"\n[options]\nsynthesis_error = 1e-4\n')
    assert qattn.resources(*problem(2, 2), backend=profile).synthesis_error == 1e-4
    assert qattn.resources(*problem(2, 2), backend=profile, synthesis_error=0.01).synthesis_error == 0.01
    assert qattn.run(*problem(2, 2), backend=profile, shots=100).shots == 1000
    with pytest.raises(TypeError, match=r"only qattn\.resources takes it"):
        qattn.plan(*problem(2, 2), synthesis_error=1e-4)


@pytest.mark.parametrize("error", [0, -1e-3, 1, 1e-13, np.nan, "small", True])
def test_a_bad_error_is_refused(error):
    with pytest.raises(ValueError, match="synthesis_error must"):
        qattn.resources(*problem(2, 2), synthesis_error=error)


def test_an_older_qiskit_is_named(monkeypatch):
    monkeypatch.setattr(versions, "installed", lambda _: Version("2.2.3"))
    with pytest.raises(ImportError, match=r"needs qiskit 2\.3 or later, but 2\.2\.3"):
        qattn.resources(*problem(2, 2), synthesis_error=ERROR)
