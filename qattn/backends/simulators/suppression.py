"""Decoupling and twirling for a backend that IBM's sampler does not serve, by Qiskit's own passes."""

from __future__ import annotations

import numpy as np
from qiskit.circuit import Gate, QuantumCircuit, pauli_twirl_2q_gates
from qiskit.circuit.library import RZGate, XGate
from qiskit.providers import BackendV2
from qiskit.transpiler import PassManager, Target
from qiskit.transpiler.passes import ALAPScheduleAnalysis, PadDynamicalDecoupling

from qattn._util.storage import Document
from qattn.compilation.circuit_analysis import IDLE, steps, used_qubits
from qattn.compilation.fixed_gates import StandIns, fixed_gates
from qattn.compilation.sampler_options import Suppression

_TWIRLABLE = {"cx", "cz", "ecr", "iswap"}


def suppressed(
    bound: QuantumCircuit, target: Target, suppression: Suppression, rng: np.random.Generator
) -> QuantumCircuit:
    """A bound circuit with the twirls and the decoupling that are asked for."""
    if suppression.twirl_gates:
        bound = _twirled(bound, target, rng)
    return decoupled(bound, target, suppression) if suppression.decoupling else bound


def _twirled(bound: QuantumCircuit, target: Target, rng: np.random.Generator) -> QuantumCircuit:
    """With random Paulis around each two-qubit gate that Qiskit can twirl, merged into the other gates."""
    if _TWIRLABLE.isdisjoint(bound.count_ops()):
        return bound
    seed = int(rng.integers(2**32))
    if {"id", "rz", "sx", "x"} <= set(target) and not fixed_gates(target):
        result = pauli_twirl_2q_gates(bound, seed=seed, target=target)
    else:
        # Qiskit's own merging would leave gates or angles that such a target lacks.
        result = StandIns.of(target).translated(pauli_twirl_2q_gates(bound, seed=seed))
    result.name = bound.name
    return result


def check_decoupling(circuit: QuantumCircuit, backend: BackendV2, sampler_options: Document | None) -> None:
    """Raise ``ValueError`` if the caller asks for decoupling that the target does not allow."""
    if not Suppression.of(sampler_options or {}).decoupling or circuit.has_control_flow_op():
        return
    if lacking := lacking_for_decoupling(circuit, backend.target):
        raise ValueError(
            f"sampler_options ask for dynamical decoupling, but the target of {backend.name} lacks "
            f"{lacking}. Add that, or leave decoupling out"
        )


def lacking_for_decoupling(circuit: QuantumCircuit, target: Target) -> str | None:
    """What the target would have to state for the circuit's waits to be found and filled, if anything."""
    if missing := [name for name in ("x", "rz", "delay") if name not in target]:
        return f"the instruction {missing[0]!r}"
    if "rz" in fixed_gates(target):
        return "an 'rz' with a free angle"
    if not target.dt:
        return "dt"
    uses = {(step.name, step.qubits) for step in steps(circuit) if step.name not in IDLE}
    uses |= {(name, (qubit,)) for name in ("x", "rz") for qubit in range(target.num_qubits)}
    for name, qubits in sorted(uses):
        if getattr(target[name].get(qubits), "duration", None) is None:
            return f"a duration for {name!r} on {qubits}"
    return None


def decoupled(circuit: QuantumCircuit, target: Target, suppression: Suppression) -> QuantumCircuit:
    """The circuit with a sequence of pulses in each wait of the qubits that it uses, if the target allows."""
    if lacking_for_decoupling(circuit, target):
        return circuit
    gates: list[Gate] = []
    spacing: list[float] = []
    gap = 1 / len(suppression.decoupling)
    for axis in suppression.decoupling:
        pulse = [RZGate(axis), XGate(), RZGate(-axis)] if axis else [XGate()]
        spacing += [gap if gates else gap / 2] + [0.0] * (len(pulse) - 1)
        gates += pulse
    pad = PadDynamicalDecoupling(
        target=target,
        dd_sequence=gates,
        spacing=[*spacing, gap / 2],
        skip_reset_qubits=suppression.skip_reset_qubits,
    )
    padded = PassManager([ALAPScheduleAnalysis(target=target), pad]).run(circuit)
    # With their delays, Aer would simulate all the qubits of the device.
    used, result = {circuit.qubits[qubit] for qubit in used_qubits(circuit)}, circuit.copy_empty_like()
    for item in padded.data:
        if not used.isdisjoint(item.qubits):
            result.append(item, copy=False)
    return result
