"""The SWAP test, which gives the squared overlap and loses its sign."""

from __future__ import annotations

from numpy.typing import ArrayLike
from qiskit.circuit import QuantumCircuit, QuantumRegister

from qattn._util.checks import as_numbers, same_size
from qattn.circuits.angles import LoadAngles
from qattn.circuits.loading import LoadLike, append_load, as_load, entry_count, read, target_count
from qattn.circuits.tree import tree_angles


def state_angles(amplitudes: ArrayLike, *, simplify: bool = False) -> LoadAngles:
    """As :func:`encoding_angles`, for real amplitudes of either sign in place of probabilities.

    Args:
        amplitudes: Shape ``(..., d)``. Only directions count, and leading axes are bindings.
        simplify: As in :func:`encoding_angles`.

    Returns:
        Angles whose ``values`` have shape ``(..., angles)``, with one row for each binding.
    """
    vectors = as_numbers(amplitudes, "the state", 1)
    if vectors.imag.any():
        raise ValueError("a rotation tree loads real amplitudes; give a complex state as a circuit")
    if not vectors.any(axis=-1).all():
        raise ValueError("the state is a vector of zeros")
    return tree_angles(vectors.real[..., None, :], 0, simplify=simplify)


def swap_test(q: LoadLike, k: LoadLike) -> QuantumCircuit:
    """Compare two states: ``test_bits`` reads 0 with probability ``(1 + |<q|k>|²) / 2``.

    It takes two loads and ``b`` controlled swaps. Paper: "Pairwise overlaps via Hadamard test".

    Args:
        q: ``(d,)`` real amplitudes, their :func:`state_angles`, or a circuit that prepares any state.
        k: The same, on as many qubits.

    Returns:
        A circuit on ``query``, ``key`` and ``test`` that measures ``test``.
    """
    loads = as_load(q, state_angles), as_load(k, state_angles)
    same_size("entries", q=entry_count(loads[0]), k=entry_count(loads[1]))
    query, key = (QuantumRegister(target_count(loads[0]), name) for name in ("query", "key"))
    test = QuantumRegister(1, "test")
    circuit = QuantumCircuit(query, key, test, name="swap_test")
    append_load(circuit, loads[0], query, label="query")
    append_load(circuit, loads[1], key, label="key")
    circuit.h(test)
    circuit.cswap([*test] * len(query), query, key)
    circuit.h(test)
    read(circuit, test)
    return circuit
