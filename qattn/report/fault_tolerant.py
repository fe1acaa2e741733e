"""What circuits cost in Clifford+T gates, from their rotations and Qiskit's synthesis of a sample of them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import qiskit.synthesis

from qattn._util.arrays import Floats, Integers
from qattn._util.checks import as_real
from qattn._util.messages import Message
from qattn._util.versions import require
from qattn.experiments.experiment import Experiment
from qattn.report.rotations import Rotations, blocks, is_multiple, rotations_of

#: Angles are doubles, which say too little for a smaller error.
LEAST_ERROR = 1e-12
#: How many of a circuit's rotations are synthesised. Their T counts differ by about 2.
SAMPLE = 32


class TCost(NamedTuple):
    """The Clifford+T figures of :class:`~qattn.report.Cost`."""

    logical_qubits: int
    rotations: int
    t_gates: int
    t_depth: int
    total_rotations: int
    total_t_gates: int
    total_t_depth: int


def checked_error(value: object) -> float:
    """``synthesis_error`` as a number, if it is a usable one and Qiskit can synthesise."""
    error = as_real(value, "synthesis_error")
    if not LEAST_ERROR <= error < 1:
        raise ValueError(
            Message(
                "{synthesis_error} must be at least {least_error:g} and below 1, but is {error:g}",
                least_error=LEAST_ERROR,
                error=error,
            )
        )
    require("qiskit", "2.3", "the Clifford+T synthesis that counts T gates")
    return error


def t_cost(experiments: Sequence[Experiment], error: float) -> TCost:
    """The most that one shot of these experiments takes, and what all their shots take together.

    Calibration is left out, since a fault-tolerant machine needs none.
    """
    qubits, most, totals = 0, np.zeros(3), np.zeros(3)
    for experiment in experiments:
        rotations = rotations_of(experiment.circuit, experiment.template.size)
        figures = _by_binding(rotations, experiment.values[: experiment.bindings], error)
        shots = np.ones(experiment.bindings) if experiment.shots is None else experiment.shots
        qubits, most = max(qubits, rotations.qubits), np.maximum(most, figures.max(axis=0))
        totals += shots @ figures
    return TCost(qubits, *map(int, most), *map(int, totals))


def _by_binding(rotations: Rotations, values: Floats, error: float) -> Floats:
    """``(bindings, 3)``: the rotations that are not Clifford, the T gates and the T depth of one shot.

    A multiple of pi / 2 is free, and an odd multiple of pi / 4 is one T gate. Any other rotation is
    approximate, and takes the mean T count of a sample of those. They share ``error`` evenly in the binding
    that has the most of them, so every binding stays within it.
    """
    distinct, like = np.unique(rotations.alike(values), return_inverse=True)
    some = list(blocks(values[distinct], len(rotations.uses)))
    counts = np.concatenate(
        [~is_multiple(rotations.angles(block), np.pi / 4) @ rotations.uses for block in some]
    )
    sample = _sample(rotations, values, counts[like])
    each = np.mean([_t_count(angle, error / counts.max()) for angle in sample]) if sample else 0.0
    figures = []
    for angles in map(rotations.angles, some):
        not_clifford = ~is_multiple(angles, np.pi / 2)
        t_gates = np.where(is_multiple(angles, np.pi / 4), not_clifford, each)
        figures.append([not_clifford @ rotations.uses, t_gates @ rotations.uses, rotations.depths(t_gates)])
    return np.rint(np.hstack(figures).T)[like]


def _sample(rotations: Rotations, values: Floats, counts: Integers) -> list[float]:
    """The angles of all or some of the approximate rotations, of which each binding has ``counts``."""
    ends = np.cumsum(counts)
    # A fixed seed gives one report for one run. Even steps could fall in with the circuit's own period.
    places = np.random.default_rng(0).choice(ends[-1], min(ends[-1], SAMPLE), replace=False)
    sample = []
    for place, binding in zip(places, np.searchsorted(ends, places, side="right"), strict=True):
        (angles,) = rotations.angles(values[binding : binding + 1])
        approximate = np.repeat(angles, rotations.uses * ~is_multiple(angles, np.pi / 4))
        sample.append(float(approximate[place - ends[binding]]))
    return sample


@lru_cache(maxsize=4096)
def _t_count(angle: float, error: float) -> int:
    """The T gates in Ross and Selinger's approximation of a rotation."""
    gates = qiskit.synthesis.gridsynth_rz(angle, error).count_ops()
    return int(gates.get("t", 0) + gates.get("tdg", 0))
