"""Ways to bring a template into a target's gates and couplings. The compiler keeps the best."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from itertools import accumulate

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.circuit.library import PhaseGate, UnitaryGate
from qiskit.converters import circuit_to_dag
from qiskit.dagcircuit import DAGCircuit
from qiskit.quantum_info import Operator, random_unitary
from qiskit.transpiler import PassManager, Target, TransformationPass, generate_preset_pass_manager
from qiskit.transpiler.passes.utils.control_flow import trivial_recurse

from qattn._util.messages import Message
from qattn.compilation.costs import two_qubit_gates
from qattn.compilation.routing import route_parts

#: Yields circuits on the target's physical qubits that give the template's outcomes. It is told whether
#: they must do so to round-off. They keep the template's classical registers and Parameters.
Source = Callable[[QuantumCircuit, Target, bool], Iterator[QuantumCircuit]]

SEEDS = tuple(range(8))
#: No further seed is tried once the candidates so far hold this many two-qubit gates together.
GATE_BUDGET = 6_000
#: A source is asked for no more once its best has this many times the two-qubit gates of another's.
HOPELESS = 1.2
#: Nor once it has made this many candidates and is still behind, on a circuit of this many two-qubit gates.
TRIES, COSTLY = 3, 100
#: The most angles in a template that gets level 2, whose search for commuting gates takes minutes on more.
LEVEL_2_ANGLES = 4_000
_TOLERANCE = 1e-11


def preset(template: QuantumCircuit, target: Target, exact: bool) -> Iterator[QuantumCircuit]:
    """Qiskit's preset pipeline, under several seeds where there is routing to do.

    Level 2 drops rotations below about 1e-5 and rounds two-qubit blocks to special ones, whatever
    ``approximation_degree`` says. So ``exact`` takes level 1, with matrices synthesised under a check.
    """
    large = any(so_far > LEVEL_2_ANGLES for so_far in accumulate(len(item.params) for item in template.data))
    if large and "u" in target and "rz" not in target:
        template = _without_free_phase(template)
    level, spent = 1 if exact or large else 2, 0
    for seed in SEEDS if target.build_coupling_map() is not None else SEEDS[:1]:
        manager = generate_preset_pass_manager(level, target=target, seed_transpiler=seed)
        if exact:
            manager.pre_init = PassManager([ExactSynthesis()])
        candidate = manager.run(template)
        yield candidate
        spent += two_qubit_gates(candidate)
        if spent > GATE_BUDGET:
            return


def _without_free_phase(template: QuantumCircuit) -> QuantumCircuit:
    """The template with a phase gate for each Rz that has a Parameter, which no measurement can tell apart.

    As a ``u`` gate, such an Rz puts its angle into the global phase. Each later gate would then lengthen
    that expression, which takes Qiskit quadratic time.
    """
    result = template.copy()
    for index, item in enumerate(template.data):
        if item.name == "rz" and item.is_parameterized():
            result.data[index] = item.replace(operation=PhaseGate(*item.params))
    return result


#: A source yields nothing for a template that it does not know.
SOURCES: tuple[Source, ...] = (route_parts, preset)


def make(template: QuantumCircuit, target: Target, exact: bool) -> list[QuantumCircuit]:
    """The candidates of each source in turn, for as long as it keeps up with the sources before it.

    A template with branches gets only those of the first source that has any. Qiskit's router takes
    seconds over branches, and spreads each over many qubits.
    """
    made: list[QuantumCircuit] = []
    for source in SOURCES:
        if made and template.has_control_flow_op():
            break
        to_beat, fewest = min(map(two_qubit_gates, made), default=math.inf), math.inf
        for tries, candidate in enumerate(source(template, target, exact), 1):
            made.append(candidate)
            fewest = min(fewest, two_qubit_gates(candidate))
            if fewest > HOPELESS * to_beat or (tries >= TRIES and fewest > to_beat > COSTLY):
                break
    return made


class ExactSynthesis(TransformationPass):
    """Turn each ``UnitaryGate`` into ``cx`` and ``u`` gates whose product is its matrix to round-off."""

    @trivial_recurse
    def run(self, dag: DAGCircuit) -> DAGCircuit:
        """Run the pass, also inside composite gates."""
        for node in dag.op_nodes(include_directives=False):
            if node.is_standard_gate() or node.is_control_flow():
                continue
            if isinstance(node.op, UnitaryGate):
                dag.substitute_node_with_dag(node, circuit_to_dag(_synthesize(node.op.to_matrix())))
            elif getattr(node.op, "definition", None) is not None:
                dag.substitute_node_with_dag(node, self.run(circuit_to_dag(node.op.definition)))
        return dag


def _synthesize(matrix: np.ndarray) -> QuantumCircuit:
    """Qiskit rounds a matrix that is nearly special. Such a one is split into two that are not."""
    manager = generate_preset_pass_manager(0, basis_gates=["cx", "u"])
    width = len(matrix).bit_length() - 1
    for attempt in range(8):
        factors = [matrix]
        if attempt:
            generic = random_unitary(len(matrix), seed=attempt).data
            factors = [generic, matrix @ generic.conj().T]
        circuit = QuantumCircuit(width)
        for factor in factors:
            circuit.append(UnitaryGate(factor, check_input=False), range(width))
        circuit = manager.run(circuit)
        if np.abs(Operator(circuit).data - matrix).max() < _TOLERANCE:
            return circuit
    raise ValueError(
        f"Qiskit did not synthesise a {width}-qubit matrix to within {_TOLERANCE:g}. "
        + Message("Use {backend:aer} or {projection:compiled}, which need no synthesis")
    )
