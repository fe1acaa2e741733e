"""How the weights enter the score circuits: on the host, as one block, or as two encodings."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qattn.circuits.ansatz import Ansatz
from qattn.circuits.block_score import comparison, overlap_matrix
from qattn.circuits.composed import both_encodings, encoded
from qattn.circuits.hadamard import real_form
from qattn.circuits.norm import attenuation
from qattn.circuits.tree import pad, width
from qattn.model.formula import weight_matrices
from qattn.model.inputs import project, unit_scale
from qattn.model.problem import Problem, States
from qattn.stages.steps import Context
from qattn.stages.sweep import Call


@dataclass(frozen=True, eq=False)
class Weights:
    """The part of a circuit that holds a contraction ``matrix``, between states ``u`` and ``v``.

    Attributes:
        matrix: The circuit's statistic has the mean ``Re <u|matrix|v>``.
        call: Builds that part, or is None where there are no weights.
        whole: The layer's own weights, where a builder makes the whole circuit cheaper than its parts.
    """

    matrix: NDArray[Any]
    call: Call | None
    whole: tuple[NDArray[Any], ...] = ()


@dataclass(frozen=True, eq=False)
class Form:
    """The circuits that give scores as ``scale * overlap / sqrt(query norm * key norm)``.

    Attributes:
        queries: The states that the test loads on its first branch.
        keys: Those on its second.
        overlap: The weights in the Hadamard test.
        norms: The weights in the norm circuits of queries and keys, or nothing for unit vectors.
        scale: Undoes the scaling that made contractions of the weights.
    """

    queries: States
    keys: States
    overlap: Weights
    norms: tuple[Weights, ...] = ()
    scale: float = 1.0

    def host_values(self) -> list[NDArray[np.float64]] | None:
        """The means of the overlap and the norms by linear algebra, for planning and never for results."""
        if isinstance(self.queries, tuple) or isinstance(self.keys, tuple):
            return None
        norms = [
            ((states @ weights.matrix.real) * states).sum(axis=1)
            for states, weights in zip((self.queries, self.keys), self.norms, strict=False)
        ]
        return [self.queries @ self.overlap.matrix.real @ self.keys.T, *norms]


def form_of(problem: Problem, context: Context) -> Form:
    """The form that the options and the kind of weights call for."""
    w_q, w_k = weight_matrices(problem.w_q, problem.w_k)
    queries, keys = problem.queries, problem.keys
    if not isinstance(queries, tuple) and not isinstance(keys, tuple):
        # The block form needs this only for its check that no token is sent to zero.
        units = np.concatenate([project(w_q, queries, "w_q"), project(w_k, keys, "w_k")])
        if context.options.projection == "compiled":
            q, k = np.split(real_form(units), [len(queries)])
            return Form(q, k, Weights(np.eye(q.shape[1]), None))
    if isinstance(problem.w_q, Ansatz) or isinstance(problem.w_k, Ansatz):
        return _composed(problem, w_q, w_k)
    w_q, w_k, real = unit_scale(w_q), unit_scale(w_k), not problem.quantum_input
    synthesize, parts, scales = not context.capabilities.ideal, [], []
    for builder, whole in [(comparison, (w_q, w_k)), (attenuation, (w_q,)), (attenuation, (w_k,))]:
        matrix, scale = overlap_matrix(whole[0], whole[-1], real=real)
        call = Call(partial(builder, synthesize=synthesize), matrix)
        parts.append(Weights(matrix, call, whole if synthesize else ()))
        scales.append(scale)
    return Form(queries, keys, parts[0], tuple(parts[1:]), scales[0] / np.sqrt(scales[1] * scales[2]))


def _composed(problem: Problem, *matrices: NDArray[Any]) -> Form:
    """The paper's literal form, in which an ansatz is a circuit and not a matrix."""
    size, blocks, arguments = 2 ** width(problem.d), [], []
    for given, matrix in zip((problem.w_q, problem.w_k), matrices, strict=True):
        if not isinstance(given, Ansatz):
            matrix = unit_scale(matrix)
            matrix = matrix / (np.linalg.norm(matrix, 2) or 1)
        blocks.append(matrix)
        arguments.append(given if isinstance(given, Ansatz) else pad(matrix, size, size))
    return Form(
        problem.queries,
        problem.keys,
        Weights(blocks[0].conj().T @ blocks[1], Call(both_encodings, *arguments)),
        tuple(Weights(w.conj().T @ w, Call(encoded, one)) for w, one in zip(blocks, arguments, strict=True)),
    )
