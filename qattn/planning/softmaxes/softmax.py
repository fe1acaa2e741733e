"""What a plan asks of a softmax."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeAlias

import numpy as np

from qattn._util.arrays import Floats, Integers
from qattn._util.storage import Document
from qattn.circuits.tree import width
from qattn.experiments.capabilities import Capabilities
from qattn.experiments.template import Template
from qattn.model.problem import RowProblem
from qattn.options.routes import Route
from qattn.planning.scores.score import Score

#: Is given the template of some rows' source, the same with random angles, and random numbers. It returns as
#: many probes, and what they give without noise, as in ``RowDecoder.known``.
Prober: TypeAlias = Callable[[Any, Any, np.random.Generator], tuple[Template, dict[str, Floats]]]


@dataclass(frozen=True, eq=False)
class Sources:
    """The circuits that prepare the source register of every row. Rows are counted through all sequences.

    Attributes:
        groups: Rows that share a template, each with that template.
        kept_share: The share of each row's shots that is expected to be kept, for planning.
        tests: The uses of the Hadamard test in one shot.
        bias_bound: The bound on the relative bias of the attention weights.
        route: The settings that were worked out, for the result.
        probes: How the rows are calibrated, or None if they cannot be.
        least_share: Where ``kept_share`` is a guess, the least that it can be. A precision is planned by it.
        weight: For one of the :meth:`terms` of a mixture, its weight in the sum.
    """

    groups: list[tuple[Integers, Template]]
    kept_share: Floats
    tests: int = 0
    bias_bound: float = 0.0
    route: Document = field(default_factory=dict)
    probes: Prober | None = None
    least_share: Floats | None = None
    weight: float | None = None

    def terms(self, shots: Integers | None) -> list[tuple[Sources, Integers | None]]:
        """The circuits to run for rows with these shots, each with its own. Only a mixture has several."""
        return [(self, shots)]


class Softmax(Route, ABC):
    """A way to prepare a row's register ``source`` with the attention weights as its probabilities.

    A shot is kept if its ``flag_bits``, where it has any, read 0. Values, the residual, masks, error bars,
    devices and reports then work with it.

    Attributes:
        runs_rows: Without rows, the host takes the softmax of the measured scores and mixes the values.
        is_load: The source is a plain load, and so can be cut like any other.
        reports_scores: Where it reloads nothing, whether its rows also measure the scores. If they do not,
            the scores come from tests of their own.
    """

    runs_rows: ClassVar[bool] = True
    is_load: ClassVar[bool] = False
    reports_scores: ClassVar[bool] = False

    def check(self, problem: RowProblem, capabilities: Capabilities) -> None:
        """Raise ``ValueError`` if it cannot serve these rows on this backend. No score is paid for yet."""

    def qubits(self, problem: RowProblem, score: Score | None) -> int:
        """The qubits of the source register, with those that prepare it."""
        return width(problem.mask.shape[-1])

    @abstractmethod
    def sources(
        self, problem: RowProblem, score: Score | None, scores: Floats, capabilities: Capabilities
    ) -> Sources:
        """The circuits of all rows, for the ``scores`` that ``score`` has measured so far."""


def row_logits(problem: RowProblem, scores: Floats) -> Floats:
    """The logits less each row's largest, with the rows of all sequences on one axis."""
    return problem.logits(scores).reshape(-1, problem.mask.shape[-1]).clip(-1e300)
