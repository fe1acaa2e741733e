"""The cheapest swaps for a sequence of CX gates on a few qubits, found over all their layouts at once.

A swap takes three CX gates. It takes two if one of its qubits is still in ``|0>``, none if both are, and
just one more if it follows a CX on the same pair.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import permutations
from typing import NamedTuple

import numpy as np

from qattn._util.arrays import Floats, Integers

Edge = tuple[int, int]

#: The CX gates of a swap, by how many of its qubits are in use.
_SWAP_PRICES = np.array([0, 2, 3])
_NO_SWAP = -1


class Demand(NamedTuple):
    """What a layout must allow at one point of a circuit. Swaps may go before each such point.

    Attributes:
        used: The qubits that are no longer in ``|0>`` before it.
        pair: The qubits of a CX, which must be coupled.
        body: The demands of a branch, which must end in the layout that it began with.
    """

    used: frozenset[int]
    pair: tuple[int, ...] | None = None
    body: tuple[Demand, ...] = ()


class Stop(NamedTuple):
    """How a demand is met.

    Attributes:
        swaps: The pairs of wires to swap before it.
        layout: The layout that it then finds.
        merged: Whether the qubits of its CX swap too.
    """

    swaps: list[Edge]
    layout: int
    merged: bool


@dataclass(frozen=True, eq=False)
class Layouts:
    """Every way to put some qubits on as many wires.

    Attributes:
        edges: The pairs of wires that are coupled.
        wires: For each layout, the wire of each qubit.
        pairs: For each edge and layout, the two qubits on that edge.
        swapped: For each edge and layout, the layout after a swap there.
    """

    edges: tuple[Edge, ...]
    wires: Integers
    pairs: Integers
    swapped: Integers


@lru_cache(maxsize=32)
def all_layouts(size: int, edges: tuple[Edge, ...]) -> Layouts:
    """The layouts of ``size`` connected wires."""
    orders = list(permutations(range(size)))
    index, held = {order: place for place, order in enumerate(orders)}, np.array(orders)
    pairs = np.zeros((len(edges), len(orders), 2), dtype=np.int64)
    swapped = np.zeros((len(edges), len(orders)), dtype=np.int64)
    for edge, (a, b) in enumerate(edges):
        after = held.copy()
        after[:, [b, a]] = pairs[edge] = held[:, [a, b]]
        swapped[edge] = [index[tuple(order)] for order in after.tolist()]
    return Layouts(edges, held.argsort(axis=1), pairs, swapped)


@lru_cache(maxsize=64)
def cheapest_stops(demands: tuple[Demand, ...], layouts: Layouts, fixed: int | None = None) -> list[Stop]:
    """A stop for each demand, with the fewest CX gates in all. ``fixed`` is a layout to start and end in."""
    count = len(layouts.wires)
    start = np.zeros(count) if fixed is None else np.where(np.arange(count) == fixed, 0, np.inf)
    costs, trail = _search(demands, layouts, start)
    layout, stops = int(costs.argmin()) if fixed is None else fixed, []
    for last_swap, merged_swap in reversed(trail):
        if merged := merged_swap[layout] != _NO_SWAP:
            layout = int(layouts.swapped[merged_swap[layout], layout])
        stop = Stop([], layout, bool(merged))
        while (edge := last_swap[layout]) != _NO_SWAP:
            stop.swaps.insert(0, layouts.edges[edge])
            layout = int(layouts.swapped[edge, layout])
        stops.append(stop)
    return stops[::-1]


def _search(
    demands: Sequence[Demand], layouts: Layouts, costs: Floats
) -> tuple[Floats, list[tuple[Integers, Integers]]]:
    """The least cost of ending in each layout, from that of starting in each.

    For each demand it also gives the edges by which each layout was reached: that of the last swap
    before the demand, and that of a swap which merges into its CX.
    """
    trail = []
    for used, pair, body in demands:
        costs, last_swap = _after_swaps(costs, layouts, used)
        merged_swap = np.full(len(costs), _NO_SWAP)
        if body:
            costs = costs + _branch_costs(body, layouts)
        elif pair:
            holds = np.isin(layouts.pairs, pair).all(axis=2)
            edge = holds.argmax(axis=0)
            costs = np.where(holds.any(axis=0), costs + 1, np.inf)
            with_swap = costs[layouts.swapped[edge, np.arange(len(costs))]] + 1
            better = holds.any(axis=0) & (with_swap < costs)
            costs[better], merged_swap[better] = with_swap[better], edge[better]
        trail.append((last_swap, merged_swap))
    return costs, trail


def _after_swaps(costs: Floats, layouts: Layouts, used: frozenset[int]) -> tuple[Floats, Integers]:
    """The least cost of each layout after any swaps, and the edge of the last."""
    prices = _SWAP_PRICES[np.isin(layouts.pairs, list(used)).sum(axis=2)]
    last_swap = np.full(len(costs), _NO_SWAP)
    while layouts.edges:
        offers = costs[layouts.swapped] + prices
        better = offers.min(axis=0) < costs
        if not better.any():
            break
        last_swap[better] = offers.argmin(axis=0)[better]
        costs = np.minimum(costs, offers.min(axis=0))
    return costs, last_swap


@lru_cache(maxsize=64)
def _branch_costs(body: tuple[Demand, ...], layouts: Layouts) -> Floats:
    """The cost of a branch by its last layout. That is all of it if its qubits start in ``|0>``."""
    return _search(body, layouts, np.zeros(len(layouts.wires)))[0]
