"""The paper's whole layer, literally, on its named registers."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from qiskit.circuit import QuantumCircuit, QuantumRegister
from qiskit.circuit.parameterexpression import ParameterValueType

from qattn._util.checks import as_reals, same_size
from qattn.circuits.angles import LoadAngles, as_angle
from qattn.circuits.encoding import sequence_angles, sequence_encoding
from qattn.circuits.loading import (
    LoadLike,
    append_load,
    as_load,
    control_count,
    entry_count,
    read,
    state_count,
    target_count,
)
from qattn.circuits.softmax import cosine_amplitudes
from qattn.circuits.tree import tree_angles, width
from qattn.circuits.values import value_channel


def attention_angles(theta: ArrayLike, *, simplify: bool = False) -> LoadAngles:
    """The angles of the paper's attention map, for reloaded or free angles of shape ``(..., n, n)``.

    Args:
        theta: A row of angles for each query. Leading axes are bindings.
        simplify: As in :func:`encoding_angles`.

    Returns:
        Angles whose ``values`` have shape ``(..., angles)``, with one row for each binding.
    """
    amplitudes = cosine_amplitudes(as_reals(theta, "theta", 2))
    return tree_angles(amplitudes, width(amplitudes.shape[-2]), simplify=simplify)


def attention_map(theta: ArrayLike | LoadAngles) -> QuantumCircuit:
    """Make ``S`` read ``j`` in proportion to ``cos²(theta[i, j] / 2)`` when the query index ``A`` is ``i``.

    It takes ``2^a (2^a - 1) - a`` CX. Paper: Definition "Quantum attention map".

    Args:
        theta: The ``(n, n)`` angles from :func:`score_to_angle`, or their :func:`attention_angles`.

    Returns:
        A circuit on ``A`` and ``S`` that measures nothing.
    """
    load = as_load(theta, attention_angles)
    index, source = QuantumRegister(control_count(load), "A"), QuantumRegister(target_count(load), "S")
    circuit = QuantumCircuit(index, source, name="attention_map")
    append_load(circuit, load, source, index, label="attention")
    return circuit


def _sublayer(theta: ArrayLike | LoadAngles, x: LoadLike, w_v: ArrayLike | LoadAngles) -> QuantumCircuit:
    """The attention map and the value channel, on the registers ``(B, A, S, B_prime, B_V)``."""
    rows, tokens = as_load(theta, attention_angles), as_load(x, sequence_angles)
    same_size(
        "tokens",
        x=state_count(tokens),
        **{"theta's rows": state_count(rows), "its columns": entry_count(rows)},
    )
    channel = value_channel(tokens, w_v)
    a, b, outputs = (len(register) for register in channel.qregs)
    same_size("feature qubits", x=b, w_v=outputs)
    sizes = {"B": b, "A": a, "S": a, "B_prime": b, "B_V": b}
    circuit = QuantumCircuit(*(QuantumRegister(size, name) for name, size in sizes.items()))
    _, index, source, feature, value = circuit.qregs
    append_load(circuit, rows, source, index, label="attention")
    circuit.compose(channel, [*source, *feature, *value], inplace=True)
    return circuit


def attention_cascade(
    theta: ArrayLike | LoadAngles, x: LoadLike, w_v: ArrayLike | LoadAngles
) -> QuantumCircuit:
    """The paper's ``U_full``: the attention map, the value channel, and a swap of ``B`` with ``B_V``.

    ``B`` and ``A`` come first, so that ``coherent_residual(sequence_encoding(x), cascade, eta)`` is the
    circuit of Figure "Complete single-head quantum attention".
    Paper: Theorem "Gated single-ancilla LCU residual".

    Args:
        theta: The ``(n, n)`` angles from :func:`score_to_angle`, or their :func:`attention_angles`.
        x: Tokens of shape ``(n, d)``, their :func:`sequence_angles`, or circuits that prepare them.
        w_v: A ``(d, d)`` matrix whose columns are probability vectors, or its :func:`value_angles`.

    Returns:
        A circuit on ``B``, ``A``, ``S``, ``B_prime`` and ``B_V`` that measures nothing.
    """
    circuit = _sublayer(theta, x, w_v)
    circuit.swap(circuit.qregs[0], circuit.qregs[-1])
    circuit.name = "attention_cascade"
    return circuit


def whole_layer(
    theta: ArrayLike | LoadAngles,
    x: LoadLike,
    w_v: ArrayLike | LoadAngles,
    eta: ParameterValueType = np.pi / 2,
    *,
    count: int | None = None,
) -> QuantumCircuit:
    """All rows of the layer in one circuit, from the reload step on.

    The registers are the paper's: the query index ``A``, the data ``B``, the source ``S``, the feature
    ``B_prime``, the value ``B_V`` and the gate ``C``. Where ``A_bits`` reads ``i``, ``S_bits`` follows
    attention row ``i`` and ``B_bits`` follows output row ``i``. The attention branch runs on work
    registers whatever ``C`` holds, so only the last swap needs the control. Paper: Theorem "Quantum
    equivalent of single-head attention with residual".

    Args:
        theta: The ``(n, n)`` angles from :func:`score_to_angle`, or their :func:`attention_angles`.
        x: Tokens of shape ``(n, d)``, their :func:`sequence_angles`, or circuits that prepare them.
        w_v: A ``(d, d)`` matrix whose columns are probability vectors, or its :func:`value_angles`.
        eta: The gate angle, as a number or a Parameter.
        count: As in :func:`sequence_encoding`.

    Returns:
        A circuit on ``A``, ``B``, ``S``, ``B_prime``, ``B_V`` and ``C`` that measures ``A``, ``S`` and
        ``B``.
    """
    sublayer, gate = _sublayer(theta, x, w_v), QuantumRegister(1, "C")
    data, index, source, feature, value = sublayer.qregs
    circuit = QuantumCircuit(index, data, source, feature, value, gate, name="whole_layer")
    circuit.compose(sequence_encoding(x, count=count), [*data, *index], inplace=True)
    circuit.compose(sublayer, sublayer.qubits, inplace=True)
    circuit.ry(as_angle(eta, "eta"), gate)
    circuit.cswap([*gate] * len(data), data, value)
    read(circuit, index, source, data)
    return circuit
