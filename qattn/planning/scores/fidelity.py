"""``score="fidelity"``: the chance of all zeros, once the key is prepared and the query undone."""

from __future__ import annotations

import numpy as np

from qattn._util.arrays import Floats
from qattn.experiments.state_templates import FidelityTest, Preparation
from qattn.experiments.statistics import Statistic
from qattn.planning.scores.in_rows import RowTests, state_tests
from qattn.planning.scores.states import Probes, StateScore, turned_mirrors


class Fidelity(StateScore):
    """``|<q|k>|²``. An error mostly turns a hit into a miss, but can also do the reverse."""

    test = FidelityTest
    near_misses = True
    missed = 0.05

    @staticmethod
    def statistic(qubits: int) -> Statistic:
        return Statistic(tuple((qubit,) for qubit in range(qubits)), 1)

    def probes(self, query: Preparation, key: Preparation, count: int, rng: np.random.Generator) -> Probes:
        # A quarter are plain mirrors and a sixth read nothing, since the ends hold the line best.
        known = np.linspace(-0.25, 1.45, count).clip(1e-3, 1)
        zeros = known[:, None] ** rng.dirichlet(np.ones(self.qubits), count)
        return *turned_mirrors(query, key, zeros, rng), known

    def row_tests(self) -> RowTests:
        return state_tests(self.pairs.queries, self.pairs.keys, fidelity=True)

    def one_shot(self, scores: Floats, gain: float) -> Floats:
        return scores * (1 - gain * scores) / gain
