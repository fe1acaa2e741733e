"""``softmax="poisson"``: a shot must pass a Poisson number of tests, which it does by the exponential."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from qattn._util.arrays import Floats, Integers, shares
from qattn._util.messages import Mention, Message
from qattn.circuits.encoding import encoding_angles
from qattn.circuits.poisson import poisson_weights
from qattn.circuits.tree import prepared_states, width
from qattn.compilation.compiler import MAX_CLBITS
from qattn.estimation.allocation import LEAST_KEPT
from qattn.experiments.capabilities import Capabilities
from qattn.experiments.row_templates import RepeatedTests
from qattn.experiments.template import Template
from qattn.model.problem import RowProblem
from qattn.planning.scores.in_rows import RowTests
from qattn.planning.scores.score import Score
from qattn.planning.softmaxes.own_tests import TestsInTheRow
from qattn.planning.softmaxes.softmax import Softmax, Sources

# With exact probabilities, the circuits that are left out weigh no more than this.
_TAIL = 1e-12


@dataclass(frozen=True)
class Poisson(TestsInTheRow):
    """One circuit for each number of tests. Each gets its share of the shots, and its weight in the sum."""

    name = "poisson"
    takes_circuits: ClassVar[bool] = True

    def check(self, problem: RowProblem, capabilities: Capabilities) -> None:
        if self._beta(problem) and not capabilities.reset:
            raise ValueError(
                Message(
                    "{name} cannot reset a qubit, which {softmax:poisson} needs; "
                    "{softmax:compiled} works there",
                    name=capabilities.name,
                )
            )

    def qubits(self, problem: RowProblem, score: Score | None) -> int:
        assert score is not None
        return Softmax.qubits(self, problem, score) + score.row_tests().qubits

    def sources(
        self, problem: RowProblem, score: Score | None, scores: Floats, capabilities: Capabilities
    ) -> Sources:
        beta, m = self._beta(problem, score is not None), problem.mask.shape[-1]
        assert score is not None
        tests, mean = score.row_tests(), abs(beta) * (1 - score.lowest)
        capabilities.check_memory(width(m) + tests.qubits, "tests in a row", Mention("softmax", "compiled"))

        def share(unknown: float) -> Floats:
            logits = beta * np.nan_to_num(tests.scores, nan=unknown) - max(beta, beta * score.lowest)
            return np.mean(np.exp(logits.clip(-690, 0)), axis=-1, where=problem.mask).ravel()

        start = encoding_angles(problem.mask.reshape(-1, m), simplify=True)
        return _Mixture(
            [(np.arange(problem.mask[..., 0].size), RepeatedTests(start, tests.template, 1, beta < 0))],
            share(0.0),
            bias_bound=_TAIL,
            route={"mean_tests": mean},
            probes=partial(_probes, tests),
            least_share=share(1.0 if beta < 0 else score.lowest),
        )


class _Mixture(Sources):
    """Rows whose one group stands for the same circuit with any number of tests."""

    def terms(self, shots: Integers | None) -> list[tuple[Sources, Integers | None]]:
        ((rows, source),), mean = self.groups, self.route["mean_tests"]
        assert isinstance(source, RepeatedTests)
        # The series ends where all that is left would be due less than one shot.
        tail = _TAIL if shots is None else float(np.clip(1 / shots.max(), _TAIL, 1e-3))
        weights = poisson_weights(min(mean, 500), tail)
        if len(weights) - 1 > (most := MAX_CLBITS - source.start.targets):
            raise ValueError(
                Message(
                    "beta is too large for {softmax:poisson}: a shot would take {mean:g} tests on average "
                    "and at times over {most}, whose bits it cannot hold, and row {row} would need "
                    "{shots:.2g} shots to keep {kept}. {softmax:compiled} and {softmax:host} work at any "
                    "beta",
                    mean=mean,
                    most=most,
                    row=np.argmin(self.kept_share),
                    shots=LEAST_KEPT / self.kept_share.min(),
                    kept=LEAST_KEPT,
                )
            )
        whole = replace(
            self, bias_bound=tail / (1 - tail), route=self.route | {"most_tests": len(weights) - 1}
        )
        return [
            (
                replace(
                    whole, groups=[(rows, replace(source, count=count))], tests=count, weight=float(weight)
                ),
                None if shots is None else np.rint(weight * shots).astype(np.int64).clip(1),
            )
            for count, weight in enumerate(weights)
        ]


def _probes(
    tests: RowTests, source: RepeatedTests, trials: RepeatedTests, rng: np.random.Generator
) -> tuple[Template, dict[str, Floats]]:
    """Tests whose chances of passing them all are spread over the range, after a start like a row's."""
    count = len(trials.start.values)
    start = source.start[rng.choice(len(source.start.values), count)] if source.count else trials.start
    even = prepared_states(start)[:, 0] ** 2
    # Half the keys are likely to pass all tests. The others have any score, since errors let those through.
    passes = rng.random(even.shape) ** rng.choice([1 / (source.count + 1), 2], even.shape)
    kept = even * passes**source.count
    probes = replace(trials, start=start, test=tests.probes(1 - passes if source.negative else passes, rng))
    return probes, {"source_bits": shares(kept), "kept": kept.sum(axis=1)}
