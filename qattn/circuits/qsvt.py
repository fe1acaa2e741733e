"""The fully coherent softmax, by quantum singular value transformation."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.polynomial.chebyshev import chebval
from qiskit.circuit import ClassicalRegister, QuantumCircuit, QuantumRegister, Qubit
from qiskit.circuit.parameterexpression import ParameterValueType

from qattn._util.arrays import Array, Floats
from qattn._util.messages import Message
from qattn.circuits.angles import LoadAngles, as_angle
from qattn.circuits.feedforward import row_test
from qattn.circuits.loading import LoadLike, inverse
from qattn.circuits.multiplexer import MultiplexedRy
from qattn.circuits.softmax import allowed_register

MAX_DEGREE = 120
# The solver loses accuracy as the polynomial nears 1.
_PEAK = 0.995


def qsvt_phases(beta: float, tolerance: float = 1e-3) -> tuple[Floats, float]:
    """The phases of the shortest even Chebyshev series that gives the softmax within a tolerance.

    The series follows ``exp(beta s²)``, which at the Hadamard test's amplitude ``s = sqrt((1 + z) / 2)``
    is a multiple of ``exp(beta z / 2)``. The phases come from the ``nlft-qsp`` library.

    Args:
        beta: The inverse temperature.
        tolerance: The error allowed in an attention weight, as a share of itself.

    Returns:
        The phases, of shape ``(degree + 1,)``, and the most by which any attention weight can be off
        with these very phases, as a share of itself.
    """
    if not 0 < tolerance < 1 or not np.isfinite(beta):
        raise ValueError(
            f"QSVT needs a tolerance in (0, 1) and a finite beta, but got {tolerance} and {beta}"
        )
    phases, bias = _solve(float(beta), float(tolerance))
    return np.array(phases), bias


@lru_cache(maxsize=64)
def _solve(beta: float, tolerance: float) -> tuple[tuple[float, ...], float]:
    from nlft_qsp import ChebyshevTExpansion, QSVTPhaseFactors
    from scipy.special import ive

    # nlft-qsp allows NumPy 1.26, but calls this function by the second name that it got in NumPy 2.
    vars(np).setdefault("concat", np.concatenate)
    s = np.cos(np.linspace(0, np.pi / 2, 4001))

    def bias(amplitudes: Array) -> float:
        if amplitudes.min() <= 0:
            return np.inf
        return float(np.expm1(min(2 * np.ptp(np.log(amplitudes) - beta * s**2), 700)))

    series = np.zeros(MAX_DEGREE + 1)
    series[::2] = 2 * ive(np.arange(MAX_DEGREE // 2 + 1), beta / 2)
    series[0] /= 2
    for degree in range(2, MAX_DEGREE + 1, 2):
        values = chebval(s, series[: degree + 1])
        if bias(values) > 0.99 * tolerance:
            continue
        expansion = ChebyshevTExpansion(list(series[: degree + 1] * _PEAK / values.max()))
        phases = tuple(float(phase) for phase in QSVTPhaseFactors.solve(expansion).phi)
        reached = bias(_response(phases, s))
        if reached <= tolerance:
            return phases, reached
        break
    raise ValueError(
        f"QSVT cannot reach a tolerance of {tolerance:g} at beta = {beta:g} in double precision; "
        + Message("loosen the tolerance or use {softmax:compiled}")
    )


def _response(phases: Sequence[float], s: Floats) -> Floats:
    """The amplitude that the phases give a singular value ``s``."""
    rest = np.sqrt(1 - s**2)
    top, bottom = np.full(len(s), np.exp(1j * phases[0])), np.zeros(len(s))
    for phase in phases[1:]:
        turn = np.exp(1j * phase)
        top, bottom = (s * top + rest * bottom) * turn, (rest * top - s * bottom) / turn
    return top.real


def _append_phase(
    circuit: QuantumCircuit, phase: ParameterValueType, zeros: Sequence[Qubit], signal: Qubit
) -> None:
    """Apply ``exp(i phase (2P - 1) ⊗ Y)``, where ``P`` projects ``zeros`` onto 0 and Y acts on ``signal``."""
    steps = [-4 * phase / 2 ** len(zeros)] * 2 ** len(zeros)
    steps[0] = steps[0] + 2 * phase
    gate = MultiplexedRy(steps, len(zeros), label="phase")
    circuit.compose(gate.definition if gate.is_parameterized() else gate, [signal, *zeros], inplace=True)


def qsvt_register(
    allowed: LoadLike | int, tests: LoadAngles, phases: Sequence[ParameterValueType]
) -> QuantumCircuit:
    """Weigh an even ``source`` register by a polynomial of each Hadamard test's amplitude.

    The test and its inverse alternate ``len(phases) - 1`` times in all, with no measurement until the
    work qubits are read into ``flag_bits`` at the end. Keep the shots in which that reads 0. The
    signal qubit starts as an even mixture of the eigenstates of Y, which takes the polynomial's real
    part. Paper: Theorem "ε-approximation via QSVT for quantum-loaded scores".

    Args:
        allowed: The number of sources, one row of a mask, or the :func:`encoding_angles` of such rows.
        tests: The :func:`row_test_angles` of the row's query and all keys.
        phases: An odd number of phases, such as those of :func:`qsvt_phases`, or Parameters.

    Returns:
        A circuit on ``source``, ``data``, ``test`` and ``signal``. It leaves ``source`` unmeasured.
    """
    phases = [as_angle(phase, "phases") for phase in phases]
    if len(phases) % 2 == 0:
        raise ValueError(f"an even polynomial has an odd number of phases, but there are {len(phases)}")
    circuit = allowed_register(allowed, "qsvt")
    forward = row_test(tests, circuit)
    backward = inverse(forward)
    _, data, test = forward.qregs
    signal = QuantumRegister(1, "signal")
    bits = ClassicalRegister(len(data) + 2, "flag_bits")
    circuit.add_register(data, test, signal, bits)
    # Before the first test and after the last, the work qubits of a kept shot are all 0.
    circuit.ry(-2 * phases[0], signal)
    for number in range(1, len(phases)):
        circuit.compose(forward if number % 2 else backward, forward.qubits, inplace=True, copy=False)
        if number == len(phases) - 1:
            circuit.ry(-2 * phases[number], signal)
        else:
            _append_phase(circuit, phases[number], test if number % 2 else [*data, *test], signal[0])
    circuit.measure([*data, *test, *signal], bits)
    return circuit
