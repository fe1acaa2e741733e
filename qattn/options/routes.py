"""The tables of scores and softmaxes, and what the options need to know of a route."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any, ClassVar, NamedTuple

from qattn._util.checks import as_count

#: Where the class of each softmax is. It is imported when it is first chosen.
SOFTMAXES: dict[str, str | type] = {
    "compiled": "qattn.planning.softmaxes.compiled:Compiled",
    "postselect": "qattn.planning.softmaxes.postselect:PostSelect",
    "feedforward": "qattn.planning.softmaxes.feedforward:FeedForward",
    "qsvt": "qattn.planning.softmaxes.qsvt:QSVT",
    "poisson": "qattn.planning.softmaxes.poisson:Poisson",
    "host": "qattn.planning.softmaxes.host:Host",
}
#: The same for each score. A layer names the one that it has.
SCORES: dict[str, str | type] = {
    "dot": "qattn.planning.scores.dot:DotScore",
    "fidelity": "qattn.planning.scores.fidelity:Fidelity",
    "local": "qattn.planning.scores.local:Local",
    "overlap": "qattn.planning.scores.overlap:Overlap",
}
ESTIMATORS = {"sampling": None, "amplitude": "qattn.options.routes:AmplitudeEstimation"}


class Need(NamedTuple):
    """The choice that a route needs of another option, and why, as in "it has no such circuits"."""

    choice: str
    reason: str


#: For a route whose Hadamard tests must have the scores themselves as their means.
UNIT_VECTORS = Need("compiled", "cannot divide by norms in the circuit")


class Route:
    """A softmax or an estimator. It is a frozen dataclass, whose fields are its settings.

    Attributes:
        name: Its line in the table.
        needs: What it needs of other options, which also becomes their default.
        reloads: Measured scores go through the host to the rows.
        dynamic: Its circuits branch on measurements.
        takes_circuits: It takes tokens that are circuits, and then needs nothing of ``projection``.
    """

    name: ClassVar[str]
    needs: ClassVar[Mapping[str, Need]] = {}
    reloads: ClassVar[bool] = True
    dynamic: ClassVar[bool] = False
    takes_circuits: ClassVar[bool] = False


@dataclass(frozen=True)
class AmplitudeEstimation(Route):
    """``estimator="amplitude"`` with settings: maximum-likelihood estimation on a fixed schedule.

    Args:
        depth: The most Grover iterations. The schedule is 0, 1, 2, 4, ... up to this, and each pair's
            shots are shared evenly among its circuits.
    """

    depth: int = 32

    name = "amplitude"
    needs: ClassVar = {"projection": UNIT_VECTORS}

    def __post_init__(self) -> None:
        object.__setattr__(self, "depth", as_count(self.depth, "depth", 1, 256))


def class_in(table: Mapping[str, str | type | None], name: str) -> Any:
    """The class in a line of a table, or None for a choice that has none."""
    return resolve_name(place) if isinstance(place := table[name], str) else place
