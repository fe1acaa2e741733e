"""The softmax by feed-forward: Hadamard tests measured mid-circuit decide whether a shot is kept."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from qiskit.circuit import ClassicalRegister, QuantumCircuit, QuantumRegister

from qattn._util.arrays import Floats
from qattn._util.checks import as_count, as_numbers, as_reals, same_size
from qattn.circuits.angles import LoadAngles
from qattn.circuits.hadamard import real_form
from qattn.circuits.loading import LoadLike, append_load, read
from qattn.circuits.softmax import allowed_register
from qattn.circuits.tree import tree_angles, width

#: With more tests, one circuit's conditions pass what an IBM job may hold.
MAX_TESTS = 12
#: Past this the fit is beyond double precision, and a score of 0 keeps fewer than one shot in 10^5.
MAX_BETA = 12.0


def row_test_angles(query: ArrayLike, keys: ArrayLike, *, simplify: bool = False) -> LoadAngles:
    """The angles that test one query against whichever key a source register chooses.

    Args:
        query: Amplitudes of shape ``(..., d)``. Leading axes are bindings.
        keys: Amplitudes of shape ``(n, d)``.
        simplify: As in :func:`encoding_angles`.

    Returns:
        Angles whose ``values`` have shape ``(..., angles)``, with one row for each binding.
    """
    q, k = as_numbers(query, "query", 1), as_numbers(keys, "keys", 2)
    if q.shape[-1] != k.shape[-1]:
        raise ValueError(f"the query has {q.shape[-1]} entries but keys have {k.shape[-1]}")
    pairs = real_form(np.stack(np.broadcast_arrays(q[..., None, :], k), axis=-2))
    if not pairs.any(axis=-1).all():
        raise ValueError("the query or a key is a vector of zeros, which is no state")
    states = pairs.reshape(*pairs.shape[:-3], -1, pairs.shape[-1])
    return tree_angles(states, width(k.shape[-2]) + 1, simplify=simplify)


def row_test(tests: LoadAngles, start: QuantumCircuit) -> QuantumCircuit:
    """One unmeasured Hadamard test under the source register of ``start``, on ``(source, data, test)``."""
    if not isinstance(tests, LoadAngles):
        raise ValueError(f"tests must come from row_test_angles(query, keys), but is {type(tests).__name__}")
    same_size("sources", allowed=start.metadata["sources"], tests=tests.states and tests.states // 2)
    source, data, test = start.qregs[0], QuantumRegister(tests.targets, "data"), QuantumRegister(1, "test")
    circuit = QuantumCircuit(source, data, test)
    circuit.h(test)
    append_load(circuit, tests, data, [*test, *source], label="query, keys")
    circuit.h(test)
    return circuit


def feedforward_table(beta: float, tests: int) -> tuple[Floats, float]:
    """The chance of keeping a shot for each count of zeros among the tests, and the bias that is left.

    A source with score ``z`` is kept with the Bernstein polynomial of the table at ``(1 + z) / 2``.
    A linear program fits that to a multiple of ``exp(beta z)`` in relative error.

    Args:
        beta: The inverse temperature, from -12 to 12.
        tests: The Hadamard tests in a shot, from 1 to 12.

    Returns:
        The table, of shape ``(tests + 1,)``, and the most by which any attention weight can be off,
        as a share of itself.
    """
    tests = as_count(tests, "tests", 1, floats=False)
    if not tests <= MAX_TESTS or not abs(beta) <= MAX_BETA:
        raise ValueError(
            f"a table needs 1 to {MAX_TESTS} tests and |beta| <= {MAX_BETA:g}, "
            f"but tests is {tests} and beta is {beta}"
        )
    table, bias = _fit(abs(float(beta)), tests)
    return np.array(table[:: -1 if beta < 0 else 1]), bias


@lru_cache(maxsize=256)
def _fit(beta: float, tests: int) -> tuple[tuple[float, ...], float]:
    from scipy.optimize import linprog
    from scipy.special import comb

    def ratios(points: int) -> Floats:
        """Each Bernstein polynomial over the target, on a grid that is finest at the ends."""
        p, k = np.sin(np.linspace(0, np.pi / 2, points))[:, None] ** 2, np.arange(tests + 1)
        return comb(tests, k) * p**k * (1 - p) ** (tests - k) * np.exp(2 * beta * (1 - p))

    basis = ratios(401)
    scale, ones = basis.max(axis=0), np.ones((len(basis), 1))
    program = linprog(
        np.eye(tests + 2)[-1],
        A_ub=np.block([[basis / scale, -ones], [-basis / scale, -ones]]),
        b_ub=np.concatenate([ones, -ones]).ravel(),
    )
    if not program.success:
        raise ValueError(f"no table was found for beta = {beta:g} and {tests} tests: {program.message}")
    table = program.x[:-1].clip(0) / scale
    table /= table.max()
    fitted = ratios(20_001) @ table
    return tuple(table), float(fitted.max() / fitted.min() - 1) if fitted.min() > 0 else np.inf


def feedforward_register(allowed: LoadLike | int, tests: LoadAngles, table: ArrayLike) -> QuantumCircuit:
    """Thin out an even ``source`` register by Hadamard tests that are measured in the circuit.

    Each of the ``len(table) - 1`` tests is measured and its qubits are reset. The first readings go to
    ``test_bits`` and the rest to ``more_test_bits``. Flat branches on those bits then rotate a flag,
    so that ``flag_bits`` reads 0 with probability ``table[k]`` after ``k`` zeros. No branch holds a
    Parameter, a measurement or a reset. A test takes ``2^(a+1) (2^b - 1) - b`` CX. This is the paper's
    measure-and-reload step with no host in it.

    Args:
        allowed: The number of sources, one row of a mask, or the :func:`encoding_angles` of such rows.
        tests: The :func:`row_test_angles` of the row's query and all keys.
        table: Probabilities, such as those of :func:`feedforward_table`.

    Returns:
        A dynamic circuit on ``source``, ``data``, ``test`` and ``flag``. It leaves ``source`` unmeasured.
    """
    keep = as_reals(table, "table", 1)
    count = len(keep) - 1
    if keep.ndim != 1 or not 1 <= count <= MAX_TESTS or keep.min() < 0 or keep.max() > 1:
        raise ValueError(f"a table is 2 to {MAX_TESTS + 1} probabilities, but this is {keep}")
    circuit = allowed_register(allowed, "feedforward")
    one = row_test(tests, circuit)
    _, data, test = one.qregs
    flag = QuantumRegister(1, "flag")
    first = min(range(1, count + 1), key=lambda size: _condition_bits(size, count - size))
    sizes = {"test_bits": first, "more_test_bits": count - first}
    readings = [ClassicalRegister(size, name) for name, size in sizes.items() if size]
    circuit.add_register(data, test, flag, *readings)
    for number, bit in enumerate(circuit.clbits):
        if number:
            circuit.reset([*data, *test])
        circuit.compose(one, one.qubits, inplace=True, copy=False)
        circuit.measure(test[0], bit)
    _append_lookup(circuit, 2 * np.arcsin(np.sqrt(keep[::-1])), flag, *readings)
    read(circuit, flag)
    return circuit


def _condition_bits(first: int, second: int) -> int:
    """The bits that all conditions of :func:`_append_lookup` read, for registers of these sizes."""
    return int(first * 2**first + (first + 1) * second * 2**second)


def _append_lookup(
    circuit: QuantumCircuit,
    angles: Floats,
    flag: QuantumRegister,
    first: ClassicalRegister,
    second: ClassicalRegister | None = None,
) -> None:
    """Apply ``X Ry(angles[k])`` to the flag, where ``k`` counts the ones in both registers.

    Devices cannot count, and a branch for each reading of all bits would soon be too many. So round
    ``r`` rotates by an angle that ``second`` chooses, and ends in an X if ``first`` holds ``r`` ones.
    That one X turns the sign of all later rounds, and the rounds are chosen to sum to the angle.
    """
    wanted = np.lib.stride_tricks.sliding_window_view(angles, len(angles) - len(first))
    for ones, turns in enumerate(np.diff(wanted, axis=0, prepend=-wanted[-1:]) / 2):
        usual = turns[len(turns) // 2]
        circuit.ry(usual, flag)
        for reading in range(2 ** (len(turns) - 1)):
            if turn := turns[reading.bit_count()] - usual:
                with circuit.if_test((second, reading)):
                    circuit.ry(turn, flag)
        for reading in range(2 ** len(first)):
            if reading.bit_count() == ones:
                with circuit.if_test((first, reading)):
                    circuit.x(flag)
