"""The routes that take settings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from qattn._util.checks import as_count, as_real
from qattn.circuits.feedforward import MAX_TESTS

#: A shot's classical bits must fit one integer, beside those of the other registers.
MAX_STAGES = 24


@dataclass(frozen=True)
class PostSelect:
    """``softmax="postselect"`` with settings: measured scores drive flag rotations.

    Args:
        stages: A number of equal stages, or positive weights that sum to ``|beta|``. No stage gives
            the uniform row, which is the layer only at ``beta = 0``.
        amplify: ``"fixed-point"`` lifts every row's kept share to at least 0.95. ``"standard"`` gives
            each row the Grover iterations that suit its own share. Both use a flag qubit for each
            stage, and measure only at the end.
    """

    stages: int | Sequence[float] = 1
    amplify: Literal["standard", "fixed-point"] | None = None

    def __post_init__(self) -> None:
        stages: Any = self.stages
        if hasattr(stages, "__len__"):
            stages = tuple(as_real(weight, "a stage weight") for weight in stages)
            as_count(len(stages), "the number of stages", 0, MAX_STAGES)
            if min(stages, default=1) <= 0:
                raise ValueError(f"stage weights must be positive, but they are {list(stages)}")
        else:
            stages = as_count(stages, "stages", 0, MAX_STAGES)
        object.__setattr__(self, "stages", stages)
        if self.amplify not in (None, "standard", "fixed-point"):
            raise ValueError(f'amplify must be None, "standard" or "fixed-point", but is {self.amplify!r}')


@dataclass(frozen=True)
class FeedForward:
    """``softmax="feedforward"`` with settings: one dynamic circuit for each row.

    Args:
        tests: The Hadamard tests in a shot, up to 12. By default the fewest that keep the bias under
            0.1%, or under 0.5% where 12 cannot. The result's ``bias_bound`` says what is left.
    """

    tests: int | None = None

    def __post_init__(self) -> None:
        if self.tests is not None:
            object.__setattr__(self, "tests", as_count(self.tests, "tests", 1, MAX_TESTS))


@dataclass(frozen=True)
class QSVT:
    """``softmax="qsvt"`` with settings: no measurement until the end of a row's circuit.

    Args:
        tolerance: The most by which an attention weight may be off, as a share of itself.
    """

    tolerance: float = 1e-3

    def __post_init__(self) -> None:
        object.__setattr__(self, "tolerance", as_real(self.tolerance, "tolerance"))
        if not 0 < self.tolerance < 1:
            raise ValueError(f"tolerance must lie between 0 and 1, but is {self.tolerance}")


@dataclass(frozen=True)
class AmplitudeEstimation:
    """``estimator="amplitude"`` with settings: maximum-likelihood estimation on a fixed schedule.

    Args:
        depth: The most Grover iterations. The schedule is 0, 1, 2, 4, ... up to this, and each pair's
            shots are shared evenly among its circuits.
    """

    depth: int = 32

    def __post_init__(self) -> None:
        object.__setattr__(self, "depth", as_count(self.depth, "depth", 1, 256))
