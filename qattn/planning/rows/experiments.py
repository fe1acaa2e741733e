"""The row stage: one circuit for each token, whose shots give its attention row and its output."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qattn.circuits.encoding import encoding_angles, sequence_angles
from qattn.circuits.residual import gated_residual
from qattn.circuits.row import row_circuit
from qattn.circuits.values import compiled_values, feedforward_values, value_angles, value_channel
from qattn.estimation.calibration import bootstrap, corrected, kept, shares
from qattn.estimation.means import TEST, Measured
from qattn.estimation.rows import PROBES, calibrated_rows, with_probes
from qattn.experiments.experiment import Outcomes
from qattn.model.problem import Problem
from qattn.planning.rows.softmax import Selector
from qattn.stages.steps import Batch, Context, Counts, Floats, gather
from qattn.stages.sweep import Call, Each, sweep

_TEST_REGISTERS = ("test_bits", "more_test_bits")


@dataclass(frozen=True, eq=False)
class RowCounts:
    """What the row circuits gave, as counts or probabilities. Every first axis is the rows.

    Attributes:
        total: All of a row's shots.
        attention: Its kept shots, by source.
        output: Its kept shots, by output feature.
        tests: By source, the zeros and ones of the Hadamard tests that were measured in the row.
        mitigated: Attention and output side by side with noise taken out, and then their variances.
    """

    total: Floats
    attention: Floats
    output: Floats
    tests: Floats | None = None
    mitigated: Floats | None = None


@dataclass(frozen=True, eq=False)
class Rows:
    """The row stage's counts, and the value rows as measured, which error bars need."""

    counts: RowCounts
    values: Floats

    def scores(self, exact: bool) -> Measured:
        """The scores from the test bits of the feed-forward route."""
        assert self.counts.tests is not None
        return TEST.of_counts(self.counts.tests.clip(0), exact)


def value_call(problem: Problem, context: Context, tokens: Any = None) -> Call:
    """The value channel of the chosen route, on all tokens or on an argument that loads some."""
    route = context.options.values
    if tokens is None:
        tokens = value_tokens(problem, context)
        if route != "feedforward" and not isinstance(tokens, tuple):
            tokens = sequence_angles(tokens, simplify=True)
    if route == "feedforward":
        return Call(feedforward_values, tokens, problem.w_v)
    if route == "compiled":
        return Call(compiled_values, tokens)
    return Call(value_channel, tokens, value_angles(problem.w_v, simplify=True))


def value_tokens(problem: Problem, context: Context) -> Any:
    """What the first load of the value channel holds."""
    return (
        np.asarray(problem.values) @ problem.w_v.T if context.options.values == "compiled" else problem.values
    )


def postselected(context: Context) -> str | None:
    """The register past whose failure a simulator need not follow a shot."""
    return "flag_bits" if context.options.reloads and not context.mitigated else None


def row_batch(problem: Problem, selector: Selector, shots: Counts | None, context: Context) -> Batch[Rows]:
    """Whole row circuits, as a device runs them."""
    values = value_call(problem, context)
    batches = [_group(problem, rows, softmax, values, shots, context) for rows, softmax in selector.groups]

    def merge(parts: list[tuple[RowCounts, Floats]]) -> Rows:
        counts = in_row_order(selector, [part[0] for part in parts])
        return Rows(counts, shares(np.sum([part[1] for part in parts], axis=0)))

    return gather(batches).then(merge)


def in_row_order(selector: Selector, parts: Sequence[RowCounts]) -> RowCounts:
    """The counts of a selector's groups as one."""
    order = np.argsort(np.concatenate([rows for rows, _ in selector.groups]))
    columns = ([getattr(part, field.name) for part in parts] for field in fields(RowCounts))
    merged: list[Any] = [None if column[0] is None else np.concatenate(column)[order] for column in columns]
    return RowCounts(*merged)


