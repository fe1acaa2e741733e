"""One choice of qubits for several circuits, so that each can calibrate the others."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np
import rustworkx as rx
from qiskit.circuit import QuantumCircuit
from qiskit.transpiler import CouplingMap, PassManager, Target, TranspilerError
from qiskit.transpiler.passes import SabreLayout

from qattn._util.arrays import Floats
from qattn.compilation.circuit_analysis import used_qubits
from qattn.compilation.costs import loss
from qattn.compilation.placement import MAX_PACKED_QUBITS, WORSE_FACTOR, WORSE_MARGIN, Chip, Place, Placer
from qattn.compilation.states import wires
from qattn.compilation.states.paths import best_paths, from_end
from qattn.compilation.states.wires import WiredGate

#: A circuit, and its gates on the wires.
Wiring = tuple[QuantumCircuit, list[WiredGate]]


class WorkingChip(Chip):
    """A chip that has ``"cz"`` both ways wherever some two-qubit gate works, and ``"sx"`` on live qubits."""

    def __init__(self, target: Target) -> None:
        super().__init__(target)
        names = [name for name in ("cz", "cx", "ecr") if name in target] or [
            name for name in target if target.operation_from_name(name).num_qubits == 2
        ]
        bonds = np.min([self.losses(name, 2) for name in names], axis=0)
        pulse = next((name for name in ("sx", "u", "rx", "r") if name in target), "measure")
        tables = {("cz", 2): np.minimum(bonds, bonds.T), ("sx", 1): self.losses(pulse, 1)}
        tables["measure", 1] = self.losses("measure", 1)
        self._tables = {key: np.where(table < loss(1), table, np.inf) for key, table in tables.items()}
        seconds = [entry.duration for name in names for entry in target[name].values() if entry]
        #: The length of a layer of two-qubit gates.
        self.layer_seconds = float(np.median([one for one in seconds if one] or [0]))


class SharedPlacer(Placer):
    """Finds places with the couplings of all the circuits. A place's loss is their mean, when twirled.

    Args:
        wirings: The circuits.
        size: The number of wires.
        chip: The device.
        home: Physical qubits on which the wires are known to fit, if any.
    """

    def __init__(self, wirings: Sequence[Wiring], size: int, chip: WorkingChip, home: Sequence[int] = ()):
        uses: Counter[tuple[str, tuple[int, ...]]] = Counter()
        idle = np.zeros(size)
        for circuit, gates in wirings:
            depth, busy = np.zeros((2, size), dtype=int)
            for a, b in wires.pairs_of(wires.without_swaps(gates)):
                uses["cz", (a, b)] += 1
                depth[a] = depth[b] = max(depth[a], depth[b]) + 1
                busy[[a, b]] += 1
            # Twirling puts two pulses on every qubit before each layer, and after the last.
            uses.update({("sx", (wire,)): 2 * (depth.max() + 1) for wire in range(size)})
            uses.update(("measure", (wire,)) for wire in wires.read_wires(gates, circuit, size).values())
            idle += (depth.max() - busy) * chip.layer_seconds
        self.size, self.pairs = size, {on for name, on in uses if name == "cz"}
        super().__init__(wires.as_circuit((WiredGate("cz", pair) for pair in self.pairs), size), chip, home)
        self._uses = {use: count / len(wirings) for use, count in uses.items()}
        self._waits = dict(enumerate(idle / len(wirings)))

    @cached_property
    def best(self) -> Place:
        """The best place for one copy. Its loss is infinite if the couplings fit nowhere."""
        return min([self._beside(()), *(self.rated([self._home.tolist()]) if self._home.size else ())])

    def rated(self, places: Sequence[Sequence[int]]) -> list[Place]:
        """Physical qubits for the wires, with the loss there."""
        return self._places(np.array(places))

    def several(self, count: int) -> list[Place]:
        """As for any circuit if it is narrow. Wide lines take the best of what is left, in turn."""
        return super().several(count) if self.size <= MAX_PACKED_QUBITS else self._in_turn[:count]

    @cached_property
    def _in_turn(self) -> list[Place]:
        places = [self.best]
        while all(map(self._line, self._parts)):
            taken = [qubit for place in places for qubit in place.qubits]
            place = self._beside(
                {*taken, *(near for one in taken for near in self._chip.graph.neighbors(one))}
            )
            if place.loss > WORSE_FACTOR * self.best.loss + WORSE_MARGIN:
                break
            places.append(place)
        return places

    def _beside(self, taken: Collection[int]) -> Place:
        """The best place that avoids some qubits. Unconnected parts choose in turn, the widest first."""
        nowhere, chosen = Place(np.inf, ()), np.zeros(self.size, dtype=np.int64)
        if len(taken) + self.size > self._chip.size:
            return nowhere
        blocked = np.where(np.isin(range(self._chip.size), list(taken)), np.inf, 0.0)
        for part in self._parts:
            if line := self._line(part):
                gates = [self._uses["cz", tuple(sorted(line[k : k + 2]))] for k in range(len(line) - 1)]
                sites = np.array([self._site(wire) + blocked for wire in line])
                options = best_paths(sites, np.array(gates), self._chip.losses("cz", 2))
            else:
                options = self._embeddings(self._graph.subgraph(part))
            losses = self._losses(line or part, options) + blocked[options].sum(axis=1)
            if not np.isfinite(losses).any():
                return nowhere
            chosen[line or part] = options[losses.argmin()]
            blocked[chosen[part]] = np.inf
        return self.rated([chosen.tolist()])[0]

    def _line(self, part: Sequence[int]) -> list[int] | None:
        """The wires of a connected part from end to end, if they form a line."""
        degrees = [self._graph.degree(wire) for wire in part]
        is_line = min(degrees) < 2 and max(degrees) <= 2
        return from_end(self._graph, min(part, key=self._graph.degree)) if is_line else None

    def _site(self, wire: int) -> Floats:
        """What a wire loses on each physical qubit, two-qubit gates aside."""
        own = [name for name in ("sx", "measure") if (name, (wire,)) in self._uses]
        gates = sum(self._uses[name, (wire,)] * self._chip.losses(name, 1) for name in own)
        return gates + self._waits[wire] * self._chip.decay_rates


def place_together(
    circuits: Sequence[QuantumCircuit], chip: WorkingChip
) -> tuple[SharedPlacer, list[Wiring]]:
    """The circuits on wires that fit the chip, with swaps where needed. Qubit ``k`` starts on wire ``k``."""
    size, plain = max(one.num_qubits for one in circuits), [(one, wires.gates_of(one)) for one in circuits]
    wirings = [(one, wires.walked(gates, one)) for one, gates in plain]
    if np.isfinite((placer := SharedPlacer(wirings, size, chip)).best.loss):
        return placer, wirings

    sites = chip.losses("sx", 1) + chip.losses("measure", 1)
    coupled = np.isfinite(chip.losses("cz", 2) + sites + sites[:, None])
    islands = rx.connected_components(rx.PyGraph.from_adjacency_matrix(1.0 * coupled))
    live = np.sort(list(sorted(islands, key=len)[-1]))
    if len(live) < size:
        raise TranspilerError(f"it needs {size} qubits, and working gates join only {len(live)}")
    coupling = CouplingMap(np.argwhere(coupled[np.ix_(live, live)]).tolist())
    whole = wires.as_circuit((gate for _, gates in plain for gate in gates if len(gate.wires) == 2), size)
    laid = PassManager([SabreLayout(coupling, seed=0, swap_trials=16, layout_trials=32)]).run(whole)
    start = laid.layout.initial_index_layout(filter_ancillas=True)
    home = live[start + sorted(set(used_qubits(laid)) - set(start))]
    pairs = [(a, b) for a, b in np.argwhere(coupled[np.ix_(home, home)]).tolist()]
    wirings = [(one, wires.routed(gates, len(home), pairs)) for one, gates in plain]
    return SharedPlacer(wirings, len(home), chip, home.tolist()), wirings
