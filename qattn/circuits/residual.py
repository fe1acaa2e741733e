"""The gated residual, incoherent and coherent."""

from __future__ import annotations

from qiskit.circuit import QuantumCircuit, QuantumRegister
from qiskit.circuit.parameterexpression import ParameterValueType

from qattn.circuits.angles import as_angle
from qattn.circuits.control import append_controlled
from qattn.circuits.encoding import encoding_angles
from qattn.circuits.loading import LoadLike, append_load, as_load, entry_count, read, target_count
from qattn.circuits.standard_gates import gates_only


def gated_residual(x: LoadLike, eta: ParameterValueType, *, swap: bool = False) -> QuantumCircuit:
    """Load the row's own token on ``residual``, and make ``choice`` read 1 with probability ``sin²(eta/2)``.

    The output of a shot is the value register where ``choice`` reads 1, and ``residual`` otherwise.
    Since ``choice`` is only traced out, that pick can be made after measuring, and the residual costs
    no more than its load. Paper: Remark "Incoherent variant recovers the probability-level residual".

    Args:
        x: A token of shape ``(d,)``, its :func:`encoding_angles`, or a circuit that prepares it.
        eta: The gate angle, as a number or a Parameter.
        swap: Make the pick in the circuit as the paper does, by controlled swaps with a register
            ``value``. The output is then on ``residual``.

    Returns:
        A circuit on ``residual`` and ``choice``, and with ``swap`` on ``value``, that measures nothing.
    """
    load = as_load(x, encoding_angles)
    residual, choice = QuantumRegister(target_count(load), "residual"), QuantumRegister(1, "choice")
    circuit = QuantumCircuit(
        residual, choice, name="gated_residual", metadata={"features": entry_count(load)}
    )
    append_load(circuit, load, residual, label="token")
    circuit.ry(as_angle(eta, "eta"), choice)
    if swap:
        value = QuantumRegister(len(residual), "value")
        circuit.add_register(value)
        circuit.cswap([*choice] * len(value), residual, value)
    return circuit


def coherent_residual(x: LoadLike, branch: QuantumCircuit, eta: ParameterValueType) -> QuantumCircuit:
    """Leave ``data`` in ``cos(eta/2) |x> + sin(eta/2) U |x>``, normalised, when ``choice_bits`` reads 0.

    That happens with probability ``(1 + sin(eta) Re <x|U|x>) / 2``. The cost is that of the load and
    one controlled ``U``. Paper: Theorem "Gated single-ancilla LCU residual".

    Args:
        x: A token of shape ``(d,)``, its :func:`encoding_angles`, or a circuit that prepares the state.
            It takes the
            lowest qubits of ``data`` where the branch is wider.
        branch: The unitary ``U``, as a circuit. Its global phase counts.
        eta: The gate angle, as a number or a Parameter.

    Returns:
        A circuit on ``data`` and ``choice`` that measures ``choice``.
    """
    load, branch = as_load(x, encoding_angles), gates_only(branch, "the branch")
    data, choice = QuantumRegister(branch.num_qubits, "data"), QuantumRegister(1, "choice")
    circuit = QuantumCircuit(data, choice, name="coherent_residual")
    append_load(circuit, load, data[: min(target_count(load), len(data))], label="token")
    circuit.ry(as_angle(eta, "eta"), choice)
    append_controlled(circuit, branch, data, choice, 1, label="branch")
    circuit.h(choice)
    read(circuit, choice)
    return circuit
