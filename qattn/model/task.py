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
from qattn._util.storage import Document
from qattn.model.formula import Reference
from qattn.model.inputs import as_labels, as_mask, as_tokens
from qattn.model.layer import Layer, describe, rebuild
from qattn.model.problem import MAX_TOKENS, are_circuits, one_sequence


@dataclass(frozen=True, eq=False)
class Task:
    """What a run is about. ``x`` and ``mask`` have a first axis that counts sequences."""

    layer: Layer
    x: Array
    mask: Flags
    labels: tuple[str, ...] | None

    @classmethod
    def of(cls, layer: Layer, x: Any, mask: Any = None, normalize: bool = False, labels: Any = None) -> Task:
        """The task for the arguments of ``run``."""
        if not isinstance(layer, Layer):
            raise TypeError(
                f"layer must be a qattn.Attention, MultiHead or Stack, not {type(layer).__name__}"
            )
        tokens = as_tokens(x, layer.d, normalize)
        n = len(tokens)
        if n > MAX_TOKENS:
            raise ValueError(
                f"x has {n:,} tokens, and the limit is {MAX_TOKENS:,}; attend over shorter windows"
            )
        return cls(layer, one_sequence(tokens), as_mask(mask, n, n)[None], as_labels(labels, x, n))

    @property
    def reference(self) -> Callable[[], Reference] | None:
        """What gives a result its classical values on demand. Tokens that are circuits have none."""
        return None if are_circuits(self.x) else partial(self.layer.reference, self.x[0], self.mask[0])

    def to_dict(self) -> Document:
        """The task as JSON values."""
        return {
            "layer": describe(self.layer, _array_to_json),
            "x": _circuits_to_json(list(self.x[0])) if are_circuits(self.x) else _array_to_json(self.x[0]),
            "mask": self.mask[0].tolist(),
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
    return list(qpy.load(io.BytesIO(base64.b64decode(data["qpy"]))))
