import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.classical import expr

from qattn.compilation import circuit_analysis, costs
from qattn.compilation.compiler import Compiler
from qattn.compilation.conformance import check_circuit, convert_mid_circuit_measurements
from qattn.compilation.dispatch import dispatch
from tests.device_cases import dynamic, experiment, fake, line


def branching(fill, bits=1):
    circuit = QuantumCircuit(2, bits)
    circuit.measure(0, 0)
    with circuit.if_test((circuit.cregs[0], 1)):
        fill(circuit)
    return circuit


def nested(circuit):
    with circuit.if_test((circuit.clbits[0], 1)):
        circuit.x(1)


def looping():
    circuit = QuantumCircuit(1)
    with circuit.for_loop(range(2)):
        circuit.x(0)
    return circuit


@pytest.mark.parametrize(
    ("circuit", "fault"),
    [
        (branching(nested), "an `if` inside another"),
        (branching(lambda c: c.measure(1, 0)), "a measure inside"),
        (branching(lambda c: c.reset(1)), "a reset inside"),
        (branching(lambda c: c.rz(Parameter("t"), 1)), "a Parameter inside"),
        (branching(lambda c: c.x(1), 33), "a condition on 33 bits"),
        (looping(), "the control flow 'for_loop'"),
    ],
)
def test_devices_refuse_what_simulators_take(circuit, fault):
    target = line(control_flow=True).target
    check_circuit(circuit, target, "row", "it", device=False)
    with pytest.raises(ValueError, match=f"the row circuit has {fault}"):
        check_circuit(circuit, target, "row", "it", device=True)


def test_gates_inside_a_branch_are_checked_and_counted():
    target = line(control_flow=True).target
    circuit = branching(lambda c: (c.cx(0, 1), c.cx(1, 0)), 32)
    check_circuit(circuit, target, "row", "it", device=True)
    assert (costs.two_qubit_gates(circuit), costs.depth(circuit)) == (2, 3)
    assert costs.gate_counts(circuit) == {"cx": 2, "measure": 1, "if_else": 1}
    with pytest.raises(ValueError, match="holds 'h'"):
        check_circuit(branching(lambda c: c.h(1)), target, "row", "it", device=False)


@pytest.mark.parametrize("condition", [lambda bit: (bit, 1), expr.logic_not])
def test_a_measurement_that_only_a_condition_reads_stays_before_it(condition):
    circuit, body = QuantumCircuit(3, 2), QuantumCircuit(1)
    body.x(0)
    circuit.measure([0, 2], [0, 1])
    circuit.if_test(condition(circuit.clbits[0]), body, [1], [])
    assert circuit_analysis.mid_circuit_measurements(circuit) == {0}
    assert [item.name for item in circuit_analysis.measure_last(circuit)] == ["measure", "if_else", "measure"]
    assert circuit_analysis.components(circuit) == [[0, 1], [2]]


def test_measure_2_takes_the_mid_circuit_measurements_and_their_calibration():
    device = fake("Kingston")
    one = experiment(dynamic, calibration_shots=100, calibrate_readout=True)
    for pub in dispatch(one, Compiler(device).compile(one))[0]:
        converted = convert_mid_circuit_measurements(pub.circuit, device.target)
        kinds = {
            step.clbits[0]: step.name for step in circuit_analysis.steps(converted) if "measure" in step.name
        }
        assert kinds == {0: "measure_2", 1: "measure_2", 2: "measure", 3: "measure"}
        assert "measure_2" not in pub.circuit.count_ops()
        check_circuit(converted, device.target, "row", "it", device=True)
        assert convert_mid_circuit_measurements(pub.circuit, line().target) == pub.circuit
