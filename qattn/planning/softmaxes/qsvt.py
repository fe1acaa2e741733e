"""``softmax="qsvt"``: a polynomial of the Hadamard test stands in for the exponential."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qattn._util.arrays import Floats, Integers
from qattn._util.checks import as_real
from qattn._util.messages import Message
from qattn.circuits.qsvt import qsvt_phases
from qattn.experiments.capabilities import Capabilities
from qattn.experiments.row_templates import QSVTSource
from qattn.experiments.template import Template
from qattn.model.problem import RowProblem
from qattn.planning.scores.score import Score
from qattn.planning.softmaxes.own_tests import TestsInTheRow, shots_for_zero
from qattn.planning.softmaxes.softmax import Sources


@dataclass(frozen=True)
class QSVT(TestsInTheRow):
    """``softmax="qsvt"`` with settings: no measurement until the end of a row's circuit.

    Args:
        tolerance: The most by which an attention weight may be off, as a share of itself.
    """

    tolerance: float = 1e-3

    name = "qsvt"

    def __post_init__(self) -> None:
        object.__setattr__(self, "tolerance", as_real(self.tolerance, "tolerance"))
        if not 0 < self.tolerance < 1:
            raise ValueError(f"tolerance must lie between 0 and 1, but is {self.tolerance}")

    def sources(
        self, problem: RowProblem, score: Score | None, scores: Floats, capabilities: Capabilities
    ) -> Sources:
        beta, start, tests = self._loads(problem, score)
        try:
            phases, bias = qsvt_phases(beta, self.tolerance)
        except ValueError as error:
            raise ValueError(
                Message("{error}. At this beta {cost}", error=error, cost=shots_for_zero(beta))
            ) from None
        share, degree = 0.99 * self._kept_share(problem, score, beta), len(phases) - 1
        groups: list[tuple[Integers, Template]] = [(np.arange(len(share)), QSVTSource(start, tests, phases))]
        return Sources(groups, share, degree, float(bias), {"degree": degree, "tolerance": self.tolerance})
