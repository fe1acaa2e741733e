"""One head's work, checked, and the limits on its size.

Every array has a first axis that counts sequences, which share the head's weights. Tokens that are circuits
are held in an array of objects, which lacks the last axis.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from qattn._util.arrays import Array, Flags, Floats
from qattn._util.messages import Message
from qattn.circuits.ansatz import Ansatz
from qattn.circuits.softmax import shifted_logits
from qattn.options.options import Options
from qattn.states.prepared import States
from qattn.states.values import StateValues

MAX_TOKENS = 4096
MAX_FEATURES = 1024
#: The most for queries × keys × features.
MAX_WORK = 2**32
#: The same wherever each pair carries its own angles.
MAX_BOUND_WORK = 2**24
#: The most for sequences × queries × keys.
MAX_PAIRS = 2**25


def are_circuits(tokens: Array) -> bool:
    """Whether tokens or states are given as circuits."""
    return tokens.dtype == object


@dataclass(frozen=True, eq=False)
class ScoreProblem:
    """The scores of ``n`` queries against ``m`` keys.

    Attributes:
        queries: The amplitudes that ``w_q`` acts on, ``(sequences, n, d)``.
        keys: Those that ``w_k`` acts on, ``(sequences, m, d)``.
        w_q: The query weights. An ansatz may hold one row of angles for each sequence.
        w_k: The key weights.
        mask: ``(sequences, n, m)``, True for the pairs that are wanted.
    """

    queries: Array
    keys: Array
    w_q: Array | Ansatz
    w_k: Array | Ansatz
    mask: Flags

    #: Its line in the table of scores.
    score = "dot"

    @property
    def d(self) -> int:
        """The number of amplitudes in a query or key before the weights."""
        return self.w_q.d if isinstance(self.w_q, Ansatz) else int(self.w_q.shape[1])


@dataclass(frozen=True, eq=False)
class StatePairs:
    """The scores of states against states, whose weights are among their gates.

    Attributes:
        score: Its line in the table of scores.
        queries: ``Q|x_i>``.
        keys: ``K|x_j>``. They are the same object as ``queries`` where tokens and weights are equal.
        mask: ``(sequences, n, m)``, True for the pairs that are wanted.
    """

    score: str
    queries: States
    keys: States
    mask: Flags


@dataclass(frozen=True, eq=False)
class RowProblem:
    """Attention rows with the logits ``gain * scores + bias``, and the outputs that they mix.

    Attributes:
        mask: ``(sequences, n, m)``, True where allowed. Every row allows something.
        gain: The inverse temperature, or one for each pair.
        bias: Added to the logits.
        values: The tokens that go into the value channel, ``(sequences, m, d)``. None leaves the channel out.
        w_v: The value matrix.
        residual: The tokens of the residual, ``(sequences, n, d)``, or None for no residual.
        eta: The gate angle, where there is a residual.
    """

    mask: Flags
    gain: float | Floats = 1.0
    bias: float | Floats = 0.0
    values: Array | None = None
    w_v: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    residual: Array | None = None
    eta: float = np.pi

    @property
    def d(self) -> int:
        """The number of features in an output row."""
        return len(self.w_v)

    @property
    def gate(self) -> float:
        """The share of the output that comes from attention."""
        return 1.0 if self.residual is None else float(np.sin(self.eta / 2) ** 2)

    @property
    def beta(self) -> float | None:
        """The inverse temperature, if the logits are no more than that times the scores."""
        return None if np.ndim(self.gain) or np.any(self.bias) else float(self.gain)

    @property
    def quantum_input(self) -> bool:
        """Whether the tokens are circuits."""
        return self.values is not None and are_circuits(self.values)

    def sources_alone(self) -> RowProblem:
        """The same attention rows, with no values and no residual."""
        return RowProblem(self.mask, self.gain, self.bias)

    def logits(self, scores: Floats) -> Floats:
        """The logits less each row's largest, and minus infinity where masked."""
        if self.beta is not None:
            return shifted_logits(scores, self.beta, self.mask)
        return shifted_logits(self.gain * np.where(self.mask, scores, 0) + self.bias, 1.0, self.mask)

    def value_rows(self) -> Floats:
        """``w_v`` times each token, on the host. Circuits get rows as unlike each other as can be."""
        sequences, _, m = self.mask.shape
        if self.values is None:
            return np.zeros((sequences, m, 0))
        return self.w_v.T[None, np.arange(m) % self.d] if self.quantum_input else self.values @ self.w_v.T


@dataclass(frozen=True, eq=False)
class Problem:
    """Scores and the rows that they drive. Without ``scores``, the rows' bias is their logits.

    A head over states has its ``values`` apart from its rows, which only pick a token.
    """

    scores: ScoreProblem | StatePairs | None
    rows: RowProblem
    values: StateValues | None = None

    def check_size(self, options: Options) -> None:
        """Refuse a problem past the limits, before anything large is built."""
        (sequences, n, m), d = self.rows.mask.shape, max(self.rows.d, 1)
        if isinstance(self.scores, ScoreProblem):
            w_q = self.scores.w_q
            rank = 1 if isinstance(w_q, Ansatz) or options.projection == "block" else len(w_q)
            d = max(d, self.scores.d, rank)
        size = f"{n:,} queries × {m:,} keys × {d:,} features"
        if max(n, m) > MAX_TOKENS or d > MAX_FEATURES or n * m * d > MAX_WORK:
            raise ValueError(
                f"{size} is past the limits of {MAX_TOKENS:,} tokens, {MAX_FEATURES:,} features and a "
                f"product of {MAX_WORK:,}; attend over shorter windows or pool the features"
            )
        if sequences * n * m > MAX_PAIRS:
            raise ValueError(
                f"{sequences:,} sequences of {n:,} × {m:,} pairs are past the limit of {MAX_PAIRS:,} pairs; "
                f"run at most {MAX_PAIRS // (n * m):,} of them at a time"
            )
        if n * m * d > MAX_BOUND_WORK and not (options.tokens == "superposed" and options.softmax.reloads):
            raise ValueError(
                f"{size} needs more than the {MAX_BOUND_WORK:,} angles that this route may bind; "
                + Message("{backend:aer} with {tokens:superposed} and {softmax:compiled} fits")
            )
