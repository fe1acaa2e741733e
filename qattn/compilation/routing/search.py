"""The search for a short network of CX gates that meets a list of goals on a patch."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qattn._util.arrays import Integers
from qattn.compilation.routing.beam import Move, Pool, Trail
from qattn.compilation.routing.goals import Goal, slacks, union, width
from qattn.compilation.routing.patch import Patch
from qattn.compilation.routing.scores import Style
from qattn.compilation.routing.walk import Walk

#: A fresh variable may be brought in past this many wires.
_DEEPEST = 3
#: A goal that is not full is begun from at most this many of its parities.
_STARTS = 8


class Network(NamedTuple):
    """The moves that meet each goal, and what each wire holds in the end."""

    moves: list[list[Move]]
    rows: list[int]


def search(goals: Sequence[Goal], patch: Patch, styles: Sequence[Style], states: int) -> Network | None:
    """The shortest network that beams of that many states find, or None if they find none.

    There is a beam for each style. After each goal, each picks its states from what all have found.
    """
    trail, every = Trail(), np.arange(1 << width(goals))
    reached = Pool(np.zeros((1, len(patch.qubits)), dtype=np.int64), np.array([0]), np.array([-1]))
    pools = [reached] * len(styles)
    for index, (goal, slack) in enumerate(zip(goals, slacks(goals), strict=True)):
        if goal.fresh:
            pools = [_with_fresh(pool, goal, patch, trail) for pool in pools]
        ahead = next((later.controls for later in goals[index + 1 :] if later.controls), 0)
        essence = _essence(every, goals[index:], slack)
        walks = [Walk(goal, patch, essence, ahead, style, trail) for style in styles]
        if goal.alone or goal.operations:
            pools = [met for walk, pool in zip(walks, pools, strict=True) for met in walk.run(pool, states)]
        if not pools:
            return None
        reached = Pool.join(pools)
        reached.rows ^= np.where(reached.rows & goal.target, goal.final, 0)
        _take_up(reached.rows, slack)
        reached.node = trail.close(reached.node)
        pools = [reached[walk.select(reached, states)] for walk in walks]
    best = reached.cost.argmin()
    return Network(trail.moves(int(reached.node[best])), reached.rows[best].tolist())


def _essence(rows: Integers, goals: Sequence[Goal], slack: dict[int, int]) -> Integers:
    """Each row without what is free: the slack of its newest variable, or all if none of it is read again."""
    essence, goal = rows.copy(), goals[0]
    for variable, free in slack.items():
        essence[variable : 2 * variable] &= ~free
    if not goal.full:
        essence[rows & goal.target != 0] &= ~goal.controls
    needed = goal.target | union(later.bare | (0 if later.fresh else later.target) for later in goals)
    needed |= union(later.controls for later in goals if not later.full)
    return np.where(rows & needed, essence, 0)


def _take_up(rows: Integers, slack: dict[int, int]) -> None:
    """Rename each variable, where its slack allows, as what one wire holds."""
    for variable, free in slack.items():
        fits = rows & ~free == variable
        extra = np.where(fits.any(axis=1), rows[np.arange(len(rows)), fits.argmax(axis=1)] ^ variable, 0)
        rows ^= np.where(rows & variable, extra[:, None], 0)


def _with_fresh(pool: Pool, goal: Goal, patch: Patch, trail: Trail) -> Pool:
    """Every way to give the target a wire in ``|0>`` beside the others. Such a wire moves for two CX."""
    used = pool.rows != 0
    beside = np.zeros_like(used) if used.any() else np.ones_like(used)
    for control, target in zip(patch.control, patch.target, strict=True):
        beside[:, target] |= used[:, control]
    state, wire = np.nonzero(beside & ~used)
    options = [(pool[state], wire)]
    before = wire
    for _ in range(_DEEPEST if goal.controls else 0):
        outer, wire = options[-1]
        passed = outer.rows[:, patch.target]
        state, move = np.nonzero(
            (wire[:, None] == patch.control)
            & (before[:, None] != patch.target)
            & (passed != 0)
            & (passed & goal.controls == 0)
        )
        inner, before, wire, index = outer[state], wire[state], patch.target[move], np.arange(len(state))
        inner.rows[index, before], inner.rows[index, wire] = inner.rows[index, wire], 0
        inner.cost += 2
        inner.node = trail.add(trail.add(inner.node, wire, before), before, wire)
        options.append((inner, wire))
    pool, wire = Pool.join([one for one, _ in options]), np.concatenate([one for _, one in options])
    pool.node = trail.add(pool.node, wire, wire)
    # Starting from another parity shifts the angles of that one and of parity 0, so both must be visited.
    starts = [0]
    if 0 in goal.angles and not goal.full:
        starts += [parity for parity in reversed(goal.angles) if parity][: _STARTS - 1]
    pool = Pool.join([pool] * len(starts))
    pool.rows[np.arange(len(pool)), np.tile(wire, len(starts))] = goal.target | np.repeat(starts, len(wire))
    return pool
