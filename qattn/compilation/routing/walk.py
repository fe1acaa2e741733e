"""The beam search for one goal: every state in the beam has spent the same number of CX gates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qattn._util.arrays import Integers
from qattn.compilation.routing.beam import Pool, States, Trail, best_distinct, scramble
from qattn.compilation.routing.goals import Goal, bits, places
from qattn.compilation.routing.patch import Patch
from qattn.compilation.routing.scores import GATE, Style, forgiven, sources

#: After this many gates without progress only the leading states go on, and after this many none do.
_PRUNE, _GIVE_UP = 8, 40
#: The search goes on for this many gates past the goal, since a dearer state may suit the next goal.
_PATIENCE = 3


@dataclass
class _Beam(States):
    """States on the way to a goal.

    Attributes:
        rows: What each wire holds.
        columns: For each variable, the wires that hold it, as far as that matters later.
        busy: The wires that hold any of the goal's variables.
        due: For each parity of the controls, whether its rotation is still to come.
        left: How many are.
        work: The part of the score that depends on ``due``.
        digest: A hash of ``rows`` and ``due``.
        node: The place in the trail.
    """

    rows: Integers
    columns: Integers
    busy: Integers
    due: NDArray[np.int8]
    left: Integers
    work: Integers
    digest: Integers
    node: Integers


class Walk:
    """Takes a pool of states to a goal.

    Args:
        goal: What to reach.
        patch: The wires.
        essence: For each row, the part of it that may have to be undone.
        ahead: The variables that the following rotations need near each other.
        style: The weights of the scores.
        trail: Receives the moves.
    """

    def __init__(
        self, goal: Goal, patch: Patch, essence: Integers, ahead: int, style: Style, trail: Trail
    ) -> None:
        self._goal, self._patch, self._essence, self._trail = goal, patch, essence, trail
        self._style = style
        self._places = np.arange(len(essence).bit_length() - 1)
        self._ahead = places(ahead)
        self._own = goal.target.bit_length() - 1
        self._wanted = goal.target | goal.controls if goal.angles else 0
        self._bare = np.array(bits(goal.bare), dtype=np.int64)
        self._wires = 1 << np.arange(len(patch.qubits))
        self._salts = scramble(self._wires + (style.salt << 32)) | 1
        parities = np.zeros(1, dtype=np.int64)
        for control in bits(goal.controls):
            parities = np.concatenate([parities, parities | control])
        self._flips = 1 << np.arange(goal.controls.bit_count())
        # Rows that are no parity of the controls plus the target share one last slot, which is never due.
        self._slot = np.full(len(essence), len(parities))
        self._slot[parities | goal.target] = np.arange(len(parities))
        self._due = np.append(np.isin(parities, list(goal.angles)), False).astype(np.int8)

    def run(self, pool: Pool, width: int) -> list[Pool]:
        """The states that meet the goal at or near the lowest cost found, if any, by their cost."""
        cost, dearest = int(pool.cost.min()), int(pool.cost.max())
        beam = self._enter(pool[pool.cost == cost], width)
        found: list[Pool] = []
        fewest, since = len(self._due), cost
        while len(beam):
            if (left := int(beam.left.min())) < fewest:
                fewest, since = left, cost
            if not left and len(met := self._met(beam)):
                found.append(Pool(beam.rows[met], np.full(len(met), cost), beam.node[met]))
            if cost >= (found[0].cost[0] + _PATIENCE if found else since + _GIVE_UP):
                break
            if not found and cost - since >= _PRUNE:
                beam = beam[beam.left == left]
            urgency = 0 if found else cost - since + 1 - (self._style.wait if self._goal.angles else 0)
            beam, cost = self._advance(beam, width, self._style.pull * max(urgency, 0)), cost + 1
            if cost <= dearest:
                beam = _Beam.join([beam, self._enter(pool[pool.cost == cost], width)])
        return found

    def select(self, pool: Pool, width: int) -> Integers:
        """The places of the most promising among states that have met the goal."""
        score = GATE * pool.cost + self._disorder(self._columns(pool.rows))
        score = forgiven(score, self._shapes(pool.rows), self._style.lenience)
        return best_distinct(score, scramble(pool.rows) @ self._salts, width)

    def _shapes(self, rows: Integers) -> Integers:
        """A label for each state that tells which wires it uses."""
        return np.unique((rows != 0) @ self._wires, return_inverse=True)[1]

    def _columns(self, rows: Integers) -> Integers:
        essence = self._essence[rows]
        return np.stack([(essence >> place & 1) @ self._wires for place in self._places], axis=1)

    def _disorder(self, columns: Integers) -> Integers:
        """What the arrangement of the variables is likely to cost later."""
        gather = self._patch.gather[columns].astype(np.int64)
        score = self._style.mixed * gather.sum(axis=1)
        if self._goal.alone:
            score += (self._style.own - self._style.mixed if self._goal.angles else GATE) * gather[
                :, self._own
            ]
        if self._ahead:
            together = np.bitwise_or.reduce(columns[:, self._ahead], axis=1)
            score += self._style.ahead * self._patch.gaps[together].astype(np.int64)
        return score

    def _score(self, work: Integers, columns: Integers, busy: Integers) -> Integers:
        return work + self._disorder(columns) + GATE * self._patch.gaps[busy].astype(np.int64)

    def _gain(self, due: NDArray[np.int8], state: Integers, slot: Integers) -> Integers:
        """The worth of a rotation, which is greater where the parities around it are done already."""
        near = due[state[:, None], slot[:, None] ^ self._flips].sum(axis=1, dtype=np.int64)
        return GATE + self._style.rim * (len(self._flips) - 2 * near)

    def _enter(self, pool: Pool, width: int) -> _Beam:
        rows, count = pool.rows, len(pool)
        due = np.tile(self._due, (count, 1))
        slot = self._slot[rows].min(axis=1)
        hit = np.flatnonzero(self._due[slot])
        work, digest = np.zeros(count, dtype=np.int64), scramble(rows) @ self._salts
        work[hit] -= self._gain(due, hit, slot[hit])
        digest[hit] += scramble(~slot[hit])
        due[hit, slot[hit]] = 0
        busy, left = (rows & self._wanted != 0) @ self._wires, due.sum(axis=1, dtype=np.int64)
        beam = _Beam(rows, self._columns(rows), busy, due, left, work, digest, pool.node)
        return beam[best_distinct(self._score(work, beam.columns, busy), digest, width)]

    def _advance(self, beam: _Beam, width: int, pull: int) -> _Beam:
        """The best states that are one CX further. Wires in ``|0>`` stay so, for fresh variables."""
        used = beam.rows != 0
        state, move = np.nonzero(used[:, self._patch.control] & used[:, self._patch.target])
        control, target = self._patch.control[move], self._patch.target[move]
        old = beam.rows[state, target]
        new = old ^ beam.rows[state, control]
        slot = self._slot[new]
        hits = beam.due[state, slot]
        hit = np.flatnonzero(hits)
        work = beam.work[state]
        work[hit] -= self._gain(beam.due, state[hit], slot[hit])
        digest = beam.digest[state] + (scramble(new) - scramble(old)) * self._salts[target]
        digest[hit] += scramble(~slot[hit])
        change = self._essence[old] ^ self._essence[new]
        columns = beam.columns[state] ^ (change[:, None] >> self._places & 1) << target[:, None]
        busy = beam.busy[state] & ~(1 << target) | (new & self._wanted != 0) << target
        score = self._score(work, columns, busy)
        if pull:
            score += pull * self._distance(beam, state, control, target)
        if self._style.lenience:
            score = forgiven(score, self._shapes(beam.rows)[state], self._style.lenience)
        kept = best_distinct(score, digest, width)
        state, index = state[kept], np.arange(len(kept))
        rows, due = beam.rows[state], beam.due[state]
        rows[index, target[kept]], due[index, slot[kept]] = new[kept], 0
        node = self._trail.add(beam.node[state], control[kept], target[kept])
        left = beam.left[state] - hits[kept]
        return _Beam(rows, columns[kept], busy[kept], due, left, work[kept], digest[kept], node)

    def _distance(self, beam: _Beam, state: Integers, control: Integers, target: Integers) -> Integers:
        """After each move, the gates to the nearest parity that is due, or else to the goal's end."""
        gather, goal = self._patch.gather, self._goal
        inverse = sources(beam.rows, len(self._places))

        def after(sets: Integers) -> NDArray[np.int8]:
            sets = sets[state]
            return gather[sets ^ (sets >> target[:, None] & 1) << control[:, None]]

        distance = after(inverse[:, places(goal.bare)]).sum(axis=1)
        if goal.alone:
            holders = ((beam.rows & goal.target != 0) @ self._wires)[state]
            distance += gather[holders ^ (holders >> control & 1) << target]
        if not beam.left.any():
            return distance
        sets = inverse[:, [self._own]]
        for place in places(goal.controls):
            sets = np.hstack([sets, sets ^ inverse[:, [place]]])
        nearest = np.where(beam.due[:, :-1], gather[sets], np.int8(127)).argmin(axis=1)
        return np.where(
            beam.left[state], after(np.take_along_axis(sets, nearest[:, None], 1))[:, 0], distance
        )

    def _met(self, beam: _Beam) -> Integers:
        met = beam.left == 0
        if self._goal.alone:
            met &= np.count_nonzero(beam.rows & self._goal.target, axis=1) == 1
        rows = beam.rows if self._goal.target else self._essence[beam.rows]
        return np.flatnonzero(met & (rows[:, :, None] == self._bare).any(axis=1).all(axis=1))
