"""Readout correction, calibration by probes, and the error bars that they leave."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from qattn._util.arrays import Floats, Integers, shares
from qattn.circuits.multiplexer import walsh_hadamard
from qattn.experiments.decoders import SampleDecoder
from qattn.experiments.experiment import Measurement
from qattn.experiments.outcomes import Outcomes

#: Resamples behind a mitigated error bar, which is then good to about 5%.
RESAMPLES = 200
# Below this a signal is not restored in full: dividing by less would only magnify noise.
LEAST_GAIN = 0.05
# Draws the fitted gain to 1 where the probes' known values hardly differ.
_RIDGE = 1e-3
# The least difference between the chances of reading 1 from a 1 and from a 0 that is corrected for.
_LEAST_CONTRAST = 0.1


def inverse_confusion(outcomes: Outcomes) -> Floats:
    """For each binding and classical bit, the 2 × 2 matrix from what was read to what was there."""
    inverses = []
    for calibration in outcomes.readout:
        up, down = _misread(calibration)
        # A bit that tells almost nothing is left as it is read, since its inverse would be all noise.
        up, down = (np.where(np.abs(1 - up - down) < _LEAST_CONTRAST, 0, rate) for rate in (up, down))
        inverses.append((np.array([[1 - down, -down], [-up, 1 - up]]) / (1 - up - down)).transpose(2, 0, 1))
    return np.array(inverses)[copies_of(outcomes)]


def _misread(calibration: Outcomes) -> tuple[Floats, Floats]:
    """For each classical bit, the chance that a 0 is read as 1, and that a 1 is read as 0."""
    bits = np.arange(sum(calibration.registers.values()))
    owner = np.eye(2)[:, calibration.binding] * calibration.weight
    ones = owner @ (calibration.outcome[:, None] >> bits & 1) / owner.sum(axis=1, keepdims=True).clip(1e-300)
    return ones[0], 1 - ones[1]


def warn_if_unreadable(measurement: Measurement) -> None:
    """Say so when the readout calibration shows a bit that is stuck, random or inverted."""
    name, decoder, outcomes, _ = measurement
    for calibration in () if outcomes.histograms else outcomes.readout:
        up, down = _misread(calibration)
        for bit in decoder.corrected if isinstance(decoder, SampleDecoder) else range(len(up)):
            if 1 - up[bit] - down[bit] < 2 * _LEAST_CONTRAST:
                warnings.warn(
                    f"bit {bit} of the {name} circuit reads 1 in {up[bit]:.0%} of shots where it holds 0, "
                    f"and in {1 - down[bit]:.0%} where it holds 1; do not trust the result",
                    stacklevel=2,
                )
                return


def copies_of(outcomes: Outcomes) -> Integers:
    """Which copy of the template ran each binding."""
    return np.zeros(outcomes.bindings, dtype=int) if outcomes.copy is None else outcomes.copy


def kept(outcomes: Outcomes, register: str) -> Outcomes:
    """The shots in which a register, if there is one, held 0; corrected for misreading it, if calibrated."""
    if register not in outcomes.registers:
        return outcomes
    if outcomes.probes or not outcomes.readout:
        # Probes that are kept in the same way show what misreading does.
        probes = tuple(kept(part, register) for part in outcomes.probes)
        return replace(outcomes.where(outcomes.read(register) == 0), probes=probes)
    inverse, weight = inverse_confusion(outcomes), outcomes.weight.astype(float)
    for bit in range(outcomes.offset(register), outcomes.offset(register) + outcomes.registers[register]):
        weight = weight * inverse[outcomes.binding, bit, 0, outcomes.outcome >> bit & 1]
    return replace(outcomes, weight=weight)


def corrected(outcomes: Outcomes, *registers: str) -> Floats:
    """The table of some registers, with the readout errors taken out if they were calibrated."""
    table = outcomes.table(*registers)
    if not outcomes.readout:
        return table
    inverse, shape = inverse_confusion(outcomes), table.shape
    bits = [
        outcomes.offset(name) + bit for name in registers[::-1] for bit in range(outcomes.registers[name])
    ]
    for place, bit in enumerate(bits):
        table = inverse[:, None, bit] @ table.reshape(len(table), -1, 2, 2**place)
    return table.reshape(shape)


def calibrated(
    outcomes: Outcomes,
    registers: Sequence[str],
    observables: Floats,
    known: Floats | None,
    likely_loss: float = np.inf,
) -> tuple[Floats, Floats, Floats]:
    """The means of observables, less the gain and offset that each copy's probes show.

    Args:
        outcomes: One experiment's outcomes.
        registers: The registers that the observables read.
        observables: ``(readings, K)``: what each of ``K`` observables is for each joint reading.
        known: ``(probes, K)``: their means on the probes without noise. None corrects the readout alone.
        likely_loss: About how far a gain may lie from 1. The fewer the shots, the nearer 1 it is held.

    Returns:
        The means; the gains; and the variance that the probes show beyond a line and their shot noise,
        which stands for the noise that the calibration misses. Each has shape ``(bindings, K)``.
    """

    def chances(part: Outcomes) -> Floats:
        return shares(corrected(part, *registers).reshape(part.bindings, -1))

    means = chances(outcomes) @ observables
    gain, misfit = np.ones_like(means), np.zeros_like(means)
    if known is None:
        return means, gain, misfit
    spread = known - known.mean(axis=0)
    for copy, probes in enumerate(outcomes.probes):
        table = chances(replace(probes, readout=outcomes.readout[copy : copy + 1], copy=None))
        seen, mine = table @ observables, copies_of(outcomes) == copy
        ridge = _RIDGE + (0 if probes.exact else len(seen) / max(probes.shots, 1) / likely_loss**2)
        slope = ((spread * seen).sum(axis=0) + ridge) / ((spread**2).sum(axis=0) + ridge)
        slope = slope.clip(LEAST_GAIN)
        offset = (seen - slope * known).mean(axis=0)
        excess = (seen - slope * known - offset) ** 2 * len(seen) / (len(seen) - 2)
        if not probes.exact:
            excess -= (table @ observables**2 - seen**2) * len(seen) / max(probes.shots, 1)
        means[mine], gain[mine] = (means[mine] - offset) / slope, slope
        if mine.any():
            misfit[mine] = (_nearness(known, means[mine]) * excess).sum(axis=0).clip(0) / slope**2
    return means, gain, misfit


def _nearness(known: Floats, means: Floats) -> Floats:
    """Weights that favour the probes in the data's range, since what a line misses varies along it."""
    width = means.var(axis=0) + known.var(axis=0) / 4 + 1e-12
    distance = (known - means.mean(axis=0)) ** 2 / (2 * width)
    weights = np.exp(distance.min(axis=0) - distance)
    return weights / weights.sum(axis=0)


