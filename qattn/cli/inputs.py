"""From flags and files to a layer, its tokens and its mask."""

from __future__ import annotations

import os
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import click
import numpy as np

import qattn
from qattn._util.arrays import Array
from qattn.cli.flags import FlagValues
from qattn.cli.readers import FileTable, Hints, Request, read_table, source_path
from qattn.cli.terminal import note

if TYPE_CHECKING:
    from qattn.model.layer import Layer

#: Checked before the identity matrices are made, which would otherwise fill the memory.
_MAX_FEATURES = 4096
_WEIGHTS = {"wq": "w_q", "wk": "w_k", "wv": "w_v"}


@dataclass(frozen=True)
class Inputs:
    """What the input flags describe. ``options`` holds any ``mask``, ``context``, ``bias`` and ``labels``."""

    layer: Layer
    x: Array
    options: dict[str, Any]
    features: tuple[str, ...] | None
    context_labels: tuple[str, ...] | None = None


def read_noting(source: str, request: Request, said: Collection[str] = ()) -> FileTable:
    """Read a table, and tell the user what was skipped or decided, unless that has been ``said``."""
    table = read_table(source, request)
    notes = [line for line in table.notes if line not in said]
    for line in notes[:5]:
        note(line)
    if len(notes) > 5:
        note(f"{source}: {len(notes) - 5} more lines or columns were skipped")
    return table


def check_order(
    source: str,
    found: tuple[str, ...] | None,
    wanted: tuple[str, ...] | None,
    other: str = "the tokens' file",
) -> None:
    """Matrices are matched by position, so the same names in another order would be a silent mistake."""
    if found and wanted and found != wanted and sorted(found) == sorted(wanted):
        here, there = next(pair for pair in zip(found, wanted, strict=True) if pair[0] != pair[1])
        raise ValueError(f"{source} has {here!r} where {other} has {there!r}; use one order in both")


def table_hints(flags: FlagValues) -> Hints:
    """What the flags say about a file of tokens."""
    return Hints(
        header=flags.get("header"),
        label_column=flags.get("label_column"),
        decimal={"point": ".", "comma": ","}.get(flags.get("decimal") or ""),
        encoding=flags.get("encoding"),
        json_keys=flags.get("json_keys"),
    )


def _matrix_hints(flags: FlagValues) -> Hints:
    return replace(table_hints(flags), header=flags.get("weights_header"), label_column=None)


def read_mask(flags: FlagValues, queries: FileTable, keys: FileTable) -> Array | str | None:
    """``--mask`` as ``"causal"``, or as booleans with a row for each query and a column for each key."""
    if (source := flags.get("mask")) is None:
        return None
    if source.lower() == "causal":
        return "causal"
    if source != "-" and not os.path.exists(source_path(source)[0]):
        raise ValueError(f"--mask {source!r} is neither 'causal' nor a file")
    return _by_pair("mask", flags, queries, keys)


def _by_pair(role: Literal["mask", "bias"], flags: FlagValues, queries: FileTable, keys: FileTable) -> Array:
    rows, columns, axes = queries.values.shape[-2], keys.values.shape[-2], queries.values.ndim
    table = read_noting(flags[role], Request(role, rows, columns, _matrix_hints(flags), axes=axes))
    check_order(flags[role], table.labels, queries.labels)
    check_order(flags[role], table.features, keys.labels)
    return table.values


def _weights(flags: FlagValues, tokens: FileTable, hints: Hints) -> list[Array]:
    d, weights = tokens.values.shape[-1], []
    for flag, role in _WEIGHTS.items():
        if (source := flags.get(flag)) is None:
            weights.append(np.eye(d))
            continue
        rows = d if role == "w_v" else None
        table = read_noting(source, Request(role, rows, d, hints))  # type: ignore[arg-type]
        if table.values.shape != (rows or len(table.values), d):
            raise ValueError(
                f"{source} is {' by '.join(map(str, table.values.shape))}, but the tokens have {d} features, "
                f"so --{flag} needs {f'{d} rows and ' if rows else ''}{d} columns"
            )
        check_order(source, table.features, tokens.features)
        check_order(source, table.labels if rows else None, tokens.features)
        weights.append(table.values)
    return weights


def _saved_layer(flags: FlagValues, settings: dict[str, float]) -> Layer:
    if given := [flag for flag in _WEIGHTS if flags.get(flag) is not None]:
        raise click.UsageError(f"--layer holds all the weights, so it cannot go with --{given[0]}")
    layer = qattn.load(flags["layer"])
    if not settings:
        return layer
    if isinstance(layer, qattn.StateAttention):
        circuits = layer.feature_map, layer.query, layer.key, layer.value
        return qattn.StateAttention(
            *circuits, layer.observables, layer.score, **{"beta": layer.beta, "eta": layer.eta} | settings
        )
    if not isinstance(layer, qattn.Attention):
        raise click.UsageError(
            f"--{next(iter(settings))} sets one head, but {flags['layer']} is a {type(layer).__name__}"
        )
    return qattn.Attention(
        layer.w_q, layer.w_k, layer.w_v, **{"beta": layer.beta, "eta": layer.eta} | settings
    )


def read_inputs(flags: FlagValues) -> Inputs:
    """Read the files that ``input_flags`` name."""
    if [flags.get(name) for name in ("x", "mask", "context", "bias", *_WEIGHTS)].count("-") > 1:
        raise click.UsageError("only one table can come from standard input")
    hints = table_hints(flags)
    settings: dict[str, float] = {
        name: flags[name] for name in ("beta", "eta") if flags.get(name) is not None
    }
    layer = None if flags.get("layer") is None else _saved_layer(flags, settings)
    if layer is not None and not layer.d:
        raise ValueError(
            f"{flags['layer']} has no feature map, so its tokens are circuits; run it from Python"
        )
    tokens = read_noting(
        flags["x"], Request("x", columns=None if layer is None else layer.d, hints=hints, axes=3)
    )
    d = tokens.values.shape[-1]
    if layer is None:
        if d > _MAX_FEATURES:
            raise ValueError(
                f"{flags['x']} has {d:,} features in a row, far more than a layer can "
                "take; each row must be one token"
            )
        w_q, w_k, w_v = _weights(flags, tokens, _matrix_hints(flags))
        layer = qattn.Attention(w_q, w_k, w_v, **settings)
    options: dict[str, Any] = {} if tokens.labels is None else {"labels": tokens.labels}
    keys = tokens
    if (source := flags.get("context")) is not None:
        keys = read_noting(source, Request("x", columns=d, hints=hints, axes=3, called=("context", "y")))
        check_order(source, keys.features, tokens.features)
        options["context"] = keys.values
    if (mask := read_mask(flags, tokens, keys)) is not None:
        options["mask"] = mask
    if flags.get("bias") is not None:
        options["bias"] = _by_pair("bias", flags, tokens, keys)
    # The output of attention over states has a column for each observable, and not for each of X's.
    features = tokens.features if layer.on_simplex else None
    return Inputs(layer, tokens.values, options, features, None if keys is tokens else keys.labels)
