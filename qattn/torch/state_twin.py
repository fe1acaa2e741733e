"""The twin of attention over states: statevectors in PyTorch, on the host."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache, reduce
from itertools import groupby
from typing import Any

import numpy as np
import sympy
import torch
from qiskit.circuit import ParameterExpression
from qiskit.quantum_info import SparsePauliOp
from torch import Tensor

from qattn.circuits.rotations import Rotations
from qattn.circuits.slots import PAULIS

#: The widest state that the twin holds.
MAX_QUBITS = 20
#: Some gates, with their angles on the last axis.
Gates = tuple[Rotations, Tensor]

_FUNCTIONS = {
    name: getattr(torch, name)
    for name in ("sin", "cos", "tan", "asin", "acos", "atan", "exp", "log", "sqrt", "sign")
}


@lru_cache(64)
def _expressions(rotations: Rotations) -> Callable[..., list[Tensor]]:
    """Gives each expression in the angles from a tensor for each parameter."""
    symbols = {str(parameter): sympy.Dummy() for parameter in rotations.parameters}

    def renamed(expression: ParameterExpression) -> sympy.Expr:
        own = expression.sympify()
        return own.xreplace(
            {one: symbols[str(one)] for one in own.atoms(sympy.Symbol, sympy.Indexed) if str(one) in symbols}
        )

    expressions = list(map(renamed, rotations.formula[1]))
    return sympy.lambdify(list(symbols.values()), expressions, [_FUNCTIONS | {"Abs": torch.abs}, "math"])


def with_angles(rotations: Rotations, values: Tensor) -> Gates:
    """The gates for values ``(..., parameters)``."""
    constants, expressions, weights = rotations.formula
    angles = values.new_tensor(constants)
    if expressions:
        # A parameter that cancels leaves a number.
        zero = values.new_zeros(values.shape[:-1])
        found = torch.stack([one + zero for one in _expressions(rotations)(*values.unbind(-1))], dim=-1)
        angles = angles + found @ values.new_tensor(weights.toarray())
    return rotations, angles


def applied(gates: Gates, states: Tensor, *, inverse: bool = False) -> Tensor:
    """What the gates, or their inverse, make of states ``(..., 2**qubits)``. Leading axes broadcast."""
    rotations, angles = gates
    columns = iter((-angles if inverse else angles).unbind(-1))
    steps: list[tuple[str, tuple[int, ...], Any]] = [
        (name, on, None if name == "cz" else next(columns)) for name, on in rotations.gates
    ]
    index = torch.arange(states.shape[-1], device=states.device)
    # A run of gates on one qubit is one matrix, and a run of diagonal gates one phase for each amplitude.
    for qubit, run in groupby(
        steps[::-1] if inverse else steps, lambda step: step[1][0] if len(step[1]) == 1 else None
    ):
        if qubit is None:
            states = states * torch.exp(
                1j * reduce(torch.add, (_phase(*step, index, angles.dtype) for step in run))
            )
        else:
            matrix = reduce(
                lambda so_far, later: later @ so_far, (_rotation(name, angle) for name, _, angle in run)
            )
            states = (matrix[..., None, :, :] @ states.unflatten(-1, (-1, 2, 2**qubit))).flatten(-3)
    return states


def _rotation(name: str, angle: Tensor) -> Tensor:
    half, kind = angle[..., None, None] / 2, angle.dtype.to_complex()
    pauli = torch.tensor(PAULIS[name], dtype=kind, device=angle.device)
    return half.cos() * (pauli @ pauli) - 1j * half.sin() * pauli


def _phase(name: str, on: tuple[int, ...], angle: Tensor | None, index: Tensor, kind: torch.dtype) -> Tensor:
    """What a diagonal gate adds to the phase of each amplitude."""
    bits = [(index >> qubit & 1).to(kind) for qubit in on]
    if angle is None:
        return torch.pi * bits[0] * bits[1]
    return angle[..., None] * (1 if name == "phase" else (bits[0] - bits[1]).abs() - 0.5)


def scores_of(score: str, token: Gates, query: Gates | None, keys: Tensor, states: Tensor) -> Tensor:
    """``(batch, n, n)``, from the tokens' ``states`` and the ``keys``, each ``(batch, n, 2**qubits)``."""
    if score == "local":
        undone = keys if query is None else applied(query, keys, inverse=True)
        pairs = applied((token[0], token[1][..., None, :]), undone[:, None], inverse=True)
        index, qubits = torch.arange(keys.shape[-1], device=keys.device), token[0].qubits
        zeros = sum(1 - (index >> qubit & 1) for qubit in range(qubits))
        return ((pairs.real**2 + pairs.imag**2) * zeros).sum(dim=-1) / qubits
    overlaps = (states if query is None else applied(query, states)).conj() @ keys.mT
    if score not in ("fidelity", "overlap"):
        raise ValueError(f'the twin has no formula for the score {score!r}; use mode="circuits"')
    return overlaps.real if score == "overlap" else overlaps.real**2 + overlaps.imag**2


def expectations(observables: Sequence[SparsePauliOp], states: Tensor) -> Tensor:
    """``(..., observables)``."""
    found = []
    for observable in observables:
        matrix = observable.to_matrix(sparse=True).tocoo()
        rows, columns = (
            torch.tensor(np.array(one, dtype=np.int64), device=states.device)
            for one in (matrix.row, matrix.col)
        )
        found.append(
            (states[..., rows].conj() * states.new_tensor(matrix.data) * states[..., columns])
            .sum(dim=-1)
            .real
        )
    return torch.stack(found, dim=-1)
