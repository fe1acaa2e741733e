"""The values of attention over states: observables of each token, with and without the value weights."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from qiskit.quantum_info import SparsePauliOp

from qattn._util.arrays import Array, Floats
from qattn.experiments.decoders import StatePart
from qattn.states.observables import Basis, bases, constants
from qattn.states.prepared import Gates, States


@dataclass(frozen=True, eq=False)
class StateValues:
    """What is read of each token, and how the readings make an output.

    The part ``"tokens"`` reads ``V|x>``, and ``"residual"`` reads ``|x>``. Without ``V`` or a context,
    one serves as both.

    Attributes:
        tokens: The gates of all tokens at once, or of each in turn.
        weights: ``V``, or nothing.
        observables: One for each feature of the output.
        eta: The gate angle.
        context: The tokens that the part ``"tokens"`` reads, if they are other ones.
    """

    tokens: Sequence[Gates]
    weights: tuple[Gates, ...]
    observables: Sequence[SparsePauliOp]
    eta: float
    context: Sequence[Gates] | None = None

    @cached_property
    def bases(self) -> list[Basis]:
        """The bases that the observables are read in."""
        return bases(self.observables)

    @property
    def gate(self) -> float:
        """The share of the output that comes from attention."""
        return float(np.sin(self.eta / 2) ** 2)

    def states(self, part: StatePart, basis: Basis, shape: tuple[int, ...]) -> States:
        """The states of a part, turned so that reading their qubits measures a basis."""
        tokens, weights = (
            (self.context or self.tokens, self.weights) if part == "tokens" else (self.tokens, ())
        )
        return States.of(tokens, shape, *weights, (basis.change, basis.change.angles()))

    def mixtures(self, attention: Array) -> dict[StatePart, Floats]:
        """For each part that reaches the output, each row's share of each reading, for each sequence."""
        moved, n = self.gate * attention, attention.shape[1]
        stayed = np.broadcast_to((1 - self.gate) * np.eye(n), (len(moved), n, n))
        parts: dict[StatePart, Floats] = (
            {"tokens": moved, "residual": stayed}
            if self.weights or self.context
            else {"tokens": moved + stayed}
        )
        return {part: shares for part, shares in parts.items() if self.bases and shares.max() > 1e-15}

    def output(self, attention: Floats, readings: dict[StatePart, Floats]) -> Floats:
        """The output rows, from each part's expectation values without their constants."""
        start = np.zeros((*attention.shape[:-1], 1)) + constants(self.observables)
        return sum((shares @ readings[part] for part, shares in self.mixtures(attention).items()), start)

    def largest_variances(self) -> Floats:
        """The most that one shot in each basis can leave in each observable."""
        total = np.zeros(len(self.observables))
        for basis in self.bases:
            total += np.bincount(basis.owners, np.abs(basis.weights), len(total)) ** 2
        return total
