"""The compiler's source of candidates that routes a template as a network of CX gates."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

from qiskit.circuit import QuantumCircuit
from qiskit.transpiler import Target, generate_preset_pass_manager

from qattn.compilation.circuit_analysis import FlatInstruction
from qattn.compilation.routing.gates import network_steps
from qattn.compilation.routing.goals import Goal, goal_lists, width
from qattn.compilation.routing.patch import Neighbours, Patch, outermost, roomiest, without
from qattn.compilation.routing.scores import STYLES
from qattn.compilation.routing.search import Network, search

#: The most wires of one search, whose tables have an entry for every set of wires.
MAX_WIRES = 19
#: Wires beyond a part's own, among which the search picks the shape that suits it.
SPARE_WIRES = 7
#: The states in a beam.
STATES = 150
#: A part of up to this many steps gets the whole search, and one beyond the second figure gets none.
LONG_STEPS, MAX_STEPS = 800, 2_500
#: A short part is searched again with ties broken otherwise, up to this many times and steps in all.
ATTEMPTS, ATTEMPT_STEPS = 3, 600
#: On so few variables one beam holds nearly every state worth having.
_NARROW = 6


def parity_networks(template: QuantumCircuit, target: Target, exact: bool) -> Iterator[QuantumCircuit]:
    """Yield a circuit on the target's qubits that has the template's outcomes and Parameters.

    Only the outcomes are kept: qubits that are not measured may end in any state. Nothing is yielded for
    a target without a coupling map, or for a template that has no multiplexer, measures nothing, holds
    control flow, barriers, delays or matrices on several qubits, or is too large to search.
    """
    coupling = target.build_coupling_map()
    parts = goal_lists(template) if coupling is not None and "measure" in template.count_ops() else None
    if not parts or not any(goal.controls for goals in parts for goal in goals):
        return
    if any(width(goals) > MAX_WIRES or _length(goals) > MAX_STEPS for goals in parts):
        return
    near: dict[int, set[int]] = {qubit: set() for qubit in range(target.num_qubits)}
    for a, b in coupling.get_edges():
        near[a].add(b)
        near[b].add(a)
    unread = [qubit for qubit in near if not target.instruction_supported("measure", (qubit,))]
    neighbours = without({qubit: sorted(others) for qubit, others in near.items()}, unread)
    parts.sort(key=width, reverse=True)
    patches = _patches(parts, neighbours, roomiest, SPARE_WIRES) or _patches(parts, neighbours, outermost, 0)
    if patches is None or (steps := _route(parts, patches)) is None:
        return
    circuit = QuantumCircuit(target.num_qubits, name=template.name)
    circuit.add_bits(template.clbits)
    for register in template.cregs:
        circuit.add_register(register)
    for step in steps:
        circuit.append(step.operation, step.qubits, step.clbits)
    # Level 2 rounds small rotations away, and its first stage would undo swaps that are there on purpose.
    manager = generate_preset_pass_manager(
        1 if exact else 2, target=target, initial_layout=list(range(target.num_qubits)), seed_transpiler=0
    )
    manager.init = None
    yield manager.run(circuit)


def _length(goals: Sequence[Goal]) -> int:
    """About how many steps a search takes."""
    return sum(len(goal.angles) + 3 for goal in goals)


def _shortest(goals: Sequence[Goal], patch: Patch) -> Network | None:
    """The best network of as many searches as a part's length allows. No clock decides, so it repeats."""
    length = _length(goals)
    styles, states = (STYLES, STATES) if length <= LONG_STEPS else (STYLES[1:3], STATES // 2)
    attempts = 1 if width(goals) <= _NARROW else max(1, min(ATTEMPTS, ATTEMPT_STEPS // length))
    found = [
        search(goals, patch, [style._replace(salt=salt) for style in styles], states)
        for salt in range(attempts)
    ]
    return min(filter(None, found), key=lambda network: sum(map(len, network.moves)), default=None)


def _patches(
    parts: Sequence[Sequence[Goal]],
    neighbours: Neighbours,
    choose: Callable[[Neighbours, int], list[int]],
    spare: int,
) -> list[Patch] | None:
    """A patch for each part, apart from each other, or None if they do not all fit."""
    patches = []
    for size in map(width, parts):
        qubits = choose(neighbours, min(size + min(spare, size - 1), MAX_WIRES))
        if len(qubits) < size:
            return None
        patches.append(Patch(qubits, neighbours))
        neighbours = without(neighbours, qubits)
    return patches


def _route(parts: Sequence[Sequence[Goal]], patches: Sequence[Patch]) -> list[FlatInstruction] | None:
    steps: list[FlatInstruction] = []
    for goals, patch in zip(parts, patches, strict=True):
        if (network := _shortest(goals, patch)) is None:
            return None
        for step in network_steps(goals, network):
            steps.append(step._replace(qubits=tuple(patch.qubits[wire] for wire in step.qubits)))
    return steps
