"""``softmax="host"``: the device measures the scores, and the host does the rest."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qattn._util.arrays import Floats
from qattn.experiments.capabilities import Capabilities
from qattn.model.problem import RowProblem
from qattn.planning.scores.score import Score
from qattn.planning.softmaxes.softmax import Softmax, Sources


@dataclass(frozen=True)
class Host(Softmax):
    """No row runs, so all the shots go to the scores, and to the values of tokens that are states."""

    name = "host"
    runs_rows = False

    def qubits(self, problem: RowProblem, score: Score | None) -> int:
        return 0

    def sources(
        self, problem: RowProblem, score: Score | None, scores: Floats, capabilities: Capabilities
    ) -> Sources:
        return Sources([], np.ones(problem.mask[..., 0].size))
