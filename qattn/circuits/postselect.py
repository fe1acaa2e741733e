"""The softmax by post-selection: controlled rotations of a flag, in stages."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from qiskit.circuit import ClassicalRegister, QuantumCircuit, QuantumRegister

from qattn._util.checks import as_reals, same_size
from qattn.circuits.angles import LoadAngles
from qattn.circuits.encoding import encoding_angles
from qattn.circuits.loading import LoadLike, append_load, read
from qattn.circuits.softmax import allowed_register, half_cosine, score_to_angle, shifted_logits
from qattn.circuits.tree import pad, tree_angles, width


def flag_angles(theta: ArrayLike, *, superposed: bool = False) -> LoadAngles:
    """The angles of one stage, which leaves a flag in 0 with probability ``cos²(theta[..., j] / 2)``.

    Args:
        theta: An angle for each source on the last axis. Leading axes are bindings.
        superposed: Take the last two axes as one ``(n, n)`` table, for :func:`superposed_postselect`.

    Returns:
        Angles whose ``values`` have shape ``(..., angles)``, with one row for each binding.
    """
    angles = as_reals(theta, "theta", 1 + superposed)
    if superposed:
        *batch, n, m = angles.shape
        same_size("tokens", **{"theta's rows": n, "its columns": m})
        angles = pad(angles, 2 ** width(n)).reshape(*batch, -1)
    states = np.stack([half_cosine(angles), np.abs(np.sin(angles / 2))], axis=-1)
    return tree_angles(states, 2 * width(n) if superposed else width(angles.shape[-1]))


def stage_angles(
    scores: ArrayLike, weights: Sequence[float], mask: ArrayLike | None = None
) -> tuple[LoadAngles, ...]:
    """The stages that give the softmax of rows of scores at an inverse temperature of ``sum(weights)``.

    Args:
        scores: Shape ``(..., n)``. Leading axes are bindings.
        weights: Each stage's positive part of the inverse temperature.
        mask: Booleans that broadcast to ``scores``, and are True where a source may be attended to.

    Returns:
        The :func:`flag_angles` of each stage, for :func:`postselect_register`.
    """
    if not all(weight > 0 for weight in weights):
        raise ValueError(f"stage weights must be positive, but they are {list(weights)}")
    return tuple(flag_angles(score_to_angle(shifted_logits(scores, weight, mask))) for weight in weights)


def postselect_register(
    allowed: LoadLike | int, stages: Sequence[ArrayLike | LoadAngles], *, coherent: bool = False
) -> QuantumCircuit:
    """Thin out an even ``source`` register, keeping the shots in which ``flag_bits`` reads 0.

    Each stage rotates a flag by an angle that depends on the source, then measures it; the flag is
    reset for the next stage. A kept shot reads ``j`` in proportion to the product of the stages'
    ``cos²(theta[j] / 2)``, and the kept share is the mean of that product. With no stage there is no
    flag. A stage takes ``2^a - 1`` CX. Paper: Construction "L-stage post-selected factorization".

    Args:
        allowed: The number of sources, one row of a mask, or the :func:`encoding_angles` of such rows.
        stages: For each stage a row of angles ``theta`` or its :func:`flag_angles`.
            :func:`stage_angles` makes them from scores.
        coherent: Give each stage a flag qubit of its own and measure nothing, as amplitude
            amplification needs.

    Returns:
        A circuit on ``source`` and ``flag``, with a bit in ``flag_bits`` for each measured stage. It leaves
        ``source`` unmeasured.
    """
    circuit = allowed_register(allowed, "postselect")
    if isinstance(stages, LoadAngles):
        raise ValueError("stages is a list with the angles of each stage; put a single stage in a list")
    if not len(stages):
        return circuit
    source, flag = circuit.qregs[0], QuantumRegister(len(stages) if coherent else 1, "flag")
    bits = ClassicalRegister(len(stages), "flag_bits")
    circuit.add_register(*([flag] if coherent else [flag, bits]))
    for number, stage in enumerate(stages):
        load = stage if isinstance(stage, LoadAngles) else flag_angles(stage)
        same_size("sources", allowed=circuit.metadata["sources"], **{f"stage {number}": load.states})
        if number and not coherent:
            circuit.reset(flag)
        append_load(circuit, load, [flag[number if coherent else 0]], source, label=f"stage {number}")
        if not coherent:
            circuit.measure(flag[0], bits[number])
    return circuit


def superposed_postselect(stages: Sequence[ArrayLike | LoadAngles]) -> QuantumCircuit:
    """:func:`postselect_register` for all rows at once, under a register ``query`` in superposition.

    Among the shots in which ``flag_bits`` reads 0, ``source_bits`` follows row ``i`` where
    ``query_bits`` reads ``i``. The queries are then no longer even: each is as likely as its row's
    partition function is large. A stage takes ``4^a - 1`` CX. Paper: Figure "Trotter factorization".

    Args:
        stages: For each stage an ``(n, n)`` table of angles, or its ``flag_angles(theta, superposed=True)``.

    Returns:
        A circuit on ``source``, ``query`` and ``flag`` that measures all three.
    """
    if isinstance(stages, LoadAngles) or not len(stages):
        raise ValueError("stages must be a list of at least one table of angles")
    loads = [one if isinstance(one, LoadAngles) else flag_angles(one, superposed=True) for one in stages]
    a = loads[0].controls // 2
    n = (loads[0].states or 0) >> a
    if not a or a != width(n) or (loads[0].controls, loads[0].states) != (2 * a, n << a):
        raise ValueError("these angles are for one row; make them with flag_angles(theta, superposed=True)")
    start = encoding_angles(pad(np.ones((n, n)), 2**a, 2**a).ravel(), simplify=True)
    pairs = postselect_register(replace(start, entries=n << a), loads)
    source, query = QuantumRegister(a, "source"), QuantumRegister(a, "query")
    circuit = QuantumCircuit(source, query, pairs.qregs[1], *pairs.cregs, name="superposed_postselect")
    circuit.compose(pairs, inplace=True, copy=False)
    read(circuit, query, source)
    return circuit
