"""One sequence or a batch of them, checked, and always with a first axis that counts sequences."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import QuantumCircuit

from qattn._util.arrays import Array, Flags, Floats
from qattn._util.checks import as_array, as_matrix
from qattn._util.messages import Message
from qattn.model.inputs import Tokens, as_mask
from qattn.model.problem import are_circuits


class Pairs(NamedTuple):
    """What ``n`` tokens attend to. The fields are the arguments that follow ``x`` in a layer's formula.

    Attributes:
        mask: ``(sequences, n, m)``, True where allowed.
        context: The ``m`` tokens that give keys and values, or None if the tokens attend to themselves.
        bias: Added to the logits: 0, or an array like the mask.
    """

    mask: Flags
    context: Array | None = None
    bias: Floats | float = 0.0


class Sequences(NamedTuple):
    """Checked tokens.

    Attributes:
        x: ``(sequences, n, d)``, or an array of objects ``(1, n)`` for tokens that are circuits.
        batched: Whether the caller gave the first axis, so that results keep it.
    """

    x: Array
    batched: bool

    def at_most(self, limit: float) -> Sequences:
        """These sequences, unless they are longer than that."""
        if (n := self.x.shape[1]) > limit:
            raise ValueError(f"x has {n:,} tokens, and the limit is {limit:,}; attend over shorter windows")
        return self

    def pairs(self, mask: Any, context: Sequences | None = None, bias: Any = None) -> Pairs:
        """What the tokens attend to. In a batch, each argument serves all sequences or has one for each."""
        keys = None if context is None else self._keys(context)
        n, m = self.x.shape[1], (self.x if keys is None else keys).shape[1]
        allowed = self._by_sequence(mask, "mask", lambda one: as_mask(one, n, m))
        added = 0.0 if bias is None else self._by_sequence(bias, "bias", lambda one: _as_bias(one, n, m))
        return Pairs(allowed, keys, added)

    def _keys(self, context: Sequences) -> Array:
        if are_circuits(context.x) != are_circuits(self.x):
            raise ValueError(
                "one of x and context holds circuits and the other numbers; give both in one way"
            )
        if are_circuits(self.x) and (theirs := context.x[0, 0].num_qubits) != self.x[0, 0].num_qubits:
            raise ValueError(f"the context has {theirs} qubits, but x has {self.x[0, 0].num_qubits}")
        if len(context.x) not in (1, len(self.x)):
            raise ValueError(f"context has {len(context.x)} sequences, but x has {len(self.x)}")
        return np.repeat(context.x, len(self.x) // len(context.x), axis=0)

    def _by_sequence(self, given: Any, name: str, checked: Callable[[Any], Array]) -> Array:
        sequences = len(self.x)
        if not (self.batched and _axes(given) == 3):
            return np.tile(checked(given), (sequences, 1, 1))
        if len(given) not in (1, sequences):
            raise ValueError(f"{name} has {len(given)} matrices, but x has {sequences} sequences")
        return np.repeat(_each(checked, given), sequences // len(given), axis=0)


def _as_bias(bias: Any, rows: int, columns: int) -> Floats:
    matrix = as_matrix(bias, "bias")
    if matrix.shape != (rows, columns):
        raise ValueError(f"bias must have shape {(rows, columns)}, but has {matrix.shape}")
    if as_array(bias, "bias").dtype == bool:
        raise ValueError("bias holds booleans; give numbers to add to the logits, or pass these as the mask")
    return matrix


def as_sequences(x: Any, checked: Callable[[Any], Tokens]) -> Sequences:
    """Tokens ``(n, d)``, a list of circuits, or a batch ``(sequences, n, d)``, each ``checked``."""
    if isinstance(x, list | tuple) and any(
        isinstance(one, list | tuple) and one and isinstance(one[0], QuantumCircuit) for one in x
    ):
        raise ValueError("tokens that are circuits cannot be a batch; run each sequence on its own")
    if _axes(x) != 3:
        tokens = checked(x)
        return Sequences((np.fromiter(tokens, object) if isinstance(tokens, tuple) else tokens)[None], False)
    if isinstance(x, list | tuple):
        x = [as_array(one, f"sequence {number} of x") for number, one in enumerate(x)]
        if other := next((k for k, one in enumerate(x) if one.shape != x[0].shape), None):
            raise ValueError(
                f"sequence {other} of x has shape {x[other].shape}, but sequence 0 has {x[0].shape}; "
                "pad them to one length, and give each a mask that hides its padding"
            )
    batch = as_array(x, "x")
    if not batch.size:
        raise ValueError(f"x must not be empty, but has shape {batch.shape}")
    try:
        rows = checked(batch.reshape(-1, batch.shape[-1]))
    except ValueError:
        # Once more, to name the sequence.
        rows = np.concatenate(_each(checked, batch))
    return Sequences(np.reshape(rows, batch.shape), True)


def _axes(data: Any) -> int:
    """The number of axes. Nested lists may be ragged, so this goes by their first entries."""
    if isinstance(data, list | tuple):
        return 1 + (_axes(data[0]) if data else 0)
    return int(getattr(data, "ndim", 0))


def _each(check: Callable[[Any], Any], batch: Sequence[Any] | Array) -> list[Array]:
    checked = []
    for number, one in enumerate(batch):
        try:
            checked.append(check(one))
        except ValueError as error:
            raise ValueError(Message("in sequence {number}, {error}", number=number, error=error)) from None
    return checked
