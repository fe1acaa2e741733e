"""The shots that a budget of time or executions buys, shared out where they lower the error most."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from qattn._util.errors import BudgetError
from qattn.compilation.limits import least_cap
from qattn.compilation.staging import job_seconds, workload
from qattn.estimation.allocation import best_shots
from qattn.estimation.variance_model import Shots, VarianceModel
from qattn.experiments.decoders import LoadDecoder, MeanDecoder, PairDecoder, ReadingDecoder
from qattn.experiments.experiment import Experiment
from qattn.planning.settings import Settings

# A last round is good enough once it leaves no more than this share of its time unused.
_UNUSED = 0.02
# The most of a budget that goes to the least shots of each circuit.
_MOST_FOR_FLOORS = 0.3


def circuit_of(experiment: Experiment) -> str:
    """The kind of circuit that an experiment runs."""
    decoder = experiment.decoder
    if isinstance(decoder, MeanDecoder):
        return decoder.quantity
    if isinstance(decoder, PairDecoder):
        return "overlap"
    return decoder.part if isinstance(decoder, LoadDecoder | ReadingDecoder) else "source"


def shot_costs(experiments: Sequence[Experiment], shots: Shots, settings: Settings) -> dict[str, float]:
    """What a shot of each kind takes of the budget, calibration included, from experiments for ``shots``."""
    timed, costs = settings.options.seconds is not None, dict.fromkeys(shots, 0.0)
    compiler = settings.require_compiler() if timed else settings.compiler
    for experiment in experiments:
        assert experiment.shots is not None
        copies, each = 1, 1.0
        if compiler is not None:
            compiled = compiler.compile(experiment)
            copies, each = compiled.copies, compiler.delay + compiled.duration if timed else 1.0
        calibration = (experiment.probes + 2 * experiment.calibrate_readout) * experiment.calibration_shots
        executions = experiment.shots.sum() / copies + calibration / (copies if experiment.pooled else 1)
        costs[circuit_of(experiment)] += executions * each
    return {name: total / shots[name].sum() for name, total in costs.items()}


def affordable(floors: Shots, spent: Collection[str], costs: Mapping[str, float], budget: float) -> Shots:
    """The floors, lowered alike if they would leave too little to share out. Those ``spent`` stay."""
    cost = sum(costs[name] * own.sum() for name, own in floors.items() if name not in spent)
    factor = min(_MOST_FOR_FLOORS * budget / cost, 1.0) if cost else 1.0
    return {
        name: own if name in spent else np.maximum(factor * own, np.minimum(own, 1))
        for name, own in floors.items()
    }


def shots_for_budget(model: VarianceModel, floors: Shots, costs: Mapping[str, float], budget: float) -> Shots:
    """The best shots that cost that much in all."""

    def shortfall(shots: Shots) -> float:
        return budget / sum(costs[name] * own.sum() for name, own in shots.items())

    return best_shots(model, floors, shortfall, costs)


def round_cost(experiments: Sequence[Experiment], settings: Settings) -> tuple[list[float], int]:
    """The estimated device seconds of each job of a round, and its executions."""
    if settings.compiler is None and settings.options.seconds is None:
        return [], sum(int(one.shots.sum()) for one in experiments if one.shots is not None)
    jobs = workload(experiments, settings.require_compiler(), settings.sampler_options).jobs
    return [job.seconds for job in jobs], sum(job.executions for job in jobs)


def fitted(
    experiments: list[Experiment], left: float, fill: bool, room: float, settings: Settings
) -> list[Experiment]:
    """A round with all its shots scaled alike, so that its executions or its jobs' caps fit a budget.

    Args:
        experiments: The round.
        left: The executions or the device time that it may take.
        fill: Whether to scale it up too, since no round comes after it.
        room: How much longer than its estimate a job's cap is.
        settings: The plan's settings.
    """
    timed = settings.options.seconds is not None
    best, most, factor, least = None, 0.0, 1.0, np.inf
    for attempt in range(12):
        scaled = [_scaled(experiment, factor) for experiment in experiments]
        jobs, executions = round_cost(scaled, settings)
        needed = sum(least_cap(seconds, room) for seconds in jobs) if timed else executions
        overhead = (least_cap(job_seconds(settings.require_compiler())) - 0.5) * len(jobs) if timed else 0
        least = min(least, needed)
        if most < needed <= left:
            best, most = scaled, needed
        if best is not None and (not fill or most >= (1 - _UNUSED) * left or attempt >= 3):
            return best
        # Shots are rounded and jobs come whole, so each try aims a little lower.
        factor *= (
            max(left - overhead, 0.01 * left, 0) / max(needed - overhead, 0.5) * (1 - 0.005 * 1.5**attempt)
        )
    budget = settings.options.budget or 0.0
    raise BudgetError("seconds" if timed else "total_shots", budget, budget - left + least, capped=timed)


def _scaled(experiment: Experiment, factor: float) -> Experiment:
    assert experiment.shots is not None
    if factor == 1:
        return experiment
    # Bindings that have multiples of one count keep that, and so stay in one job.
    unit = int(np.gcd.reduce(np.append(experiment.shots, experiment.calibration_shots)))
    times = factor if unit < 16 else max(int(unit * factor), 1) / unit
    shots = np.rint(experiment.shots * times).astype(np.int64).clip(1)
    if (by_index := experiment.index_shots) is not None:
        by_index = np.rint(by_index * times).astype(np.int64).clip(by_index > 0)
        shots = by_index.reshape(len(shots), -1).sum(axis=1)
    return replace(
        experiment,
        shots=shots,
        index_shots=by_index,
        calibration_shots=max(round(experiment.calibration_shots * times), 1),
    )
