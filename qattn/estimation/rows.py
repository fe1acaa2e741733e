"""From the outcomes of row circuits to attention rows and outputs, with the noise of their own shots."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from qattn._util.arrays import Flags, Floats, Integers, blocks, shares
from qattn.estimation.allocation import too_few_kept
from qattn.estimation.calibration import (
    LEAST_GAIN,
    RESAMPLES,
    bootstrap,
    calibrated_distributions,
    corrected,
    kept,
    resampled,
)
from qattn.estimation.kept import kept_chances, with_one_flag
from qattn.estimation.means import Means, means_of_counts
from qattn.estimation.scores import check_every_pair
from qattn.experiments.decoders import TEST, RowDecoder, TermDecoder
from qattn.experiments.outcomes import Outcomes, SummedRows
from qattn.model.problem import RowProblem

_TEST_REGISTERS = ("test_bits", "more_test_bits")
#: The experiments that give some rows: one, or the terms of a mixture.
Terms: TypeAlias = Sequence[tuple[RowDecoder, Outcomes]]


class Distributions(NamedTuple):
    """Measured probability vectors on the last axis, and the variance of each entry."""

    mean: Floats
    variance: Floats


@dataclass(frozen=True, eq=False)
class Rows:
    """What row circuits gave. The leading axes count the rows.

    Attributes:
        attention: The attention rows.
        output: The output rows.
        success_rate: The share of each row's shots that was kept.
        overlaps: The scores from the Hadamard tests that were measured in the rows, if any.
    """

    attention: Distributions
    output: Distributions
    success_rate: Floats
    overlaps: Means | None = None


def measured_rows(
    parts: Sequence[tuple[RowDecoder, Outcomes]], problem: RowProblem, rng: np.random.Generator
) -> Rows:
    """All rows of a head, with the leading axes ``(sequences, n)``."""
    masks, parts = problem.mask.reshape(-1, problem.mask.shape[-1]), list(_with_own_probes(parts))
    # Experiments for the same rows are the terms of a mixture.
    groups: dict[tuple[int, ...], list[tuple[RowDecoder, Outcomes]]] = {}
    for decoder, outcomes in parts:
        groups.setdefault(tuple(decoder.rows.tolist()), []).append((decoder, outcomes))
    decoded = [_decode(terms, masks[list(rows)], problem.d, rng) for rows, terms in groups.items()]
    order = np.argsort(np.concatenate(list(groups)))
    in_order = bool((np.diff(order) > 0).all())

    def joined(pieces: Sequence[Floats]) -> Floats:
        whole = pieces[0] if len(pieces) == 1 and in_order else np.concatenate(pieces)[order]
        return whole.reshape(*problem.mask.shape[:2], *pieces[0].shape[1:])

    overlaps = None
    if tests := [part.overlaps for part in decoded if part.overlaps is not None]:
        mean, shots, own = (
            joined([getattr(part, name) for part in tests]) for name in ("mean", "shots", "own")
        )
        overlaps = Means(mean, shots, own)
    return Rows(
        Distributions(*map(joined, zip(*(part.attention for part in decoded), strict=True))),
        Distributions(*map(joined, zip(*(part.output for part in decoded), strict=True))),
        joined([part.success_rate for part in decoded]),
        overlaps,
    )


def _with_own_probes(parts: Iterable[tuple[RowDecoder, Outcomes]]) -> Iterator[tuple[RowDecoder, Outcomes]]:
    """The experiments that hold rows. Those that hold only probes hand them to the next."""
    probes: list[Outcomes] = []
    for decoder, outcomes in parts:
        if not len(decoder.rows):
            probes.append(outcomes)
            continue
        yield decoder, replace(outcomes, probes=(Outcomes.joined(probes),)) if probes else outcomes
        probes = []


def measured_values(outcomes: Sequence[Outcomes], problem: RowProblem) -> Floats:
    """The value rows of one sequence as its row circuits show them, where the host cannot know them."""
    if isinstance(outcomes[0], SummedRows):
        table = outcomes[0].values[0]
    else:
        table = np.sum([part.table("source_bits", "value_bits").sum(axis=0) for part in outcomes], axis=0)
    return shares(table[None, : problem.mask.shape[-1], : problem.d])


def _decode(terms: Terms, mask: Flags, d: int, rng: np.random.Generator) -> Rows:
    decoder, outcomes = terms[0]
    if isinstance(decoder, TermDecoder):
        total, by_source, by_feature = _mixed_counts(terms, mask, d)
    else:
        total, (by_source, by_feature) = outcomes.table(), _kept_counts(outcomes, mask, d)
    usable, overlaps = by_source.any(axis=1), _overlaps(outcomes, mask, decoder.known)
    attention, output = (_sampled(counts, outcomes.exact) for counts in (by_source, by_feature))
    if outcomes.readout:
        if isinstance(decoder, TermDecoder) or "kept" in (decoder.known or ()):
            fits, variance = _mitigated_terms(terms, mask, d, rng)
        else:

            def means(part: Outcomes) -> Floats:
                return np.hstack([one.mean for one in _mitigated(part, mask, d, decoder.known)])

            variance = (bootstrap(means, outcomes, rng) ** 2).sum(axis=0)
            fits = _mitigated(outcomes, mask, d, decoder.known)
        noise = np.split(variance, [mask.shape[1]], axis=1)
        attention, output = (
            Distributions(fit.mean, np.maximum(fit.variance + own, raw.variance / 2))
            for fit, own, raw in zip(fits, noise, (attention, output), strict=True)
        )
        usable &= attention.mean.any(axis=1) & (output.mean.any(axis=1) | (d == 0))
    if not usable.all():
        binding = int(np.argmin(usable))
        shots = sum(part.table()[binding] for _, part in terms)
        raise too_few_kept(decoder, binding, f"kept no usable shot out of {shots:,.0f}")
    # A row with one allowed source, or an output with one feature, is certain.
    attention.variance[~mask | (mask.sum(axis=1, keepdims=True) == 1)] = 0
    output.variance[:] *= d > 1
    return Rows(attention, output, (by_source.sum(axis=1) / total).clip(max=1), overlaps)


def _mixed_counts(terms: Terms, mask: Flags, d: int) -> tuple[Floats, Floats, Floats]:
    """All shots, and those kept by source and by feature, of one circuit that is as good as the mixture."""
    worth = np.array([decoder.share_of_row / part.table().clip(1e-300) for decoder, part in terms])[..., None]
    by_source, by_feature = map(
        np.array, zip(*(_kept_counts(part, mask, d) for _, part in terms), strict=True)
    )
    first, second = ((worth**power * by_source).sum(axis=(0, 2)) for power in (1, 2))
    # Shots of unequal weights tell as much as fewer shots of equal weights (Kish).
    total = np.divide(first, second, out=np.ones(len(mask)), where=second > 0)
    return total, *(total[:, None] * (worth * counts).sum(axis=0) for counts in (by_source, by_feature))


def _sampled(counts: Floats, exact: bool) -> Distributions:
    shots = counts.sum(axis=1, keepdims=True)
    # Two more counts for and against (Agresti and Coull) cover an entry that was seen too seldom, or never.
    variance = np.zeros(counts.shape)
    for some in () if exact else blocks(*counts.shape):
        smooth = (counts[some] + 2) / (shots[some] + 4)
        variance[some] = smooth * (1 - smooth) / shots[some].clip(1)
    return Distributions(shares(counts), variance)


def _kept_counts(outcomes: Outcomes, mask: Flags, d: int) -> tuple[Floats, Floats]:
    """Kept shots by source and by feature, less those that noise sent to a masked source or to padding."""
    good = kept(replace(outcomes, readout=()), "flag_bits")
    by_feature = outcomes.output[:, :d] if isinstance(outcomes, SummedRows) else np.zeros((len(mask), 0))
    if "value_bits" in outcomes.registers:
        good = good.among("source_bits", mask)
        good = good.where(_output_features(good) < d)
        cells = good.binding * d + _output_features(good)
        by_feature = np.bincount(cells, good.weight, len(mask) * d).astype(float).reshape(-1, d)
    return good.table("source_bits")[:, : mask.shape[1]] * mask, by_feature


def _output_features(outcomes: Outcomes) -> Integers:
    """The output feature of each entry: the residual's gate picks one of two registers."""
    value = outcomes.read("value_bits")
    if "choice_bits" not in outcomes.registers:
        return value
    return np.where(outcomes.read("choice_bits"), value, outcomes.read("residual_bits"))


