"""The softmax as a Born-rule readout, and the map between scores and angles."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from qiskit.circuit import QuantumCircuit, QuantumRegister

from qattn._util.arrays import Floats
from qattn._util.checks import as_amplitudes, as_count, as_flags, as_numbers, as_reals
from qattn.circuits.angles import LoadAngles
from qattn.circuits.loading import Load, LoadLike, append_load, as_load, entry_count, target_count
from qattn.circuits.tree import tree_angles


def score_to_angle(z: ArrayLike) -> Floats:
    """``theta = 2 arccos exp(z / 2)`` for ``z <= 0``, so that ``cos²(theta / 2) = exp(z)``.

    Minus infinity gives pi. Paper: Theorem "Interior isomorphism".

    Args:
        z: Scores of any shape, such as rows less their maxima.

    Returns:
        Angles in ``[0, pi]``, in the shape of ``z``.

    Example:
        >>> score_to_angle([0, np.log(0.5), -np.inf]).round(3)
        array([0.   , 1.571, 3.142])
    """
    scores = as_numbers(z, "z", real=True, finite=False)
    if not (scores <= 0).all():
        raise ValueError(
            f"only a score of at most 0 has an angle, but z holds {scores[~(scores <= 0)][0]}; "
            "subtract each row's maximum first"
        )
    # The arccos itself would lose half the digits near z = 0.
    return 2 * np.arctan2(np.sqrt(np.abs(np.expm1(scores))), np.exp(scores / 2))


def angle_to_score(theta: ArrayLike) -> Floats:
    """``z = 2 log cos(theta / 2)`` for angles in ``[0, pi]``: the inverse of :func:`score_to_angle`.

    Args:
        theta: Angles of any shape.

    Returns:
        Scores of at most 0, in the shape of ``theta``. Pi gives minus infinity.
    """
    angles = as_numbers(theta, "theta", real=True, finite=False)
    outside = ~((angles >= 0) & (angles <= np.pi))
    if outside.any():
        raise ValueError(f"only an angle in [0, pi] has a score, but theta holds {angles[outside][0]}")
    with np.errstate(divide="ignore"):
        return np.where(angles < 1, np.log1p(-(np.sin(angles / 2) ** 2)), 2 * np.log(half_cosine(angles)))


def half_cosine(theta: ArrayLike) -> Floats:
    """``|cos(theta / 2)|``, which is exactly 0 at pi."""
    return np.abs(np.sin((np.pi - np.abs(np.asarray(theta, dtype=float))) / 2))


def shifted_logits(scores: ArrayLike, beta: float, mask: ArrayLike | None) -> Floats:
    """``beta * scores`` less each row's allowed maximum, and minus infinity where ``mask`` is False."""
    values = as_numbers(scores, "scores", real=True, finite=False)
    allowed, factor = as_flags(mask, values.shape), as_reals(beta, "beta", 0)
    values = as_numbers(np.where(allowed, values, 0.0), "scores", 1)
    if not allowed.any(axis=-1).all():
        raise ValueError("a row of the mask allows nothing; allow at least one entry in each")
    # In place, since a long sequence has many scores.
    values *= np.sign(factor)
    np.copyto(values, -np.inf, where=~allowed)
    values -= values.max(axis=-1, keepdims=True)
    with np.errstate(over="ignore"):
        return np.multiply(values, np.abs(factor), out=values, where=allowed)


def softmax_angles(scores: ArrayLike, beta: float = 1.0, mask: ArrayLike | None = None) -> LoadAngles:
    """The angles of :func:`softmax_register`, for rows of scores on the last axis.

    Args:
        scores: Shape ``(..., n)``. Leading axes are bindings.
        beta: The inverse temperature.
        mask: Booleans that broadcast to ``scores``, and are True where a source may be attended to.

    Returns:
        Angles whose ``values`` have shape ``(..., angles)``, with one row for each binding.
    """
    return tree_angles(np.exp(shifted_logits(scores, beta, mask) / 2)[..., None, :], 0)


