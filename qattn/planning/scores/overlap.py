"""``score="overlap"``: the paper's Hadamard test, in which the two states share their gates."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from qattn._util.arrays import Floats
from qattn.experiments.state_templates import OverlapTest, Preparation
from qattn.experiments.statistics import Statistic
from qattn.planning.scores.in_rows import RowTests, state_tests
from qattn.planning.scores.states import Probes, StateScore


class Overlap(StateScore):
    """``Re <q|k>``."""

    test = OverlapTest
    lowest = -1.0
    mirrored = False
    missed = 0.05
    is_amplitude = True

    @staticmethod
    def statistic(qubits: int) -> Statistic:
        return Statistic(((0,),), 1)

    def probes(self, query: Preparation, key: Preparation, count: int, rng: np.random.Generator) -> Probes:
        # Both states stay at all zeros through their gates, and differ by a phase. So any two forms will do.
        blank, known = np.zeros((count, self.qubits)), np.linspace(-1, 1, count)
        keys = key.bit_strings(blank)
        turns = np.column_stack([keys.rows[:, :-1], np.arccos(known) * (-1) ** np.arange(count)])
        return query.bit_strings(blank), replace(keys, turns=keys.turns.with_values(turns)), known

    def row_tests(self) -> RowTests:
        return state_tests(self.pairs.queries, self.pairs.keys, fidelity=False)

    def one_shot(self, scores: Floats, gain: float) -> Floats:
        return 1 / gain**2 - scores**2
