"""The path through a device's couplings on which a line of qubits loses least."""

from __future__ import annotations

import numpy as np
import rustworkx as rx
from scipy.optimize import Bounds, LinearConstraint, milp

from qattn._util.arrays import Flags, Floats, Integers

#: The most times that the program for a long path is solved again, to rule out the loops that it found.
MAX_ROUNDS = 20
#: The share of a device from which a line goes straight to the program.
CROWDED = 0.625


def best_paths(sites: Floats, gates: Floats, bonds: Floats) -> Integers:
    """A few paths as rows of physical qubits, the best among them. There may be none.

    Args:
        sites: ``(line, device)``: the loss of each qubit of the line on each of the device.
        gates: The number of gates between each qubit of the line and the next.
        bonds: ``(device, device)``: the loss of a gate. Here and in ``sites``, infinity means unusable.
    """
    length, size = sites.shape
    coupled = np.isfinite(bonds + sites.max(axis=0) + sites.max(axis=0)[:, None])
    # A beam runs into dead ends as it fills a sparse lattice. The program is quick only near that limit.
    crowded = length > max(size / 2, 8) and coupled.sum(axis=1).max() <= 3
    if not crowded or length < CROWDED * size:
        paths = _by_beam(sites, gates, bonds, coupled)
        if len(paths) or not crowded:
            return paths
    path = _by_program(sites.mean(axis=0), gates.mean() * bonds, coupled, length)
    return _by_beam(sites, gates, bonds, coupled) if path is None else np.array([path, path[::-1]])


def _by_beam(sites: Floats, gates: Floats, bonds: Floats, coupled: Flags) -> Integers:
    """Grow paths from every qubit, and keep the best few thousand after each step."""
    length, size = sites.shape
    neighbours = np.argsort(~coupled, axis=1, kind="stable")[:, : coupled.sum(axis=1).max()]
    paths = np.flatnonzero(np.isfinite(sites[0]))[:, None]
    losses, held = sites[0, paths[:, 0]], np.eye(size, dtype=bool)[paths[:, 0]]
    for site, count in zip(sites[1:], gates, strict=True):
        ends, onward = paths[:, -1:], neighbours[paths[:, -1]]
        rows, ways = np.nonzero(coupled[ends, onward] & ~np.take_along_axis(held, onward, axis=1))
        added = onward[rows, ways]
        losses = losses[rows] + count * bonds[paths[rows, -1], added] + site[added]
        kept = np.argsort(losses, kind="stable")[: max(2000, 2 * length**2)]
        paths, losses, held = (
            np.column_stack([paths[rows[kept]], added[kept]]),
            losses[kept],
            held[rows[kept]],
        )
        held[np.arange(len(kept)), paths[:, -1]] = True
    return paths[np.argsort(losses, kind="stable")[:1]]


def _by_program(sites: Floats, bonds: Floats, coupled: Flags, length: int) -> list[int] | None:
    """An integer program, which chooses the couplings, the qubits and the two ends."""
    edges, size = np.argwhere(np.triu(coupled)), len(sites)
    coupling, qubit, end = np.split(np.eye(len(edges) + 2 * size), [len(edges), len(edges) + size])
    degree = (edges == np.arange(size)[:, None, None]).any(axis=2) @ coupling
    rules = [
        LinearConstraint(degree - 2 * qubit + end, 0, 0),
        LinearConstraint(end - qubit, ub=0),
        LinearConstraint([qubit.sum(axis=0), end.sum(axis=0)], [length, 2], [length, 2]),
    ]
    losses = bonds[tuple(edges.T)] @ coupling + np.nan_to_num(sites, posinf=0) @ qubit
    limits = {"node_limit": 5000, "mip_rel_gap": 0.02}
    for _ in range(MAX_ROUNDS):
        found = milp(losses, constraints=rules, integrality=1, bounds=Bounds(0, 1), options=limits)
        if found.x is None:
            break
        graph = rx.PyGraph()
        graph.extend_from_edge_list(list(map(tuple, edges[coupling @ found.x > 0.5].tolist())))
        if not (loops := rx.cycle_basis(graph)):
            return from_end(graph, int((end @ found.x).argmax()))
        for loop in map(sorted, loops):
            inside = coupling[np.isin(edges, loop).all(axis=1)]
            rules.append(LinearConstraint(inside.sum(axis=0) - qubit[loop[1:]].sum(axis=0), ub=0))
    return None


def from_end(graph: rx.PyGraph, end: int) -> list[int]:
    """The nodes of a path in order, from one of its ends."""
    return [end, *(node for _, node in rx.dfs_edges(graph, end))]
