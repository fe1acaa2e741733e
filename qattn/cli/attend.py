"""``qattn attend``: ordinary attention on signed vectors from files."""

from __future__ import annotations

import os
from functools import partial
from typing import Any

import click

import qattn
from qattn.cli.flags import FlagValues, attend_flags, output_flags, plan_flags, spend_flags, workers_flag
from qattn.cli.inputs import check_order, read_mask, read_noting, table_hints
from qattn.cli.options import process_pool, resource_options, run_options
from qattn.cli.output import Destination
from qattn.cli.readers import FileTable, Request
from qattn.cli.run import print_report
from qattn.cli.terminal import progress_bar

# What each table may be called in a file that holds several.
_NAMES = {"q": ("q", "query", "queries"), "k": ("k", "key", "keys"), "v": ("v", "value", "values")}


def _read_operands(flags: FlagValues) -> list[FileTable]:
    """Queries, keys and values. Q alone stands for all three, unless its file has them by name."""
    if (flags["k"] is None) != (flags["v"] is None):
        raise click.UsageError("give Q alone, or all of Q, K and V; name K's file again if it holds V too")
    if [flags[name] for name in (*_NAMES, "mask")].count("-") > 1:
        raise click.UsageError("only one table can come from standard input")
    tables: list[FileTable] = []
    for flag, names in _NAMES.items():
        if flags[flag] is None and not os.path.isfile(flags["q"]):
            # A pipe can be read only once.
            tables.append(tables[0])
        else:
            request = Request("x", hints=table_hints(flags), axes=4, called=(*names, "x", "tokens"))
            said = [note for table in tables for note in table.notes]
            tables.append(read_noting(flags[flag] or flags["q"], request, said))
    queries, keys, values = tables
    check_order(flags["k"], keys.features, queries.features, "Q")
    check_order(flags["v"], values.labels, keys.labels, "K")
    return tables


@click.command(short_help="Run ordinary attention on signed vectors in files.")
@attend_flags
@plan_flags
@spend_flags
@workers_flag
@output_flags
@click.option("--dry-run", is_flag=True, help="Show what the run would cost, and run nothing.")
def attend(**flags: Any) -> None:
    """Work out softmax(scale Q K' + mask) V with circuits, and print attention and output.

    Q, K and V have one vector a row, of any sign and length, in any form that `qattn run` reads. Arrays may
    have an axis of sequences in front, or one of sequences and one of heads, which broadcast as in PyTorch.
    Q alone attends to itself, unless its file holds arrays named q, k and v. Write FILE:NAME to choose a
    sheet, an array or a key.
    """
    from qattn.results.attended import Attended

    destination, options = Destination.from_flags(flags), run_options(flags)
    queries, keys, values = _read_operands(flags)
    mask = read_mask(flags, queries, keys)
    options |= {"is_causal": True} if isinstance(mask, str) else {"attn_mask": mask}
    options |= {name: flags[name] for name in ("scale", "enable_gqa", "centre") if flags[name] is not None}
    q, k, v = (table.values.astype(float) for table in (queries, keys, values))
    if flags["dry_run"]:
        count = partial(
            qattn.scaled_dot_product_attention, q, k, v, dry_run=True, **resource_options(options)
        )
        print_report(count, flags["as_json"])
        return
    with process_pool(flags["workers"]) as executor, progress_bar() as progress:
        options |= {"executor": executor} if executor else {}
        result = qattn.scaled_dot_product_attention(q, k, v, details=True, **options, progress=progress)
    attended = Attended(**vars(result), labels=queries.labels, key_labels=keys.labels or values.labels)
    destination.deliver(attended, features=values.features)
