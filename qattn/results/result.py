"""What a run returns, and its JSON format."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from types import UnionType
from typing import TYPE_CHECKING

import numpy as np

from qattn._util import storage
from qattn._util.arrays import Floats
from qattn._util.storage import Document
from qattn.model.formula import Reference
from qattn.results.counts import ExperimentCounts
from qattn.results.sections import long_rows
from qattn.results.tables import result_html, result_text
from qattn.states.simulation import TooEntangledError

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

ARRAYS = (
    "scores",
    "attention",
    "output",
    "scores_stderr",
    "attention_stderr",
    "output_stderr",
    "success_rate",
)
_PLAIN: dict[str, type | UnionType] = {
    "shots": int,
    "queries": int,
    "bias_bound": int | float,
    "route": dict,
    "labels": list | None,
    "record": str | None,
}
# A file has these only where they are known.
_TIMES = ("seconds", "billed_seconds")


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A layer's values, worked out from circuit outcomes.

    For a :class:`MultiHead` or a :class:`Stack`, ``scores``, ``attention``, their errors and
    ``success_rate`` have a first axis that counts all heads in order. For a batch, an axis of sequences comes
    before all others in every array.

    Attributes:
        scores: ``(n, n)``: ``Re <q_i|k_j>`` from the Hadamard tests, and NaN where masked.
        attention: ``(n, n)``: attention rows from the row circuits, and exactly 0 where masked.
        output: ``(n, d)``: output rows from the same circuits.
        scores_stderr: One standard error of each score. All errors are 0 with ``shots=None``.
        attention_stderr: The same for attention, with the score noise that flows into it.
        output_stderr: The same for the output.
        success_rate: ``(n,)``: the share of each row's shots that was kept.
        shots: All shots spent, pilots and calibration included. It is 0 with ``shots=None``.
        queries: The uses of the Hadamard-test circuit and of its inverse, calibration aside.
        bias_bound: The most by which the route itself can move an attention weight, as a share of that
            weight, through all the layers of a stack. It is 0 on exact routes, and does not cover noise.
        route: What ran: the backend, each option's choice, and the settings that were worked out.
        labels: The tokens' names, if they have any.
        record: The path of the job record, if there is one.
        experiments: With ``keep_counts=True``, each circuit that ran with its bindings and raw counts.
        seconds: The device time that the circuits were estimated to take, or None without a device's timing.
        billed_seconds: The device time that the service charged, or None if it reported none.
        heads_per_layer: For a :class:`Stack`, the number of heads in each of its layers.
        context_labels: With a ``context`` of ``m`` tokens, their names or numbers. ``scores`` and
            ``attention`` are then ``(n, m)``.
        provenance: What made the result: the ``"seed"`` that repeats it, the ``"options"``, ``"hashes"`` of
            the layer and the inputs, the packages' ``"versions"``, and any ``"device"``. It is empty for a
            file from before there was one.
    """

    scores: Floats
    attention: Floats
    output: Floats
    scores_stderr: Floats
    attention_stderr: Floats
    output_stderr: Floats
    success_rate: Floats
    shots: int
    queries: int
    bias_bound: float
    route: Document
    labels: tuple[str, ...] | None = None
    record: str | None = None
    experiments: tuple[ExperimentCounts, ...] | None = None
    seconds: float | None = None
    billed_seconds: float | None = None
    heads_per_layer: tuple[int, ...] | None = None
    context_labels: tuple[str, ...] | None = None
    provenance: Document = field(default_factory=dict)
    _reference: Callable[[], Reference] | None = field(default=None, kw_only=True)

    @property
    def key_labels(self) -> tuple[str, ...] | None:
        # The names of the columns of scores and attention.
        return self.context_labels or self.labels

    def reference(self) -> Reference | None:
        """The classical values for the same input.

        They are None after loading, for circuits under an ``Attention``, and for states too entangled to
        simulate.
        """
        with suppress(TooEntangledError):
            return None if self._reference is None else self._reference()
        return None

    def to_dict(self) -> Document:
        """The result as strict JSON values, with the name and version of its format. NaN becomes None."""
        arrays = {name: getattr(self, name) for name in ARRAYS}
        body = {name: np.ma.masked_invalid(array).tolist() for name, array in arrays.items()}
        body |= {name: getattr(self, name) for name in _PLAIN}
        body["labels"] = self.labels and list(self.labels)
        body |= {name: float(time) for name in _TIMES if (time := getattr(self, name)) is not None}
        if self.heads_per_layer is not None:
            body["heads_per_layer"] = list(self.heads_per_layer)
        if self.experiments is not None:
            body["experiments"] = [one.to_dict() for one in self.experiments]
        if self.provenance:
            body["provenance"] = self.provenance
        if self.context_labels is not None:
            return storage.stamp("result", body | {"context_labels": list(self.context_labels)})
        # Version 2 adds counts and batches, and 3 a context. Others open in earlier releases too.
        plain = self.experiments is None and self.output.ndim == 2
        return storage.stamp("result", {"version": 1 if plain else 2} | body)

    def to_frame(self) -> DataFrame:
        """A pandas table with a row for each score, weight and output, as in a ``.csv`` result."""
        try:
            from pandas import DataFrame
        except ImportError:
            raise ImportError("to_frame needs pandas. Run: pip install pandas") from None
        columns, *rows = long_rows(self)
        return DataFrame(rows, columns=list(columns)).astype(
            {"head": "Int64", "value": float, "stderr": float}
        )

    @classmethod
    def from_dict(cls, data: Document, name: str = "the result") -> Result:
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
        if os.fspath(path).lower().endswith((".csv", ".tsv", ".xlsx")):
            warnings.warn(f"{os.fspath(path)} will hold JSON. For a table, use to_frame()", stacklevel=2)
        storage.write_json(path, "result", self.to_dict())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Result:
        """Read a result that :meth:`save` or ``qattn run --json`` wrote."""
        return cls.from_dict(storage.read_json(path, "result"), os.fspath(path))

    def plot(self, exact: Reference | None = None) -> Figure:
        """Heat maps of attention and output, and measured against exact values with error bars.

        Of a batch, the maps show the first sequence and the comparisons all of them.

        Args:
            exact: The values to compare with. The default is :meth:`reference`.
        """
        from qattn.results.plots import plot_result

        return plot_result(self, self.reference() if exact is None else exact)

    def __str__(self) -> str:
        return result_text(self)

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return result_html(self)


