"""Warnings for measured rows that are only noise, or that no noise explains."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np

from qattn._util.arrays import shares
from qattn._util.messages import Mention, Message
from qattn.estimation.allocation import mean_error
from qattn.experiments.decoders import circuit_kind
from qattn.experiments.experiment import Measurement
from qattn.planning.head import Head
from qattn.planning.settings import Settings

#: Attention rows whose error bars come to this much total variation say little.
MOSTLY_NOISE = 0.15
#: How far a row may lie from what its circuit was given, beyond shot noise. Between the two, it is
#: raised by the stated errors of ten gates.
LEAST_GAP, MOST_GAP = 0.03, 0.08


def warn_of_doubtful_rows(head: Head, measurements: Sequence[Measurement], settings: Settings) -> None:
    """Warn if a head has just got its rows, and they cannot be trusted. The check changes no result."""
    if (estimate := head.estimate) is None or settings.options.exact:
        return
    options, problem = settings.options, head.problem
    if options.budget and (error := mean_error(estimate.attention_stderr**2)) > MOSTLY_NOISE:
        text = Message(
            "this result is mostly noise: its attention rows are off by about {error:.2f} in total "
            "variation; raise {option}, or take fewer tokens or a lower beta",
            error=error,
            option=Mention("seconds" if options.seconds else "total_shots"),
        )
        warnings.warn(text, stacklevel=2)
        return
    rows = [one.outcomes for one in measurements if circuit_kind(one.decoder) == "rows"]
    shots = min((one.own_shots / one.bindings for one in rows if one.bindings), default=0)
    if not (settings.unknown_backend and shots):
        return
    # Even with no calibration, the host knows what the rows should be for the scores that were measured.
    attention = shares(np.exp(problem.logits(head.scores().values)))
    pairs = {"attention": (estimate.attention, estimate.attention_stderr, attention)}
    if problem.d and problem.values is not None and not problem.quantum_input:
        output = head.expected_output(attention, np.random.default_rng(0))
        pairs["output"] = estimate.output, estimate.output_stderr, output
    allowed = min(LEAST_GAP + 10 * (settings.capabilities.gate_error or 0), MOST_GAP) + estimate.bias_bound
    for name, (measured, stderr, expected) in pairs.items():
        gap, noise = np.abs(measured - expected).sum(axis=-1).mean() / 2, mean_error(stderr**2)
        if head.softmax.reloads:
            # Junk spoils the probes, and so widens its own error bars.
            kept = max(shots * estimate.success_rate.mean(), 1)
            noise = min(noise, np.sqrt(measured.shape[-1] / (2 * np.pi * kept)))
        else:
            noise += np.abs(problem.gain).max() * estimate.scores_stderr[problem.mask].mean() / 2
        if gap > allowed + 3 * noise:
            warnings.warn(
                f"the {name} rows from {settings.capabilities.name} are off by {gap:.2f} in total variation "
                "from what the measured scores imply. Its noise is heavy, or its bits or results come back "
                "in another order; do not trust the result",
                stacklevel=2,
            )
            return
