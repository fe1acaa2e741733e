"""What a circuit does, by Qiskit's own linear algebra, and the data that the tests of circuits share."""

import numpy as np
from qiskit import QuantumCircuit, generate_preset_pass_manager
from qiskit.quantum_info import Operator, Statevector, random_statevector
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2

from qattn.backends.simulators.noiseless.probabilities import probabilities

SIZES = [(1, 1), (2, 2), (3, 5), (5, 3), (7, 1), (1, 7), (4, 4)]

# As a user would transpile for Aer: this keeps every gate that Aer claims to have.
_FOR_AER = generate_preset_pass_manager(0, AerSimulator())
_UNROLL = generate_preset_pass_manager(0, basis_gates=["cx", "u"])


def close(actual, wanted, atol=1e-10):
    assert np.shape(actual) == np.shape(wanted)
    np.testing.assert_allclose(actual, wanted, atol=atol, rtol=0)


def padded(array, shape):
    array = np.asarray(array)
    return np.pad(array, [(0, size - held) for size, held in zip(shape, array.shape, strict=True)])


def close_padded(actual, wanted, atol=1e-10):
    """``actual`` is ``wanted`` and then zeros."""
    close(actual, padded(wanted, np.shape(actual)), atol)


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def shares(weights):
    return weights / np.sum(weights, axis=-1, keepdims=True)


def simplex(rng, n, d, sparse=False):
    """Rows of probabilities. Sparse ones have exact zeros in about half their places."""
    rows = rng.dirichlet(np.ones(d), n)
    if sparse:
        rows *= (rng.random((n, d)) < 0.4) | (rows == rows.max(axis=1, keepdims=True))
    return shares(rows)


def gaussian(rng, *shape, imaginary=False):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape) if imaginary else rng.normal(size=shape)


def preparation(amplitudes, phase=0.0):
    """A circuit of Qiskit's that prepares these amplitudes times ``exp(i phase)``."""
    circuit = QuantumCircuit(len(amplitudes).bit_length() - 1, global_phase=phase)
    circuit.prepare_state(unit(np.asarray(amplitudes)))
    return circuit.decompose(reps=6)


def unmeasured(circuit):
    """The circuit's gates, which must all come before its measurements."""
    gates, ended = circuit.copy_empty_like(), set()
    for step in circuit.data:
        assert not ended.intersection(step.qubits)
        if step.name == "measure":
            ended.update(step.qubits)
        else:
            gates.append(step)
    return gates


def is_dynamic(circuit):
    return bool({"reset", "if_else"} & set(circuit.count_ops()))


def matrix(circuit):
    return Operator(unmeasured(circuit)).data


def amplitudes(circuit, *names, start=None):
    """The final state, with an axis for each register in the order given. All must be named."""
    gates = unmeasured(circuit)
    state = Statevector(gates) if start is None else Statevector(start).evolve(gates)
    order = [register.name for register in reversed(circuit.qregs)]
    tensor = state.data.reshape([2 ** len(register) for register in reversed(circuit.qregs)])
    return tensor.transpose([order.index(name) for name in names])


def born(circuit, *names):
    """The joint distribution of some quantum registers."""
    rest = [register.name for register in circuit.qregs if register.name not in names]
    chances = np.abs(amplitudes(circuit, *names, *rest)) ** 2
    return chances.sum(axis=tuple(range(len(names), chances.ndim)))


def spread(circuit, name):
    """The circuit after one of its registers is put in even superposition."""
    start = circuit.copy_empty_like()
    start.h(next(register for register in circuit.qregs if register.name == name))
    return start.compose(circuit)


def _table(circuit, names, readings, weights):
    sizes = {register.name: len(register) for register in circuit.cregs}
    table = np.zeros([2 ** sizes[name] for name in names])
    np.add.at(table, tuple(readings[name] for name in names), weights)
    return table


def exact(circuit, *names):
    """The joint distribution of some classical registers, mid-circuit measurements included."""
    outcomes, weights = probabilities(circuit)
    readings = {
        register.name: sum(
            (outcomes >> circuit.find_bit(bit).index & 1) << at for at, bit in enumerate(register)
        )
        for register in circuit.cregs
    }
    return _table(circuit, names, readings, weights)


def action(circuit):
    """What a circuit does to a generic state, or the outcomes of a dynamic one."""
    if is_dynamic(circuit):
        if circuit.qregs[-1].name == "value":
            circuit = spread(circuit, "source")
        return exact(circuit.measure_all(inplace=False), *(one.name for one in circuit.cregs), "meas")
    return random_statevector(2**circuit.num_qubits, seed=1).evolve(unmeasured(circuit)).data


def sampled(circuit, *names, shots, values=None, seed=7):
    """The same from shots of Aer's sampler, which binds ``values`` at run time."""
    runnable = _FOR_AER.run(circuit)
    bound = None if values is None else [values[parameter] for parameter in runnable.parameters]
    data = SamplerV2(seed=seed).run([(runnable, bound)], shots=shots).result()[0].data
    readings = {
        name: data[name].to_bool_array(order="little") @ (1 << np.arange(data[name].num_bits))
        for name in names
    }
    return _table(circuit, names, readings, 1 / shots)


def within_shot_noise(frequencies, chances, shots):
    """Bernstein's inequality for each cell, which a right circuit breaks less than once in 10^7."""
    log, chances = np.log(2e7), np.asarray(chances)
    bound = np.sqrt(2 * log * np.abs(chances * (1 - chances)) / shots) + 2 * log / (3 * shots)
    assert np.shape(frequencies) == chances.shape
    assert (np.abs(frequencies - chances) <= np.where(chances < 1e-20, 1e-20, bound)).all()


def cx(circuit):
    """The CX gates as built, with no optimisation."""
    return _UNROLL.run(circuit).count_ops().get("cx", 0)
