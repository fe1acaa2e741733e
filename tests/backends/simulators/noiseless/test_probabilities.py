import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Gate, ParameterVector
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import DensityMatrix, Operator, Statevector, random_statevector, random_unitary

from qattn.backends.simulators.noiseless import on_aer, on_numpy
from qattn.backends.simulators.noiseless.probabilities import probabilities, probability_table
from qattn.circuits import MultiplexedRy
from qattn.experiments.outcomes import draw

GATES = {
    name: gate
    for name, gate in get_standard_gate_name_mapping().items()
    if isinstance(gate, Gate) and gate.num_qubits
}


def tables(circuit, values):
    """Each binding's chance of each outcome, on which Aer and NumPy must agree."""
    found = np.zeros((2, len(values), 2**circuit.num_clbits))
    for own, simulator in zip(found, (on_aer, on_numpy), strict=True):
        outcomes, chances = probability_table(circuit, values, None, simulator.evolve)
        assert len(set(outcomes)) == len(outcomes)
        own[:, outcomes] = chances
    np.testing.assert_allclose(*found, atol=1e-12)
    return found[1]


def table(circuit):
    return tables(circuit, np.zeros((1, 0)))[0]


@given(st.lists(st.sampled_from(sorted(GATES)), max_size=8), st.integers(0, 2**32))
def test_any_standard_gates(names, seed):
    rng, circuit = np.random.default_rng(seed), QuantumCircuit(5)
    circuit.h([0, 2])
    for gate in map(GATES.get, names):
        gate = gate.base_class(*rng.normal(size=len(gate.params)))
        if gate.num_qubits < 3 and rng.random() < 0.3:
            gate = gate.control(2, ctrl_state=int(rng.integers(4)), annotated=False)
        circuit.append(gate, rng.permutation(5)[: gate.num_qubits].tolist())
    circuit.unitary(random_unitary(32, seed), range(5))
    expected = Statevector(circuit).probabilities()
    np.testing.assert_allclose(table(circuit.measure_all(inplace=False)), expected, atol=1e-9)


@pytest.mark.parametrize("name", [name for name, gate in GATES.items() if gate.params])
def test_any_standard_gate_takes_a_stack_of_bindings(name):
    gate, angle, circuit = GATES[name], ParameterVector("angle", len(GATES[name].params)), QuantumCircuit(2)
    circuit.unitary(random_unitary(4, 0), [0, 1])
    circuit.append(gate.base_class(*angle), range(gate.num_qubits))
    circuit.unitary(random_unitary(4, 1), [0, 1])
    values = np.random.default_rng(0).normal(size=(3, len(angle)))
    expected = [Statevector(circuit.assign_parameters(row)).probabilities() for row in values]
    np.testing.assert_allclose(tables(circuit.measure_all(inplace=False), values), expected, atol=1e-9)


@given(st.integers(1, 5), st.integers(0, 2**32))
def test_a_stack_of_bindings_gives_what_each_does_alone(bindings, seed):
    angle, circuit = ParameterVector("angle", 4), QuantumCircuit(3, 3)
    circuit.rx(angle[0], 0)
    circuit.append(MultiplexedRy([angle[1], 0.3, -angle[2]], 1, [0, 1, 0], 1), [1, 0])
    circuit.measure(1, 1)
    with circuit.if_test((circuit.clbits[1], 1)):
        circuit.h(2)
    circuit.rz((angle[3] - angle[0]) / 2 + 1, 0)
    circuit.crx(angle[2], 0, 2)
    circuit.h(0)
    circuit.measure([0, 2], [0, 2])
    values = np.random.default_rng(seed).normal(size=(bindings, 4))
    expected = [table(circuit.assign_parameters(row)) for row in values]
    np.testing.assert_allclose(tables(circuit, values), expected, atol=1e-12)


@given(st.integers(0, 3), st.integers(0, 2**32))
def test_a_lowered_multiplexer_equals_its_definition(controls, seed):
    rng = np.random.default_rng(seed)
    parities = rng.integers(2**controls, size=rng.integers(6)).tolist()
    gate = MultiplexedRy(rng.normal(size=len(parities)), controls, parities, int(rng.integers(2**controls)))
    places, start = rng.permutation(5)[: controls + 1].tolist(), random_statevector(32, seed)
    # A random basis on each side makes the probabilities see every phase.
    circuit = QuantumCircuit(5)
    circuit.prepare_state(start)
    circuit.append(gate, places)
    circuit.unitary(random_unitary(32, seed), range(5))
    expected = Statevector(circuit).probabilities()
    np.testing.assert_allclose(table(circuit.measure_all(inplace=False)), expected, atol=1e-9)


