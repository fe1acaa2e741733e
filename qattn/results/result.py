"""What a run returns, and its JSON format."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from qattn._util import storage

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from qattn.model.formula import Reference

ARRAYS = (
    "scores",
    "attention",
    "output",
    "scores_stderr",
    "attention_stderr",
    "output_stderr",
    "success_rate",
)
_PLAIN: dict[str, Any] = {
    "shots": int,
    "queries": int,
    "bias_bound": int | float,
    "route": dict,
    "labels": list | None,
    "record": str | None,
}


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A layer's values, worked out from circuit outcomes.

    For a :class:`MultiHead` or a :class:`Stack`, ``scores``, ``attention``, their errors and
    ``success_rate`` have a first axis that counts all heads in order.

    Attributes:
        scores: ``Re <q_i|k_j>`` from the Hadamard tests, and NaN where masked.
        attention: Attention rows from the row circuits, and exactly 0 where masked.
        output: Output rows from the same circuits.
        scores_stderr: One standard error of each score. All errors are 0 with ``shots=None``.
        attention_stderr: The same for attention, with the score noise that flows into it.
        output_stderr: The same for the output.
        success_rate: The share of each row's shots that was kept.
        shots: All shots spent, pilots and calibration included. It is 0 with ``shots=None``.
        queries: The uses of the Hadamard-test circuit and of its inverse, calibration aside.
        bias_bound: The most by which the route itself can move an attention weight, as a share of that
            weight. It is 0 on exact routes, and does not cover a device's noise.
        route: What ran: the backend, each option's choice, and the settings that were worked out.
        labels: The tokens' names, if they have any.
        record: The path of the job record, if there is one.
    """

    scores: NDArray[np.float64]
    attention: NDArray[np.float64]
    output: NDArray[np.float64]
    scores_stderr: NDArray[np.float64]
    attention_stderr: NDArray[np.float64]
    output_stderr: NDArray[np.float64]
    success_rate: NDArray[np.float64]
    shots: int
    queries: int
    bias_bound: float
    route: dict[str, Any]
    labels: tuple[str, ...] | None = None
    record: str | None = None
    _reference: Callable[[], Reference] | None = field(default=None, kw_only=True)

    def reference(self) -> Reference | None:
        """The classical values for the same input; None after loading, or for tokens that were circuits."""
        return None if self._reference is None else self._reference()

    def to_dict(self) -> dict[str, Any]:
        """The result as strict JSON values, with the name and version of its format. NaN becomes None."""
        arrays = {name: getattr(self, name) for name in ARRAYS}
        body = {name: np.ma.masked_invalid(array).tolist() for name, array in arrays.items()}
        body |= {name: getattr(self, name) for name in _PLAIN}
        return storage.stamp("result", body | {"labels": self.labels and list(self.labels)})

    @classmethod
    def from_dict(cls, data: Mapping[str, Any], name: str = "the result") -> Result:
        """Undo :meth:`to_dict`. ``name`` is what errors call the data."""
        document = storage.check_stamp(data, "result", name)
        try:
            return cls(**_checked_fields(document))
        except (KeyError, TypeError, ValueError, OverflowError) as error:
            raise ValueError(
                f"{name} is damaged: {'it lacks ' * isinstance(error, KeyError)}{error}"
            ) from None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result as versioned JSON, atomically."""
        storage.write_json(path, "result", self.to_dict())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Result:
        """Read a result that :meth:`save` or ``qattn run --json`` wrote."""
        return cls.from_dict(storage.read_json(path, "result"), os.fspath(path))

    def plot(self, exact: Reference | None = None) -> Figure:
        """Heat maps of attention and output, and measured against exact values with error bars.

        Args:
            exact: The values to compare with. The default is :meth:`reference`.
        """
        from qattn.results.plots import plot_result

        return plot_result(self, exact)

    def __str__(self) -> str:
        from qattn.results.tables import result_text

        return result_text(self)

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        from qattn.results.tables import result_html

        return result_html(self)


def _checked_fields(document: Mapping[str, Any]) -> dict[str, Any]:
    values: dict[str, Any] = {name: np.array(document[name], dtype=float) for name in ARRAYS}
    square, output = values["attention"].shape, values["output"].shape
    if len(square) not in (2, 3) or len(output) != 2 or square[-2:] != output[:1] * 2 or 0 in square + output:
        raise ValueError(f"attention of shape {square} does not go with output of shape {output}")
    for name, array in values.items():
        shape = {"output": output, "output_stderr": output, "success_rate": square[:-1]}.get(name, square)
        if array.shape != shape:
            raise ValueError(f"{name} has shape {array.shape}, not {shape}")
        if not (np.isfinite(array) | np.isnan(array) & name.startswith("scores")).all():
            raise ValueError(f"{name} holds an entry that is not a finite number")
    for name, kind in _PLAIN.items():
        if not isinstance(document[name], kind):
            raise ValueError(f"{name} is {document[name]!r:.40}")
        values[name] = document[name]
    for name in ("shots", "queries", "bias_bound"):
        if not 0 <= values[name] < 1e300:
            raise ValueError(f"{name} is {values[name]!r:.40}")
    if (labels := values["labels"]) is not None:
        if len(labels) != output[0] or not all(isinstance(label, str) for label in labels):
            raise ValueError(f"labels are not {output[0]} names")
        values["labels"] = tuple(labels)
    return values
