"""The shots that a budget of device time buys, shared out where they lower the error most."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from qattn._util.errors import BudgetError
from qattn.compilation.limits import JOB_SECONDS, least_cap
from qattn.compilation.staging import workload
from qattn.estimation.allocation import best_shots
from qattn.estimation.variance_model import Shots, VarianceModel
from qattn.experiments.decoders import LoadDecoder, MeanDecoder, PairDecoder, ReadingDecoder
from qattn.experiments.experiment import Experiment
from qattn.planning.settings import Settings

# A last round is good enough once it leaves no more than this share of its time unused.
_UNUSED = 0.02


def circuit_of(experiment: Experiment) -> str:
    """The kind of circuit that an experiment runs."""
    decoder = experiment.decoder
    if isinstance(decoder, MeanDecoder):
        return decoder.quantity
    if isinstance(decoder, PairDecoder):
        return "overlap"
    return decoder.part if isinstance(decoder, LoadDecoder | ReadingDecoder) else "source"


def shot_costs(experiments: Sequence[Experiment], shots: Shots, settings: Settings) -> dict[str, float]:
    """The device seconds of a shot of each kind, calibration included, from the experiments for ``shots``."""
    compiler, seconds = settings.require_compiler(), dict.fromkeys(shots, 0.0)
    for experiment in experiments:
        assert experiment.shots is not None
        compiled = compiler.compile(experiment)
        calibration = (experiment.probes + 2 * experiment.calibrate_readout) * experiment.calibration_shots
        executions = experiment.shots.sum() / compiled.copies + calibration / (
            compiled.copies if experiment.pooled else 1
        )
        seconds[circuit_of(experiment)] += executions * (compiler.delay + compiled.duration)
    return {name: total / shots[name].sum() for name, total in seconds.items()}


def shots_for_seconds(
    model: VarianceModel, floors: Shots, costs: Mapping[str, float], seconds: float
) -> Shots:
    """The best shots that cost that many seconds in all."""

    def shortfall(shots: Shots) -> float:
        return seconds / sum(costs[name] * own.sum() for name, own in shots.items())

    return best_shots(model, floors, shortfall, costs)


def round_seconds(experiments: Sequence[Experiment], settings: Settings) -> float:
    """The estimated device time of a round, jobs included."""
    return sum(
        job.seconds
        for job in workload(experiments, settings.require_compiler(), settings.sampler_options).jobs
    )


def fitted(experiments: list[Experiment], seconds: float, fill: bool, settings: Settings) -> list[Experiment]:
    """A round with all its shots scaled alike, so that IBM's caps on its jobs come to at most ``seconds``.

    Args:
        experiments: The round.
        seconds: The device time that it may take.
        fill: Whether to scale it up too, since no round comes after it.
        settings: The plan's settings.
    """
    best, best_seconds, factor, least = None, 0.0, 1.0, np.inf
    for attempt in range(12):
        scaled = [_scaled(experiment, factor) for experiment in experiments]
        jobs = workload(scaled, settings.require_compiler(), settings.sampler_options).jobs
        needed = sum(least_cap(job.seconds) for job in jobs)
        overhead = least_cap(JOB_SECONDS) * len(jobs) - len(jobs) / 2
        least = min(least, needed)
        if best_seconds < needed <= seconds:
            best, best_seconds = scaled, needed
        if best is not None and (not fill or best_seconds >= (1 - _UNUSED) * seconds or attempt >= 3):
            return best
        # Shots are rounded and jobs come whole, so each try aims a little lower.
        factor *= (
            max(seconds - overhead, 0.01 * seconds) / max(needed - overhead, 0.5) * (1 - 0.005 * 1.5**attempt)
        )
    budget = settings.options.seconds or 0.0
    raise BudgetError("seconds", budget, budget - seconds + least, capped=True)


def _scaled(experiment: Experiment, factor: float) -> Experiment:
    assert experiment.shots is not None
    if factor == 1:
        return experiment
    # Bindings that have multiples of one count keep that, and so stay in one job.
    unit = int(np.gcd.reduce(np.append(experiment.shots, experiment.calibration_shots)))
    times = factor if unit < 16 else max(int(unit * factor), 1) / unit
    shots = np.rint(experiment.shots * times).astype(np.int64).clip(1)
    return replace(
        experiment, shots=shots, calibration_shots=max(round(experiment.calibration_shots * times), 1)
    )
