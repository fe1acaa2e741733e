"""One row of the layer: a softmax register, a value channel and the residual, joined and measured."""

from __future__ import annotations

from qiskit.circuit import QuantumCircuit

from qattn._util.checks import same_size
from qattn.circuits.loading import read, register


def joined(*parts: QuantumCircuit, name: str) -> QuantumCircuit:
    """The parts one after another, where registers of one name are the same register."""
    circuit = QuantumCircuit(name=name)
    for part in parts:
        for new in (*part.qregs, *part.cregs):
            old = next((one for one in (*circuit.qregs, *circuit.cregs) if one.name == new.name), None)
            if old is None:
                circuit.add_register(new)
            elif old != new:
                raise ValueError(
                    f"sizes do not match: the register {new.name!r} has {len(old)} bits in one part "
                    f"and {len(new)} in {part.name!r}"
                )
        circuit.compose(part, part.qubits, part.clbits, inplace=True, copy=False)
    return circuit


def read_once(circuit: QuantumCircuit, *names: str) -> QuantumCircuit:
    """``circuit`` itself, now measuring those of the named registers that it has and did not measure."""
    present = {one.name for one in (*circuit.qregs, *circuit.cregs)}
    for name in names:
        if name in present and f"{name}_bits" not in present:
            read(circuit, register(circuit, name))
    return circuit


def row_circuit(
    softmax: QuantumCircuit, values: QuantumCircuit, residual: QuantumCircuit | None = None
) -> QuantumCircuit:
    """The circuit whose shots give one token's attention row and output.

    Keep the shots in which ``flag_bits``, if there is such a register, reads 0. Then ``source_bits``
    follows the attention row. The output is ``value_bits`` where ``choice_bits`` reads 1 or is absent,
    and ``residual_bits`` otherwise. The default parts take 2, 22, 114 and 494 CX at ``n = d`` = 2, 4,
    8 and 16. Paper: Theorem "Quantum equivalent of single-head attention with residual".

    Args:
        softmax: Prepares ``source``: :func:`softmax_register` or any other ``*_register``.
        values: :func:`value_channel`, :func:`compiled_values` or :func:`feedforward_values`.
        residual: :func:`gated_residual`, or None for no residual. With ``swap=True`` the output is
            ``residual_bits`` in every shot.

    Returns:
        A circuit on the registers of all parts. It measures ``source`` and ``value``, and ``flag``,
        ``residual`` and ``choice`` where it has them.

    Example:
        >>> from qattn.circuits import gated_residual, softmax_register, value_channel
        >>> x, w_v = [[0.25, 0.75], [0.5, 0.5]], [[0.9, 0.2], [0.1, 0.8]]
        >>> row = row_circuit(softmax_register([1.0, 0.3]), value_channel(x, w_v), gated_residual(x[0], 1.0))
        >>> [bits.name for bits in row.cregs]
        ['source_bits', 'value_bits', 'residual_bits', 'choice_bits']
    """
    for part in (softmax, values):
        register(part, "source")
    same_size("sources", softmax=softmax.metadata.get("sources"), values=values.metadata.get("sources"))
    if residual is not None:
        sizes = len(register(values, "value")), len(register(residual, "residual"))
        same_size("output qubits", values=sizes[0], residual=sizes[1])
        same_size(
            "features", values=values.metadata.get("features"), residual=residual.metadata.get("features")
        )
    circuit = joined(softmax, values, *([] if residual is None else [residual]), name="row")
    return read_once(circuit, "flag", "source", "value", "residual", "choice")
