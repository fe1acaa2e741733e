"""Amplitude encoding: the Born-rule lift of probability vectors."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from qiskit.circuit import ParameterVector, QuantumCircuit, QuantumRegister

from qattn._util.checks import as_amplitudes, as_count
from qattn.circuits.angles import LoadAngles
from qattn.circuits.loading import LoadLike, append_load, as_load, control_count, state_count, target_count
from qattn.circuits.tree import tree_angles, width


def encoding_angles(x: ArrayLike, *, simplify: bool = False) -> LoadAngles:
    """The angles that load ``sqrt(x)``, for probabilities of shape ``(..., d)``.

    Args:
        x: One token on the last axis. Leading axes are bindings.
        simplify: Leave out the gates that these bindings do not need, as with sparse tokens. Without
            it the gates depend on the shape alone, so that a template serves any later data.

    Returns:
        Angles whose ``values`` have shape ``(..., angles)``, with one row for each binding.

    Example:
        >>> angles = encoding_angles([[0.5, 0.25, 0.125, 0.125], [0.1, 0.2, 0.3, 0.4]])
        >>> template = amplitude_encoding(angles.parameterized("x"))
        >>> angles.values.shape, template.num_parameters
        ((2, 3), 3)
    """
    return tree_angles(as_amplitudes(x, "x", 1)[..., None, :], 0, simplify=simplify)


def sequence_angles(x: ArrayLike, *, simplify: bool = False) -> LoadAngles:
    """The angles that load ``sqrt(x[j])`` when an index reads ``j``, for ``x`` of shape ``(..., n, d)``.

    Args:
        x: Probability vectors as rows. Leading axes are bindings.
        simplify: As in :func:`encoding_angles`.

    Returns:
        Angles whose ``values`` have shape ``(..., angles)``, with one row for each binding.
    """
    amplitudes = as_amplitudes(x, "x", 2)
    return tree_angles(amplitudes, width(amplitudes.shape[-2]), simplify=simplify)


def amplitude_encoding(x: LoadLike | ParameterVector) -> QuantumCircuit:
    """Prepare ``sum_m sqrt(x[m]) |m>`` on the register ``data``.

    It takes ``2^b - 1 - b`` CX on ``b`` qubits. Paper: "Encoding (Born-rule lift)".

    Args:
        x: Probabilities of shape ``(d,)``, their :func:`encoding_angles`, or a vector of ``2^b - 1``
            Parameters.

    Returns:
        A circuit of ``b`` qubits that measures nothing.

    Example:
        >>> from qiskit.quantum_info import Statevector
        >>> Statevector(amplitude_encoding([0.1, 0.2, 0.3, 0.4])).probabilities().round(3)
        array([0.1, 0.2, 0.3, 0.4])
    """
    if isinstance(x, ParameterVector):
        if len(x) != 2 ** width(len(x) + 1) - 1:
            raise ValueError(
                f"a tree on b qubits has 2^b - 1 angles, but the vector has {len(x)}; "
                "for other sizes pass encoding_angles(x).parameterized(name)"
            )
        x = encoding_angles(np.ones(len(x) + 1)).with_values(x)
    load = as_load(x, encoding_angles)
    data = QuantumRegister(target_count(load), "data")
    circuit = QuantumCircuit(data, name="encoding")
    append_load(circuit, load, data, label="token")
    return circuit


def sequence_encoding(x: LoadLike, *, count: int | None = None) -> QuantumCircuit:
    """Prepare ``sum_j |j> |sqrt(x[j])> / sqrt(n)`` on the registers ``data`` and ``index``.

    It takes ``2^a (2^b - 1) - b`` CX for ``n = 2^a`` tokens on ``b`` qubits. Paper: Definition
    "Sequence-amplitude encoding".

    Args:
        x: Tokens of shape ``(n, d)``, their :func:`sequence_angles`, or circuits that prepare them.
        count: Superpose only this many tokens, from the first on. The default is all of them.

    Returns:
        A circuit of ``b + a`` qubits that measures nothing.
    """
    load = as_load(x, sequence_angles)
    held = state_count(load) or 2 ** control_count(load)
    count = held if count is None else as_count(count, "count", 1, floats=False)
    if count > held:
        raise ValueError(f"count is {count}, but x holds only {held} tokens")
    data, index = QuantumRegister(target_count(load), "data"), QuantumRegister(width(held), "index")
    circuit = QuantumCircuit(data, index, name="sequence_encoding")
    append_load(circuit, encoding_angles(np.arange(held) < count, simplify=True), index, label="positions")
    append_load(circuit, load, data, index, label="tokens")
    return circuit
