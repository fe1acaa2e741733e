"""Rewriting a user's unitary circuit in Qiskit's standard gates, which mean one thing to every tool.

Other operations do not. Qiskit's transpiler and Aer know a gate by its name, while ``Operator`` and
``Statevector`` take its matrix, and its definition only if it has no matrix. The latter meaning is kept.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sized
from typing import Any

import numpy as np
from qiskit.circuit import (
    AnnotatedOperation,
    Barrier,
    BoxOp,
    ControlModifier,
    Delay,
    ForLoopOp,
    Gate,
    InverseModifier,
    Operation,
    ParameterExpression,
    QuantumCircuit,
    library,
)
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Clifford, Operator, SparsePauliOp, random_statevector
from qiskit.synthesis import SuzukiTrotter, synth_permutation_basic
from qiskit.transpiler.passes import HighLevelSynthesis
from scipy.linalg import polar
from scipy.sparse import SparseEfficiencyWarning

from qattn._util.arrays import Array
from qattn.circuits.synthesis.steps import append_steps
from qattn.circuits.synthesis.unitary import unitary_steps

_STANDARD = {
    name: gate.base_class
    for name, gate in library.get_standard_gate_name_mapping().items()
    if isinstance(gate, Gate)
}
_LIBRARY = {kind for kind in vars(library).values() if isinstance(kind, type)}
#: The most qubits of a gate whose matrix is formed. A wider one means its definition.
_MOST_CHECKED = 10
#: The most qubits of a gate that is built from its matrix, which takes some ``4^qubits`` CX.
_MOST_SYNTHESISED = 7
#: How far a gate's definition may take a unit vector from where its matrix takes it.
_TOLERANCE = 1e-11


class _Refusal(Exception):
    """Says what a circuit holds that cannot be rewritten, as the end of a sentence about the circuit."""


def given_circuits(items: object) -> list[Any] | None:
    """The members of a collection, if any is a circuit or a gate. A gate becomes a circuit."""
    if not isinstance(items, Iterable) or not isinstance(items, Sized) or isinstance(items, QuantumCircuit):
        return None
    # Arrays and tensors hold circuits only as a vector of objects.
    if hasattr(items, "ndim") and (items.ndim != 1 or str(getattr(items, "dtype", "")) != "object"):
        return None
    members = [_as_circuit(one) if isinstance(one, Operation) else one for one in items]
    return members if any(isinstance(one, QuantumCircuit) for one in members) else None


def gates_only(body: QuantumCircuit, name: str, *, from_zero: bool = False) -> QuantumCircuit:
    """The unitary ``Operator.from_circuit(body)``, global phase included, in standard gates alone.

    Args:
        body: A unitary circuit, which may have Parameters. If it was transpiled, it gets back the qubits
            that it had before.
        name: What errors call the circuit.
        from_zero: The circuit only ever acts on ``|0...0>``, which saves the swaps that undo a layout.

    Returns:
        A new circuit with no classical bits and no layout.
    """
    if not isinstance(body, QuantumCircuit) or not body.num_qubits:
        raise ValueError(f"{name} must be a QuantumCircuit of at least one qubit, but is {body!r}")
    try:
        plain = _rewritten(body)
        if body.layout is not None:
            first, last = body.layout.initial_index_layout(True), body.layout.final_index_layout(True)
            plain = _before_layout(plain, first, last, from_zero)
    except _Refusal as refusal:
        raise ValueError(f"{name} {refusal}") from None
    plain.name = body.name
    return plain


def _rewritten(circuit: QuantumCircuit) -> QuantumCircuit:
    plain = QuantumCircuit(circuit.num_qubits)
    for step in circuit.data:
        operation, places = step.operation, [circuit.find_bit(qubit).index for qubit in step.qubits]
        if isinstance(operation, Gate) and _STANDARD.get(operation.name) is operation.base_class:
            for value in operation.params:
                _check_angle(value, f"holds a {operation.name!r} with the angle")
            plain.append(operation, places)
        elif not isinstance(operation, Barrier | Delay):
            plain.compose(_opened(operation), places, inplace=True)
    # A blueprint circuit knows its phase only once its data has been read.
    _check_angle(circuit.global_phase, "has the global phase")
    plain.global_phase += circuit.global_phase
    return plain


def _check_angle(value: float | ParameterExpression, subject: str) -> None:
    if isinstance(value, ParameterExpression) and value.parameters:
        return
    if not np.isfinite(complex(value)) or complex(value).imag:
        raise _Refusal(f"{subject} {value}, which must be real and finite")


def _opened(operation: Operation) -> QuantumCircuit:
    """Standard gates for any other operation: those of its definition, unless they miss its matrix."""
    if isinstance(operation, library.PauliEvolutionGate) and operation.num_qubits > _MOST_CHECKED:
        _check_wide_evolution(operation)
    gates = _definition(operation)
    if gates is not None and gates.parameters:
        _check_template(operation, gates)
        return gates
    matrix = _matrix(operation)
    if matrix is not None:
        if gates is None or (phase := _phase_between(gates, matrix)) is None:
            return _synthesised(matrix, operation.name)
        gates.global_phase += phase
    if gates is not None:
        return gates
    if isinstance(operation, Gate | AnnotatedOperation):
        raise _Refusal(f"holds a {operation.name!r} that has no definition; give it as smaller gates")
    raise _Refusal(
        f"holds a {operation.name!r}, but must be unitary: leave out measurements, resets and conditions, "
        "and use prepare_state in place of initialize"
    )


def _check_wide_evolution(gate: library.PauliEvolutionGate) -> None:
    """With no matrix to compare with, a product formula is known to be exact only if its terms commute."""
    terms = SparsePauliOp.sum(
        [
            one if isinstance(one, SparsePauliOp) else SparsePauliOp.from_sparse_observable(one)
            for one in (gate.operator if isinstance(gate.operator, list) else [gate.operator])
        ]
    ).paulis
    commute = len(terms.commutes_with_all(terms)) == len(terms)
    if not (commute and isinstance(gate.synthesis, SuzukiTrotter)):
        raise _Refusal(
            f"holds a {gate.name!r} on {gate.num_qubits} qubits whose definition only approximates its "
            "matrix; decompose() it to accept the approximation"
        )


def _definition(operation: Operation) -> QuantumCircuit | None:
    """What an operation says that it is made of, in standard gates, or None if it does not say."""
    if isinstance(operation, BoxOp):
        return _rewritten(operation.blocks[0])
    if isinstance(operation, ForLoopOp):
        return _unrolled(operation)
    if isinstance(operation, AnnotatedOperation):
        return _modified(operation)
    if isinstance(operation, Clifford):
        return _rewritten(operation.to_circuit())
    try:
        definition = getattr(operation, "definition", None)
    except (QiskitError, TypeError, ValueError) as error:
        if _matrix(operation) is not None:
            return None
        raise _Refusal(f"holds a {operation.name!r} that Qiskit cannot decompose ({error})") from None
    if definition is None and isinstance(operation, Gate) and operation.base_class in _LIBRARY:
        # Some of the library's gates leave their decomposition to the transpiler.
        warnings.filterwarnings("ignore", "Cannot synthesize a ", module="qiskit")
        definition = HighLevelSynthesis(qubits_initially_zero=False)(_as_circuit(operation))
        if operation.name in definition.count_ops():
            return None
    return None if definition is None else _rewritten(definition)


def _unrolled(loop: ForLoopOp) -> QuantumCircuit:
    values, counter, body = loop.params
    plain = QuantumCircuit(loop.num_qubits)
    for value in values:
        bound = body.assign_parameters({counter: value}) if counter in list(body.parameters) else body
        plain.compose(_rewritten(bound), inplace=True)
    return plain


def _modified(operation: AnnotatedOperation) -> QuantumCircuit | None:
    """The base operation with each modifier applied. A fractional power has only its matrix."""
    gates = _rewritten(_as_circuit(operation.base_op))
    for modifier in operation.modifiers:
        if isinstance(modifier, InverseModifier):
            gates = gates.inverse()
        elif isinstance(modifier, ControlModifier):
            count, state = modifier.num_ctrl_qubits, modifier.ctrl_state
            gates = _as_circuit(gates.to_gate().control(count, ctrl_state=state, annotated=False))
        elif modifier.power % 1 == 0:
            gates = (gates if modifier.power > 0 else gates.inverse()).repeat(abs(int(modifier.power)))
        else:
            return None
        gates = _rewritten(gates)
    return gates


def _as_circuit(operation: Operation) -> QuantumCircuit:
    """A circuit that holds just this operation."""
    circuit = QuantumCircuit(operation.num_qubits, operation.num_clbits)
    circuit.append(operation, circuit.qubits, circuit.clbits)
    return circuit


def _matrix(operation: Operation) -> Array | None:
    if operation.num_qubits > _MOST_CHECKED or not hasattr(operation, "to_matrix"):
        return None
    try:
        warnings.filterwarnings("ignore", "spsolve|splu", SparseEfficiencyWarning, "scipy")
        return np.asarray(operation.to_matrix(), dtype=complex)
    except (QiskitError, TypeError, ValueError):
        return None


def _phase_between(gates: QuantumCircuit, matrix: Array) -> float | None:
    """The phase with ``matrix = exp(i phase) gates``, if there is one. One random vector tells."""
    probe = random_statevector(len(matrix), seed=0)
    # In this order, since Qiskit 2.2 multiplies the probe itself by the gates' global phase.
    wanted, found = matrix @ probe.data, probe.evolve(gates).data
    phase = float(np.angle(np.vdot(found, wanted)))
    if not np.linalg.norm(found * np.exp(1j * phase) - wanted) <= _TOLERANCE:
        return None
    return phase if abs(phase) > _TOLERANCE else 0.0


def _check_template(operation: Operation, gates: QuantumCircuit) -> None:
    """Gates with Parameters cannot be built from a matrix, so they must be right as they are."""
    trial = dict(zip(gates.parameters, np.random.default_rng(0).random(gates.num_parameters), strict=True))
    matrix = _matrix(_as_circuit(operation).assign_parameters(trial, strict=False).data[0].operation)
    if matrix is not None and _phase_between(gates.assign_parameters(trial), matrix) != 0:
        raise _Refusal(
            f"holds a {operation.name!r} with the unbound parameter {gates.parameters[0].name}, and its "
            "definition differs from its matrix; bind it first, or decompose() it to mean the definition"
        )


def _synthesised(matrix: Array, name: str) -> QuantumCircuit:
    qubits = len(matrix).bit_length() - 1
    if not Operator(matrix).is_unitary(atol=1e-6):
        raise _Refusal(f"holds a {name!r} whose matrix is not unitary")
    if qubits > _MOST_SYNTHESISED:
        raise _Refusal(
            f"holds a {name!r} on {qubits} qubits whose definition is missing or only approximates its "
            f"matrix, and a matrix is made into gates only up to {_MOST_SYNTHESISED} qubits; give it as "
            "smaller gates, or decompose() it to accept the approximation"
        )
    # Qiskit's own synthesis rounds a matrix that is close to a cheaper one.
    steps, phase = unitary_steps(polar(matrix)[0])
    return append_steps(QuantumCircuit(qubits, global_phase=phase), steps)


def _before_layout(
    physical: QuantumCircuit, first: list[int], last: list[int], from_zero: bool
) -> QuantumCircuit:
    """A transpiled circuit on its own qubits. Qubit ``q`` went in at ``first[q]`` and out at ``last[q]``."""
    origin = {place: qubit for qubit, place in enumerate(last)}
    steps = [(step.operation, [physical.find_bit(q).index for q in step.qubits]) for step in physical.data]
    if spare := {*first, *(place for _, places in steps for place in places)} - origin.keys():
        raise _Refusal(
            f"was transpiled, and now uses qubit {min(spare)} of the device besides its own {len(last)}; "
            "pass the circuit as it was before transpiling"
        )
    plain = QuantumCircuit(len(last), global_phase=physical.global_phase)
    if not from_zero:
        plain.compose(synth_permutation_basic([first.index(place) for place in last]), inplace=True)
    for operation, places in steps:
        plain.append(operation, [origin[place] for place in places])
    return plain
