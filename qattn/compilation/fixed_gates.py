"""Targets whose rotations have fixed angles, such as ``rx`` at pi/2 alone.

Qiskit's transpiler goes by a gate's name, and would give it any angle. So circuits are compiled to standard
gates without angles that stand in for the fixed ones, and the device's own gates are put back afterwards.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from qiskit.circuit import CircuitInstruction, Gate, QuantumCircuit, SessionEquivalenceLibrary
from qiskit.circuit.library import CXGate, HGate, SXdgGate, SXGate, XGate
from qiskit.quantum_info import Operator
from qiskit.synthesis import TwoQubitBasisDecomposer, TwoQubitWeylDecomposition
from qiskit.transpiler import PassManager, Target
from qiskit.transpiler.passes import BasisTranslator, Optimize1qGatesDecomposition


def fixed_gates(target: Target) -> dict[str, Gate]:
    """The target's gates that take certain angles only, by its names for them."""
    gates = {name: target.operation_from_name(name) for name in target}
    return {
        name: gate
        for name, gate in gates.items()
        if isinstance(gate, Gate) and gate.params and not gate.is_parameterized()
    }


class StandIns(NamedTuple):
    """A target without fixed angles, and the device's own gates for each gate that stands in there."""

    target: Target
    spellings: dict[str, QuantumCircuit]

    @classmethod
    def of(cls, own: Target) -> StandIns:
        """The stand-ins for a device's target. A fixed gate that has none goes unused."""
        if not (fixed := fixed_gates(own)):
            return cls(own, {})
        target = Target(num_qubits=own.num_qubits, dt=own.dt, qubit_properties=own.qubit_properties)
        for name in (name for name in own if name not in fixed):
            operation = own.operation_from_name(name)
            target.add_instruction(operation, None if isinstance(operation, type) else dict(own[name]), name)
        found = cls(target, {})
        # One-qubit gates come first, since the spelling of a CX needs them.
        for name, gate in sorted(fixed.items(), key=lambda pair: pair[1].num_qubits):
            if (standard := _stand_in(gate)) is None or standard.name in target:
                continue
            if name != gate.name:
                gate = _renamed(gate, name)
            spelling = QuantumCircuit(gate.num_qubits)
            if gate.num_qubits == 1:
                spelling.append(gate, [0])
            else:
                made = TwoQubitBasisDecomposer(fixed[name])(standard.to_matrix())
                for item in made.data:
                    qubits, piece = [made.find_bit(one).index for one in item.qubits], QuantumCircuit(1)
                    if len(qubits) == 2:
                        spelling.append(gate, qubits)
                    else:
                        piece.append(item.operation, [0])
                        spelling.compose(found.translated(piece), qubits, inplace=True)
            target.add_instruction(standard, dict(own[name]))
            found.spellings[standard.name] = spelling
        return found

    def translated(self, circuit: QuantumCircuit) -> QuantumCircuit:
        """A circuit whose one-qubit gates may be any, in the device's own gates."""
        names = list(self.target.operation_names)
        merge = Optimize1qGatesDecomposition(names)
        # Merging comes first too, since it makes Paulis of a basis that has no identity gate.
        result = PassManager([merge, BasisTranslator(SessionEquivalenceLibrary, names), merge]).run(circuit)
        self.spell(result)
        return result

    def spell(self, circuit: QuantumCircuit) -> None:
        """Put the device's own gates in place of the stand-ins."""
        if self.spellings:
            circuit.data = [own for item in circuit.data for own in self._spelled(item)]

    def _spelled(self, item: CircuitInstruction) -> Iterator[CircuitInstruction]:
        if item.is_control_flow():
            bodies = [body.copy() for body in item.operation.blocks]
            for body in bodies:
                self.spell(body)
            yield item.replace(operation=item.operation.replace_blocks(bodies))
        elif (spelling := self.spellings.get(item.name)) is None:
            yield item
        else:
            for own in spelling.data:
                yield own.replace(qubits=[item.qubits[spelling.find_bit(one).index] for one in own.qubits])


def _renamed(gate: Gate, name: str) -> Gate:
    """The gate under the target's own name for it, such as ``rx_90``."""
    named = Gate(name, gate.num_qubits, gate.params)
    named.definition = QuantumCircuit(gate.num_qubits).compose(gate)
    return named


def _stand_in(gate: Gate) -> Gate | None:
    """The standard gate that equals this one, or a CX if only one-qubit gates tell the two apart."""
    if gate.num_qubits == 2:
        own, cx = (TwoQubitWeylDecomposition(Operator(one).data) for one in (gate, CXGate()))
        return CXGate() if abs(own.a - cx.a) + abs(own.b) + abs(own.c) < 1e-9 else None
    return next((one for one in (SXGate(), XGate(), SXdgGate(), HGate()) if Operator(one).equiv(gate)), None)
