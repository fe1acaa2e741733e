"""Small loads and circuits with branches keep their outcomes, each part on a patch of its own."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import IfElseOp
from qiskit.transpiler import CouplingMap, Target

from qattn import circuits
from qattn.circuits.schmidt import append_state, schmidt_angles
from qattn.compilation.circuit_analysis import compact, steps, used_qubits
from qattn.compilation.compiler import Compiler
from qattn.compilation.costs import two_qubit_gates, two_qubit_gates_per_shot
from qattn.compilation.routing import route_parts
from tests.circuits.oracles import close, exact, simplex, unit
from tests.device_cases import dynamic, experiment, fake, forecast
from tests.oracle import problem


def device(coupling, gates=("cz", "rz", "sx", "x")):
    names = [*gates, "measure", "reset", "if_else"]
    return Target.from_configuration(names, coupling_map=coupling, custom_name_mapping={"if_else": IfElseOp})


LINE, HEAVY_HEX = device(CouplingMap.from_line(20)), device(CouplingMap.from_heavy_hex(5))
ONE_WAY_RING = device(CouplingMap.from_ring(20, bidirectional=False), ("ecr", "rz", "sx", "x"))


def routed(template, target):
    (circuit,) = route_parts(template, target, True)
    assert (circuit.cregs, circuit.clbits) == (template.cregs, template.clbits)
    assert all(
        step.branches or target.instruction_supported(step.name, step.qubits) for step in steps(circuit)
    )
    assert len(used_qubits(circuit)) == len(used_qubits(template))
    return circuit


@st.composite
def branching_circuits(draw):
    """Gates on one register, and branches on the readings of another, which may be read again between."""
    size = draw(st.integers(3, 5))
    coins, data = QuantumRegister(2, "coins"), QuantumRegister(size, "data")
    read, last = ClassicalRegister(2, "read"), ClassicalRegister(size, "last")
    circuit = QuantumCircuit(coins, data, read, last)

    def gates():
        for kind in draw(st.lists(st.sampled_from(["cx", "cx", "cz", "ry"]), min_size=1, max_size=5)):
            first, second, *_ = draw(st.permutations(list(data)))
            circuit.ry(0.3 * draw(st.integers(1, 9)), first)
            if kind != "ry":
                getattr(circuit, kind)(first, second)

    circuit.ry(1.3, coins)
    circuit.measure(coins, read)
    for kind in draw(st.lists(st.sampled_from(["if", "if", "if", "bit", "gates", "again"]), max_size=6)):
        if kind == "gates":
            gates()
        elif kind == "again":
            circuit.x(coins[0])
            circuit.measure(coins[0], read[0])
        else:
            with circuit.if_test((read, draw(st.integers(0, 3))) if kind == "if" else (read[1], 1)):
                gates()
    circuit.h(data[0])
    circuit.measure(data, last)
    return circuit


@settings(max_examples=40)
@given(branching_circuits(), st.sampled_from([LINE, HEAVY_HEX, ONE_WAY_RING]))
def test_any_branches_keep_their_outcomes(template, target):
    circuit = routed(template, target)
    close(exact(compact(circuit), "read", "last"), exact(template, "read", "last"), 1e-11)


def loaded(angles):
    circuit = QuantumCircuit(angles.targets, angles.targets)
    append_state(circuit, angles, circuit.qubits)
    circuit.measure(circuit.qubits, circuit.clbits)
    return circuit


@pytest.mark.parametrize(("qubits", "count"), [(2, 1), (3, 3), (4, 8), (5, 17), (6, 44)])
def test_schmidt_loads_on_a_heavy_hexagon(qubits, count):
    state = unit(np.random.default_rng(qubits).normal(size=2**qubits))
    angles = schmidt_angles(state)
    circuit = routed(loaded(angles.parameterized("state")), HEAVY_HEX)
    assert two_qubit_gates(circuit) == count
    close(exact(compact(circuit).assign_parameters(angles.values), "c"), state**2, 1e-11)


def row(n, d, softmax, values):
    rng = np.random.default_rng(0)
    x, w_v, (query, *keys) = simplex(rng, n, d), simplex(rng, d, d).T, rng.normal(size=(n + 1, d))
    source = circuits.softmax_register(rng.normal(size=n))
    if softmax:
        table, _ = circuits.feedforward_table(1.0, softmax)
        source = circuits.feedforward_register(n, circuits.row_test_angles(query, keys), table)
    return circuits.row_circuit(source, values(x, w_v), circuits.gated_residual(x[0], 1.0))


@pytest.mark.parametrize(
    ("n", "d", "tests", "values"),
    [
        (3, 8, 0, circuits.feedforward_values),
        (2, 16, 0, circuits.feedforward_values),
        (3, 2, 3, circuits.feedforward_values),
        (4, 2, 2, circuits.value_channel),
    ],
)
def test_feedforward_rows_keep_their_outcomes(n, d, tests, values):
    template = row(n, d, tests, values)
    names = [register.name for register in template.cregs]
    close(exact(compact(routed(template, HEAVY_HEX)), *names), exact(template, *names), 1e-11)


def on_kingston(template):
    return Compiler(fake("Kingston")).compile(experiment(lambda _: template, angles=0))


def test_feedforward_values_take_a_line_for_each_register_and_never_wait_for_another():
    compiled = on_kingston(row(16, 16, 0, circuits.feedforward_values))
    assert len(compiled.layout[0]) == 17
    assert two_qubit_gates(compiled.circuit) <= 32 * 8 + 2 * 13
    assert two_qubit_gates_per_shot(compiled.circuit) <= 2 * 8 + 2 * 13
    waiting = set()
    for item in compiled.circuit.data:
        if item.name == "if_else":
            assert waiting <= set(item.qubits)
        waiting = waiting - set(item.qubits) if item.name == "measure" else waiting | set(item.qubits)


@pytest.mark.parametrize(
    ("size", "softmax", "qubits", "all_branches", "one_shot"),
    [(16, "compiled", 17, 300, 45), (8, "feedforward", 18, 820, 780)],
)
def test_a_layers_whole_feedforward_row_stays_small_on_kingston(
    size, softmax, qubits, all_branches, one_shot
):
    layer, x = problem(size, size)
    rounds = forecast(layer, x, values="feedforward", softmax=softmax, cut=False)
    (whole,) = (one for experiments in rounds for one in experiments if one.name == "row")
    circuit = Compiler(fake("Kingston")).compile(whole).circuit
    assert len(used_qubits(circuit)) <= qubits
    assert two_qubit_gates(circuit) <= all_branches
    assert two_qubit_gates_per_shot(circuit) <= one_shot


@pytest.mark.parametrize(("d", "most"), [(4, 3), (8, 8), (16, 17)])
def test_the_compiled_score_needs_few_swaps_on_kingston(d, most):
    ((score, *_), _) = forecast(*problem(4, d), projection="compiled", tokens="pairwise")
    assert two_qubit_gates(Compiler(fake("Kingston")).compile(score).circuit) <= most


def test_a_feedforward_softmax_reads_its_source_before_the_tests():
    circuit = on_kingston(row(4, 4, 5, circuits.feedforward_values)).circuit
    assert len(used_qubits(circuit)) == 13
    assert two_qubit_gates(circuit) <= 160
    written = [
        circuit.find_bit(i.clbits[0]).registers[0][0].name for i in circuit.data if i.name == "measure"
    ]
    assert written[:2] == ["source_bits"] * 2


def test_a_qubit_that_is_more_than_a_control_is_measured_where_it_was():
    template = QuantumCircuit(2, 2)
    template.ry(1.0, 0)
    template.append(circuits.MultiplexedRy([0.4, 0.9], 1), [1, 0])
    template.h(0)
    template.reset(1)
    template.append(circuits.MultiplexedRy([0.7, 0.2], 1), [1, 0])
    template.measure([0, 1], [0, 1])
    close(exact(compact(routed(template, LINE)), "c"), exact(template, "c"), 1e-11)


def test_parts_may_answer_each_other_and_an_else_is_left_to_qiskit():
    template = QuantumCircuit(3, 3)
    template.h(0)
    template.cx(0, 1)
    template.measure(0, 0)
    with template.if_test((template.clbits[0], 1)):
        template.x(2)
    template.measure(2, 1)
    with template.if_test((template.clbits[1], 1)):
        template.x(1)
    template.measure(1, 2)
    with_else = dynamic([0.5, 1.0, 1.5])
    assert not list(route_parts(with_else, LINE, True))
    for one in (template, with_else):
        names = [register.name for register in one.cregs]
        close(exact(compact(on_kingston(one).circuit), *names), exact(one, *names), 1e-5)
