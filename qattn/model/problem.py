"""One head's work in the form that stages take, and the limits on its size."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from qiskit.circuit import QuantumCircuit

from qattn.circuits.ansatz import Ansatz
from qattn.circuits.softmax import shifted_logits
from qattn.circuits.tree import width
from qattn.model.inputs import Tokens
from qattn.model.layer import Attention
from qattn.stages.steps import Context, Floats

#: States: amplitudes as rows, or circuits that prepare them.
States: TypeAlias = NDArray[Any] | tuple[QuantumCircuit, ...]

MAX_TOKENS = 2048
MAX_FEATURES = 1024
#: The most for queries × keys × features on the default route of "aer".
MAX_WORK = 2**29
#: The same wherever each pair or row carries its own angles.
MAX_BOUND_WORK = 2**24


@dataclass(frozen=True, eq=False)
class Problem:
    """Attention from ``n`` queries to ``m`` keys, with logits ``gain * scores + bias``.

    Attributes:
        queries: The states that ``w_q`` acts on.
        keys: The states that ``w_k`` acts on.
        w_q: The query weights.
        w_k: The key weights.
        mask: ``(n, m)``, True where allowed. Every row allows something.
        values: The ``m`` tokens that go into the value channel.
        w_v: The value matrix.
        gain: The inverse temperature, or one for each pair.
        bias: Added to the logits.
        residual: The ``n`` tokens of the residual, or None for no residual.
        eta: The gate angle, where there is a residual.
    """

    queries: States
    keys: States
    w_q: NDArray[Any] | Ansatz
    w_k: NDArray[Any] | Ansatz
    mask: NDArray[np.bool_]
    values: Tokens
    w_v: Floats
    gain: float | Floats = 1.0
    bias: float | Floats = 0.0
    residual: Tokens | None = None
    eta: float = np.pi

    @classmethod
    def of(cls, layer: Attention, x: Tokens, mask: NDArray[np.bool_]) -> Problem:
        """The work of a layer on checked tokens."""
        states = x if isinstance(x, tuple) else np.sqrt(x)
        residual = x if abs(np.cos(layer.eta / 2)) > 1e-15 else None
        return cls(
            states, states, layer.w_q, layer.w_k, mask, x, layer.w_v, layer.beta, 0.0, residual, layer.eta
        )

    @property
    def quantum_input(self) -> bool:
        """Whether the tokens are circuits."""
        return isinstance(self.queries, tuple)

    @property
    def d(self) -> int:
        """The number of amplitudes in a query or key before the weights."""
        return self.w_q.d if isinstance(self.w_q, Ansatz) else int(self.w_q.shape[1])

    @property
    def gate(self) -> float:
        """The share of the output that comes from attention."""
        return 1.0 if self.residual is None else float(np.sin(self.eta / 2) ** 2)

    @property
    def beta(self) -> float | None:
        """The inverse temperature, if the logits are no more than that times the scores."""
        return None if np.ndim(self.gain) or np.any(self.bias) else float(self.gain)

    def logits(self, scores: Floats) -> Floats:
        """The logits less each row's largest, and minus infinity where masked."""
        if self.beta is not None:
            return shifted_logits(scores, self.beta, self.mask)
        return shifted_logits(self.gain * np.where(self.mask, scores, 0) + self.bias, 1.0, self.mask)


def check_size(problem: Problem, context: Context) -> None:
    """Refuse a problem past the limits, before anything large is built."""
    (n, m), options = problem.mask.shape, context.options
    rank = 1 if isinstance(problem.w_q, Ansatz) or options.projection == "block" else len(problem.w_q)
    d = max(problem.d, len(problem.w_v), rank)
    size = f"{n:,} queries × {m:,} keys × {d:,} features"
    if max(n, m) > MAX_TOKENS or d > MAX_FEATURES or n * m * d > MAX_WORK:
        raise ValueError(
            f"{size} is past the limits of {MAX_TOKENS:,} tokens, {MAX_FEATURES:,} features and a product "
            f"of {MAX_WORK:,}; attend over shorter windows or pool the features"
        )
    tiled = context.capabilities.ideal and options.tokens == "superposed" and options.reloads
    if not tiled and n * max(m, d * (not context.capabilities.ideal)) * d > MAX_BOUND_WORK:
        raise ValueError(
            f"{size} needs more than the {MAX_BOUND_WORK:,} angles that this route may bind; "
            'backend="aer" with tokens="superposed" and softmax="compiled" fits'
        )
    if context.capabilities.ideal and options.values == "feedforward" and width(len(problem.w_v)) > 7:
        raise ValueError(
            f'values="feedforward" with {len(problem.w_v)} features has too many branches to simulate, '
            'and the limit is 128; values="channel" fits'
        )
