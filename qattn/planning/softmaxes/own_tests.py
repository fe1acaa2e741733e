"""What the softmaxes share that run the Hadamard tests inside the row's circuit."""

from __future__ import annotations

import math
from typing import ClassVar

import numpy as np

from qattn._util.arrays import Floats
from qattn._util.messages import Message
from qattn.circuits.angles import LoadAngles
from qattn.circuits.encoding import encoding_angles
from qattn.circuits.tree import tree_angles, width
from qattn.model.problem import RowProblem
from qattn.options.routes import UNIT_VECTORS
from qattn.planning.scores.score import Score
from qattn.planning.softmaxes.softmax import Softmax


class TestsInTheRow(Softmax):
    """A softmax with no reload. Its source is in superposition while each pair is tested."""

    reloads = False
    needs: ClassVar = {"projection": UNIT_VECTORS}

    def qubits(self, problem: RowProblem, score: Score | None) -> int:
        assert score is not None
        return super().qubits(problem, score) + width(score.unit_vectors()[1].shape[-1]) + 2

    def _beta(self, problem: RowProblem, has_score: bool = True) -> float:
        """The one inverse temperature of all pairs."""
        if problem.beta is None or not has_score:
            raise ValueError(
                Message(
                    "{softmax:{name}} has one temperature for all pairs and no additive mask; "
                    "{softmax:compiled} and {softmax:postselect} take both",
                    name=self.name,
                )
            )
        return problem.beta

    def _loads(self, problem: RowProblem, score: Score | None) -> tuple[float, LoadAngles, LoadAngles]:
        """``beta``, the load of each row's allowed sources, and that of the pair for each source."""
        beta = self._beta(problem, score is not None)
        assert score is not None
        (queries, keys), m = score.unit_vectors(), problem.mask.shape[-1]
        pairs = np.stack(np.broadcast_arrays(queries[:, :, None], keys[:, None]), axis=-2)
        tests = tree_angles(pairs.reshape(-1, 2 * m, pairs.shape[-1]), width(m) + 1, simplify=True)
        return beta, encoding_angles(problem.mask.reshape(-1, m), simplify=True), tests

    def _kept_share(self, problem: RowProblem, score: Score | None, beta: float) -> Floats:
        """The share of each row's shots that is kept, if a best possible score always is."""
        assert score is not None
        weights = np.exp(beta * dot_products(score) - abs(beta))
        return np.mean(weights, axis=-1, where=problem.mask).ravel()


def dot_products(score: Score) -> Floats:
    """The scores by linear algebra, to plan the shots with."""
    queries, keys = score.unit_vectors()
    return queries @ keys.swapaxes(-1, -2)


def shots_for_zero(beta: float) -> str:
    """What a large ``beta`` costs, in words."""
    digits = 2 + abs(beta) / math.log(10)
    shots = f"{10**digits:,.0f}" if digits < 12 else f"1e{digits:.0f}"
    return f"a score of 0 would need about {shots} shots to keep 100"