def _checked_fields(document: Document) -> Document:
    values: Document = {name: np.array(document[name], dtype=float) for name in ARRAYS}
    square, output = values["attention"].shape, values["output"].shape
    sequences, heads, n = output[:-2], square[len(output) - 2 : -2], output[-2:-1]
    if (keys := document.get("context_labels")) is not None:
        if not isinstance(keys, list) or not all(isinstance(label, str) for label in keys):
            raise ValueError(f"context_labels is {keys!r:.40}")
        values["context_labels"] = tuple(keys)
    m = n if keys is None else (len(keys),)
    fits = len(output) in (2, 3) and len(heads) < 2 and square == sequences + heads + n + m
    if not fits or 0 in square + output:
        raise ValueError(f"attention of shape {square} does not go with output of shape {output}")
    for name in ARRAYS:
        array = values[name]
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
    for name in _TIMES:
        time = values[name] = document.get(name)
        if time is not None and not (isinstance(time, int | float) and 0 <= time < 1e300):
            raise ValueError(f"{name} is {time!r:.40}")
    if (labels := values["labels"]) is not None:
        if len(labels) != output[-2] or not all(isinstance(label, str) for label in labels):
            raise ValueError(f"labels are not {output[-2]} names")
        values["labels"] = tuple(labels)
    if (layers := document.get("heads_per_layer")) is not None:
        if not all(type(count) is int and count > 0 for count in layers) or (sum(layers),) != heads:
            raise ValueError(f"heads_per_layer is {layers!r:.40}, but attention has shape {square}")
        values["heads_per_layer"] = tuple(layers)
    values["provenance"] = document.get("provenance", {})
    if not isinstance(values["provenance"], dict):
        raise ValueError(f"provenance is {values['provenance']!r:.40}")
    if "experiments" in document:
        values["experiments"] = tuple(map(ExperimentCounts.from_dict, document["experiments"]))
    return values
