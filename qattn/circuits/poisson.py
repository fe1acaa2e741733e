"""The exact softmax with no reload: a Poisson number of tests, all of which a shot must pass."""

from __future__ import annotations

import numpy as np
from qiskit.circuit import ClassicalRegister, QuantumCircuit

from qattn._util.arrays import Floats
from qattn._util.checks import as_count, as_real, same_size
from qattn.circuits.angles import LoadAngles
from qattn.circuits.feedforward import row_test
from qattn.circuits.loading import LoadLike, register
from qattn.circuits.softmax import allowed_register


def poisson_weights(mean: float, tail: float = 1e-12) -> Floats:
    """The weight of the :func:`poisson_register` with 0, 1, 2, ... tests: a Poisson distribution.

    A source that passes one test with the chance ``p`` passes them all with the weighted chance
    ``exp(mean (p - 1))``. A Hadamard test has ``p = (1 + z) / 2``, so the softmax takes ``mean = 2 |beta|``.

    Args:
        mean: The mean number of tests, from 0 to 500.
        tail: The most weight that is left out. No source loses a larger share of its chance.

    Returns:
        The fewest weights that leave out no more than that.

    Example:
        >>> weights = poisson_weights(2.0)
        >>> float(np.log(weights @ 0.75 ** np.arange(len(weights))).round(9))
        -0.5
    """
    mean, tail = as_real(mean, "mean"), as_real(tail, "tail")
    if not (0 <= mean <= 500 and 1e-100 <= tail < 1):
        raise ValueError(f"mean must be from 0 to 500 and tail from 1e-100 to below 1, not {mean} and {tail}")
    weights = np.cumprod([np.exp(-mean), *mean / np.arange(1, 3 * mean + 200)])
    return weights[np.cumsum(weights[::-1])[::-1] > tail]


def poisson_register(
    allowed: LoadLike | int, tests: LoadAngles | QuantumCircuit, count: int, *, negative: bool = False
) -> QuantumCircuit:
    """Thin out an even ``source`` register by ``count`` tests, keeping the shots where ``flag_bits`` is 0.

    A source with the score ``z`` is kept with the chance ``((1 + z) / 2) ** count``. Sum the shares of kept
    shots over ``count`` with the :func:`poisson_weights` of ``2 |beta|``, and each source has a weight in
    proportion to ``exp(beta z)``. There is no branch. A test takes ``2^(a+1) (2^b - 1) - b`` CX, and its
    qubits are reset for the next. The paper's theorem "Coherent no-go" is about one fixed circuit, and does
    not cover such a mixture.

    Args:
        allowed: The number of sources, one row of a mask, or the :func:`encoding_angles` of such rows.
        tests: The :func:`row_test_angles` of the row's query and all keys. Or any unmeasured test of your
            own, on the registers ``source``, ``data`` and ``test``, in which ``source`` is only a control.
        count: The number of tests. With none there is only the even register.
        negative: A shot passes where the test would read 1, which serves a negative ``beta``.

    Returns:
        A circuit on ``source``, ``data`` and ``test``, with a bit in ``flag_bits`` for each test. It leaves
        ``source`` unmeasured.
    """
    circuit, count = allowed_register(allowed, "poisson"), as_count(count, "count", 0, floats=False)
    one = tests if isinstance(tests, QuantumCircuit) else row_test(tests, circuit)
    source, data, test = (register(one, name) for name in ("source", "data", "test"))
    same_size("source qubits", allowed=circuit.num_qubits, tests=len(source))
    if one.num_clbits or len(test) != 1 or one.qubits != [*source, *data, *test]:
        raise ValueError(
            "a test has just the registers source, data and test, with one test qubit and no bits"
        )
    if count:
        circuit.add_register(data, test, ClassicalRegister(count, "flag_bits"))
    for number, bit in enumerate(circuit.clbits):
        if number:
            circuit.reset([*data, *test])
        circuit.compose(one, circuit.qubits, inplace=True, copy=False)
        if negative:
            circuit.x(test)
        circuit.measure(test[0], bit)
    return circuit
