"""Stacks of matrix product states: a small tensor for each qubit, joined to its neighbours' by bonds.

A two-qubit gate is diagonal here, so it doubles the bonds between its qubits and is exact. Bonds that grow
long are cut back by singular value decompositions. What these drop moves a state by at most ``TOLERANCE``.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qattn._util.arrays import Array, Floats, Integers
from qattn.experiments.statistics import Statistics
from qattn.states.contraction import Contraction, Leg, NoChainError

#: The most by which a state is off, in norm. A probability from two states is off by four times that: 1e-7.
TOLERANCE = 2.5e-8
#: The most numbers in a stack of several states: 64 MiB.
MAX_SIZE = 2**22
#: Bonds up to this length are quicker to carry than to cut.
_SHORT_BOND = 16


class StackTooLargeError(Exception):
    """The states must be simulated in smaller stacks."""


class Gate(NamedTuple):
    """A gate with a 2 x 2 array for each state.

    On one qubit that is its matrix. On two it is the phase for each value of the lower and the higher qubit.
    """

    qubits: tuple[int, ...]
    entries: Array


def prepare(gates: Sequence[Gate], qubits: int, states: int, max_bond: int) -> list[Array]:
    """What the gates make of all zeros: for each qubit, ``(states, its value, left bond, right bond)``.

    Raises:
        NoChainError: If a bond longer than ``max_bond`` is needed.
        StackTooLargeError: If several states pass ``MAX_SIZE``.
    """
    sites = [np.tile(np.eye(2, 1, dtype=complex), (states, 1, 1))[..., None]] * qubits
    room, size = [_SHORT_BOND] * qubits, 2 * states * qubits
    # Each two-qubit gate earns an equal share of the tolerance, which the next cut spends.
    share, earned = TOLERANCE / max(sum(len(gate.qubits) == 2 for gate in gates), 1), 0.0
    for on, entries in gates:
        if len(on) == 1:
            sites[on[0]] = (entries @ sites[on[0]].reshape(states, 2, -1)).reshape(sites[on[0]].shape)
            continue
        low, high = on
        if any(2 * sites[qubit].shape[3] > room[qubit] for qubit in range(low, high)):
            _cut(sites, earned, max_bond)
            room = [max(2 * site.shape[3], _SHORT_BOND) for site in sites]
            size, earned = sum(site.size for site in sites), 0.0
        for qubit in range(low, high + 1):
            # The longer bonds carry the value of the lower qubit to the higher one.
            site, (_, _, left, right) = sites[qubit], sites[qubit].shape
            wide = np.zeros((states, 2, 1 + (qubit > low), left, 1 + (qubit < high), right), dtype=complex)
            for value in (0, 1):
                if qubit == low:
                    wide[:, value, 0, :, value] = site[:, value]
                elif qubit < high:
                    wide[:, :, value, :, value] = site
                else:
                    wide[:, :, value, :, 0] = site * entries[:, value, :, None, None]
            sites[qubit] = wide.reshape(states, 2, -1, wide.shape[4] * right)
            size += wide.size - site.size
        earned += share
        if size > MAX_SIZE and states > 1:
            raise StackTooLargeError
    if max(room) > _SHORT_BOND:
        _cut(sites, earned, max_bond)
    return sites


def overlaps(bras: list[Array], kets: list[Array], bra_of: Integers, ket_of: Integers) -> Array:
    """``<bra|ket>`` for each pair of a state of one stack and a state of the other."""
    step = max(2**16 // max(site[0].size for site in (*bras, *kets)), 1)
    found = []
    for start in range(0, len(bra_of), step):
        rows, columns = bra_of[start : start + step], ket_of[start : start + step]
        product = np.ones((len(rows), 1, 1), dtype=complex)
        for bra, ket in zip(bras, kets, strict=True):
            half = (product[:, None] @ ket[columns]).reshape(len(rows), -1, ket.shape[3])
            product = bra[rows].conj().reshape(len(rows), -1, bra.shape[3]).swapaxes(1, 2) @ half
        found.append(product.ravel())
    return np.concatenate(found)


def chances(sites: list[Array], statistics: Statistics) -> Floats:
    """``(states, cells)``: the distribution of each statistic, when qubit ``k`` is read into bit ``k``."""
    shapes: list[dict[Leg, int]] = [
        {qubit: 2} | {(side, qubit + end): site.shape[2 + end] for end in (0, 1) if site.shape[2 + end] > 1}
        for qubit, site in enumerate(sites)
        for side in ("ket", "bra")
    ]
    tensors = [tensor for site in sites for tensor in (site, site.conj())]
    return Contraction(shapes, statistics).chances(tensors, len(sites[0]))


def _cut(sites: list[Array], tolerance: float, max_bond: int) -> None:
    """Shorten the bonds in place, and move no state by more than ``tolerance``."""
    states = len(sites[0])
    # With orthonormal tensors on its left and its right, a tensor's singular values are the state's.
    for qubit in range(len(sites) - 1):
        basis, rest = np.linalg.qr(sites[qubit].reshape(states, -1, sites[qubit].shape[3]))
        sites[qubit] = basis.reshape(states, 2, -1, basis.shape[2])
        sites[qubit + 1] = rest[:, None] @ sites[qubit + 1]
    for qubit in range(len(sites) - 1, 0, -1):
        matrices = sites[qubit].swapaxes(1, 2).reshape(states, sites[qubit].shape[2], -1)
        left, values, right = np.linalg.svd(matrices, full_matrices=False)
        tails = np.cumsum(values[:, ::-1] ** 2, axis=1).max(axis=0)
        # What is dropped at different bonds is orthogonal, so its squares add up.
        bond = int((tails > tolerance**2 / len(sites)).sum())
        if bond > max_bond:
            raise NoChainError(
                f"a matrix product state needs a bond above {max_bond} between qubits {qubit - 1} and {qubit}"
            )
        sites[qubit] = right[:, :bond].reshape(states, bond, 2, -1).swapaxes(1, 2)
        sites[qubit - 1] = sites[qubit - 1] @ (left[..., :bond] * values[:, None, :bond])[:, None]
