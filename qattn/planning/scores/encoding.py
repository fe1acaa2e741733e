"""How the weights enter the score circuits: on the host, as one block, or as two encodings."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qattn._util.arrays import Array, Floats, Integers
from qattn.circuits.ansatz import Ansatz
from qattn.circuits.block_score import overlap_matrix
from qattn.circuits.hadamard import real_form
from qattn.circuits.tree import pad, width
from qattn.experiments.decoders import Quantity
from qattn.experiments.score_templates import BlockWeights, ComposedWeights, Weights
from qattn.model.formula import weight_matrices
from qattn.model.inputs import project, unit_scale
from qattn.model.problem import ScoreProblem, are_circuits
from qattn.planning.settings import Settings

#: Of the pair (queries, keys), the sides that each quantity involves.
SIDES: dict[Quantity, tuple[int, ...]] = {"overlap": (0, 1), "query_norm": (0,), "key_norm": (1,)}


class Encoded(NamedTuple):
    """The weights in the circuits of one quantity, which is ``scale * Re <u|matrix|v>``."""

    weights: Weights | None
    matrix: Array
    scale: float = 1.0


@dataclass(frozen=True, eq=False)
class ScoreEncoding:
    """The states that the score circuits load, and the weights of each quantity that is measured."""

    queries: Array
    keys: Array
    quantities: dict[Quantity, Encoded]

    def states(self, quantity: Quantity) -> list[Array]:
        """The queries, the keys, or both."""
        return [(self.queries, self.keys)[side] for side in SIDES[quantity]]

    def matrices(self, quantity: Quantity) -> tuple[Floats, Integers]:
        """The real matrices between the states, and which of them each sequence has."""
        weights, matrix, _ = self.quantities[quantity]
        if not (isinstance(weights, ComposedWeights) and any(a.values.ndim > 1 for a, _ in weights.angles())):
            return matrix.real[None], np.zeros(len(self.queries), dtype=np.int64)
        _, firsts, owner = np.unique(
            weights.values_of(len(self.queries)), axis=0, return_index=True, return_inverse=True
        )
        blocks = [weight_matrices(*(weights.bound(first).factors * 2)[:2]) for first in firsts]
        return np.array([(left.conj().T @ right).real for left, right in blocks]), owner.ravel()

    def expected(self, quantity: Quantity) -> tuple[Floats | float, Floats | float]:
        """A quantity and the variance of one shot, by linear algebra: for forecasts, never for results."""
        weights, matrix, scale = self.quantities[quantity]
        first, *others = self.states(quantity)
        if are_circuits(first):
            return (0.0, scale**2) if others else (scale / 4, 3 / 16 * scale**2)
        if not others:
            rate = ((first @ matrix.real) * first).sum(axis=-1)
            return scale * rate, scale**2 * (rate * (1 - rate)).clip(0)
        mean, kept = first @ matrix.real @ others[0].swapaxes(-1, -2), np.ones(1)
        if weights is not None:
            u, s, vt = np.linalg.svd(matrix.real)
            kept = (((first @ u) ** 2 @ s)[..., None] + ((others[0] @ vt.T) ** 2 @ s)[..., None, :]) / 2
        return scale * mean, scale**2 * (kept - mean**2).clip(0)


def score_encoding(problem: ScoreProblem, settings: Settings) -> ScoreEncoding:
    """The encoding that the options and the kind of weights call for."""
    w_q, w_k = weight_matrices(problem.w_q, problem.w_k)
    quantum_input = are_circuits(problem.queries)
    if not quantum_input:
        # The block form needs these only for their check that no token is sent to zero.
        units = [project(w_q, problem.queries, "w_q"), project(w_k, problem.keys, "w_k")]
        if settings.options.projection == "compiled":
            queries, keys = np.split(real_form(np.concatenate(units, axis=1)), [units[0].shape[1]], axis=1)
            return ScoreEncoding(queries, keys, {"overlap": Encoded(None, np.eye(keys.shape[-1]))})
    if isinstance(problem.w_q, Ansatz) or isinstance(problem.w_k, Ansatz):
        return composed_encoding(problem)
    quantities, synthesize = {}, not settings.capabilities.any_unitary
    for quantity, sides in SIDES.items():
        factors = tuple(unit_scale((w_q, w_k)[side]) for side in sides)
        matrix, scale = overlap_matrix(factors[0], factors[-1], real=not quantum_input)
        quantities[quantity] = Encoded(BlockWeights(factors, matrix, synthesize), matrix, scale)
    return ScoreEncoding(problem.queries, problem.keys, quantities)


def composed_encoding(problem: ScoreProblem) -> ScoreEncoding:
    """The paper's literal form, in which an ansatz is a circuit and not a matrix.

    Where an ansatz has angles for each sequence, the matrices are those of the first.
    """
    given, size = (problem.w_q, problem.w_k), 2 ** width(problem.d)
    first = [w[0] if isinstance(w, Ansatz) and w.values.ndim > 1 else w for w in given]
    blocks, factors = [], []
    for w, block in zip(given, weight_matrices(*first), strict=True):
        if not isinstance(w, Ansatz):
            block = unit_scale(block)
            block = block / (np.linalg.norm(block, 2) or 1)
        blocks.append(block)
        factors.append(w if isinstance(w, Ansatz) else pad(block, size, size))
    quantities = {
        quantity: Encoded(
            ComposedWeights(tuple(factors[side] for side in sides)),
            blocks[sides[0]].conj().T @ blocks[sides[-1]],
        )
        for quantity, sides in SIDES.items()
    }
    return ScoreEncoding(problem.queries, problem.keys, quantities)
