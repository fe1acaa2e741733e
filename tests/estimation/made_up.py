"""Outcomes under noise that a test makes up, so that it knows what a decoder must find."""

from dataclasses import replace
from functools import reduce

import numpy as np

from qattn.experiments.outcomes import Outcomes

#: For each bit, the chance that a 0 is read as 1, and that a 1 is read as 0. No two are alike.
RATES = [(0.02, 0.2), (0.15, 0.05), (0.1, 0.25), (0.07, 0.12), (0.04, 0.09), (0.11, 0.03)]
PERFECT = [(0, 0)] * len(RATES)


def measured(registers, chances, probes=None, shots=None, rng=None, rates=RATES):
    """What a device that misreads at these rates gives for rows of chances, with its calibration."""
    bits = sum(registers.values())
    each_bit = [np.array([[1 - up, up], [down, 1 - down]]) for up, down in rates[:bits]]
    confusion = reduce(np.kron, reversed(each_bit))

    def read(table):
        table = np.asarray(table, dtype=float) @ confusion
        return Outcomes.from_table(registers, table if shots is None else rng.multinomial(shots, table))

    readout = read(np.eye(2**bits)[[0, -1]])
    return replace(read(chances), readout=(readout,), probes=() if probes is None else (read(probes),))


def of_means(means):
    """The chances of a bit whose sign has these means."""
    return np.column_stack([1 + means, 1 - means]) / 2


def faded(chances, gain=0.6):
    """Gates that leave this share of the signal, and send the rest mostly to the low readings."""
    rest = np.linspace(2, 1, chances.shape[-1])
    return gain * chances + (1 - gain) * rest / rest.sum()


def assert_variance(variances, errors, samples):
    """The stated variances are the squared errors on average, to four standard errors of such a mean."""
    ratio = np.mean(np.square(errors) / variances)
    assert abs(ratio - 1) < 4 * np.sqrt(2 / samples), ratio
