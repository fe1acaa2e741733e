"""Which binding runs on which copy of a template, and when."""

from __future__ import annotations

import heapq
from collections.abc import Sequence

import numpy as np

from qattn._util.arrays import Floats, Integers
from qattn.experiments.experiment import Experiment

#: Unequal shots become repeats of one shot count, unless that takes more repeats than this on average.
MAX_REPEATS = 64
# Pooled bindings are repeated up to this often on average, to come this close to their shots.
# Every row is returned and stored for each copy, so many bindings are repeated less.
_MOST_POOLED_REPEATS, _POOLED_ROUNDING, _MANY_ROWS = 4, 0.06, 6_000


def assign_copies(experiment: Experiment, copies: int) -> Integers:
    """The copy of each binding, so that all finish together. Its repeats stay on that copy's qubits."""
    count, shots = experiment.bindings, experiment.shots
    if shots is None or copies == 1 or (shots == shots[0]).all():
        return np.arange(count) * copies // count
    chosen = np.empty(count, dtype=np.int64)
    loads = [(0, copy) for copy in range(copies)]
    for binding in np.argsort(-shots, kind="stable"):
        load, chosen[binding] = loads[0]
        heapq.heapreplace(loads, (load + int(shots[binding]), loads[0][1]))
    return chosen


def slots_by_shots(experiment: Experiment, copies: int) -> dict[int | None, Integers]:
    """What each copy holds in each row, under as few shot counts as can be, since a job takes only one.

    A slot holds a binding, or a probe numbered on from the last binding, or -1 for nothing.
    """
    count, shots, copy = experiment.bindings, experiment.shots, assign_copies(experiment, copies)
    found: dict[int | None, Integers] = {}
    if shots is None:
        found[None] = _slots(np.arange(count), copy, copies)
    elif (shots // (unit := int(np.gcd.reduce(shots)))).mean() <= MAX_REPEATS:
        found[unit] = _slots(np.repeat(np.arange(count), shots // unit), copy, copies)
    else:
        found = {int(own): _slots(np.flatnonzero(shots == own), copy, copies) for own in np.unique(shots)}
    if experiment.probes:
        each, repeats = calibration_rows(experiment)
        rows = np.repeat(count + np.arange(experiment.probes), repeats)
        before = found.get(each, np.empty((0, copies), dtype=np.int64))
        found[each] = np.vstack([before, np.tile(rows[:, None], copies)])
    return found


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
    total = sum(len(slots) * (shots or 1) for shots, slots in slots_by_shots(experiment, copies).items())
    if experiment.calibrate_readout:
        total += 2 * (1 if experiment.shots is None else experiment.calibration_shots)
    return total


def _slots(bindings: Integers, copy: Integers, copies: int) -> Integers:
    queues = [bindings[copy[bindings] == own] for own in range(copies)]
    slots = np.full((max(map(len, queues)), copies), -1)
    for own, queue in enumerate(queues):
        slots[: len(queue), own] = queue
    return slots


def pooled_shots(experiments: Sequence[Experiment], copies: Sequence[int]) -> int | None:
    """One shot count for all rows of a round's pooled experiments, so that they share a job.

    A binding is repeated in as many rows as its shots need. This is the largest count that suits them.
    """
    needed = [
        _executions_needed(one, count) for one, count in zip(experiments, copies, strict=True) if one.pooled
    ]
    if not needed or experiments[0].shots is None:
        return None
    wanted = np.concatenate(needed)
    repeats = np.arange(1, np.clip(_MANY_ROWS // len(wanted), 1, _MOST_POOLED_REPEATS) + 1)
    counts = np.ceil([np.median(wanted), *(wanted.mean() / repeats)]).clip(wanted.mean() / MAX_REPEATS)
    rounding = np.array([np.abs(np.rint(wanted / count).clip(1) * count - wanted).sum() for count in counts])
    return int(counts[rounding <= max(_POOLED_ROUNDING * wanted.sum(), rounding.min())].max())


def pooled_repeats(experiment: Experiment, copies: int, shots: int | None) -> Integers:
    """The rows of that many shots for each binding, each probe, and the two readout calibrations if any."""
    needed = _executions_needed(experiment, copies)
    return np.rint(needed / (shots or 1)).clip(1).astype(np.int64)


def _executions_needed(experiment: Experiment, copies: int) -> Floats:
    calibrations = experiment.probes + 2 * experiment.calibrate_readout
    if experiment.shots is None:
        return np.ones(experiment.bindings + calibrations)
    return np.append(experiment.shots, [experiment.calibration_shots] * calibrations) / copies
