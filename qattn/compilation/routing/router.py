"""The compiler's source of candidates that routes each part of a template on a patch of its own."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import combinations
from typing import NamedTuple

from qiskit.circuit import QuantumCircuit
from qiskit.transpiler import Target, generate_preset_pass_manager

from qattn.compilation.circuit_analysis import IDLE, FlatInstruction, restrict, steps
from qattn.compilation.costs import two_qubit_gates
from qattn.compilation.routing import swaps
from qattn.compilation.routing.gates import network_steps
from qattn.compilation.routing.goals import Goal, goals_of, width
from qattn.compilation.routing.parts import gate_groups, interleaved, measure_controls_early
from qattn.compilation.routing.patch import Neighbours, Patch, line, outermost, roomiest, without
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


class _PartRouter(NamedTuple):
    """How one part is routed.

    Attributes:
        route: Puts it on some of the qubits of a patch, or gives None if it finds no way.
        level: Qiskit's optimisation level for the result. Level 2 merges the CX gates of a parity network,
            but only adds pulses to a load. It also rounds small rotations away, so it is not exact.
    """

    route: Callable[[Neighbours], list[FlatInstruction] | None]
    level: int


def route_parts(template: QuantumCircuit, target: Target, exact: bool) -> Iterator[QuantumCircuit]:
    """Yield a circuit on the target's qubits that has the template's outcomes and Parameters.

    Qubits that only classical bits join are separate parts. A narrow part gets the cheapest swaps. One
    with multiplexers and no branches becomes a parity network, if it is wide or that takes fewer gates.

    Only the outcomes are kept: qubits that are not measured may end in any state. Nothing is yielded for
    a target without a coupling map, or for a template that measures nothing, holds barriers, delays,
    matrices on several qubits or other control flow than a plain ``if``, or is too large to search.
    """
    held = template.count_ops()
    if target.build_coupling_map() is None or "measure" not in held or not IDLE.isdisjoint(held):
        return
    if "reset" in held:
        template = measure_controls_early(template)
    groups = gate_groups(template)
    routers = list(map(_routers_for, restrict(template, groups)))
    if not all(routers):
        return
    sizes, neighbours = list(map(len, groups)), _readable_couplings(target)
    patches = _patches(sizes, neighbours, roomiest, SPARE_WIRES) or _patches(sizes, neighbours, outermost, 0)
    if patches is None:
        return
    routed = []
    for own, patch in zip(routers, patches, strict=True):
        found = [
            _translated(network, template, target, 1 if exact else level)
            for route, level in own
            if (network := route(patch)) is not None
        ]
        if not found:
            return
        routed.append(min(found, key=two_qubit_gates))
    if (merged := interleaved(template, groups, routed)) is not None:
        circuit = routed[0].copy_empty_like()
        for item in merged:
            circuit.append(item, copy=False)
        yield circuit


def _routers_for(part: QuantumCircuit) -> list[_PartRouter]:
    stages = swaps.stages_of(part) if part.num_qubits <= swaps.MAX_QUBITS else None
    routers = [_PartRouter(partial(_by_swaps, stages, part.num_qubits), 1)] if stages else []
    goals = goals_of(part)
    searchable = goals and width(goals) <= MAX_WIRES and _length(goals) <= MAX_STEPS
    if goals and searchable and (not stages or any(goal.controls for goal in goals)):
        routers.append(_PartRouter(partial(_by_parities, goals), 2))
    return routers


def _by_parities(goals: Sequence[Goal], couplings: Neighbours) -> list[FlatInstruction] | None:
    patch = Patch(list(couplings), couplings)
    network = _shortest(goals, patch)
    return network and _onto(patch.qubits, network_steps(goals, network))


def _by_swaps(stages: Sequence[swaps.Stage], size: int, couplings: Neighbours) -> list[FlatInstruction]:
    """A line, which a device has the most places for, unless the most compact shape takes fewer gates."""
    networks = []
    for shape in filter(None, (line(couplings, size), roomiest(couplings, size))):
        edges = [(a, b) for a, b in combinations(range(size), 2) if shape[b] in couplings[shape[a]]]
        networks.append(_onto(shape, swaps.swap_network(stages, size, edges)))
    return min(networks, key=_cx_count)


def _cx_count(network: Sequence[FlatInstruction]) -> int:
    bodies = (step.operation.blocks[0] for step in network if step.branches)
    return sum(step.name == "cx" for some in (network, *map(steps, bodies)) for step in some)


def _onto(qubits: Sequence[int], network: Sequence[FlatInstruction]) -> list[FlatInstruction]:
    return [step._replace(qubits=tuple(qubits[wire] for wire in step.qubits)) for step in network]


def _translated(
    network: Sequence[FlatInstruction], template: QuantumCircuit, target: Target, level: int
) -> QuantumCircuit:
    """Instructions on physical qubits as a circuit of the target's gates, with the template's bits."""
    circuit = QuantumCircuit(target.num_qubits, name=template.name)
    circuit.add_bits(template.clbits)
    for register in template.cregs:
        circuit.add_register(register)
    for step in network:
        circuit.append(step.operation, step.qubits, step.clbits)
    manager = generate_preset_pass_manager(
        level, target=target, initial_layout=list(range(target.num_qubits)), seed_transpiler=0
    )
    # The first stage would undo swaps that are there on purpose.
    manager.init = None
    return manager.run(circuit)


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


def _readable_couplings(target: Target) -> Neighbours:
    """The target's coupling map in both directions, less the qubits that cannot be measured."""
    near: dict[int, set[int]] = {qubit: set() for qubit in range(target.num_qubits)}
    for a, b in target.build_coupling_map().get_edges():
        near[a].add(b)
        near[b].add(a)
    unread = [qubit for qubit in near if not target.instruction_supported("measure", (qubit,))]
    return without({qubit: sorted(others) for qubit, others in near.items()}, unread)


def _patches(
    sizes: Sequence[int], neighbours: Neighbours, choose: Callable[[Neighbours, int], list[int]], spare: int
) -> list[Neighbours] | None:
    """The couplings of a patch for each part, or None if they do not all fit. The widest chooses first."""
    patches: dict[int, Neighbours] = {}
    for part, size in sorted(enumerate(sizes), key=lambda entry: -entry[1]):
        qubits = choose(neighbours, min(size + min(spare, size - 1), MAX_WIRES))
        if len(qubits) < size:
            return None
        patches[part] = {a: [b for b in neighbours[a] if b in qubits] for a in qubits}
        neighbours = without(neighbours, qubits)
    return [patches[part] for part in range(len(sizes))]
