"""The protocol between stages and whoever executes them.

A plan is a generator. It yields a round of experiments, is sent their outcomes, and in the end returns
its estimate. It executes nothing, so one plan serves a blocking run and a job collected tomorrow.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field
from itertools import islice, zip_longest
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from qattn.backends.engine import Capabilities
from qattn.experiments.experiment import Experiment, Outcomes, draw
from qattn.model.options import Options

T = TypeVar("T")
Floats: TypeAlias = NDArray[np.float64]
Counts: TypeAlias = NDArray[np.int64]
Steps: TypeAlias = Generator[list[Experiment], list[Outcomes], T]


@dataclass
class Context:
    """What all stages of one plan share, and what they have spent.

    Attributes:
        options: The route and the budget.
        capabilities: Where the plan runs.
        rng: For the shots that stages draw from Aer's probabilities, and for error bars.
        shots: The shots spent so far.
        queries: The uses of the Hadamard-test circuit so far.
    """

    options: Options
    capabilities: Capabilities
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))
    shots: int = 0
    queries: int = 0

    @property
    def mitigated(self) -> bool:
        """Whether to calibrate and correct."""
        return self.options.mitigate and self.capabilities.noisy

    def probe_rng(self) -> np.random.Generator:
        """A new stream for choosing probes, which does not depend on what was drawn from ``rng``."""
        return self.rng.spawn(1)[0]

    def sample(self, shots: Counts, chances: Floats) -> Floats:
        """Counts over the last axis of exact probabilities, as the same shots on a device would give."""
        self.shots += int(shots.sum())
        return draw(shots, chances, self.rng).astype(float)


@dataclass(frozen=True)
class Batch(Generic[T]):
    """Experiments, and how to turn their outcomes into a value."""

    experiments: list[Experiment]
    read: Callable[[list[Outcomes]], T]

    def then(self, function: Callable[[T], Any]) -> Batch[Any]:
        """The same experiments, whose value goes through a function."""
        return Batch(self.experiments, lambda outcomes: function(self.read(outcomes)))


def gather(batches: Sequence[Batch[Any]]) -> Batch[list[Any]]:
    """Several batches as one, whose value lists theirs."""

    def read(outcomes: list[Outcomes]) -> list[Any]:
        rest = iter(outcomes)
        return [batch.read(list(islice(rest, len(batch.experiments)))) for batch in batches]

    return Batch([experiment for batch in batches for experiment in batch.experiments], read)


def measure(batch: Batch[T], context: Context) -> Steps[T]:
    """Run a batch as one round."""
    outcomes = yield batch.experiments
    context.shots += sum(one.shots for one in outcomes)
    return batch.read(outcomes)


def together(plans: Sequence[Steps[T]]) -> Steps[list[T]]:
    """Independent plans with their rounds merged, so that they wait in a device's queue as one."""
    results: dict[int, T] = {}
    replies: dict[int, Any] = dict.fromkeys(range(len(plans)))
    while True:
        asked = {}
        for number, reply in replies.items():
            try:
                asked[number] = plans[number].send(reply)
            except StopIteration as end:
                results[number] = end.value
        if not asked:
            return [results[number] for number in range(len(plans))]
        rest = iter((yield [experiment for experiments in asked.values() for experiment in experiments]))
        replies = {number: list(islice(rest, len(experiments))) for number, experiments in asked.items()}


def merged_rounds(previews: Sequence[Sequence[list[Experiment]]]) -> list[list[Experiment]]:
    """The rounds of :func:`together`, from those of each plan."""
    return [[one for part in parts for one in part] for parts in zip_longest(*previews, fillvalue=[])]
