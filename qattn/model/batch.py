"""One sequence or a batch of them, checked, and always with a first axis that counts sequences."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import QuantumCircuit

from qattn._util.arrays import Array, Flags
from qattn._util.checks import as_array
from qattn._util.messages import Message
from qattn.model.inputs import Tokens, as_mask


class Sequences(NamedTuple):
    """Checked tokens.

    Attributes:
        x: ``(sequences, n, d)``, or an array of objects ``(1, n)`` for tokens that are circuits.
        batched: Whether the caller gave the first axis, so that results keep it.
    """

    x: Array
    batched: bool

    def mask(self, mask: Any) -> Flags:
        """``(sequences, n, n)`` booleans, from one mask for all sequences or, in a batch, one for each."""
        sequences, n = self.x.shape[:2]
        if not (self.batched and _axes(mask) == 3):
            return np.tile(as_mask(mask, n, n), (sequences, 1, 1))
        if len(mask) not in (1, sequences):
            raise ValueError(f"mask has {len(mask)} matrices, but x has {sequences} sequences")
        return np.repeat(_each(lambda one: as_mask(one, n, n), mask), sequences // len(mask), axis=0)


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
