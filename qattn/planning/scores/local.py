"""``score="local"``: the share of qubits that read 0, once the key is prepared and the query undone."""

from __future__ import annotations

import numpy as np

from qattn._util.arrays import Floats
from qattn.experiments.state_templates import FidelityTest, Preparation
from qattn.experiments.statistics import Statistic
from qattn.planning.scores.states import Probes, StateScore, turned_mirrors
from qattn.planning.signal import local_exposure


class Local(StateScore):
    """The mean over the qubits of the chance of a 0. An error spoils only the qubits near it."""

    test = FidelityTest
    symmetric = False
    unrelated = 0.5
    missed = 0.03

    @staticmethod
    def statistic(qubits: int) -> Statistic:
        return Statistic(tuple((qubit,) for qubit in range(qubits)), qubits)

    def probes(self, query: Preparation, key: Preparation, count: int, rng: np.random.Generator) -> Probes:
        # Each qubit gets its own turn, as it does in a pair, since some are read better than others.
        misses = np.linspace(0, 0.6, count)[:, None] * rng.uniform(0.4, 1.6, (count, self.qubits))
        return *turned_mirrors(query, key, 1 - misses, rng), 1 - misses.mean(axis=1)

    def one_shot(self, scores: Floats, gain: float) -> Floats:
        # Neighbours tend to read alike, which about halves the number of independent bits.
        return np.full(scores.shape, 0.25 * min(2 / self.qubits, 1) / gain**2)

    def exposure(self) -> float:
        return local_exposure(1, self.qubits)
