"""A circuit drawn by Qiskit's drawers, as text or as a picture, with one box for each load."""

from __future__ import annotations

from itertools import groupby

from qiskit.circuit import CircuitInstruction, Gate, QuantumCircuit

from qattn.circuits import MultiplexedRy

#: The most gates in a picture. Past that, it is slow to draw and too large to read.
_MOST_PICTURED = 600


def decomposed(circuit: QuantumCircuit) -> QuantumCircuit:
    """The circuit with our multiplexers and controlled sub-circuits opened into Qiskit's own gates."""
    names = {step.name for step in circuit.data if not step.is_standard_gate()}
    names -= {"measure", "reset", "if_else"}
    return circuit.decompose(sorted(names)) if names else circuit


def _load_label(step: CircuitInstruction) -> str | None:
    return step.label if isinstance(step.operation, MultiplexedRy) else None


def boxed(circuit: QuantumCircuit) -> QuantumCircuit:
    """A circuit to look at, in which the multiplexers of a load are one empty gate under their label."""
    shown = circuit.copy_empty_like()
    for label, steps in groupby(circuit.data, _load_label):
        if label is None:
            for step in steps:
                shown.append(step)
            continue
        # The last level of a load has all its qubits, with the targets first.
        qubits = max((step.qubits for step in steps), key=len)
        shown.append(Gate("load", len(qubits), [], label=label), qubits)
    return shown


def text_drawing(circuit: QuantumCircuit, width: int = 110) -> str:
    """A drawing in lines of at most ``width`` characters."""
    lines = boxed(circuit).draw("text", fold=width).lines()
    return "\n".join(line.rstrip() for line in lines).rstrip() + "\n"


def _gate_count(circuit: QuantumCircuit) -> int:
    blocks = (block for step in circuit.data if step.is_control_flow() for block in step.operation.blocks)
    return len(circuit.data) + sum(map(_gate_count, blocks))


def picture_drawing(circuit: QuantumCircuit, form: str) -> bytes:
    """The bytes of a picture in that form, such as ``png``."""
    from matplotlib import pyplot

    from qattn.results.plots import picture

    shown = boxed(circuit)
    if (gates := _gate_count(shown)) > _MOST_PICTURED:
        raise ValueError(
            f"the circuit has {gates:,} gates to draw, and a picture has room for {_MOST_PICTURED}; "
            "choose a smaller -n or -d, or write a .txt file"
        )
    figure = shown.draw("mpl")
    try:
        # The drawer's own saving crops the margins in the same way.
        with pyplot.rc_context({"savefig.bbox": "tight", "savefig.dpi": 150}):
            return picture(figure, form)
    finally:
        pyplot.close(figure)
