"""Amplitude amplification of a post-selected step, standard and fixed-point."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from qiskit.circuit import QuantumCircuit, Qubit
from qiskit.circuit.parameterexpression import ParameterValueType

from qattn._util.arrays import Floats
from qattn.circuits.angles import as_angle
from qattn.circuits.control import spelled_out
from qattn.circuits.loading import inverse, register

#: A smaller share would need more than about a million iterations.
_LEAST_SHARE = 1e-12


def standard_phases(share: float) -> list[tuple[float, float]]:
    """The Grover iterations that bring a known kept share closest to 1.

    Args:
        share: The chance that a shot is kept without amplification.

    Returns:
        For each iteration, the phase of the kept states and that of the start state.
    """
    _check_share(share)
    return [(math.pi, math.pi)] * int(math.pi / (4 * math.asin(math.sqrt(share))) - 1e-9)


def fixed_point_phases(share: float, failure: float = 0.05) -> list[tuple[float, float]]:
    """The iterations that lift every kept share of at least ``share`` to at least ``1 - failure``.

    The phases are those of Yoder, Low and Chuang's fixed-point search.

    Args:
        share: The least chance that a shot is kept without amplification.
        failure: The most that may be lost with it.

    Returns:
        For each iteration, the phase of the kept states and that of the start state.
    """
    _check_share(share)
    if not 0 < failure < 1:
        raise ValueError(f"failure must lie between 0 and 1, but is {failure}")
    if share >= 1 - failure:
        return []
    reach = math.acosh(1 / math.sqrt(failure))
    count = math.ceil((reach / math.atanh(math.sqrt(share)) - 1) / 2)
    length = 2 * count + 1
    slopes = np.tan(2 * np.pi * np.arange(1, count + 1) / length) * math.tanh(reach / length)
    phases = (-2 * np.arctan2(1, slopes)).tolist()
    return list(zip(phases[::-1], phases, strict=True))


def amplified_share(share: Floats, phases: Sequence[tuple[float, float]]) -> Floats:
    """The chance that a shot is kept after these iterations, for each chance that it had without them."""
    start = np.sqrt([share, (1 - share).clip(0)])
    state = start.astype(complex)
    for of_kept, of_start in phases:
        state[0] *= np.exp(1j * of_kept)
        state += (np.exp(1j * of_start) - 1) * (start * state).sum(axis=0) * start
    return np.abs(state[0]) ** 2


def _check_share(share: float) -> None:
    if not _LEAST_SHARE <= share <= 1:
        raise ValueError(f"a kept share must lie between {_LEAST_SHARE:g} and 1, but this is {share}")


def _append_zero_phase(circuit: QuantumCircuit, phase: ParameterValueType, qubits: Sequence[Qubit]) -> None:
    """Multiply the state in which all of ``qubits`` are 0 by ``exp(i phase)``."""
    step = QuantumCircuit(len(qubits))
    step.x(step.qubits)
    if len(qubits) == 1:
        step.p(phase, 0)
    else:
        step.mcp(phase, step.qubits[1:], 0)
    step.x(step.qubits)
    circuit.compose(spelled_out(step), qubits, inplace=True)


def amplitude_amplification(
    step: QuantumCircuit,
    flag: str,
    phases: Sequence[tuple[ParameterValueType, ParameterValueType]],
    *,
    controls: Sequence[str] = (),
) -> QuantumCircuit:
    """Raise the chance that a register reads 0 after ``step``, and leave the kept state as it is.

    Each iteration turns the phase of the kept states, undoes ``step``, turns the phase of the start
    state and applies ``step`` again. Paper: "Success probability and amplitude amplification".

    Args:
        step: A circuit without measurements that acts on ``|0>``.
        flag: The name of the register that reads 0 in a kept shot.
        phases: For each iteration the two phases, from :func:`standard_phases` or
            :func:`fixed_point_phases`, or Parameters.
        controls: The names of registers that ``step`` uses only as controls, and that need not be 0.

    Returns:
        A circuit on the registers of ``step`` that measures nothing.

    Example:
        >>> import numpy as np
        >>> from qiskit.quantum_info import Statevector
        >>> from qattn.circuits import postselect_register
        >>> step = postselect_register(4, [[0, np.pi, np.pi, np.pi]], coherent=True)  # keeps 1 shot in 4
        >>> amplified = amplitude_amplification(step, "flag", standard_phases(0.25))
        >>> Statevector(amplified).probabilities([2]).round(3)
        array([1., 0.])
    """
    if step.num_clbits or "reset" in step.count_ops():
        raise ValueError("only a circuit without measurements, resets or classical bits can be amplified")
    if any(np.shape(pair) != (2,) for pair in phases):
        raise ValueError(f"phases holds two for each iteration, as standard_phases gives, but is {phases}")
    if flag in controls:
        raise ValueError(f"the register {flag!r} cannot be both the flag and a control")
    kept = register(step, flag)
    outside = {qubit for name in controls for qubit in register(step, name)}
    start = [qubit for qubit in step.qubits if qubit not in outside]
    circuit, undo = step.copy(), inverse(step)
    for kept_phase, start_phase in phases:
        _append_zero_phase(circuit, as_angle(kept_phase, "phases"), kept)
        circuit.compose(undo, inplace=True, copy=False)
        _append_zero_phase(circuit, as_angle(start_phase, "phases"), start)
        circuit.compose(step, inplace=True, copy=False)
    return circuit
