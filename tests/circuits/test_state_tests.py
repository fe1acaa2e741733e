"""The builders of attention over states, and loads of circuits that share their gates."""

import numpy as np
import pytest
from qiskit import transpile
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.circuit.library import zz_feature_map
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import Pauli, Statevector

from qattn.circuits import compiled_values, fidelity_test, observable_circuit, overlap_test
from qattn.experiments.state_templates import FidelityTest
from tests.state_cases import chances, cz_line, ising, prepared

MAP, X = zz_feature_map(3, entanglement="linear"), np.random.default_rng(0).normal(size=(2, 3))


def state(row, weight):
    return Statevector(MAP.assign_parameters(row).compose(weight))


def cx_count(circuit):
    return transpile(circuit, basis_gates=["cx", "u"], optimization_level=0).count_ops()["cx"]


def test_the_tests_compare_a_query_with_a_key():
    query, key = cz_line(3, 0), random_circuit(3, 2, seed=1)
    key.p(Parameter("w"), 1)
    overlap = state(X[0], query).inner(state(X[1], key.assign_parameters([0.7])))
    for build, expected in [(fidelity_test, abs(overlap) ** 2), (overlap_test, (1 + overlap.real) / 2)]:
        circuit = build(MAP, query, key)
        assert [one.name for one in circuit.parameters][1::3] == ["x_key[0]", "x_query[0]"]
        assert chances(circuit.assign_parameters([0.7, *X[1], *X[0]]))[0] == pytest.approx(
            expected, abs=1e-12
        )


def test_an_observable_is_the_parity_of_its_bits():
    found = chances(observable_circuit(MAP, "XZY", cz_line(3, 0)).assign_parameters(X[0]))
    expected = state(X[0], cz_line(3, 0)).expectation_value(Pauli("XZY"))
    assert found @ [1, -1, -1, 1, -1, 1, 1, -1] == pytest.approx(expected, abs=1e-12)


def test_the_builders_cost_what_they_say():
    def pairs(circuit):
        return [(one.name, one.qubits) for one in circuit.data if len(one.qubits) == 2]

    feature_map, query, key = zz_feature_map(5, 1, "linear"), cz_line(5, 0), cz_line(5, 1)
    template = FidelityTest(*(prepared(feature_map, np.ones(5), weight) for weight in (query, key)))
    assert pairs(fidelity_test(feature_map, query, key)) == pairs(template.parameterized_circuit)
    assert cx_count(fidelity_test(feature_map, query, key)) == 6 * 4
    assert cx_count(observable_circuit(feature_map, "XYZIZ", key)) == 3 * 4
    assert cx_count(overlap_test(ising(4))) == 6 * 4 + 8 * 2


def test_bad_input_names_its_cause():
    with pytest.raises(ValueError, match="3 in feature_map and 2 in key"):
        overlap_test(MAP, key=cz_line(2, 0))
    with pytest.raises(ValueError, match="query holds a 'measure'"):
        fidelity_test(MAP, cz_line(3, 0).measure_all(inplace=False))
    with pytest.raises(ValueError, match="3 in feature_map and 2 in basis"):
        observable_circuit(MAP, "XX")
    with pytest.raises(ValueError, match="letters I, X, Y and Z, but is 'xyz'"):
        observable_circuit(MAP, "xyz")


@pytest.mark.parametrize(
    ("tokens", "count"),
    [
        ([ising(4, 0.3), ising(4, 0.5)], 36),
        ([ising(4, time) for time in (0.3, 0.5, 0.9, 2.0)], 6 * 6 + 8 * 4),
        ([zz_feature_map(3, 1).assign_parameters(row) for row in np.arange(15).reshape(5, 3)], None),
        ([random_circuit(3, 3, seed=seed) for seed in range(2)], None),
        ([random_circuit(2, 2, seed=seed) for seed in range(3)], None),
    ],
)
def test_a_load_of_circuits_prepares_each_with_its_phase(tokens, count):
    load = compiled_values(tokens)
    circuit, index = QuantumCircuit(*load.qregs), 2 ** len(load.qregs[0])
    circuit.h(load.qregs[0])
    found = Statevector(circuit.compose(load)).data.reshape(-1, index).T * np.sqrt(index)
    padded = tokens + [QuantumCircuit(tokens[0].num_qubits)] * (index - len(tokens))
    np.testing.assert_allclose(found, [Statevector(token).data for token in padded], atol=1e-11)
    assert count in (None, cx_count(load))
