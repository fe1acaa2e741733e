"""Lowering a circuit to Pauli rotations, against Qiskit's matrices."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.circuit import Parameter, ParameterVector, QuantumCircuit
from qiskit.circuit.library import PauliEvolutionGate, StatePreparation, UnitaryGate, zz_feature_map
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import Operator, SparsePauliOp, random_statevector, random_unitary

from qattn.circuits.rotations import Rotations
from tests.state_cases import cz_line


def rebuilt(rotations, angles):
    circuit, columns = QuantumCircuit(rotations.qubits), iter(angles)
    for name, qubits in rotations.gates[:-1]:
        assert name in ("rx", "ry", "rz", "rzz", "cz")
        getattr(circuit, name)(*([] if name == "cz" else [next(columns)]), *qubits)
    (circuit.global_phase,) = columns
    return circuit


def check(circuit, values=()):
    rotations = Rotations.of(circuit)
    found = Operator(rebuilt(rotations, rotations.angles(values)[0])).data
    np.testing.assert_allclose(found, Operator(circuit.assign_parameters(values)).data, atol=1e-10)
    return rotations


def nonlinear():
    x, circuit = ParameterVector("x", 3), zz_feature_map(3, parameter_prefix="a")
    circuit.cry(x[0] * x[1].sin(), 0, 2)
    circuit.u(x[0], x[2].exp(), x[0] / (2 + x[1] ** 2), 1)
    circuit.append(PauliEvolutionGate(SparsePauliOp(["XYZ"], [0.7]), x[2]), range(3))
    circuit.global_phase = x[1] * x[2]
    return circuit


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(1, 4), st.integers(0, 5), st.integers(0, 10**6))
def test_random_circuits_keep_their_matrix(qubits, depth, seed):
    check(random_circuit(qubits, depth, seed=seed))


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.sampled_from(["cx", "cx", "cz", "t", "t", "h"]), st.permutations(range(3)))))
def test_gates_move_and_pair_up_only_where_they_commute(gates):
    circuit = QuantumCircuit(3)
    for name, qubits in gates:
        getattr(circuit, name)(*qubits[: len(name)])
    check(circuit)


def test_library_gates_and_expressions_keep_their_matrix():
    circuit = nonlinear()
    circuit.barrier()
    circuit.append(UnitaryGate(random_unitary(4, seed=0)), [2, 0])
    circuit.append(StatePreparation(random_statevector(8, seed=1)), range(3))
    check(circuit, np.random.default_rng(0).normal(size=6))


def test_the_gradient_is_that_of_the_angles():
    rotations, rng = Rotations.of(nonlinear()), np.random.default_rng(1)
    values, slopes = rng.normal(size=(4, 6)), rng.normal(size=(4, len(rotations.free)))
    changes = np.array(
        [rotations.angles(values + h) - rotations.angles(values - h) for h in 1e-6 * np.eye(6)]
    )
    expected = np.einsum("psa,sa->sp", changes / 2e-6, slopes)
    np.testing.assert_allclose(rotations.gradient(values, slopes), expected, atol=1e-6)
    np.testing.assert_array_equal(rotations.free, changes.any(axis=(0, 1)))


@pytest.mark.parametrize(
    ("circuit", "name"), [(zz_feature_map(9, 1, "linear"), "rzz"), (cz_line(9, 0), "cz")], ids=["zz", "cz"]
)
def test_a_staircase_becomes_two_layers(circuit, name):
    rotations = Rotations.of(circuit)
    lowered = rebuilt(rotations, np.zeros(len(rotations.free)))
    assert (lowered.count_ops()[name], lowered.num_nonlocal_gates()) == (8, 8)
    assert lowered.depth(lambda item: len(item.qubits) == 2) == 2


def test_bad_input_names_its_cause():
    circuit = QuantumCircuit(1, 1)
    circuit.rx(Parameter("t").log(), 0)
    with pytest.raises(ValueError, match=r"1 parameters, but the values have shape \(1, 2\)"):
        Rotations.of(circuit).angles([1, 2])
    with pytest.raises(ValueError, match=r"log\(t\) is not real and finite for row 1"):
        Rotations.of(circuit).angles([[1], [-1]])
    measured, reset, branched = circuit.copy(), circuit.copy(), circuit.copy()
    measured.measure(0, 0)
    reset.reset(0)
    with branched.if_test((0, 1)):
        branched.x(0)
    for name, bad in [("measure", measured), ("reset", reset), ("if_else", branched)]:
        with pytest.raises(ValueError, match=f"query holds a '{name}'"):
            Rotations.of(bad, "query")
