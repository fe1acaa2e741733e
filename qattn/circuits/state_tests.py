"""The circuits of attention over states, from a feature map and weights that are circuits."""

from __future__ import annotations

from math import pi

from qiskit.circuit import ParameterVector, QuantumCircuit, QuantumRegister

from qattn._util.checks import same_size
from qattn.circuits.loading import read
from qattn.circuits.multiplexer import MultiplexedRy
from qattn.circuits.rotations import Rotations
from qattn.circuits.sharing import aligned, append_shared
from qattn.circuits.standard_gates import gates_only
from qattn.circuits.synthesis.steps import Step, append_steps, inverse


def fidelity_test(
    feature_map: QuantumCircuit, query: QuantumCircuit | None = None, key: QuantumCircuit | None = None
) -> QuantumCircuit:
    """Prepare the key and undo the query: all bits read 0 with probability ``|<x_i|Q† K|x_j>|²``.

    It takes the two-qubit gates of both states and no others, with 1 CX for a ``cz`` and 2 for an ``rzz``.
    For a ZZ feature map on a line of ``m`` qubits, and a line of CZ gates in each weight, that is
    ``6 (m - 1)`` CX in 12 layers.

    Args:
        feature_map: Prepares a token from the values of its parameters.
        query: The unitary ``Q``, which may have parameters. None is the identity.
        key: The unitary ``K``, likewise.

    Returns:
        A circuit that measures ``data``. The ParameterVectors ``x_query`` and ``x_key`` take the values of
        the two tokens, each in the order of ``feature_map.parameters``.

    Example:
        >>> from qiskit.circuit.library import zz_feature_map
        >>> circuit = fidelity_test(zz_feature_map(3, reps=1, entanglement="linear"))
        >>> circuit.count_ops()["rzz"], circuit.num_parameters
        (4, 6)
    """
    undone, done = _state(feature_map, "query", query), _state(feature_map, "key", key)
    circuit = append_steps(QuantumCircuit(feature_map.num_qubits), _gates(done))
    circuit.barrier()
    return read_data(append_steps(circuit, inverse(_gates(undone))), "fidelity_test")


def overlap_test(
    feature_map: QuantumCircuit, query: QuantumCircuit | None = None, key: QuantumCircuit | None = None
) -> QuantumCircuit:
    """A Hadamard test: ``test_bits`` reads 0 with probability ``(1 + Re <x_i|Q† K|x_j>) / 2``.

    The two states share their gates. A rotation whose angle differs between them takes 2 CX more than it
    does alone, and a CZ that only one of them has takes 8. A layer knows its angles as numbers, so it also
    joins the one-qubit rotations between two-qubit gates, which then take 1 or 2 CX together.
    Paper: Lemma "State-overlap Hadamard test".

    Args:
        feature_map: Prepares a token from the values of its parameters.
        query: The unitary ``Q``, which may have parameters. None is the identity.
        key: The unitary ``K``, likewise.

    Returns:
        A circuit on ``data`` and ``test`` that measures ``test``, with the parameters of
        :func:`fidelity_test`.
    """
    steps = aligned(_state(feature_map, "query", query), _state(feature_map, "key", key))
    circuit = QuantumCircuit(feature_map.num_qubits + 1)
    *data, test = circuit.qubits
    circuit.h(test)
    append_shared(circuit, steps, data, [test])
    circuit.h(test)
    return read_test(circuit.decompose(MultiplexedRy))


def observable_circuit(
    feature_map: QuantumCircuit, basis: str, value: QuantumCircuit | None = None
) -> QuantumCircuit:
    """Prepare ``V|x>``, and read each qubit in the basis of a Pauli: a bit is 0 for +1, and 1 for -1.

    It takes the two-qubit gates of the state and no others.

    Args:
        feature_map: Prepares a token from the values of its parameters.
        basis: A Pauli label such as ``"XZY"``, whose last letter is for qubit 0. ``I`` is read as ``Z``.
        value: The unitary ``V``, which may have parameters. None is the identity.

    Returns:
        A circuit that measures ``data``. The ParameterVector ``x_value`` takes the token's values, in the
        order of ``feature_map.parameters``.
    """
    steps = _gates(_state(feature_map, "value", value))
    circuit = append_steps(QuantumCircuit(feature_map.num_qubits), steps)
    same_size("qubits", feature_map=circuit.num_qubits, basis=(change := basis_change(basis)).num_qubits)
    return read_data(circuit.compose(change), "observable_circuit")


def basis_change(basis: str) -> QuantumCircuit:
    """The rotations after which reading a qubit measures its letter of a Pauli label."""
    if not isinstance(basis, str) or not basis or set(basis) - set("IXYZ"):
        raise ValueError(f"basis must be a label of the letters I, X, Y and Z, but is {basis!r}")
    circuit = QuantumCircuit(len(basis))
    for qubit, letter in enumerate(reversed(basis)):
        if letter == "X":
            circuit.ry(-pi / 2, qubit)
        elif letter == "Y":
            circuit.rx(pi / 2, qubit)
    return circuit


def read_data(gates: QuantumCircuit, name: str) -> QuantumCircuit:
    """The gates on the register ``data``, which is then measured."""
    return _measured(gates, name, QuantumRegister(gates.num_qubits, "data"))


def read_test(gates: QuantumCircuit) -> QuantumCircuit:
    """The gates on the registers ``data`` and ``test``. Only the last qubit, ``test``, is measured."""
    data, test = QuantumRegister(gates.num_qubits - 1, "data"), QuantumRegister(1, "test")
    return _measured(gates, "overlap_test", data, test)


def _measured(gates: QuantumCircuit, name: str, *registers: QuantumRegister) -> QuantumCircuit:
    circuit = QuantumCircuit(*registers, name=name).compose(gates)
    circuit.global_phase = 0
    read(circuit, registers[-1])
    return circuit


def _state(feature_map: QuantumCircuit, role: str, weight: QuantumCircuit | None) -> list[Step]:
    """The rotations, CZ gates and phases of a token with parameters of its own, and then of its weight."""
    token = gates_only(feature_map, "feature_map")
    own = dict(
        zip(feature_map.parameters, ParameterVector(f"x_{role}", feature_map.num_parameters), strict=True)
    )
    parts = [Rotations.of(token.assign_parameters(own, strict=False))]
    if weight is not None:
        parts.append(Rotations.of(weight, role))
        same_size("qubits", feature_map=parts[0].qubits, **{role: parts[1].qubits})
    phases = [Step("phase", (), angle / 2) for part in parts for angle in part.phases]
    return [step for part in parts for step in part.steps] + phases


def _gates(steps: list[Step]) -> list[Step]:
    return [step for step in steps if step.name != "phase"]
