"""Observables, and the fewest circuits that read them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Pauli, PauliList, SparsePauliOp

from qattn._util.arrays import Floats, Integers
from qattn.circuits.rotations import Rotations
from qattn.circuits.state_tests import basis_change
from qattn.experiments.statistics import Statistic, Statistics


class Basis(NamedTuple):
    """Terms that commute qubit by qubit, and so are read together.

    The terms of one observable that have equal coefficients make one statistic.

    Attributes:
        change: The rotations before the qubits are read.
        statistics: What is kept of each shot.
        owners: The observable that each statistic belongs to.
        weights: What its mean parity is multiplied by there.
    """

    change: Rotations
    statistics: Statistics
    owners: Integers
    weights: Floats


def as_observables(given: Any) -> tuple[SparsePauliOp, ...]:
    """Hermitian operators with real coefficients, from a list of ``SparsePauliOp`` or Pauli labels."""
    if isinstance(given, str | SparsePauliOp | Pauli):
        given = [given]
    if not np.iterable(given) or not (given := list(given)):
        raise ValueError(
            f"observables must be a non-empty list of SparsePauliOp or Pauli labels, but is {given!r:.80}"
        )
    operators = []
    for number, one in enumerate(given):
        try:
            operator = SparsePauliOp(one)
            operator = SparsePauliOp(operator.paulis, operator.coeffs.astype(complex))
        except (QiskitError, TypeError, ValueError):
            raise ValueError(
                f"observable {number} is {one!r:.80}; give a Pauli label such as 'ZIX', or a SparsePauliOp "
                "whose coefficients are numbers"
            ) from None
        if not np.isfinite(operator.coeffs).all():
            raise ValueError(f"observable {number} has a coefficient that is not finite")
        operator = operator.simplify(atol=0, rtol=0)
        if np.abs(operator.coeffs.imag).max() > 1e-9 * np.abs(operator.coeffs).max():
            worst = np.argmax(np.abs(operator.coeffs.imag))
            raise ValueError(
                f"observable {number} is not Hermitian: its term {operator.paulis[worst].to_label():.40} "
                f"has the coefficient {operator.coeffs[worst]:g}, which must be real"
            )
        operators.append(SparsePauliOp(operator.paulis, operator.coeffs.real))
    return tuple(operators)


def z_on_each(qubits: int) -> tuple[SparsePauliOp, ...]:
    """Z on qubit 0, Z on qubit 1, and so on."""
    return tuple(SparsePauliOp.from_sparse_list([("Z", [qubit], 1)], qubits) for qubit in range(qubits))


def constants(observables: Sequence[SparsePauliOp]) -> Floats:
    """The coefficient of the identity in each observable, which needs no circuit."""
    return np.array(
        [one.coeffs.real[~(one.paulis.x | one.paulis.z).any(axis=1)].sum() for one in observables]
    )


def bases(observables: Sequence[SparsePauliOp]) -> list[Basis]:
    """The bases in which all other terms are read."""
    uses: dict[str, list[tuple[int, float]]] = defaultdict(list)
    for number, observable in enumerate(observables):
        for label, coefficient in observable.to_list():
            if coefficient and set(label) != {"I"}:
                uses[label].append((number, coefficient.real))
    found = []
    for group in PauliList(list(uses)).group_qubit_wise_commuting() if uses else ():
        parities: dict[tuple[int, float], list[tuple[int, ...]]] = defaultdict(list)
        for pauli in group:
            for use in uses[pauli.to_label()]:
                parities[use].append(tuple(np.flatnonzero(pauli.x | pauli.z).tolist()))
        label = Pauli((group.z.any(axis=0), group.x.any(axis=0))).to_label()
        found.append(
            Basis(
                Rotations.of(basis_change(label)),
                tuple(Statistic(tuple(own), len(own)) for own in parities.values()),
                np.array([number for number, _ in parities]),
                np.array([coefficient * len(own) for (_, coefficient), own in parities.items()]),
            )
        )
    return found
