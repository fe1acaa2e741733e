"""The interface of everything that executes experiments."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from qattn.experiments.experiment import Experiment, Outcomes

#: The most amplitudes that an exact simulation holds at once, as a number of qubits: 1 GiB.
MAX_QUBITS = 26

#: Told the name of the running experiment, how many of its parts are done, and how many there are.
Progress: TypeAlias = Callable[[str, int, int], None]


@dataclass(frozen=True)
class Capabilities:
    """All that a plan may depend on about where it runs. A job record stores it, to plan the same again.

    Attributes:
        name: The backend's name.
        ideal: It is qattn's own noiseless Aer, where narrow parts of a circuit may stand for the whole.
        noisy: Its outcomes carry noise, so mitigation applies.
        exact: It can give probabilities in place of shots.
        reset: It can measure and reset in the middle of a circuit.
        feedforward: It can branch on a measurement.
        qubits: Its number of qubits, or None where only memory limits them.
    """

    name: str
    ideal: bool = False
    noisy: bool = False
    exact: bool = False
    reset: bool = True
    feedforward: bool = True
    qubits: int | None = None


class Engine(ABC):
    """Executes experiments."""

    capabilities: Capabilities

    def check(self, experiments: Sequence[Experiment]) -> None:  # noqa: B027
        """Raise ``ValueError`` if these experiments cannot run here. Nothing is run."""

    @abstractmethod
    def execute(
        self,
        experiments: Sequence[Experiment],
        seed: np.random.SeedSequence,
        progress: Progress | None = None,
    ) -> list[Outcomes]:
        """The outcomes of each experiment. On a simulator they depend on ``seed`` alone."""
