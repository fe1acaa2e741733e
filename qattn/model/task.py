"""A layer with its tokens, checked, and their form in a job record."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from qiskit import qpy
from qiskit.circuit import QuantumCircuit

from qattn._util.arrays import Array, Flags
from qattn._util.packing import read_qpy
from qattn._util.storage import Document
from qattn.model.batch import as_sequences
from qattn.model.formula import Reference
from qattn.model.inputs import as_labels
from qattn.model.layer import Layer, describe, heads_of, rebuild
from qattn.model.problem import MAX_TOKENS, are_circuits


@dataclass(frozen=True, eq=False)
class Task:
    """What a run is about. ``x`` and ``mask`` have a first axis that counts sequences.

    The result keeps that axis only if the task is ``batched``, which means that the caller gave it.
    """

    layer: Layer
    x: Array
    mask: Flags
    labels: tuple[str, ...] | None
    batched: bool = False

    @classmethod
    def of(cls, layer: Layer, x: Any, mask: Any = None, normalize: bool = False, labels: Any = None) -> Task:
        """The task for the arguments of ``run``."""
        if not isinstance(layer, Layer):
            raise TypeError(
                "layer must be a qattn.Attention, StateAttention, MultiHead or Stack, not "
                f"{type(layer).__name__}"
            )
        given = as_sequences(x, partial(layer.checked_tokens, normalize=normalize))
        n = given.x.shape[1]
        if n > MAX_TOKENS:
            raise ValueError(
                f"x has {n:,} tokens, and the limit is {MAX_TOKENS:,}; attend over shorter windows"
            )
        if given.batched and isinstance(labels, list | tuple | np.ndarray) and any(map(np.ndim, labels)):
            raise ValueError(f"the sequences of a batch share their labels; give one list of {n} names")
        return cls(layer, given.x, given.mask(mask), as_labels(labels, x, n), given.batched)

    @property
    def quantum_input(self) -> bool:
        """Whether the tokens are states that the host does not know."""
        return are_circuits(self.x) or not self.layer.on_simplex

    def as_given(self, array: Array) -> Array:
        """An array with a first axis of sequences, less that axis if the caller's tokens had none."""
        return array if self.batched else array[0]

    @property
    def reference(self) -> Callable[[], Reference] | None:
        """What gives a result its classical values on demand. Circuits under ``Attention`` have none."""
        if are_circuits(self.x) and heads_of(self.layer)[0].on_simplex:
            return None
        x = list(self.x[0]) if are_circuits(self.x) else self.as_given(self.x)
        return partial(self.layer.reference, x, self.as_given(self.mask))

    def to_dict(self) -> Document:
        """The task as JSON values."""
        x = self.as_given(self.x)
        return ({} if self.layer.on_simplex else {"version": 3}) | {
            "layer": describe(self.layer, _array_to_json),
            "x": _circuits_to_json(list(x)) if are_circuits(x) else _array_to_json(x),
            "mask": self.as_given(self.mask).tolist(),
            "labels": self.labels and list(self.labels),
        }

    @classmethod
    def from_dict(cls, data: Document) -> Task:
        """Undo :meth:`to_dict`."""
        x = _circuits_from_json(data["x"]) if "qpy" in data["x"] else _array_from_json(data["x"])
        return cls.of(rebuild(data["layer"], _array_from_json), x, data["mask"], labels=data["labels"])


def _array_to_json(array: Array) -> Document:
    return {"real": array.real.tolist()} | ({"imag": array.imag.tolist()} if np.iscomplexobj(array) else {})


def _array_from_json(data: Document) -> Array:
    real = np.array(data["real"], dtype=float)
    return real + 1j * np.array(data["imag"], dtype=float) if "imag" in data else real


def _circuits_to_json(circuits: Sequence[QuantumCircuit]) -> dict[str, str]:
    buffer = io.BytesIO()
    qpy.dump(list(circuits), buffer)
    return {"qpy": base64.b64encode(buffer.getvalue()).decode()}


def _circuits_from_json(data: dict[str, str]) -> list[QuantumCircuit]:
    return read_qpy(base64.b64decode(data["qpy"]))
