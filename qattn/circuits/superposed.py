"""The Hadamard test of many pairs at once, under index registers in superposition."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from qiskit.circuit import QuantumCircuit, QuantumRegister

from qattn._util.arrays import Floats
from qattn._util.checks import as_flags, as_numbers, same_size
from qattn.circuits.angles import LoadAngles
from qattn.circuits.control import append_controlled
from qattn.circuits.encoding import encoding_angles
from qattn.circuits.hadamard import append_weights, measured, real_form
from qattn.circuits.loading import Load, append_load, control_count, target_count
from qattn.circuits.tree import pad, tree_angles, width


def branch_angles(vectors: Floats, branch: int) -> LoadAngles:
    """The angles that load real ``vectors[..., i, :]`` at index ``i``, if the test qubit reads ``branch``."""
    *batch, count, size = vectors.shape
    states = np.zeros((*batch, count, 2, size))
    states[..., branch, :] = vectors
    return tree_angles(states.reshape(*batch, 2 * count, size), width(count) + 1, closed=True)


def superposed_angles(queries: ArrayLike, keys: ArrayLike) -> tuple[LoadAngles, LoadAngles]:
    """The angles of :func:`superposed_hadamard_test`, for amplitudes of shape ``(..., n, d)`` each.

    Args:
        queries: Vectors as rows. Leading axes are bindings.
        keys: The same, with the same leading axes and ``d``. Their number may differ.

    Returns:
        The angles of the queries and those of the keys, each with ``values`` of shape ``(..., angles)``.
    """
    q, k = as_numbers(queries, "queries", 2), as_numbers(keys, "keys", 2)
    if q.shape[-1] != k.shape[-1]:
        raise ValueError(f"queries have {q.shape[-1]} entries but keys have {k.shape[-1]}")
    if q.shape[:-2] != k.shape[:-2]:
        raise ValueError(f"queries and keys need the same leading axes, but have {q.shape} and {k.shape}")
    both = real_form(np.concatenate([q, k], axis=-2))
    if not both.any(axis=-1).all():
        raise ValueError("the queries or keys hold a vector of zeros, which is no state")
    q, k = np.split(both, [q.shape[-2]], axis=-2)
    return branch_angles(q, 0), branch_angles(k, 1)


def superposed_interference(
    queries: Load, keys: Load, weights: QuantumCircuit | None = None
) -> QuantumCircuit:
    """An unmeasured Hadamard test of the pair that the registers ``query`` and ``key`` choose."""
    data, test = QuantumRegister(target_count(queries), "data"), QuantumRegister(1, "test")
    circuit = QuantumCircuit(data, test, name="superposed_hadamard_test")
    circuit.h(test)
    for branch, (name, label, load) in enumerate([("query", "queries", queries), ("key", "keys", keys)]):
        index = QuantumRegister(control_count(load) - isinstance(load, LoadAngles), name)
        circuit.add_register(index)
        if isinstance(load, LoadAngles):
            append_load(circuit, load, data, [*test, *index], label=label)
        else:
            for value, preparation in enumerate(load):
                append_controlled(
                    circuit, preparation, data, [*test, *index], 2 * value + branch, label=f"{name} {value}"
                )
    append_weights(circuit, weights, data, test)
    circuit.h(test)
    return circuit


def superpose(circuit: QuantumCircuit, names: Sequence[str], shares: Load | None = None) -> QuantumCircuit:
    """``circuit`` after its named registers are put in superposition: evenly, or by the load ``shares``.

    The first name holds the most significant bits of ``shares``.
    """
    registers = {register.name: register for register in circuit.qregs}
    qubits = [qubit for name in reversed(names) for qubit in registers[name]]
    whole = circuit.copy_empty_like()
    if shares is None:
        whole.h(qubits)
    else:
        append_load(whole, shares, qubits, label="shares")
    whole.compose(circuit, inplace=True, copy=False)
    return whole


def superposed_hadamard_test(
    queries: ArrayLike | LoadAngles, keys: ArrayLike | LoadAngles, *, mask: ArrayLike | None = None
) -> QuantumCircuit:
    """Compare every query with every key, as the paper draws it.

    Where ``query_bits`` and ``key_bits`` read ``i`` and ``j``, ``test_bits`` reads 0 with probability
    ``(1 + Re <q_i|k_j>) / 2``. It takes ``4 n (2^b - 1)`` CX for ``n = 2^a`` real vectors of each kind
    on ``b`` qubits. Paper: Lemma "State-overlap Hadamard test".

    Args:
        queries: Amplitudes of shape ``(n, d)``, or the first result of :func:`superposed_angles`.
        keys: Amplitudes of shape ``(n, d)``, or its second result.
        mask: ``(n, n)`` booleans: the pairs that appear, with equal probability. The default is all of them.

    Returns:
        A circuit on ``data``, ``test``, ``query`` and ``key`` that measures ``test``, ``query`` and
        ``key``.
    """
    if not (isinstance(queries, LoadAngles) and isinstance(keys, LoadAngles)):
        queries, keys = superposed_angles(queries, keys)  # type: ignore[arg-type]
    loads = queries, keys
    if any(not load.controls or any(level.final for level in load.levels) for load in loads):
        raise ValueError("these angles are for another builder; pass both results of superposed_angles")
    same_size("entries", queries=queries.entries, keys=keys.entries)
    allowed = as_flags(mask, tuple((load.states or 2**load.controls) // 2 for load in loads))
    if not allowed.any():
        raise ValueError("the mask allows nothing; allow at least one pair")
    table = pad(allowed, *(2 ** (load.controls - 1) for load in loads))
    shares = None if table.all() else encoding_angles(table.ravel(), simplify=True)
    return measured(superpose(superposed_interference(*loads), ["query", "key"], shares))
