"""Putting a circuit of standard gates under controls, in gates that bind and export correctly."""

from __future__ import annotations

from collections.abc import Sequence

from qiskit.circuit import ParameterExpression, QuantumCircuit, Qubit

#: Gates that keep their angle when Aer binds at run time. It misses those of CRY, CRZ, CP and the like.
_SAFE_WITH_PARAMETERS = frozenset({"rx", "ry", "rz", "p", "u"})


def spelled_out(circuit: QuantumCircuit) -> QuantumCircuit:
    """The same unitary, with every Parameter in a one-qubit rotation."""
    plain = circuit.copy_empty_like()
    for step in circuit.data:
        free = any(isinstance(one, ParameterExpression) and one.parameters for one in step.params)
        if free and not (step.is_standard_gate() and step.name in _SAFE_WITH_PARAMETERS):
            plain.compose(spelled_out(step.operation.definition), step.qubits, inplace=True)
        else:
            plain.append(step)
    return plain


def append_controlled(
    circuit: QuantumCircuit,
    body: QuantumCircuit,
    targets: Sequence[Qubit],
    controls: Sequence[Qubit],
    value: int,
    *,
    label: str,
) -> None:
    """Apply ``body``, global phase included, when ``controls`` read ``value``. Drawings show ``label``."""
    if not controls:
        circuit.compose(body, targets, inplace=True)
        return
    # Qiskit would take a circuit that is called "h" or "x" for the gate of that name.
    gate = (
        body.copy("unitary_body")
        .to_gate(label=label)
        .control(len(controls), ctrl_state=value, annotated=False)
    )
    if body.parameters:
        circuit.compose(spelled_out(gate.definition), [*controls, *targets], inplace=True)
    else:
        circuit.append(gate, [*controls, *targets], copy=False)
