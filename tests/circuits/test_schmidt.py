"""Schmidt loads prepare every real state, with gates that depend on the width alone."""

from functools import reduce

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import Statevector
from scipy.stats import ortho_group

from qattn.circuits.schmidt import append_state, schmidt_angles
from tests.circuits.oracles import close, cx, padded, sampled, unit, within_shot_noise

WIDTHS = range(1, 7)


def load(angles):
    circuit = QuantumCircuit(angles.targets)
    append_state(circuit, angles, circuit.qubits)
    return circuit


def assert_loaded(states):
    """Each state is prepared up to a sign, and with no other phase."""
    angles = schmidt_angles(states)
    for index, state in enumerate(states):
        prepared = Statevector(load(angles[index])).data
        wanted = padded(unit(state / np.abs(state).max()), prepared.shape)
        close(prepared, wanted * np.sign(prepared.real @ wanted), atol=1e-12)


@pytest.mark.parametrize("size", [1, 2, 3, 4, 5, 8, 11, 16, 17, 32, 33, 64, 65])
def test_random_states_of_any_size(size):
    assert_loaded(np.random.default_rng(size).normal(size=(6, size)))


@pytest.mark.parametrize("qubits", WIDTHS)
def test_basis_states_product_states_and_those_beside_them(qubits):
    rng = np.random.default_rng(qubits)
    products = [reduce(np.kron, rng.normal(size=(qubits, 2))) for _ in range(3)]
    special = np.vstack([np.eye(2**qubits), np.ones(2**qubits), products])
    assert_loaded(special)
    assert_loaded(special[-8:] + 1e-8 * rng.normal(size=special[-8:].shape))


@settings(max_examples=60)
@given(st.integers(3, 6), st.data(), st.integers(0, 2**32 - 1))
def test_repeated_schmidt_values_between_rotations_and_reflections(qubits, data, seed):
    rng, narrow = np.random.default_rng(seed), 2 ** (qubits // 2)
    values = data.draw(arrays(float, narrow, elements=st.sampled_from([0, 1e-15, 1e-8, 1, -1, 1 + 1e-9])))
    values[0] = 1

    def orthogonal(size):
        signed_permutation = np.eye(size)[rng.permutation(size)] * rng.choice([-1, 1], size)
        return ortho_group.rvs(size, random_state=rng) if data.draw(st.booleans()) else signed_permutation

    matrix = orthogonal(2**qubits // narrow)[:, :narrow] * values @ orthogonal(narrow)
    assert_loaded(matrix.reshape(1, -1))


@settings(max_examples=100)
@given(
    arrays(float, st.integers(1, 64), elements=st.floats(-1e300, 1e300) | st.integers(-1, 1)).filter(np.any)
)
def test_any_amplitudes(state):
    assert_loaded(state[None])


@pytest.mark.parametrize(("qubits", "count"), [(1, 0), (2, 1), (3, 3), (4, 7), (5, 14), (6, 30), (7, 120)])
def test_one_template_of_few_gates_serves_all_states(qubits, count):
    states = np.random.default_rng(0).normal(size=(2, 2**qubits))
    template = load(schmidt_angles(np.eye(2**qubits)[0]).parameterized("state"))
    assert cx(template) == count
    given_to_gates = [
        value for item in template.data for value in item.params if not isinstance(value, float)
    ]
    assert all(isinstance(value, Parameter) for value in given_to_gates)
    for state, values in zip(states, schmidt_angles(states).values, strict=True):
        assert abs(Statevector(template.assign_parameters(values)).data @ unit(state)) == pytest.approx(1)


def test_leading_axes_are_bindings_however_many():
    states = np.random.default_rng(0).normal(size=(3, 400, 20))
    angles = schmidt_angles(states)
    assert (angles.values.shape[:-1], angles.targets) == ((3, 400), 5)
    for index in [(0, 0), (2, 223), (2, 224), (2, 399)]:
        overlap = Statevector(load(angles[index])).data[:20] @ unit(states[index])
        assert abs(overlap) == pytest.approx(1, abs=1e-12)


def test_aer_binds_a_hadamard_test_of_a_pair_state():
    q, k = unit(np.random.default_rng(0).normal(size=(2, 16)))
    angles = schmidt_angles(np.concatenate([q, k]))
    template = QuantumCircuit(5, 1).compose(load(angles.parameterized("pair")))
    template.h(4)
    template.measure(4, 0)
    values = dict(zip(template.parameters, angles.values, strict=True))
    chances = sampled(template, "c", shots=20_000, values=values)
    within_shot_noise(chances, [(1 + q @ k) / 2, (1 - q @ k) / 2], 20_000)


def test_the_state_goes_on_the_qubits_given():
    state, circuit = unit(np.arange(1.0, 9)), QuantumCircuit(4)
    append_state(circuit, schmidt_angles(state), [3, 0, 2])
    close(Statevector(circuit).probabilities([3, 0, 2]), state**2)


@pytest.mark.parametrize(
    ("states", "message"),
    [([[1, 0], [0, 0]], "vector of zeros"), ([1, 1j], "must be real"), ([1, np.nan], "finite"), (1, "axes")],
)
def test_what_is_no_real_state_is_refused(states, message):
    with pytest.raises(ValueError, match=message):
        schmidt_angles(states)


def test_a_load_takes_one_binding_and_its_own_width():
    with pytest.raises(ValueError, match="a load of 3 qubits cannot go on 2"):
        append_state(QuantumCircuit(2), schmidt_angles(np.ones(5)), [0, 1])
    with pytest.raises(ValueError, match="one binding"):
        load(schmidt_angles(np.ones((2, 4))))
