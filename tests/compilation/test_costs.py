"""The costs of one shot of a dynamic circuit, against counts by hand."""

import math

import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Measure
from qiskit.circuit.library import CXGate, XGate
from qiskit.providers import QubitProperties
from qiskit.transpiler import InstructionProperties, Target

from qattn.compilation import costs

CX_SECONDS, MEASURE_SECONDS, CX_ERROR, T1 = 1e-7, 2e-6, 0.01, 1e-4


def target(t1=None):
    made = Target(num_qubits=4, qubit_properties=[QubitProperties(t1=t1)] * 4)
    made.add_instruction(CXGate(), {(2, 3): InstructionProperties(CX_SECONDS, CX_ERROR)})
    made.add_instruction(Measure(), {(qubit,): InstructionProperties(MEASURE_SECONDS) for qubit in range(4)})
    made.add_instruction(XGate(), {(qubit,): None for qubit in range(4)})
    return made


def switch(*branches, circuit=None):
    """Measure two qubits, and for each pair of a value and a count, run that many CX gates on that value."""
    circuit = circuit or QuantumCircuit(4, 2)
    circuit.measure([0, 1], [0, 1])
    for value, count in branches:
        with circuit.if_test((circuit.cregs[0], value)):
            circuit.cx([2] * count, [3] * count)
    return circuit


@pytest.mark.parametrize(
    ("circuit", "everywhere", "in_a_shot"),
    [
        (switch((0, 2), (1, 5), (2, 3)), 10, 5),
        (switch((0, 3), (1, 5), (0, 3)), 11, 6),
        (switch((1, 4), circuit=switch((0, 2), (1, 1))), 7, 6),
    ],
    ids=["exclusive", "one value twice", "measured again"],
)
def test_branches_on_one_reading_exclude_each_other(circuit, everywhere, in_a_shot):
    assert costs.two_qubit_gates(circuit) == everywhere
    assert costs.two_qubit_gates_per_shot(circuit) == in_a_shot


def test_an_else_runs_for_every_other_value():
    circuit = switch((1, 2))
    circuit.cx(2, 3)
    with circuit.if_test((circuit.cregs[0], 0)) as otherwise:
        circuit.cx([2] * 4, [3] * 4)
    with otherwise:
        circuit.cx([2] * 3, [3] * 3)
    assert (costs.two_qubit_gates(circuit), costs.two_qubit_gates_per_shot(circuit)) == (10, 1 + 2 + 3)


def test_a_shot_decides_every_branch_and_runs_the_longest():
    seconds = MEASURE_SECONDS + 3 * costs.BRANCH_SECONDS + 5 * CX_SECONDS
    assert costs.duration(switch((0, 2), (1, 5), (2, 3)), target()) == pytest.approx(seconds)


@pytest.mark.parametrize(
    ("branches", "mean"),
    [([(0, 1), (1, 2), (2, 6)], 3), ([(0, 1), (1, 2), (2, 6), (3, 7)], 4), ([(3, 8)], 2)],
)
def test_the_loss_is_that_of_the_mean_shot(branches, mean):
    assert costs.circuit_loss(switch(*branches), target()) == pytest.approx(-mean * math.log(1 - CX_ERROR))


def test_loaded_qubits_decay_while_later_branches_are_decided():
    circuit = switch(*((value, 1) for value in range(4)))
    # 3, 2, 1 or 0 branches follow the shot's own, and each of two qubits is excited half the time.
    decay = 1.5 * costs.BRANCH_SECONDS / T1
    assert costs.circuit_loss(circuit, target(T1)) - costs.circuit_loss(circuit, target()) == pytest.approx(
        decay
    )
