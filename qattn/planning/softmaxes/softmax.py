"""What a plan asks of a softmax."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeAlias

from qattn._util.arrays import Floats, Integers
from qattn._util.storage import Document
from qattn.circuits.tree import width
from qattn.experiments.capabilities import Capabilities
from qattn.experiments.template import Template
from qattn.model.problem import RowProblem
from qattn.options.routes import Route
from qattn.planning.scores.score import Score

#: Is given the template of some rows' source, and the same with random angles. It returns the probes that
#: those angles make, and for each register what it reads in their kept shots without noise.
Prober: TypeAlias = Callable[[Any, Any], tuple[Template, dict[str, Floats]]]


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
    """

    groups: list[tuple[Integers, Template]]
    kept_share: Floats
    tests: int = 0
    bias_bound: float = 0.0
    route: Document = field(default_factory=dict)
    probes: Prober | None = None


class Softmax(Route, ABC):
    """A way to prepare a row's register ``source`` with the attention weights as its probabilities.

    A shot is kept if its ``flag_bits``, where it has any, read 0. Values, the residual, masks, error bars,
    devices and reports then work with it.

    Attributes:
        is_load: The source is a plain load, and so can be cut like any other.
        reports_scores: Where it reloads nothing, whether its rows also measure the scores. If they do not,
            the scores come from tests of their own.
    """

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
