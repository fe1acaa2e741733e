"""From the outcomes of a cut row's loads to attention rows and outputs.

A shot of an attention row picks a token, a shot of that token picks a column of ``w_v``, and a shot of that
column gives the value. Multiplying the measured distributions follows every such chain of shots at once.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from qattn._util.arrays import Floats, shares
from qattn.circuits.multiplexer import walsh_hadamard
from qattn.circuits.tree import width
from qattn.estimation.calibration import RESAMPLES, calibrated_distributions, resampled
from qattn.estimation.rows import Distributions, Rows
from qattn.experiments.decoders import LoadDecoder, Part
from qattn.experiments.outcomes import Outcomes
from qattn.model.problem import RowProblem

# A short load keeps most of its signal. Its probes are as flat as its data, so few shots hardly show that.
_LIKELY_LOSS = 0.2


def loaded_vectors(
    loads: Sequence[tuple[LoadDecoder, Outcomes]],
    sizes: Mapping[Part, int],
    rng: np.random.Generator | None = None,
) -> dict[Part, Floats]:
    """The measured probability vectors of each part, one in each row. Entries may lie a little below 0.

    With ``rng``, these are vectors that the same experiments might as well have given.
    """
    vectors: dict[Part, Floats] = {}
    for decoder, outcomes in loads:
        chances = _chances(decoder, outcomes, rng)
        count, padded = decoder.vectors.max() + 1, 2 ** width(sizes[decoder.part])
        level = np.zeros((count, (padded >> decoder.lower_bits) // chances.shape[1], chances.shape[1]))
        level[decoder.vectors, decoder.prefixes] = chances
        factor = level.reshape(count, -1).repeat(2**decoder.lower_bits, axis=1)
        vectors[decoder.part] = vectors.get(decoder.part, 1.0) * factor
    return {part: shares(table[:, : sizes[part]]) for part, table in vectors.items()}


def _chances(decoder: LoadDecoder, outcomes: Outcomes, rng: np.random.Generator | None) -> Floats:
    """The distribution that each binding loaded, with its entries in their own order."""
    chances, misfit = calibrated_distributions(outcomes, "data_bits", decoder.known, _LIKELY_LOSS)
    if rng is not None:
        spread, size = np.sqrt(misfit.mean(axis=0)), misfit.shape[1]

        def missed(count: int) -> Floats:
            return walsh_hadamard(rng.normal(size=(count, size)) * spread) / size

        # The probes have errors that the calibration misses too, and those move all the vectors at once.
        known = None if decoder.known is None else decoder.known + missed(len(decoder.known))
        again = outcomes if outcomes.exact else resampled(outcomes, rng)
        chances = calibrated_distributions(again, "data_bits", known, _LIKELY_LOSS)[0] + missed(len(chances))
    if decoder.entries is not None:
        np.put_along_axis(chances, decoder.entries, chances[:, : decoder.entries.shape[1]].copy(), axis=1)
    return chances


def measured_cut_rows(
    loads: Sequence[tuple[LoadDecoder, Outcomes]],
    sources: Rows | None,
    problem: RowProblem,
    rng: np.random.Generator,
) -> Rows:
    """All rows of a head. ``sources`` has the attention rows, where those are not plain loads."""
    (sequences, n, m), d = problem.mask.shape, problem.d
    sizes: dict[Part, int] = {"source": m, "tokens": d, "columns": d, "residual": d, "gate": 2}

    def rows(noise: np.random.Generator | None) -> Floats:
        """Attention and output side by side. Clipping comes last, since it would bias a product."""
        vectors = loaded_vectors(loads, sizes, noise)
        if sources is None:
            attention = vectors["source"].reshape(sequences, n, m)
        else:
            mean, variance = sources.attention
            attention = mean if noise is None else mean + noise.normal(size=mean.shape) * np.sqrt(variance)
        attention, output = shares(attention * problem.mask), np.zeros((sequences, n, 0))
        if "tokens" in vectors:
            output = attention @ vectors["tokens"].reshape(sequences, m, d)
        if "columns" in vectors:
            output = output @ vectors["columns"]
        if "gate" in vectors:
            stay, move = vectors["gate"][0]
            output = move * output + stay * vectors["residual"].reshape(sequences, n, d)
        return np.concatenate([attention, output], axis=-1)

    both, variance = rows(None), np.zeros((sequences, n, m + d))
    if any(outcomes.probes or not outcomes.exact for _, outcomes in loads):
        for _ in range(RESAMPLES):
            variance += (rows(rng) - both) ** 2 / RESAMPLES
    if not loads[0][1].exact:
        # Resampling finds no noise in an entry that was never or always seen.
        variance += (sum(part.bindings for _, part in loads) / sum(part.own_shots for _, part in loads)) ** 2
    attention, output = (shares(part.clip(0)) for part in np.split(both, [m], axis=-1))
    uncertain = problem.mask & (problem.mask.sum(axis=-1, keepdims=True) > 1)
    own = Distributions(attention, variance[..., :m] * uncertain)
    outputs = Distributions(output, variance[..., m:] * (d > 1))
    if sources is None:
        return Rows(own, outputs, np.ones((sequences, n)))
    return Rows(sources.attention, outputs, sources.success_rate, sources.overlaps)