def _mitigated(
    outcomes: Outcomes, mask: Flags, d: int, known: dict[str, Floats] | None
) -> tuple[Distributions, Distributions]:
    """Attention and output with noise taken out. The variances are what the calibration misses."""
    outcomes = kept(outcomes, "flag_bits")
    source = _distribution(outcomes, "source_bits", mask.shape[1], known)
    mean = variance = np.zeros((len(mask), 0))
    if d:
        # A shot that noise sent to a masked source carries that token's value, and must not reach the output.
        mean, variance = _distribution(outcomes.among("source_bits", mask), "value_bits", d, known)
    attention = Distributions(shares((source.mean * mask).clip(0)), source.variance)
    return attention, _with_residual(Distributions(mean, variance), outcomes, known)


def _mitigated_terms(
    terms: Terms, mask: Flags, d: int, rng: np.random.Generator
) -> tuple[tuple[Distributions, Distributions], Floats]:
    """As :func:`_mitigated`, but calibrated before post-selection. Beside it is the variance from shots."""
    decoders, weights = [decoder for decoder, _ in terms], np.array([one.share_of_row for one, _ in terms])
    # Without probes, each flag bit is corrected for its own misreading.
    measured = [part if decoder.known is None else with_one_flag(part) for decoder, part in terms]
    heaviest = int(np.argmax(weights))

    def among_kept(parts: Sequence[Outcomes], register: str, allowed: Flags) -> Distributions:
        found = [kept_chances(part, register, one.known) for one, part in zip(decoders, parts, strict=True)]
        chances, missed = np.array(found).swapaxes(0, 1)[..., : allowed.shape[1]] * allowed
        # The terms repeat the same gates, so what their calibrations miss adds up and does not average out.
        chances, error = np.tensordot(weights, chances, 1).clip(0), np.tensordot(weights, np.sqrt(missed), 1)
        share = chances.sum(axis=1, keepdims=True).clip(1e-100)
        return Distributions(shares(chances), np.minimum(error / share, 0.5) ** 2)

    def fit(parts: Sequence[Outcomes]) -> tuple[Distributions, Distributions]:
        attention, value = among_kept(parts, "source_bits", mask), Distributions(*np.zeros((2, len(mask), 0)))
        if d:
            value = among_kept(parts, "value_bits", np.ones((1, d), dtype=bool))
        # No gate joins the residual to the rest, so all shots of one circuit serve for it.
        return attention, _with_residual(value, parts[heaviest], decoders[heaviest].known)

    if measured[0].exact:
        return fit(measured), np.zeros((len(mask), mask.shape[1] + d))
    draws = [
        np.hstack([one.mean for one in fit([resampled(part, rng) for part in measured])])
        for _ in range(RESAMPLES)
    ]
    return fit(measured), np.var(draws, axis=0, ddof=1)