def warn_if_swamped(gain: Floats, name: str) -> None:
    """Say so when the probes of a circuit show almost no signal."""
    if gain.size and np.median(gain) <= 2 * LEAST_GAIN:
        left = f"under {2 * LEAST_GAIN:.0%} of their signal"
        warnings.warn(f"noise leaves the {name} circuits {left}; do not trust the result", stacklevel=2)


def resampled(outcomes: Outcomes, rng: np.random.Generator) -> Outcomes:
    """Outcomes that the same experiment might as well have given, calibration included."""
    return replace(
        outcomes,
        weight=rng.poisson(outcomes.weight),
        probes=tuple(resampled(part, rng) for part in outcomes.probes),
        readout=tuple(resampled(part, rng) for part in outcomes.readout),
    )


def bootstrap(estimate: Callable[[Outcomes], Floats], outcomes: Outcomes, rng: np.random.Generator) -> Floats:
    """Draws of an estimate's shot noise along a new first axis. Their squares sum to its variance."""
    if outcomes.exact:
        return np.zeros((0, *estimate(outcomes).shape))
    draws = np.array([estimate(resampled(outcomes, rng)) for _ in range(RESAMPLES)])
    return (draws - draws.mean(axis=0)) / np.sqrt(RESAMPLES - 1)


def calibrated_distributions(
    outcomes: Outcomes, register: str, known: Floats | None, likely_loss: float = np.inf
) -> tuple[Floats, Floats]:
    """A register's distribution in each binding, where each parity of its bits gets its own gain and offset.

    Args:
        outcomes: One experiment's outcomes.
        register: The register to read.
        known: Its distribution in each probe without noise. None corrects the readout alone.
        likely_loss: As in :func:`calibrated`.

    Returns:
        The distributions, which noise may leave with entries below 0; and the variance of what the
        calibration misses in each parity.
    """
    signs = walsh_hadamard(np.eye(2 ** outcomes.registers[register]))
    parities, _, misfit = calibrated(
        outcomes, [register], signs, None if known is None else known @ signs, likely_loss
    )
    return parities @ signs / len(signs), misfit
