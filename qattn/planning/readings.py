"""The experiments that read the observables of each token's state, before and after the value weights."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from qattn._util.arrays import Flags, Floats, Integers
from qattn.estimation.rows import Distributions
from qattn.estimation.states import value_means
from qattn.experiments.decoders import ReadingDecoder, StatePart
from qattn.experiments.experiment import Experiment, Measurement, typical_shots
from qattn.experiments.state_templates import StateReading
from qattn.experiments.statistics import Statistics
from qattn.planning.scores.states import state_experiment
from qattn.planning.settings import Settings
from qattn.planning.signal import local_exposure
from qattn.states.prepared import extended
from qattn.states.values import StateValues

_PROBES = 12


def reading_experiments(
    head: int,
    values: StateValues,
    shots: Mapping[StatePart, Integers],
    settings: Settings,
    rng: np.random.Generator,
) -> list[Experiment]:
    """The experiments that give each token its shots in every basis. Those with none are left out."""
    experiments = []
    for part, due in shots.items():
        for basis in values.bases:
            widest = max(len(parity) for one in basis.statistics for parity in one.parities)
            for tokens, states in values.states(part, basis, due.shape).by_form(due > 0):
                known, own = None, due.ravel()[tokens]
                if settings.mitigated:
                    # A probe holds one string of bits through the same gates. They range from all 0 to all 1.
                    ones = np.linspace(-0.1, 1.1, _PROBES)[:, None]
                    bits = rng.random((_PROBES, states.qubits)) < ones
                    states, known = (
                        extended(states, states.bit_strings(bits)),
                        _parities_of(bits, basis.statistics),
                    )
                exposure = local_exposure(widest, states.qubits)
                decoder = ReadingDecoder(
                    head, part, basis.statistics, tokens, basis.owners, basis.weights, known, exposure
                )
                experiments.append(
                    state_experiment(
                        "value", StateReading(states), decoder, own, typical_shots(own), settings
                    )
                )
    return experiments


def readings(measurements: Sequence[Measurement], part: StatePart, shape: tuple[int, ...]) -> Distributions:
    """``(sequences, n, observables)``: what a round measured for that part, without the constants."""
    own = [
        (decoder, outcomes)
        for _, decoder, outcomes, _ in measurements
        if isinstance(decoder, ReadingDecoder) and decoder.part == part
    ]
    return value_means(own, shape)


def _parities_of(bits: Flags, statistics: Statistics) -> Floats:
    """``(strings, statistics)``: the mean of each statistic's parities, as +1 and -1."""
    signs = 1 - 2 * bits
    return np.transpose(
        [np.mean([signs[:, parity].prod(axis=1) for parity in one.parities], axis=0) for one in statistics]
    )
