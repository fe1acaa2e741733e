"""How much of a circuit's signal noise is expected to leave."""

from __future__ import annotations

from qattn.experiments.decoders import PairDecoder, ReadingDecoder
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
    """As :func:`signal`, but no less than calibration would divide by."""
    return max(signal(experiment, settings), 1e-4 if isinstance(experiment.decoder, PairDecoder) else 0.1)


def signal(experiment: Experiment, settings: Settings) -> float:
    """The share of an experiment's signal that noise is expected to leave."""
    if settings.compiler is None:
        return 1.0
    decoder, unspoiled = experiment.decoder, max(1 - settings.compiler.compile(experiment).error, 1e-16)
    return unspoiled ** (decoder.exposure if isinstance(decoder, PairDecoder | ReadingDecoder) else 1)


def local_exposure(read: int, qubits: int) -> float:
    """The share of a shallow circuit's errors that a parity of a few of its qubits feels.

    An error flips one or two bits, and a flip takes twice its chance from a mean parity.
    """
    return min(3 * read / qubits, 1.0)
