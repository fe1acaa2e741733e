"""A layer with its tokens, checked, and their form in a job record."""

from __future__ import annotations

import base64
import hashlib
import io
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from qiskit import qpy
from qiskit.circuit import QuantumCircuit

from qattn._util.arrays import Array
from qattn._util.packing import digest, read_qpy
from qattn._util.storage import Document
from qattn.circuits.rotations import Rotations
from qattn.model.batch import Pairs
from qattn.model.formula import Reference
from qattn.model.inputs import as_labels
from qattn.model.layer import Layer, MultiHead, Stack, describe, heads_of, rebuild
from qattn.model.problem import MAX_TOKENS, are_circuits
from qattn.model.state_layer import StateAttention


@dataclass(frozen=True, eq=False)
class Task:
    """What a run is about. ``x`` and the arrays of ``pairs`` have a first axis that counts sequences.

    The result keeps that axis only if the task is ``batched``, which means that the caller gave it.
    """

    layer: Layer
    x: Array
    pairs: Pairs
    labels: tuple[str, ...] | None
    batched: bool = False
    context_labels: tuple[str, ...] | None = None

    @classmethod
    def of(
        cls,
        layer: Layer,
        x: Any,
        mask: Any = None,
        normalize: bool = False,
        labels: Any = None,
        context: Any = None,
        bias: Any = None,
    ) -> Task:
        """The task for the arguments of ``run``."""
        if not isinstance(layer, Layer):
            raise TypeError(
                "layer must be a qattn.Attention, StateAttention, MultiHead or Stack, not "
                f"{type(layer).__name__}"
            )
        given, pairs = layer.checked_inputs(x, mask, context, bias, normalize, MAX_TOKENS)
        n, m = pairs.mask.shape[1:]
        if given.batched and isinstance(labels, list | tuple | np.ndarray) and any(map(np.ndim, labels)):
            raise ValueError(f"the sequences of a batch share their labels; give one list of {n} names")
        of_context = None if context is None else as_labels(None, context, m) or tuple(map(str, range(m)))
        return cls(layer, given.x, pairs, as_labels(labels, x, n), given.batched, of_context)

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
        mask, (x, more) = self.as_given(self.pairs.mask), self._as_arguments()
        return partial(self.layer.reference, x, mask, **more)

    @cached_property
    def hashes(self) -> dict[str, str]:
        """A hash of the layer and of each input. Circuits count by their gates, and not by their names."""
        x, more = self._as_arguments()
        inputs = {"tokens": x, "mask": self.as_given(self.pairs.mask), **more}
        return {"layer": digest(_layer_facts(self.layer))} | {
            name: digest([_gate_facts(Rotations.of(c)) for c in one])
            if isinstance(one, list)
            else _hashed(one)
            for name, one in inputs.items()
        }

    def to_dict(self) -> Document:
        """The task as JSON values."""
        x, more = self._as_arguments()
        # An earlier release would overlook a context or a bias, so those take version 3, as states do.
        version = {} if self.layer.on_simplex and not more else {"version": 3}
        return {
            **version,
            "layer": describe(self.layer, _array_to_json),
            **{name: _input_to_json(one) for name, one in {"x": x, **more}.items()},
            "mask": self.as_given(self.pairs.mask).tolist(),
            "labels": self.labels and list(self.labels),
            **({"context_labels": list(self.context_labels)} if self.context_labels else {}),
        }

    @classmethod
    def from_dict(cls, data: Document) -> Task:
        """Undo :meth:`to_dict`."""
        x, context, bias = (
            _input_from_json(data[name]) if name in data else None for name in ("x", "context", "bias")
        )
        layer = rebuild(data["layer"], _array_from_json)
        task = cls.of(layer, x, data["mask"], labels=data["labels"], context=context, bias=bias)
        return replace(task, context_labels=tuple(data.get("context_labels", ())) or None)

    def _as_arguments(self) -> tuple[Any, dict[str, Any]]:
        """The tokens, and any context and bias by name, as a caller would give them."""

        def given(array: Any) -> Any:
            return list(array[0]) if are_circuits(array) else self.as_given(array)

        more = {"context": self.pairs.context, "bias": self.pairs.bias}
        return given(self.x), {name: given(one) for name, one in more.items() if isinstance(one, np.ndarray)}


def _hashed(array: Array) -> str:
    return digest(array.shape, hashlib.sha256(np.ascontiguousarray(array).data).hexdigest())


def _gate_facts(gates: Rotations) -> object:
    """Some gates, with their angles at arbitrary values of any parameters, less the round-off."""
    try:
        angles = gates.angles(1 / np.sqrt(np.arange(2, 2 + len(gates.parameters))))
    except ValueError:  # An expression has no value there, so its text must do.
        constants, expressions, weights = gates.formula
        return (
            repr(gates.gates),
            list(map(str, expressions)),
            _hashed(np.append(constants, weights.toarray())),
        )
    return gates.qubits, repr(gates.gates), _hashed(angles.round(10) + 0.0)


def _layer_facts(layer: Layer) -> object:
    if isinstance(layer, MultiHead):
        return layer.combine, list(map(_layer_facts, layer.heads))
    if isinstance(layer, Stack):
        return list(map(_layer_facts, layer.layers))
    facts = describe(layer, _hashed)
    if isinstance(layer, StateAttention):
        facts["circuits"] = {name: _gate_facts(gates) for name, gates in layer.rotations.items()}
    return facts


def _array_to_json(array: Array) -> Document:
    return {"real": array.real.tolist()} | ({"imag": array.imag.tolist()} if np.iscomplexobj(array) else {})


def _array_from_json(data: Document) -> Array:
    real = np.array(data["real"], dtype=float)
    return real + 1j * np.array(data["imag"], dtype=float) if "imag" in data else real


def _input_to_json(given: Array | list[QuantumCircuit]) -> Document:
    if not isinstance(given, list):
        return _array_to_json(given)
    buffer = io.BytesIO()
    qpy.dump(given, buffer)
    return {"qpy": base64.b64encode(buffer.getvalue()).decode()}


def _input_from_json(data: Document) -> Array | list[QuantumCircuit]:
    return read_qpy(base64.b64decode(data["qpy"])) if "qpy" in data else _array_from_json(data)