def _distribution(
    outcomes: Outcomes, register: str, size: int, known: dict[str, Floats] | None
) -> Distributions:
    chances, misfit = calibrated_distributions(outcomes, register, None if known is None else known[register])
    missed = misfit.sum(axis=1, keepdims=True) / misfit.shape[1] ** 2
    return Distributions(chances[:, :size], missed.repeat(size, axis=1))


def _with_residual(
    value: Distributions, outcomes: Outcomes, known: dict[str, Floats] | None
) -> Distributions:
    """The output. Where there is a residual, its gate picks between the value and the row's own token."""
    mean, variance = value
    if "choice_bits" in outcomes.registers:
        choice, misfit = calibrated_distributions(outcomes, "choice_bits", (known or {}).get("gate"))
        gate = shares(choice.clip(0))[:, 1:]
        residual = _distribution(outcomes, "residual_bits", mean.shape[1], known)
        by_gate = misfit[:, 1:] / 4 * (mean - residual.mean) ** 2
        mean = gate * mean + (1 - gate) * residual.mean
        variance = gate**2 * variance + (1 - gate) ** 2 * residual.variance + by_gate
    return Distributions(shares(mean.clip(0)), variance)


def _overlaps(outcomes: Outcomes, mask: Flags, known: dict[str, Floats] | None) -> Means | None:
    """The scores from a row's own test bits, less the gain and offset that its probes show."""
    counts = _test_counts(outcomes, mask)
    if counts is None:
        return None
    check_every_pair(counts.sum(axis=-1), mask)
    raw = means_of_counts(counts, TEST, outcomes.exact)
    if known is None:
        return raw
    usable = known["source_bits"][:, : mask.shape[1]] > 1e-12
    probe_counts = _test_counts(replace(outcomes.probes[0], readout=outcomes.readout), usable)
    assert probe_counts is not None
    probes, truth = (
        means_of_counts(probe_counts[usable], TEST, outcomes.exact),
        known["overlaps"][:, : mask.shape[1]][usable],
    )
    gain, offset = np.polyfit(truth, probes.mean, 1)
    residual = np.var(probes.mean - gain * truth, ddof=2)
    mean = (raw.mean - offset) / max(gain, LEAST_GAIN)
    # What the probes show beyond their own shot noise, and the uncertainty of the line through them.
    line = residual / len(truth) * (1 + (mean - truth.mean()) ** 2 / truth.var())
    variance = (raw.own + max(residual - probes.own.mean(), 0) + line) / max(gain, LEAST_GAIN) ** 2
    return Means(mean * mask, raw.shots, variance * mask)


def _test_counts(outcomes: Outcomes, mask: Flags) -> Floats | None:
    """By row and source, the zeros and ones among the test bits of all shots, kept or not."""
    tables = []
    for name in _TEST_REGISTERS:
        if name in outcomes.registers:
            ones = np.array([reading.bit_count() for reading in range(2 ** outcomes.registers[name])])
            zeros_and_ones = np.stack([outcomes.registers[name] - ones, ones], axis=1)
            tables.append(corrected(outcomes, "source_bits", name) @ zeros_and_ones)
    return (np.sum(tables, axis=0)[:, : mask.shape[1]] * mask[..., None]).clip(0) if tables else None
