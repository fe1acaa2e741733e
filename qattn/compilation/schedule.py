"""Which binding runs on which copy of a template, and when."""

from __future__ import annotations

import heapq
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qattn.experiments.experiment import Experiment

#: Unequal shots become repeats of one shot count, unless that takes more repeats than this on average.
MAX_REPEATS = 64


class Table(NamedTuple):
    """Rows of bindings that run with one shot count.

    Attributes:
        shots: The shots of each row, or None for exact probabilities.
        slots: What each copy holds in each row: a binding, or a probe numbered on from the last
            binding, or -1 for nothing.
    """

    shots: int | None
    slots: NDArray[np.int64]


def assign_copies(experiment: Experiment, copies: int) -> NDArray[np.int64]:
    """The copy of each binding, so that all finish together. Its repeats stay on that copy's qubits."""
    count, shots = len(experiment.values), experiment.shots
    if shots is None or copies == 1 or (shots == shots[0]).all():
        return np.arange(count) * copies // count
    chosen = np.empty(count, dtype=np.int64)
    loads = [(0, copy) for copy in range(copies)]
    for binding in np.argsort(-shots, kind="stable"):
        load, chosen[binding] = loads[0]
        heapq.heapreplace(loads, (load + int(shots[binding]), loads[0][1]))
    return chosen


def tables(experiment: Experiment, copies: int) -> list[Table]:
    """The bindings and probes as few tables, since a job takes one shot count."""
    count, shots, copy = len(experiment.values), experiment.shots, assign_copies(experiment, copies)
    found: dict[int | None, NDArray[np.int64]] = {}
    if shots is None:
        found[None] = _slots(np.arange(count), copy, copies)
    elif (shots // (unit := int(np.gcd.reduce(shots)))).mean() <= MAX_REPEATS:
        found[unit] = _slots(np.repeat(np.arange(count), shots // unit), copy, copies)
    else:
        found = {int(own): _slots(np.flatnonzero(shots == own), copy, copies) for own in np.unique(shots)}
    if experiment.probes is not None and len(experiment.probes):
        each, repeats = calibration_rows(experiment)
        rows = np.repeat(count + np.arange(len(experiment.probes)), repeats)
        before = found.get(each, np.empty((0, copies), dtype=np.int64))
        found[each] = np.vstack([before, np.tile(rows[:, None], copies)])
    return [Table(*entry) for entry in found.items()]


def calibration_rows(experiment: Experiment) -> tuple[int | None, int]:
    """The shots and the repeats of each calibration, chosen to share a job with the bindings if it can."""
    if experiment.shots is None:
        return None, 1
    if experiment.calibration_shots < 1:
        raise ValueError(
            f"the {experiment.name} experiment is calibrated with {experiment.calibration_shots} shots, "
            "but needs at least 1"
        )
    unit = int(np.gcd.reduce(experiment.shots))
    repeats, rest = divmod(int(experiment.calibration_shots), unit)
    return (unit, repeats) if not rest and repeats <= MAX_REPEATS else (int(experiment.calibration_shots), 1)


def executions(experiment: Experiment, copies: int) -> int:
    """How often a device runs a circuit, calibration included. Exact probabilities count as one shot."""
    total = sum(len(table.slots) * (table.shots or 1) for table in tables(experiment, copies))
    if experiment.calibrate_readout:
        total += 2 * (1 if experiment.shots is None else experiment.calibration_shots)
    return total


def total_shots(experiment: Experiment, copies: int) -> int:
    """The shots that come back, with those that calibrate each copy."""
    if experiment.shots is None:
        return 0
    probes = 0 if experiment.probes is None else len(experiment.probes)
    calibrations = copies * (probes + 2 * experiment.calibrate_readout)
    return int(experiment.shots.sum()) + calibrations * int(experiment.calibration_shots)


def _slots(bindings: NDArray[np.int64], copy: NDArray[np.int64], copies: int) -> NDArray[np.int64]:
    queues = [bindings[copy[bindings] == own] for own in range(copies)]
    slots = np.full((max(map(len, queues)), copies), -1)
    for own, queue in enumerate(queues):
        slots[: len(queue), own] = queue
    return slots
