"""What sampling a caller's circuit returns, and its JSON format."""

from __future__ import annotations

import os
from dataclasses import dataclass, fields

import numpy as np

from qattn._util import storage
from qattn._util.arrays import Floats
from qattn._util.storage import Document
from qattn._util.text import printable
from qattn.results.tables import aligned

#: The most classical bits for which every outcome gets a probability.
MAX_BITS = 20
_ARRAYS = ("probabilities", "probabilities_stderr")
_SHOWN_BINDINGS, _SHOWN_OUTCOMES = 8, 16


@dataclass(frozen=True, eq=False, repr=False)
class Samples:
    """The outcomes of :func:`sample`.

    Attributes:
        counts: For each binding, how often each bit string came up, before any correction. As in Qiskit, the
            first bit is on the right and a space parts registers. With ``shots=None`` these are
            probabilities.
        probabilities: ``(bindings, 2**bits)``, by the integer that the bits spell. On a noisy backend,
            misreading is taken out of every bit that no branch acts on. It is None beyond 20 bits.
        probabilities_stderr: One standard error of each. It does not cover errors of gates.
        shots: All shots spent, calibration included. It is 0 with ``shots=None``.
        backend: The name of the backend.
        seconds: As in :class:`Result`, like ``billed_seconds`` and ``record``.
    """

    counts: list[dict[str, float]]
    probabilities: Floats | None
    probabilities_stderr: Floats | None
    shots: int
    backend: str
    seconds: float | None = None
    billed_seconds: float | None = None
    record: str | None = None

    def to_dict(self) -> Document:
        """The samples as JSON values, with the name and version of their format."""
        arrays = {name: array.tolist() for name in _ARRAYS if (array := getattr(self, name)) is not None}
        return storage.stamp("samples", vars(self) | arrays)

    @classmethod
    def from_dict(cls, data: Document, name: str = "the samples") -> Samples:
        """Undo :meth:`to_dict`. ``name`` is what errors call the data."""
        document = storage.check_stamp(data, "samples", name)
        try:
            values = {one.name: document[one.name] for one in fields(cls)}
            values["counts"] = [dict(table) for table in values["counts"]]
            for key in _ARRAYS:
                if values[key] is not None:
                    values[key] = np.array(values[key], dtype=float).reshape(len(values["counts"]), -1)
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(
                f"{name} is damaged: {'it lacks ' * isinstance(error, KeyError)}{error}"
            ) from None
        return cls(**values)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the samples as versioned JSON, atomically."""
        storage.write_json(path, "samples", self.to_dict())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Samples:
        """Read what :meth:`save` or ``qattn sample --json`` wrote."""
        return cls.from_dict(storage.read_json(path, "samples"), os.fspath(path))

    def __repr__(self) -> str:
        spent = f"{self.shots:,} shots in all" if self.shots else "exact probabilities"
        time = f", in about {self.seconds:,.0f} s of device time" if self.seconds else ""
        grid = [["outcome", "binding", "count", "probability"]]
        for binding, table in enumerate(self.counts[:_SHOWN_BINDINGS]):
            for bits in sorted(sorted(table, key=table.__getitem__, reverse=True)[:_SHOWN_OUTCOMES]):
                place, chance = (
                    (binding, int(bits.replace(" ", ""), 2)),
                    f"{table[bits] / sum(table.values()):.4f}",
                )
                if self.probabilities is not None and self.probabilities_stderr is not None:
                    chance = f"{self.probabilities[place]:.4f} ± {self.probabilities_stderr[place]:.4f}"
                grid.append([bits, str(binding), f"{table[bits]:,}" if self.shots else "-", chance])
        hidden = sum(map(len, self.counts)) - (len(grid) - 1)
        rest = [f"and {hidden:,} more outcomes"] * bool(hidden)
        return "\n".join([f"Samples on {printable(self.backend)}, {spent}{time}", *aligned(grid), *rest])
