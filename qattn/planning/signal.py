"""How much of a circuit's signal noise is expected to leave."""

from __future__ import annotations

from qattn.experiments.experiment import Experiment
from qattn.planning.settings import Settings

# What calibration misses in a mean, as a share of its circuit's chance of an error, on realistic devices.
_MISSED = 0.05


def shot_worth(experiment: Experiment, settings: Settings) -> float:
    """What a shot is worth beside a noiseless one, given a shrunken signal and the calibration's noise."""
    if not settings.mitigated or settings.compiler is None:
        return 1.0
    return expected_gain(experiment, settings) ** 2 / (1 + 2 / max(experiment.probes, 8))


def missed_variance(experiment: Experiment, settings: Settings) -> float:
    """The variance that stays in a calibrated mean, however many shots it has."""
    if not settings.mitigated or settings.compiler is None:
        return 0.0
    return (_MISSED * settings.compiler.compile(experiment).error) ** 2


def expected_gain(experiment: Experiment, settings: Settings) -> float:
    """The share of an experiment's signal that noise is expected to leave."""
    return 1.0 if settings.compiler is None else max(1 - settings.compiler.compile(experiment).error, 0.1)