def test_qubits_that_do_not_matter_beside_a_multiplexer():
    circuit = QuantumCircuit(18, 1)
    circuit.x(17)
    circuit.h(1)
    circuit.cx(1, range(2, 8))
    circuit.append(MultiplexedRy([np.pi / 2, -np.pi / 2], 1), [9, 17])
    circuit.measure(9, 0)
    np.testing.assert_array_equal(table(circuit) > 0, [False, True])


def by_density_matrices(circuit):
    """The textbook way: one unnormalised density matrix for each classical record."""
    states = {0: DensityMatrix.from_int(0, 2**circuit.num_qubits)}
    for step in circuit.data:
        qubits, after = [circuit.find_bit(qubit).index for qubit in step.qubits], {}
        for record, state in states.items():
            if step.name == "measure":
                bit = circuit.find_bit(step.clbits[0]).index
                parts = {
                    record & ~(1 << bit) | k << bit: state.evolve(Operator(np.diag(np.eye(2)[k])), qubits)
                    for k in (0, 1)
                }
            elif step.name == "if_else":
                target, value = step.operation.condition
                seen = (
                    record
                    if isinstance(target, ClassicalRegister)
                    else record >> circuit.find_bit(target).index & 1
                )
                block = step.operation.blocks[0 if seen == value else 1]
                bare = QuantumCircuit(block.qubits)
                for inner in block.data:
                    bare.append(inner)
                parts = {record: state.evolve(bare, qubits)}
            else:
                parts = {
                    record: state.reset(qubits)
                    if step.name == "reset"
                    else state.evolve(step.operation, qubits)
                }
            for key, part in parts.items():
                after[key] = after[key] + part if key in after else part
        states = after
    return np.array([states[k].trace().real if k in states else 0 for k in range(2**circuit.num_clbits)])


@given(
    st.lists(st.sampled_from(["gate", "measure", "reset", "bit", "register"]), max_size=12),
    st.integers(0, 2**32),
)
def test_dynamic_circuits_against_density_matrices(kinds, seed):
    rng, circuit = np.random.default_rng(seed), QuantumCircuit(3, 3)
    for kind in ["gate", "gate", *kinds, "measure"]:
        one, other, bit = *rng.permutation(3)[:2].tolist(), int(rng.integers(3))
        if kind == "gate":
            circuit.unitary(random_unitary(4, rng), [one, other])
        elif kind == "measure":
            circuit.measure(one, bit)
        elif kind == "reset":
            circuit.reset(one)
        else:
            with circuit.if_test(
                (circuit.clbits[bit], 1) if kind == "bit" else (circuit.cregs[0], bit)
            ) as otherwise:
                circuit.unitary(random_unitary(4, rng), [one, other])
            with otherwise:
                circuit.ry(rng.normal(), other)
    np.testing.assert_allclose(table(circuit), by_density_matrices(circuit), atol=1e-12)


def test_rejected_branches_are_dropped_but_still_counted():
    circuit = QuantumCircuit(QuantumRegister(1), ClassicalRegister(20, "flag"))
    for bit in range(20):
        circuit.ry(0.5, 0)
        circuit.measure(0, bit)
        circuit.reset(0)
    outcomes, chances = probabilities(circuit, "flag")
    assert len(outcomes) == 21
    assert (chances[0], chances.sum()) == pytest.approx((np.cos(0.25) ** 40, 1))


def test_a_circuit_past_the_memory_limit_is_refused():
    circuit = QuantumCircuit(30)
    circuit.h(range(30))
    circuit.measure_all()
    with pytest.raises(ValueError, match="memory of 30 qubits"):
        probabilities(circuit)


def test_round_off_does_not_change_a_draw():
    draws = [draw(1000, np.array([0.5 + e, 0.5 - e]), np.random.default_rng(0)) for e in (-2e-16, 0, 2e-16)]
    assert np.ptp(draws, axis=0).max() == 0


@pytest.mark.parametrize("interfere", [False, True])
def test_a_reset_keeps_the_phases_that_matter(interfere):
    rng, circuit = np.random.default_rng(0), QuantumCircuit(2, 3)
    circuit.h(0)
    for bit in range(2):
        circuit.append(MultiplexedRy(rng.normal(size=2), 1), [1, 0])
        if bit:
            circuit.measure(1, bit)
        else:
            circuit.reset(1)
    if interfere:
        circuit.h(0)
    circuit.measure(0, 2)
    np.testing.assert_allclose(table(circuit), by_density_matrices(circuit), atol=1e-12)
