"""``softmax="feedforward"``: repeated tests, and a branch that keeps the shot by a table."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy.stats import binom

from qattn._util.arrays import Floats, Integers, shares
from qattn._util.checks import as_count
from qattn._util.messages import Mention, Message
from qattn.circuits.feedforward import MAX_BETA, MAX_TESTS, feedforward_table
from qattn.circuits.tree import prepared_states, width
from qattn.experiments.capabilities import Capabilities
from qattn.experiments.row_templates import FeedForwardSource
from qattn.experiments.template import Template
from qattn.model.problem import RowProblem
from qattn.options.routes import UNIT_VECTORS, Need
from qattn.planning.scores.score import Score
from qattn.planning.softmaxes.own_tests import TestsInTheRow, shots_for_zero
from qattn.planning.softmaxes.softmax import Sources

_WANTED_BIAS, _MOST_BIAS = 1e-3, 5e-3


@dataclass(frozen=True)
class FeedForward(TestsInTheRow):
    """``softmax="feedforward"`` with settings: one dynamic circuit for each row.

    Args:
        tests: The Hadamard tests in a shot, up to 12. By default the fewest that keep the bias under
            0.1%, or under 0.5% where 12 cannot. The result's ``bias_bound`` says what is left.
    """

    tests: int | None = None

    name = "feedforward"
    dynamic = reports_scores = True
    needs: ClassVar = {
        "projection": UNIT_VECTORS,
        "tokens": Need("pairwise", "has no score circuits to superpose"),
        "estimator": Need("sampling", "takes its scores from its own test bits"),
    }

    def __post_init__(self) -> None:
        if self.tests is not None:
            object.__setattr__(self, "tests", as_count(self.tests, "tests", 1, MAX_TESTS))

    def sources(
        self, problem: RowProblem, score: Score | None, scores: Floats, capabilities: Capabilities
    ) -> Sources:
        beta, start, tests = self._loads(problem, score)
        table, bias = self._table(beta)
        uses = len(table) - 1
        held = width(problem.mask.shape[-1]) + tests.targets + uses + 3
        capabilities.check_memory(held, "feed-forward branches", Mention("softmax", "compiled"))
        share = table[0 if beta < 0 else -1] * self._kept_share(problem, score, beta)
        groups: list[tuple[Integers, Template]] = [
            (np.arange(len(share)), FeedForwardSource(start, tests, table))
        ]
        return Sources(groups, share, uses, float(bias), {"tests": uses}, _probes)

    def _table(self, beta: float) -> tuple[Floats, float]:
        if abs(beta) <= MAX_BETA:
            for count in range(1, MAX_TESTS + 1) if self.tests is None else [self.tests]:
                table, bias = feedforward_table(beta, count)
                if bias < (_WANTED_BIAS if count < MAX_TESTS else _MOST_BIAS) or (
                    self.tests and np.isfinite(bias)
                ):
                    return table, bias
        raise ValueError(
            Message(
                "beta = {beta:g} is too large for {softmax:feedforward}: {count} tests leave it biased, and "
                "{cost}. It works up to |beta| = 6; {softmax:compiled} and {softmax:postselect} work at "
                "any beta",
                beta=beta,
                count=self.tests or MAX_TESTS,
                cost=shots_for_zero(beta),
            )
        )


def _probes(
    source: FeedForwardSource, trials: FeedForwardSource, rng: np.random.Generator
) -> tuple[Template, dict[str, Floats]]:
    """Random pairs, whose source starts as evenly as that of any row."""
    widest = np.argmax((prepared_states(source.start)[:, 0] ** 2 > 1e-12).sum(axis=1))
    trials = replace(trials, start=source.start[np.full(len(trials.tests.values), widest)])
    pairs, zeros = prepared_states(trials.tests), np.arange(len(source.table))
    overlaps = (pairs[:, ::2] * pairs[:, 1::2]).sum(axis=-1).clip(-1, 1)
    kept = binom.pmf(zeros, zeros[-1], (1 + overlaps[..., None]) / 2) @ source.table
    return trials, {
        "overlaps": overlaps,
        "source_bits": shares(prepared_states(trials.start)[:, 0] ** 2 * kept),
    }