def _group(
    problem: Problem,
    rows: NDArray[np.int64],
    softmax: Call,
    values: Call,
    shots: Counts | None,
    context: Context,
) -> Batch[tuple[RowCounts, Floats]]:
    residual = None
    if isinstance(problem.residual, tuple):
        residual = Call(gated_residual, Each([problem.residual[row] for row in rows]), problem.eta)
    elif problem.residual is not None:
        residual = Call(gated_residual, encoding_angles(problem.residual[rows], simplify=True), problem.eta)
    call, known = Call(row_circuit, softmax, values, residual), None
    options = context.options
    if context.mitigated and options.softmax is None and not options.dynamic and not problem.quantum_input:
        call, known = with_probes(call, len(rows), context.probe_rng())
    experiments = sweep(
        "row",
        call,
        len(rows),
        None if shots is None else shots[rows],
        probes=0 if known is None else PROBES,
        mitigated=context.mitigated,
        postselect=postselected(context),
    )
    (m, d), masks = (
        (problem.mask.shape[1], len(problem.w_v)),
        np.array_split(problem.mask[rows], len(experiments)),
    )

    def mitigate(outcomes: Sequence[Outcomes]) -> Floats:
        parts = zip(outcomes, masks, strict=True)
        return np.concatenate(
            [calibrated_rows(kept(part, "flag_bits"), mask, d, known) for part, mask in parts]
        )

    def read(outcomes: list[Outcomes]) -> tuple[RowCounts, Floats]:
        good = [_possible(part, mask, d) for part, mask in zip(outcomes, masks, strict=True)]
        counts = RowCounts(
            np.concatenate([part.table() for part in outcomes]),
            np.concatenate([part.table("source_bits") for part in good])[:, :m],
            np.concatenate([_output_table(part, d) for part in good]),
            tally_tests(outcomes, problem.mask[rows]),
        )
        if context.mitigated:
            estimate = mitigate(outcomes)
            noise = bootstrap(lambda parts: mitigate(parts)[:, 0], outcomes, context.rng)
            estimate[:, 1] += (noise**2).sum(axis=0)
            counts = replace(counts, mitigated=estimate)
        by_source = np.concatenate([part.table("source_bits", "value_bits") for part in good])
        return counts, by_source.sum(axis=0)[:m, :d]

    return Batch(experiments, read)


def _picked(outcomes: Outcomes) -> NDArray[np.int64]:
    """The output feature of each entry: the residual's gate picks one of two registers."""
    value = outcomes.read("value_bits")
    if "choice_bits" not in outcomes.registers:
        return value
    return np.where(outcomes.read("choice_bits"), value, outcomes.read("residual_bits"))


def _output_table(outcomes: Outcomes, d: int) -> Floats:
    cells = outcomes.binding * d + _picked(outcomes)
    return np.bincount(cells, outcomes.weight, outcomes.bindings * d).astype(float).reshape(-1, d)


def _possible(outcomes: Outcomes, mask: NDArray[np.bool_], d: int) -> Outcomes:
    """The kept shots, less those that noise sent to a masked source or past the last token or feature."""
    good = kept(replace(outcomes, readout=()), "flag_bits").among("source_bits", mask)
    return good.where(_picked(good) < d)


def tally_tests(outcomes: Sequence[Outcomes], mask: NDArray[np.bool_]) -> Floats | None:
    """By row and source, the zeros and ones among the test bits of all shots, kept or not."""
    names = [name for name in _TEST_REGISTERS if name in outcomes[0].registers]
    if not names:
        return None
    tables = []
    for part in outcomes:
        total: Any = 0
        for name in names:
            ones = np.bitwise_count(np.arange(2 ** part.registers[name])).astype(float)
            total += corrected(part, "source_bits", name) @ np.stack(
                [part.registers[name] - ones, ones], axis=1
            )
        tables.append(total)
    return np.concatenate(tables)[:, : mask.shape[1]] * mask[..., None]
