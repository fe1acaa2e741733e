"""The templates of attention over states, against statevectors of the circuits that they came from."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.circuit import QuantumCircuit
from qiskit.circuit.library import zz_feature_map
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import Statevector

from qattn.experiments.state_templates import FidelityTest, OverlapTest, grouped
from tests.state_cases import chances, cz_line, ising, picked, prepared

MAP, X = zz_feature_map(3, entanglement="linear"), np.random.default_rng(0).normal(size=(4, 3))


def vectors(states):
    return np.array([Statevector(states.bound(row).circuit()).data for row in range(len(states.rows))])


def test_parts_follow_each_other_in_slots_that_depend_on_no_value():
    states = prepared(MAP, X, cz_line(3, 0))
    expected = [Statevector(MAP.assign_parameters(row).compose(cz_line(3, 0))).data for row in X]
    np.testing.assert_allclose(vectors(states), expected, atol=1e-12)
    assert states.slots == prepared(MAP.assign_parameters(np.zeros(3)), (), cz_line(3, 1)).slots
    for qubit in range(3):
        first, *_, last = (slot.name for slot in states.slots if qubit in slot.qubits)
        assert first == last == "u"
    with pytest.raises(ValueError, match="qubits is 3 in part 0 and 2 in part 1"):
        prepared(MAP, X, cz_line(2, 0))


def test_probes_have_known_scores_and_the_same_slots():
    states, bits = prepared(MAP, X, cz_line(3, 0)), [[1, 0, 0], [0, 1, 1]]
    turned, strings = states.turned(X[::-1]), states.bit_strings(bits)
    overlaps = (vectors(states).conj() * vectors(turned)).sum(axis=1)
    np.testing.assert_allclose(overlaps, np.cos(X[::-1] / 2).prod(axis=1), atol=1e-12)
    np.testing.assert_allclose(abs(vectors(strings)), np.eye(8)[[1, 6]], atol=1e-12)
    joined = states.joined(turned, strings)
    assert joined.slots == turned.slots == strings.slots == states.slots
    np.testing.assert_array_equal(joined.rows, np.vstack([states.rows, turned.rows, strings.rows]))


def test_circuits_with_the_same_two_qubit_gates_form_one_group():
    bare = QuantumCircuit(3, global_phase=0.4)
    for qubit in (0, 1, 0, 1):
        bare.rzz(0.3, qubit + 1, qubit)
        if bare.size() == 2:
            bare.h(1)
    circuits = [bare, cz_line(3, 0), ising(3, 0.2), QuantumCircuit(3), ising(3, 0.0)]
    groups = grouped([prepared(one) for one in circuits])
    assert [places.tolist() for places, _ in groups] == [[0, 2, 4], [1], [3]]
    for places, states in groups:
        np.testing.assert_allclose(
            vectors(states), [Statevector(circuits[i]).data for i in places], atol=1e-12
        )
    with pytest.raises(ValueError, match="same qubits and two-qubit gates"):
        groups[0][1].joined(groups[1][1])


def check_tests(query, key, rows, columns):
    """Both tests of some pairs. Returns the circuit of the Hadamard test."""
    overlaps = (vectors(query).conj() @ vectors(key).T)[rows, columns]
    for kind, expected in [(FidelityTest, abs(overlaps) ** 2), (OverlapTest, (1 + overlaps.real) / 2)]:
        test = kind(picked(query, rows), picked(key, columns))
        circuit, values = test.parameterized_circuit, test.values_of(len(rows))
        assert values.shape == (len(rows), test.size)
        np.testing.assert_allclose([chances(circuit, row)[0] for row in values], expected, atol=1e-11)
        assert chances(test.bound(0).circuit())[0] == pytest.approx(expected[0], abs=1e-11)
    return circuit


def cz_count(circuit):
    return circuit.count_ops().get("cz", 0) + 2 * circuit.count_ops().get("rzz", 0)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(1, 3), st.integers(0, 3), st.integers(0, 10**6))
def test_random_states_of_any_two_forms_are_compared(qubits, depth, seed):
    token, query, key, end = (random_circuit(qubits, depth, 2, seed=seed + k) for k in range(4))
    query.global_phase = seed
    check_tests(prepared(token, (), query, end), prepared(token, (), key, end), [0], [0])


@pytest.mark.parametrize(
    ("query", "key", "count"),
    [
        (QuantumCircuit(3), QuantumCircuit(3), 3 + 8 + 6 + 8),
        (cz_line(3, 0), cz_line(3, 0), 3 + 8 + 6 + 8),
        (cz_line(3, 0), cz_line(3, 1), 3 + 8 + 3 + 8 + 6),
        (cz_line(3, 0), QuantumCircuit(3), 3 + 8 + 3 + 8 + 6 + 8),
    ],
    ids=["no weights", "equal weights", "one form", "two forms"],
)
def test_a_hadamard_test_controls_only_what_differs(query, key, count):
    circuit = check_tests(prepared(MAP, X, query), prepared(MAP, X, key), [0, 1, 3], [2, 1, 0])
    assert cz_count(circuit) == count


def test_probes_add_one_gate_for_each_qubit_to_a_hadamard_test():
    states = prepared(ising(4), X[:, :1])
    assert cz_count(check_tests(states, states, [0, 1], [2, 3])) == 36
    states = states.joined(states.turned(np.ones((1, 4))))
    assert cz_count(check_tests(states, states, [0, 1], [2, 5])) == 40


def test_many_pairs_get_their_angles_block_by_block():
    states, (rows, columns) = prepared(MAP, X), np.random.default_rng(0).integers(4, size=(2, 2500))
    test = OverlapTest(picked(states, rows), picked(states, columns))
    overlap = np.vdot(vectors(states)[rows[-1]], vectors(states)[columns[-1]]).real
    assert chances(test.parameterized_circuit, test.values_of(2500)[-1])[0] == pytest.approx(
        (1 + overlap) / 2
    )