def cosine_amplitudes(theta: ArrayLike) -> Floats:
    """The unnormalised amplitudes of rows of free angles."""
    amplitudes = half_cosine(as_reals(theta, "theta", 1))
    if not amplitudes.any(axis=-1).all():
        raise ValueError("every angle in a row of theta is pi, which leaves the row no weight; change one")
    return amplitudes


def cosine_softmax_angles(theta: ArrayLike) -> LoadAngles:
    """The angles of :func:`cosine_softmax_register`, for rows of free angles on the last axis.

    Args:
        theta: Shape ``(..., n)``. Leading axes are bindings.

    Returns:
        Angles whose ``values`` have shape ``(..., angles)``, with one row for each binding.
    """
    return tree_angles(cosine_amplitudes(theta)[..., None, :], 0)


def source_register(load: Load, name: str, label: str) -> QuantumCircuit:
    """A circuit that prepares the register ``source``. Its metadata tells how many sources there are."""
    source = QuantumRegister(target_count(load), "source")
    circuit = QuantumCircuit(source, name=name, metadata={"sources": entry_count(load)})
    append_load(circuit, load, source, label=label)
    return circuit


def allowed_register(allowed: LoadLike | int, name: str) -> QuantumCircuit:
    """:func:`source_register`, spread evenly over a number of sources or over those that a mask allows."""
    if np.isscalar(allowed):
        allowed = np.ones(as_count(allowed, "the number of sources", 1, floats=False))

    def angles_of(row: ArrayLike, *, simplify: bool) -> LoadAngles:
        return tree_angles(as_amplitudes(row, "allowed", 1)[..., None, :], 0, simplify=simplify)

    return source_register(as_load(allowed, angles_of), name, "allowed")


def softmax_register(
    scores: ArrayLike | LoadAngles, beta: float = 1.0, mask: ArrayLike | None = None
) -> QuantumCircuit:
    """Prepare the register ``source`` so that it reads ``j`` with probability ``softmax(beta scores)[j]``.

    Nothing is post-selected. It takes ``2^a - 1 - a`` CX on ``a`` qubits. Paper: Proposition
    "cos²-softmax".

    Args:
        scores: Shape ``(n,)``, or its :func:`softmax_angles`, which hold ``beta`` and ``mask`` already.
        beta: The inverse temperature.
        mask: True for the entries that may be attended to.

    Returns:
        A circuit of ``a`` qubits that measures nothing.

    Example:
        >>> from qiskit.quantum_info import Statevector
        >>> circuit = softmax_register([0.0, 1.0, 0.5, 1.0], beta=2.0, mask=[True, True, True, False])
        >>> Statevector(circuit).probabilities().round(3)
        array([0.09 , 0.665, 0.245, 0.   ])
    """
    if isinstance(scores, LoadAngles) and (beta != 1 or mask is not None):
        raise ValueError("angles hold their beta and mask already; give those to softmax_angles")
    load = scores if isinstance(scores, LoadAngles) else softmax_angles(scores, beta, mask)
    return source_register(load, "softmax", "attention")


def cosine_softmax_register(theta: ArrayLike | LoadAngles) -> QuantumCircuit:
    """Prepare ``source`` so that it reads ``j`` in proportion to ``cos²(theta[j] / 2)``.

    An angle of pi gives no weight at all. The cost is that of :func:`softmax_register`. Paper: Theorem
    "cos² strictly extends exp at the boundary".

    Args:
        theta: Free angles of shape ``(n,)``, or its :func:`cosine_softmax_angles`.

    Returns:
        A circuit of ``a`` qubits that measures nothing.
    """
    load = theta if isinstance(theta, LoadAngles) else cosine_softmax_angles(theta)
    return source_register(load, "cosine_softmax", "attention")
