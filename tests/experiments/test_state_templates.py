"""The templates of attention over states, against statevectors of the circuits that they came from."""

import numpy as np
import pytest
from qiskit.circuit import QuantumCircuit
from qiskit.circuit.library import zz_feature_map
from qiskit.quantum_info import Statevector

from qattn.experiments.state_templates import grouped
from tests.state_cases import cz_line, ising, prepared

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
