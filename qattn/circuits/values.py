"""The value channel, in the paper's form and in two cheaper ones."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from qiskit.circuit import QuantumCircuit, QuantumRegister

from qattn._util.arrays import Floats
from qattn._util.checks import as_amplitudes, as_numbers, same_size
from qattn.circuits.angles import LoadAngles
from qattn.circuits.encoding import sequence_angles
from qattn.circuits.loading import (
    Load,
    LoadLike,
    append_load,
    as_load,
    control_count,
    entry_count,
    read,
    state_count,
    target_count,
)
from qattn.circuits.schmidt import append_state, schmidt_angles
from qattn.circuits.tree import tree_angles, width


def value_angles(w_v: ArrayLike, *, simplify: bool = False) -> LoadAngles:
    """The angles that load column ``m`` of ``w_v`` under feature ``m``, for shape ``(..., d, d)``.

    Args:
        w_v: Matrices whose columns are probability vectors. Leading axes are bindings.
        simplify: As in :func:`encoding_angles`.

    Returns:
        Angles whose ``values`` have shape ``(..., angles)``, with one row for each binding.
    """
    columns = as_amplitudes(np.swapaxes(as_numbers(w_v, "w_v", 2), -1, -2), "w_v", 2)
    return tree_angles(columns, width(columns.shape[-2]), simplify=simplify)


def value_sizes(tokens: Load, features: int | None) -> dict[str, int | None]:
    """The metadata of a value channel, by which :func:`row_circuit` checks that its parts fit."""
    return {"sources": state_count(tokens), "features": features}


def value_channel(x: LoadLike, w_v: ArrayLike | LoadAngles) -> QuantumCircuit:
    """Make the register ``value`` read ``k`` with probability ``(w_v @ x[j])[k]`` when ``source`` is ``j``.

    It loads token ``j`` on the register ``feature``, and under that a column of ``w_v``. This takes
    ``(2^a + 2^b) (2^b - 1) - 2b`` CX, and fewer for sparse data. Paper: Construction "Stochastic
    value channel".

    Args:
        x: Tokens of shape ``(n, d)``, their :func:`sequence_angles`, or circuits that prepare them.
        w_v: A ``(d, d)`` matrix whose columns are probability vectors, or its :func:`value_angles`.

    Returns:
        A circuit on ``source``, ``feature`` and ``value`` that measures nothing.

    Example:
        >>> from qiskit.quantum_info import Statevector
        >>> circuit = value_channel([[0.25, 0.75], [0.5, 0.5]], [[0.9, 0.2], [0.1, 0.8]])
        >>> Statevector(circuit).probabilities([2]).round(3)  # source is 0, so this is w_v @ x[0]
        array([0.375, 0.625])
    """
    tokens, columns = as_load(x, sequence_angles), as_load(w_v, value_angles)
    same_size("features", x=entry_count(tokens), w_v=state_count(columns))
    source = QuantumRegister(control_count(tokens), "source")
    feature = QuantumRegister(target_count(tokens), "feature")
    value = QuantumRegister(target_count(columns), "value")
    circuit = QuantumCircuit(source, feature, value, name="value_channel")
    circuit.metadata = value_sizes(tokens, entry_count(columns))
    append_load(circuit, tokens, feature, source, label="tokens")
    append_load(circuit, columns, value, feature, label="w_v")
    return circuit


def compiled_values(values: LoadLike) -> QuantumCircuit:
    """As :func:`value_channel`, for value rows ``x @ w_v.T`` that were worked out on the host.

    It is one load of ``2^a (2^b - 1) - b`` CX.

    Args:
        values: The value rows, of shape ``(n, d)``, or their :func:`sequence_angles`.

    Returns:
        A circuit on ``source`` and ``value`` that measures nothing.
    """
    load = as_load(values, sequence_angles)
    source = QuantumRegister(control_count(load), "source")
    value = QuantumRegister(target_count(load), "value")
    circuit = QuantumCircuit(source, value, name="compiled_values")
    circuit.metadata = value_sizes(load, entry_count(load))
    append_load(circuit, load, value, source, label="values")
    return circuit


def feedforward_values(x: ArrayLike | list[QuantumCircuit], w_v: ArrayLike) -> QuantumCircuit:
    """As :func:`value_channel`, by measuring ``source`` and then ``feature`` and branching to a load.

    No two-qubit gate joins two registers. There are ``n + d`` flat branches, and a shot takes two of
    them. Each takes 0, 1, 3, 7, 14 and 30 CX on 1 to 6 qubits, or fewer for sparse data. The loads are
    numbers, since a device may refuse Parameters in a branch.

    Args:
        x: Tokens of shape ``(n, d)``, or circuits that prepare them.
        w_v: A ``(d, d)`` matrix whose columns are probability vectors.

    Returns:
        A dynamic circuit on ``source``, ``feature`` and ``value`` that measures the first two.
    """
    if isinstance(x, LoadAngles) or isinstance(w_v, LoadAngles):
        raise ValueError("feedforward_values takes data and has no template; pass x and w_v themselves")
    given, matrix = as_load(x, sequence_angles), value_angles(w_v)
    for load in (given, matrix):
        if isinstance(load, LoadAngles):
            load.single()
    same_size("features", x=entry_count(given), w_v=matrix.states)
    tokens = list(given) if isinstance(given, tuple) else _cheapest_loads(as_amplitudes(x, "x", 2))
    columns = _cheapest_loads(as_amplitudes(np.transpose(w_v), "w_v", 2))
    if tokens[0].num_qubits != width(len(columns)):
        raise ValueError(
            f"sizes do not match: the tokens take {tokens[0].num_qubits} qubits, "
            f"but w_v has {len(columns)} columns"
        )
    source = QuantumRegister(width(len(tokens)), "source")
    feature = QuantumRegister(tokens[0].num_qubits, "feature")
    value = QuantumRegister(columns[0].num_qubits, "value")
    circuit = QuantumCircuit(source, feature, value, name="feedforward_values")
    circuit.metadata = value_sizes(given, matrix.entries)
    for index, loads, target in [(source, tokens, feature), (feature, columns, value)]:
        read(circuit, index)
        bits = circuit.cregs[-1]
        for reading, branch in enumerate(loads):
            if branch.size():
                with circuit.if_test((bits, reading)):
                    circuit.compose(branch.decompose("mux_ry"), target, inplace=True)
    return circuit


def _cheapest_loads(states: Floats) -> list[QuantumCircuit]:
    """For each state its Schmidt load, or its tree where that takes no more CX gates, as for sparse data."""
    angles, loads = schmidt_angles(states), []
    for index, state in enumerate(states):
        tree, schmidt = QuantumCircuit(angles.targets), QuantumCircuit(angles.targets)
        append_load(tree, tree_angles(state[None], 0, simplify=True), tree.qubits)
        append_state(schmidt, angles[index], schmidt.qubits)
        loads.append(min(tree.decompose("mux_ry"), schmidt, key=QuantumCircuit.num_nonlocal_gates))
    return loads
