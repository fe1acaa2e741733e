"""Loads of real states by their Schmidt decomposition, which take fewer CX gates than a tree.

The gates depend on the width alone, so one template serves all data:

    qubits    1   2   3   4    5    6
    CX        0   1   3   7   14   30
    a tree    0   1   4  11   26   57
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from qiskit.circuit import QuantumCircuit, Qubit
from qiskit.quantum_info import Statevector

from qattn._util.arrays import Array, Floats
from qattn._util.checks import as_reals
from qattn.circuits.angles import Angles
from qattn.circuits.loading import append_load
from qattn.circuits.synthesis.magic import ENTER, LEAVE, MAGIC, local_steps
from qattn.circuits.synthesis.mode_chain import rotation_steps, widening_steps, with_unit_determinant
from qattn.circuits.synthesis.steps import Step, append_steps
from qattn.circuits.tree import pad, tree_angles, width

#: Wider states are loaded by a tree.
MAX_QUBITS = 6
#: The bindings that are worked out together, which keeps the arrays in the processor's cache.
_CHUNK = 1024

#: The Bell states as columns: ``|00> + |11>``, ``|01> + |10>``, and then the same with minus signs.
_BELL = np.array([[1, 0, 1, 0], [0, 1, 0, 1], [0, 1, 0, -1], [1, 0, -1, 0]]) / np.sqrt(2)


@dataclass(frozen=True, eq=False)
class StateAngles(Angles):
    """The angles of :func:`append_state`.

    Attributes:
        targets: The number of qubits that hold the state.
        entries: The length of the state before padding.
    """

    targets: int
    entries: int


def schmidt_angles(states: ArrayLike) -> StateAngles:
    """The angles that load the direction of each real vector, up to a sign.

    Args:
        states: Amplitudes of shape ``(..., size)``, which are padded with zeros and normalised. Leading
            axes are bindings.
    """
    vectors = as_reals(states, "states", 1)
    *batch, size = vectors.shape
    if not vectors.any(axis=-1).all():
        raise ValueError("states holds a vector of zeros, which is no state")
    vectors = vectors / np.abs(vectors).max(axis=-1, keepdims=True)
    if (qubits := width(size)) > MAX_QUBITS:
        return StateAngles(tree_angles(vectors[..., None, :], 0).values, qubits, size)
    rows = pad(vectors.reshape(-1, size), 2**qubits)
    chunks = np.split(rows, range(_CHUNK, len(rows), _CHUNK))
    values = np.concatenate([_data_angles(_steps(chunk)) for chunk in chunks])
    return StateAngles(values.reshape(*batch, values.shape[-1]), qubits, size)


def append_state(circuit: QuantumCircuit, angles: StateAngles, qubits: Sequence[Qubit | int]) -> None:
    """Prepare one binding's state on ``qubits``, which start in ``|0>`` and are least significant first."""
    if len(qubits) != angles.targets:
        raise ValueError(f"sizes do not match: a load of {angles.targets} qubits cannot go on {len(qubits)}")
    if angles.targets > MAX_QUBITS:
        tree = tree_angles(np.ones((1, angles.entries)), 0)
        append_load(circuit, tree.with_values(angles.single()), qubits)
        return
    skeleton, phase = _skeleton(angles.targets)
    append_steps(circuit, _on(qubits, _bound(skeleton, angles.single())))
    circuit.global_phase += phase


@cache
def _skeleton(qubits: int) -> tuple[list[Step], float]:
    """The steps of a width, and the global phase that makes their state real."""
    steps = _steps(np.eye(1, 2**qubits))
    circuit = append_steps(QuantumCircuit(qubits), _bound(steps, _data_angles(steps)[0]))
    eighths = round(-np.angle(Statevector(circuit).data[0]) / (np.pi / 4))
    return steps, eighths % 4 * np.pi / 4


def _data_angles(steps: Iterable[Step]) -> Floats:
    """The angles that depend on the states, of shape ``(bindings, angles)``."""
    return np.stack([step.angle for step in steps if isinstance(step.angle, np.ndarray)], axis=-1)


def _bound(steps: Iterable[Step], values: Array) -> list[Step]:
    """The steps with one binding's values in the place of :func:`_data_angles`."""
    given = iter(values.tolist())
    return [
        step._replace(angle=next(given)) if isinstance(step.angle, np.ndarray) else step for step in steps
    ]


