"""A circuit's gates on wires that will become physical qubits. No gate is cancelled or left out."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from math import pi
from typing import NamedTuple

from qiskit.circuit import QuantumCircuit
from qiskit.circuit.parameterexpression import ParameterValueType
from qiskit.transpiler import CouplingMap, PassManager, Target, generate_preset_pass_manager
from qiskit.transpiler.passes import Optimize1qGatesDecomposition, SabreSwap

from qattn.compilation.circuit_analysis import measure_last, measurements, steps


class WiredGate(NamedTuple):
    """A standard gate, by the name of its ``QuantumCircuit`` method."""

    name: str
    wires: tuple[int, ...]
    angles: Sequence[ParameterValueType] = ()


def gates_of(circuit: QuantumCircuit) -> list[WiredGate]:
    """The gates, with qubit ``k`` on wire ``k``. An ``rzz`` is spelled out, since it could not be twirled."""
    gates = []
    for step in steps(circuit):
        if step.name == "rzz":
            flip = WiredGate("cx", step.qubits)
            gates += [flip, WiredGate("rz", step.qubits[1:], step.source.params), flip]
        elif step.name not in ("barrier", "measure"):
            gates.append(WiredGate(step.name, step.qubits, step.source.params))
    return gates


def pairs_of(gates: Iterable[WiredGate]) -> list[tuple[int, int]]:
    """The wires of each two-qubit gate, the lower first."""
    return [(min(gate.wires), max(gate.wires)) for gate in gates if len(gate.wires) == 2]


def as_circuit(gates: Iterable[WiredGate], wires: int) -> QuantumCircuit:
    """The gates on that many qubits."""
    circuit = QuantumCircuit(wires)
    for name, on, angles in gates:
        getattr(circuit, name)(*angles, *on)
    return circuit


def walked(gates: list[WiredGate], circuit: QuantumCircuit) -> list[WiredGate]:
    """The gates of a Hadamard test on a line, along which swaps take the test qubit to where it is needed.

    It starts beside qubit 0. Other circuits, and tests whose data do not form a line, stay as they are.
    """
    test = circuit.num_qubits - 1
    if circuit.qregs[-1].name != "test" or any(b not in (a + 1, test) for a, b in pairs_of(gates)):
        return gates
    line, at, moved = [test, *range(test)], 0, []
    for gate in gates:
        if len(gate.wires) == 2:
            # The test qubit has ``at`` qubits before it. It must meet its partner, and split no pair.
            low, goal = min(gate.wires), at
            if test in gate.wires:
                goal = min(max(at, low), low + 1)
            elif at == low + 1:
                goal = at + 1 if gate.wires[1] > low else at - 1
            while at != goal:
                step = 1 if goal > at else -1
                moved.append(WiredGate("swap", (line[at], line[at + step])))
                at += step
        places = (at if qubit == test else qubit + (qubit >= at) for qubit in gate.wires)
        moved.append(gate._replace(wires=tuple(line[place] for place in places)))
    return moved


def routed(gates: list[WiredGate], wires: int, couplings: Iterable[tuple[int, int]]) -> list[WiredGate]:
    """The gates with the swaps that Qiskit's router needs on these couplings."""
    coupling = CouplingMap()
    coupling.graph.add_nodes_from(range(wires))
    coupling.graph.add_edges_from_no_data(sorted(couplings))
    coupling.make_symmetric()
    return gates_of(
        PassManager([SabreSwap(coupling, "decay", seed=0, trials=16)]).run(as_circuit(gates, wires))
    )


def without_swaps(gates: Iterable[WiredGate]) -> list[WiredGate]:
    """The gates with three CX for each swap, or with one more where it follows a gate on the same wires."""
    done: list[WiredGate] = []
    for gate in gates:
        if gate.name != "swap":
            done.append(gate)
            continue
        a, b = gate.wires
        earlier = (n for n in reversed(range(len(done))) if len(done[n].wires) == 2)
        last = next((n for n in earlier if a in done[n].wires or b in done[n].wires), None)
        if last is None or set(done[last].wires) != {a, b}:
            done += [WiredGate("cx", wires) for wires in ((a, b), (b, a), (a, b))]
            continue
        name, (a, b), _ = done[last]
        both = [WiredGate("cx", (b, a)), WiredGate("cx", (a, b))]
        other: dict[tuple[int, ...], tuple[int, ...]] = {(a,): (b,), (b,): (a,)}
        since = [one._replace(wires=other.get(one.wires, one.wires)) for one in done[last + 1 :]]
        done[last:] = (both if name == "cx" else [WiredGate("h", (b,)), *both, WiredGate("h", (a,))]) + since
    return done


def read_wires(gates: Iterable[WiredGate], circuit: QuantumCircuit, wires: int) -> dict[int, int]:
    """For each classical bit of the circuit, the wire on which the swaps leave its qubit."""
    held = list(range(wires))
    for a, b in (gate.wires for gate in gates if gate.name == "swap"):
        held[a], held[b] = held[b], held[a]
    return {bit: held.index(qubit) for bit, qubit in measurements(circuit).items()}


def measured(gates: list[WiredGate], template: QuantumCircuit, wires: int, target: Target) -> QuantumCircuit:
    """The gates, and then the template's measurements."""
    circuit = as_circuit(_turns(without_swaps(gates), "u" in target), wires)
    circuit.add_register(*template.cregs)
    for bit, wire in read_wires(gates, template, wires).items():
        circuit.measure(wire, bit)
    return circuit


def _turns(gates: Iterable[WiredGate], with_u: bool) -> Iterator[WiredGate]:
    """Rotations as ``u``, or as ``rz`` and ``sx``. Qiskit would take seconds to sum up their phases."""
    for gate in gates:
        if gate.name == "rz" and with_u:
            yield WiredGate("u", gate.wires, (0, 0, *gate.angles))
        elif gate.name == "u" and not with_u:
            (theta, phi, lam), pulse = gate.angles, WiredGate("sx", gate.wires)
            first, second, third = (WiredGate("rz", gate.wires, [one]) for one in (lam, theta + pi, phi + pi))
            yield from (first, pulse, second, pulse, third)
        else:
            yield gate


def native(circuit: QuantumCircuit, target: Target, qubits: Sequence[int] | None = None) -> QuantumCircuit:
    """The circuit in the target's gates, on physical ``qubits`` that have its couplings."""
    manager = generate_preset_pass_manager(
        0, target=target, initial_layout=qubits and list(qubits), routing_method="none"
    )
    manager.optimization = PassManager([Optimize1qGatesDecomposition(target=target)])
    result = measure_last(manager.run(circuit))
    result.global_phase = 0
    return result
