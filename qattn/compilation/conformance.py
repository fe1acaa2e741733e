"""What a backend accepts. IBM's client sends a circuit unchecked, and the job then fails after the queue."""

from __future__ import annotations

from qiskit.circuit import IfElseOp, Instruction, QuantumCircuit
from qiskit.transpiler import Target

from qattn._util.messages import Message
from qattn.compilation.circuit_analysis import (
    FlatInstruction,
    condition_bits,
    mid_circuit_measurements,
    steps,
)
from qattn.compilation.costs import usage
from qattn.compilation.fixed_gates import fixed_gates

MAX_CONDITION_BITS = 32
MAX_TWO_QUBIT_GATES = 5_000_000
#: The metadata entry of a calibration circuit that lists the bits which stand for mid-circuit measurements.
MID_CIRCUIT_BITS = "mid_circuit_bits"

#: The cure for a circuit that is too wide.
NARROWER = Message(
    "Use {backend:aer}, which splits wide circuits, or smaller circuits. For tokens that are vectors, try "
    "{projection:compiled}, {values:compiled}, {tokens:pairwise}, or fewer tokens and features. For states, "
    "try fewer qubits or fewer layers of gates"
)
_STATIC = Message(
    "Use {softmax:compiled} with {values:channel} or {values:compiled}, which need no dynamic circuit"
)


def check_template(template: QuantumCircuit, target: Target, what: str, backend: str) -> None:
    """Raise ``ValueError`` if no transpiler could make the circuit fit."""
    if target.num_qubits and template.num_qubits > target.num_qubits:
        raise ValueError(
            f"the {what} circuit needs {template.num_qubits} qubits, but {backend} has "
            f"{target.num_qubits}. " + NARROWER
        )
    is_dynamic = template.has_control_flow_op() or "reset" in template.count_ops()
    for step in steps(template) if is_dynamic else ():
        if (step.branches or step.name == "reset") and step.name not in target:
            lack = "feed-forward" if step.branches else "reset"
            raise ValueError(
                f"the {what} circuit needs {step.name!r}, but {backend} has no {lack}. " + _STATIC
            )


def check_circuit(circuit: QuantumCircuit, target: Target, what: str, backend: str, *, device: bool) -> None:
    """Raise ``ValueError`` unless the circuit can be sent as it is. ``device`` adds IBM's own rules."""
    check_template(circuit, target, what, backend)
    cure = "A pass manager must be made for this backend, as by generate_preset_pass_manager(backend=...)"
    seen, two_qubit_gates = set(), 0
    for step in steps(circuit):
        if step.name == "barrier":
            continue
        if device and (fault := _device_fault(step)):
            raise ValueError(f"the {what} circuit has {fault}, which {backend} does not accept. " + _STATIC)
        if step.branches:
            continue
        two_qubit_gates += len(step.qubits) == 2
        if (step.name, step.qubits) in seen:
            continue
        seen.add((step.name, step.qubits))
        if step.name not in target:
            raise ValueError(
                f"the {what} circuit holds {step.name!r}, which is no gate of {backend}. " + cure
            )
        if not target.instruction_supported(step.name, step.qubits):
            raise ValueError(
                f"the {what} circuit has {step.name!r} on qubits {step.qubits}, where {backend} does not "
                "offer it. " + cure
            )
    if not device:
        check_angles(circuit, target, what, backend)
    if device and two_qubit_gates > MAX_TWO_QUBIT_GATES:
        raise ValueError(
            f"the {what} circuit has {two_qubit_gates:,} two-qubit gates, but {backend} takes at most "
            f"{MAX_TWO_QUBIT_GATES:,}. " + NARROWER
        )


def check_angles(circuit: QuantumCircuit, target: Target, what: str, backend: str) -> None:
    """Raise ``ValueError`` if a gate has an angle that the target's fixed angles or bounds rule out."""
    fixed, has_bounds = fixed_gates(target), getattr(target, "gate_has_angle_bounds", lambda name: False)
    limited = {name for name in target if name in fixed or has_bounds(name)}
    for step in steps(circuit) if limited else ():
        if step.name not in limited or (step.name not in fixed and step.operation.is_parameterized()):
            continue
        if not target.instruction_supported(step.name, step.qubits, parameters=step.operation.params):
            raise ValueError(
                f"the {what} circuit has {step.name!r} at the angles {step.operation.params}, which "
                f"{backend} does not offer. Give a pass_manager that keeps to the device's angles"
            )


def is_sound(circuit: QuantumCircuit, target: Target) -> bool:
    """Whether all its qubits and gates work. A target leaves dead ones out, or gives them an error of 1."""
    return all(
        target.instruction_supported(name, qubits)
        and (getattr(target[name].get(qubits), "error", 0) or 0) < 1
        for name, qubits in usage(circuit)
    )


def _device_fault(step: FlatInstruction) -> str | None:
    """What an IBM device would refuse about this step. Some fake devices advertise more than that."""
    if step.branches:
        if not isinstance(step.operation, IfElseOp):
            return f"the control flow {step.name!r}"
        if step.nesting:
            return "an `if` inside another"
        if (bits := len(condition_bits(step.operation))) > MAX_CONDITION_BITS:
            return f"a condition on {bits} bits (the most is {MAX_CONDITION_BITS})"
        if any(body.num_parameters for body in step.operation.blocks):
            return "a Parameter inside an `if`"
    elif step.nesting and step.name.startswith(("measure", "reset")):
        return f"a {step.name} inside an `if`"
    return None


def convert_mid_circuit_measurements(circuit: QuantumCircuit, target: Target) -> QuantumCircuit:
    """The circuit with ``measure_2``, which is tuned for that, in each mid-circuit measurement that has it.

    This is for real devices alone, since Aer rejects the instruction.
    """
    if "measure_2" not in target:
        return circuit
    middle, marked = mid_circuit_measurements(circuit), circuit.metadata.get(MID_CIRCUIT_BITS, ())
    measure: Instruction = target.operation_from_name("measure_2")
    result = circuit.copy()
    for index, item in enumerate(circuit.data):
        if item.name == "measure" and (index in middle or circuit.find_bit(item.clbits[0]).index in marked):
            qubit = circuit.find_bit(item.qubits[0]).index
            if target.instruction_supported("measure_2", (qubit,)):
                result.data[index] = item.replace(operation=measure)
    return result
