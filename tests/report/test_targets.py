"""``resources`` for a bare ``Target``."""

import numpy as np
import pytest
from qiskit.circuit import get_control_flow_name_mapping
from qiskit.transpiler import CouplingMap, Target

import qattn
from qattn.compilation.circuit_analysis import compact, steps
from tests.device_cases import fake, forecast, ideal

LAYER, X = qattn.Attention.random(4, seed=1), np.random.default_rng(0).dirichlet(np.ones(4), 4)


def target(*gates, **settings):
    return Target.from_configuration(
        [*gates, "measure"], custom_name_mapping=get_control_flow_name_mapping(), **settings
    )


def assert_fits_and_acts_as_the_templates(report, machine):
    for one in (experiment for round_ in forecast(LAYER, X, backend=None) for experiment in round_[:1]):
        circuit = report[one.name].circuit
        assert all(machine.instruction_supported(step.name, step.qubits) for step in steps(circuit))

        def outcomes(some, values=one.values[:1]):
            return ideal(lambda row: some.assign_parameters(row[[p.index for p in some.parameters]]), values)

        assert outcomes(compact(circuit)) == pytest.approx(outcomes(one.circuit), abs=1e-5)


@pytest.mark.parametrize("width", [{}, {"num_qubits": 12}])
def test_an_all_to_all_target_takes_one_rzz_for_each_cx(width):
    ions = target("rzz", "rx", "ry", "rz", **width)
    report, plain = qattn.resources(LAYER, X, backend=ions), qattn.resources(LAYER, X)
    assert_fits_and_acts_as_the_templates(report, ions)
    for name, cost in report.items():
        assert 0 < cost.gates["rzz"] == cost.two_qubit_gates <= plain[name].two_qubit_gates
    assert (report.shots, report.route["mitigated"], report["row"].error) == (plain.shots, False, None)


def test_a_square_lattice_costs_more_than_all_to_all_and_less_than_a_line():
    grid = target("cz", "rz", "sx", coupling_map=CouplingMap.from_grid(4, 4))
    report = qattn.resources(LAYER, X, backend=grid)
    assert_fits_and_acts_as_the_templates(report, grid)
    line = qattn.resources(LAYER, X, backend=target("cz", "rz", "sx", coupling_map=CouplingMap.from_line(16)))
    plain = qattn.resources(LAYER, X)
    assert plain["row"].two_qubit_gates < report["row"].two_qubit_gates < line["row"].two_qubit_gates


def test_a_devices_target_gives_the_devices_circuits():
    backend, problem = fake("GuadalupeV2"), (qattn.Attention.random(2, seed=1), [[0.9, 0.1], [0.3, 0.7]])
    bare, whole = (qattn.resources(*problem, backend=one) for one in (backend.target, backend))
    assert bare.route["mitigated"]
    for name, cost in whole.items():
        assert (bare[name].gates, bare[name].layout, bare[name].error) == (
            cost.gates,
            cost.layout,
            cost.error,
        )


def test_branches_are_counted_where_a_target_has_them():
    options = {"values": "feedforward", "projection": "compiled"}
    machine = target("rzz", "r", "reset", "if_else")
    machine.description = "my\nions"
    report = qattn.resources(LAYER, X, backend=machine, **options)
    assert (report["row"].branches, report.route["backend"]) == (8, "my ions")
    with pytest.raises(ValueError, match="the Target has no feed-forward"):
        qattn.resources(LAYER, X, backend=target("rzz", "r"), **options)


@pytest.mark.parametrize(
    ("machine", "message"),
    [
        (target("cx", "u", num_qubits=3), "needs 4 qubits, but the Target has 3"),
        (target("rz", "sx", num_qubits=12), "could not be transpiled for the Target"),
        (target("cx", "h", "s", "t", num_qubits=12), "T gates.*synthesis_error"),
        (Target(), "no measure"),
    ],
)
def test_a_target_that_cannot_hold_the_circuits_is_refused(machine, message):
    with pytest.raises(ValueError, match=message):
        qattn.resources(LAYER, X, backend=machine)


@pytest.mark.parametrize("call", [qattn.run, qattn.submit, qattn.plan])
def test_a_target_runs_nothing(call):
    with pytest.raises(TypeError, match=r"cannot run circuits, so only qattn\.resources"):
        call(LAYER, X, backend=target("cx", "u"))
