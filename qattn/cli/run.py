"""``qattn run`` and ``qattn resources``."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import click

import qattn
from qattn.cli.errors import in_flags, showing_warnings
from qattn.cli.flags import (
    FlagValues,
    input_flags,
    json_flag,
    output_flags,
    plan_flags,
    run_flags,
    synthesis_flag,
    workers_flag,
)
from qattn.cli.inputs import read_inputs
from qattn.cli.options import process_pool, resource_options, run_options
from qattn.cli.output import Destination
from qattn.cli.terminal import note, progress_bar, say, strict_json

if TYPE_CHECKING:
    from qattn.report import Report


def print_resources(flags: FlagValues) -> None:
    """Print what the run that ``flags`` describe would cost."""
    options = run_options(flags)
    inputs = read_inputs(flags)
    options = resource_options(options | inputs.options)
    print_report(partial(qattn.resources, inputs.layer, inputs.x, **options), flags["as_json"])


def print_report(count: Callable[[], Report], as_json: bool) -> None:
    """Print the report that ``count`` makes, and each of its warnings once."""
    raised: list[Warning | str] = []
    with showing_warnings(raised.append):
        report = count()
    shown = replace(report, warnings=tuple(map(in_flags, report.warnings)))
    for message in map(in_flags, raised):
        # The report's text ends with its own warnings.
        if as_json or message not in shown.warnings:
            note(message, "warning")
    say(strict_json(report.to_dict()) if as_json else str(shown))


@click.command(short_help="Run a layer on the tokens in a file.")
@input_flags
@plan_flags
@run_flags
@workers_flag
@output_flags
@click.option("--dry-run", is_flag=True, help="Show what the run would cost, and run nothing.")
def run(**flags: Any) -> None:
    """Run an attention layer on the tokens in X, and print scores, attention and output.

    X has one token a row, and each row sums to 1. It may be CSV, TSV, text, a printed array, JSON, .npy,
    .npz, .safetensors or .xlsx, compressed or not, or - for standard input. Write FILE:NAME to choose a
    sheet, an array or a key. An array of three axes is a batch of sequences.
    """
    destination = Destination.from_flags(flags)
    if flags["dry_run"]:
        print_resources(flags)
        return
    options = run_options(flags)
    inputs = read_inputs(flags)
    with process_pool(flags["workers"]) as executor, progress_bar() as progress:
        options |= {"executor": executor} if executor else {}
        result = qattn.run(inputs.layer, inputs.x, **options | inputs.options, progress=progress)
    result = replace(result, context_labels=inputs.context_labels or result.context_labels)
    destination.deliver(result, features=inputs.features)


@click.command(short_help="Count the qubits, gates and shots of a run.")
@input_flags
@plan_flags
@synthesis_flag
@json_flag
def resources(**flags: Any) -> None:
    """Count the qubits, gates and shots of each circuit that a device would be sent. Nothing is run.

    X is read as by `qattn run`. Without --backend the counts are for all-to-all cx and u gates.
    """
    print_resources(flags)
