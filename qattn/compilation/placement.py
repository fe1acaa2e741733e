"""Where on a device a routed circuit does best, once or as several copies side by side."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np
import rustworkx as rx
from qiskit.circuit import QuantumCircuit
from qiskit.transpiler import Target
from scipy.optimize import Bounds, LinearConstraint, milp

from qattn._util.arrays import Floats, Integers
from qattn.compilation.costs import decay_rate, loss, usage, waiting_times

#: Bounds on the search for embeddings, which only densely coupled targets and wide circuits reach.
MAX_EMBEDDINGS, MAX_CALLS = 20_000, 500_000
#: The widest circuit that is packed, lines aside. Wider ones have many gates, and need the best qubits.
MAX_PACKED_QUBITS = 8
#: A place is worth using while its loss is at most this multiple of the best one's, plus this margin.
WORSE_FACTOR, WORSE_MARGIN = 2.0, 0.05


class Place(NamedTuple):
    """The physical qubit of each qubit of a circuit, and the circuit's summed loss there."""

    loss: float
    qubits: tuple[int, ...]


class Chip:
    """A target's couplings, and the loss of each instruction everywhere on it."""

    def __init__(self, target: Target) -> None:
        self.target = target
        self._tables: dict[tuple[str, int], Floats] = {}
        self.size: int = target.num_qubits
        self.edges = sorted({(min(edge), max(edge)) for edge in target.build_coupling_map().get_edges()})
        self.graph = _graph(self.size, self.edges)
        self.decay_rates = np.array([decay_rate(target, qubit) for qubit in range(self.size)])

    def losses(self, name: str, arity: int) -> Floats:
        """An axis for each qubit of the instruction. It is infinite where the target lacks it."""
        if (name, arity) not in self._tables:
            table = np.full((self.size,) * arity, np.inf)
            for qubits, entry in self.target[name].items():
                table[... if qubits is None else qubits] = loss(entry and entry.error)
            self._tables[name, arity] = table
        return self._tables[name, arity]


class Placer:
    """Finds places for a routed circuit, which may move wherever its two-qubit gates find couplings.

    Args:
        circuit: The circuit, without idle qubits.
        chip: The device.
        home: Physical qubits on which the circuit is known to fit.
    """

    def __init__(self, circuit: QuantumCircuit, chip: Chip, home: Sequence[int]) -> None:
        self._chip, self._home, self._uses = chip, np.array(home), usage(circuit)
        self._waits = waiting_times(circuit, chip.target, home)
        pairs = {(min(qubits), max(qubits)) for _, qubits in self._uses if len(qubits) == 2}
        self._graph = _graph(circuit.num_qubits, sorted(pairs))
        self._parts = sorted(map(sorted, rx.connected_components(self._graph)), key=lambda p: (-len(p), p))

    @cached_property
    def best(self) -> Place:
        """The best place for one copy. Unconnected parts choose in turn, the widest first."""
        chosen = np.full(len(self._home), -1)
        for part in self._parts:
            options = np.vstack([self._home[part], self._embeddings(self._graph.subgraph(part))])
            losses = np.where(np.isin(options, chosen).any(axis=1), np.inf, self._losses(part, options))
            chosen[part] = options[losses.argmin()]
        options = np.array([self._home, chosen] if len(set(chosen)) == len(chosen) else [self._home])
        return min(self._places(options))

    def several(self, count: int) -> list[Place]:
        """Up to ``count`` good places, the best first, with an idle qubit between any two."""
        if count == 1 or not self._good:
            return [self.best]
        greedy: list[Place] = []
        blocked: set[int] = set()
        for place in self._good:
            if len(greedy) < count and blocked.isdisjoint(place.qubits):
                greedy.append(place)
                blocked.update(place.qubits, *(self._chip.graph.neighbors(q) for q in place.qubits))
        if len(greedy) < min(count, 2) and len(self._densest) < 2:
            return [self.best]
        if len(greedy) == count <= 4:
            return greedy
        return min(greedy, self._densest[:count], key=lambda some: (-len(some), sum(p.loss for p in some)))

    @cached_property
    def _good(self) -> list[Place]:
        """The places worth using, the best first, and only the best way onto each set of qubits."""
        graph = self._graph.copy()
        # Chaining unconnected parts keeps a copy together, and the number of its places small.
        for first, second in pairwise(self._parts):
            graph.add_edge(min(first, key=graph.degree), min(second, key=graph.degree), None)
        limit = WORSE_FACTOR * self.best.loss + WORSE_MARGIN
        distinct: dict[frozenset[int], Place] = {}
        for place in sorted(self._places(self._embeddings(graph))):
            if place.loss <= limit:
                distinct.setdefault(frozenset(place.qubits), place)
        return list(distinct.values())

    @cached_property
    def _densest(self) -> list[Place]:
        """As many good places as fit. Two are apart exactly when no coupling touches both."""
        holds = np.zeros((self._chip.size, len(self._good)), dtype=bool)
        for column, place in enumerate(self._good):
            holds[list(place.qubits), column] = True
        touches = holds[np.array(self._chip.edges)].any(axis=1)
        losses = np.array([place.loss for place in self._good])
        solution = milp(
            0.5 * losses / (losses.max() or 1.0) - 1,
            constraints=LinearConstraint(np.vstack([touches, holds]).astype(float), ub=1),
            integrality=np.ones(len(losses)),
            bounds=Bounds(0, 1),
            # A limit on nodes, unlike one on time, gives the same answer on every run.
            options={"node_limit": 20, "mip_rel_gap": 0.02},
        )
        return [] if solution.x is None else [self._good[i] for i in np.flatnonzero(solution.x > 0.5)]

    def _embeddings(self, graph: rx.PyGraph) -> Integers:
        found = rx.vf2_mapping(
            self._chip.graph, graph, subgraph=True, induced=False, id_order=False, call_limit=MAX_CALLS
        )
        rows = [sorted(mapping.keys(), key=mapping.__getitem__) for mapping in islice(found, MAX_EMBEDDINGS)]
        return np.array(sorted(rows), dtype=np.int64).reshape(-1, graph.num_nodes())

    def _losses(self, part: Sequence[int], options: Integers) -> Floats:
        column = dict(zip(part, options.T, strict=True))
        total = np.zeros(len(options))
        for (name, qubits), times in self._uses.items():
            if qubits[0] in column:
                total += times * self._chip.losses(name, len(qubits))[tuple(column[q] for q in qubits)]
        for qubit in column.keys() & self._waits.keys():
            total += self._waits[qubit] * self._chip.decay_rates[column[qubit]]
        return total

    def _places(self, options: Integers) -> list[Place]:
        losses = self._losses(range(options.shape[1]), options)
        return [
            Place(total, tuple(row)) for total, row in zip(losses.tolist(), options.tolist(), strict=True)
        ]


def _graph(size: int, edges: Sequence[tuple[int, int]]) -> rx.PyGraph:
    graph = rx.PyGraph()
    graph.add_nodes_from(range(size))
    graph.add_edges_from_no_data(list(edges))
    return graph