def _on(qubits: Sequence[Qubit | int], steps: Iterable[Step]) -> list[Step]:
    return [step._replace(qubits=tuple(qubits[own] for own in step.qubits)) for step in steps]


def _steps(states: Floats) -> list[Step]:
    """The load of states of shape ``(bindings, 2^qubits)``. An angle that depends on them is an array."""
    by_width = (_one_qubit, _two_qubits, _three_qubits, _four_qubits, _five_qubits, _six_qubits)
    return by_width[width(states.shape[1]) - 1](states)


def _direction(pairs: Floats) -> Floats:
    """The angle of the Ry that takes ``|0>`` towards each pair of amplitudes."""
    return 2 * np.arctan2(pairs[..., 1], pairs[..., 0])


def _one_qubit(states: Floats) -> list[Step]:
    return [Step("ry", (0,), _direction(states))]


def _two_qubits(states: Floats) -> list[Step]:
    halves = states.reshape(-1, 2, 2)
    low, high = _direction(halves).T
    return [
        Step("ry", (1,), _direction(np.hypot(halves[..., 0], halves[..., 1]))),
        Step("ry", (0,), (low - high + np.pi) / 2),
        Step("cx", (1, 0)),
        Step("ry", (0,), (low + high - np.pi) / 2),
    ]


def _three_qubits(states: Floats) -> list[Step]:
    high, coefficients, low = _schmidt(states.reshape(-1, 4, 2))
    return [
        Step("ry", (0,), _direction(coefficients)),
        Step("cx", (0, 1)),
        Step("ry", (0,), _direction(low[..., 0])),
        *_on((1, 2), [*ENTER, *local_steps(high), *LEAVE]),
    ]


def _four_qubits(states: Floats) -> list[Step]:
    return [*_in_magic_basis(states.reshape(-1, 4, 4)), *LEAVE, *_on((2, 3), LEAVE)]


def _five_qubits(states: Floats) -> list[Step]:
    narrow, widening = widening_steps(states.reshape(-1, 8, 4))
    return [*_in_magic_basis(narrow), *LEAVE, *_on((2, 3, 4), [*widening, *LEAVE])]


def _six_qubits(states: Floats) -> list[Step]:
    high, coefficients, low = _schmidt(states.reshape(-1, 8, 8))
    return [
        *_three_qubits(coefficients),
        *(Step("cx", (qubit, qubit + 3)) for qubit in range(3)),
        *ENTER,
        *rotation_steps(low),
        *LEAVE,
        *_on((3, 4, 5), [*ENTER, *rotation_steps(high), *LEAVE]),
    ]


def _in_magic_basis(matrices: Floats) -> list[Step]:
    """Four qubits in 5 CX, with each half left in the magic basis, where a rotation takes none.

    The CX gates prepare ``sum_i c_i |B_i>|B_i>`` for the Bell states ``B_i``. They are in the order that
    takes only one more on a line of qubits.
    """
    high, coefficients, low = _schmidt(matrices)
    # Out of the magic basis, each Bell state is a real vector times a phase. Those phases square to signs.
    vectors = MAGIC.conj().T @ _BELL
    phases = np.sqrt((vectors**2).sum(axis=0))
    basis = with_unit_determinant((vectors / phases).real)[0]
    halves = (coefficients * (phases**2 / phases[0] ** 2).real).reshape(-1, 2, 2)
    plus, minus = _direction(halves).T
    return [
        Step("h", (0,)),
        Step("ry", (1,), (plus + minus) / 2),
        Step("ry", (2,), np.pi / 2 - _direction(np.hypot(halves[..., 0], halves[..., 1]))),
        Step("cx", (0, 2)),
        Step("cx", (1, 0)),
        Step("ry", (1,), (plus - minus) / 2),
        Step("cx", (2, 3)),
        Step("cx", (1, 2)),
        Step("cx", (0, 1)),
        *local_steps(low @ basis.T),
        *_on((2, 3), local_steps(high @ basis.T)),
    ]


def _schmidt(matrices: Floats) -> tuple[Floats, Floats, Floats]:
    """The singular value decomposition with rotations on both sides, so the last value may be negative."""
    left, coefficients, right = np.linalg.svd(matrices)
    (high, high_signs), (low, low_signs) = map(with_unit_determinant, (left, right.swapaxes(-1, -2)))
    coefficients[:, -1] *= low_signs * high_signs if left.shape == right.shape else low_signs
    return high, coefficients, low
