"""What a plan asks of a score."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from qattn._util.arrays import Flags, Floats, Integers
from qattn._util.messages import Message
from qattn.estimation.means import Means
from qattn.estimation.scores import cells_in_use, measured_means
from qattn.experiments.decoders import Quantity
from qattn.experiments.experiment import Experiment, Measurement
from qattn.planning.scores.in_rows import RowTests
from qattn.planning.settings import Settings


class Size(NamedTuple):
    """The qubits of a circuit's widest connected part, and about how many CX gates it takes."""

    qubits: int
    gates: float


class Score(ABC):
    """A way to measure the score of each pair of one head.

    The budgets, masks, softmaxes, error bars, devices and reports then work with it. Arrays of pairs have the
    shape of the mask, ``(sequences, n, m)``.

    Attributes:
        quantities: What is measured. A score is its ``"overlap"``, over the roots of the norms if it has any.
        lowest: The least that a score can be. The most is 1.
    """

    quantities: tuple[Quantity, ...] = ("overlap",)
    lowest: ClassVar[float] = -1.0

    @classmethod
    @abstractmethod
    def of(cls, problem: Any, settings: Settings) -> Self:
        """The score for a head's tokens and weights. Options that it cannot take are a ``ValueError``."""

    @abstractmethod
    def experiments(
        self,
        head: int,
        shots: Mapping[Quantity, Integers],
        settings: Settings,
        rng: np.random.Generator,
        name: str | None = None,
        cut: int | None = None,
    ) -> list[Experiment]:
        """The experiments that give each pair and token its shots, with their calibration.

        Args:
            head: The number for their decoders.
            shots: For each quantity. Pairs and tokens that have none are left out.
            settings: The plan's settings.
            rng: Chooses the probes.
            name: In place of ``"score"``.
            cut: The most qubits in a circuit, where the whole one is wider.
        """

    def measured(
        self, measurements: Sequence[Measurement], mask: Flags, rng: np.random.Generator
    ) -> dict[Quantity, Means]:
        """What the outcomes of a round say. Measurements of other circuits are among them."""
        return measured_means(measurements, mask, rng)

    @abstractmethod
    def expected(
        self, experiments: Sequence[Experiment], mask: Flags, settings: Settings
    ) -> dict[Quantity, Means]:
        """What :meth:`measured` is expected to give. It serves forecasts, and never a result."""

    def typical(
        self, experiments: Sequence[Experiment], mask: Flags, settings: Settings
    ) -> dict[Quantity, Means]:
        """As :meth:`expected`, but knowing no score. The first shots of a run are shared out by it."""
        return self.expected(experiments, mask, settings)

    def even_shots(self, mask: Flags, shots: int | None) -> dict[Quantity, Integers]:
        """The same shots for each allowed pair, and for the norm of each token that is in one."""
        return {quantity: cells_in_use(mask, quantity) * np.int64(shots or 1) for quantity in self.quantities}

    def scale(self, quantity: Quantity) -> float:
        """What the mean of a quantity's observable is multiplied by."""
        return 1.0

    def size(self, settings: Settings, cut: int | None = None) -> Size:
        """The whole circuit, or one part of it. A score that ``cut`` does not concern has no size."""
        return Size(0, 0)

    def obstacle(self, settings: Settings, cut: int | None = None) -> str | None:
        """What keeps its circuits from being cut at all, or to that many qubits."""
        return None

    def row_tests(self) -> RowTests:
        """Its test under a source register, for a softmax that repeats it in the row's circuit."""
        raise ValueError(
            Message(
                "no single test has this score as its chance, so it goes with {softmax:compiled}, "
                "{softmax:postselect} or {softmax:host}"
            )
        )

    def unit_vectors(self) -> tuple[Floats, Floats]:
        """The queries and keys, for a softmax that tests them itself."""
        raise ValueError(
            Message(
                "this score has no vectors on the host, so it goes with {softmax:compiled} or "
                "{softmax:postselect}"
            )
        )
