"""Ordinary attention as tables, files and pictures take it."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from qattn._util import storage
from qattn._util.arrays import Floats
from qattn._util.storage import Document
from qattn.results.counts import ExperimentCounts

ARRAYS = ("attention", "output", "attention_stderr", "output_stderr")


@dataclass(frozen=True, eq=False)
class Attended:
    """The fields of a ``DotProductResult``, with the names of its queries and keys."""

    output: Floats
    output_stderr: Floats
    attention: Floats
    attention_stderr: Floats
    shots: int
    bias_bound: float
    route: Document
    experiments: tuple[ExperimentCounts, ...] | None
    seconds: float | None
    labels: tuple[str, ...] | None
    key_labels: tuple[str, ...] | None

    # What only the result of a layer has.
    scores: ClassVar[None] = None
    heads_per_layer: ClassVar[None] = None
    record: ClassVar[None] = None
    billed_seconds: ClassVar[None] = None
    queries: ClassVar[int] = 0
    success_rate: ClassVar[Floats] = np.ones(0)

    def reference(self) -> None:
        """There are no classical values to compare with."""

    def to_dict(self) -> Document:
        """Strict JSON values, with the name and version of their format."""
        body = {name: getattr(self, name).tolist() for name in ARRAYS}
        body |= {name: getattr(self, name) for name in ("shots", "seconds", "bias_bound", "route")}
        body |= {"labels": self.labels, "key_labels": self.key_labels}
        if self.experiments is not None:
            body["experiments"] = [one.to_dict() for one in self.experiments]
        return storage.stamp("attend", body)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write :meth:`to_dict`, atomically."""
        storage.write_json(path, "attend", self.to_dict())
