"""From flags and files to a layer, its tokens and its mask."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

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
    """What the input flags describe. ``options`` holds ``mask`` and ``labels``, where there are any."""

    layer: Layer
    x: Array
    options: dict[str, Any]
    features: tuple[str, ...] | None


def _read(source: str, request: Request) -> FileTable:
    table = read_table(source, request)
    for line in table.notes[:5]:
        note(line)
    if len(table.notes) > 5:
        note(f"{source}: {len(table.notes) - 5} more lines or columns were skipped")
    return table


def _check_order(source: str, found: tuple[str, ...] | None, wanted: tuple[str, ...] | None) -> None:
    """Matrices are matched by position, so the same names in another order would be a silent mistake."""
    if found and wanted and found != wanted and sorted(found) == sorted(wanted):
        here, there = next(pair for pair in zip(found, wanted, strict=True) if pair[0] != pair[1])
        raise ValueError(f"{source} has {here!r} where the tokens' file has {there!r}; use one order in both")


def _weights(flags: FlagValues, tokens: FileTable, hints: Hints) -> list[Array]:
    d, weights = tokens.values.shape[-1], []
    for flag, role in _WEIGHTS.items():
        if (source := flags.get(flag)) is None:
            weights.append(np.eye(d))
            continue
        rows = d if role == "w_v" else None
        table = _read(source, Request(role, rows, d, hints))  # type: ignore[arg-type]
        if table.values.shape != (rows or len(table.values), d):
            raise ValueError(
                f"{source} is {' by '.join(map(str, table.values.shape))}, but the tokens have {d} features, "
                f"so --{flag} needs {f'{d} rows and ' if rows else ''}{d} columns"
            )
        _check_order(source, table.features, tokens.features)
        _check_order(source, table.labels if rows else None, tokens.features)
        weights.append(table.values)
    return weights


def _saved_layer(flags: FlagValues, settings: dict[str, float]) -> Layer:
    if given := [flag for flag in _WEIGHTS if flags.get(flag) is not None]:
        raise click.UsageError(f"--layer holds all the weights, so it cannot go with --{given[0]}")
    layer = qattn.load(flags["layer"])
    if not settings:
        return layer
    if not isinstance(layer, qattn.Attention):
        raise click.UsageError(
            f"--{next(iter(settings))} sets one head, but {flags['layer']} is a {type(layer).__name__}"
        )
    return qattn.Attention(
        layer.w_q, layer.w_k, layer.w_v, **{"beta": layer.beta, "eta": layer.eta} | settings
    )


def read_inputs(flags: FlagValues) -> Inputs:
    """Read the files that ``input_flags`` name."""
    if [flags.get(name) for name in ("x", "mask", *_WEIGHTS)].count("-") > 1:
        raise click.UsageError("only one table can come from standard input")
    hints = Hints(
        header=flags.get("header"),
        label_column=flags.get("label_column"),
        decimal={"point": ".", "comma": ","}.get(flags.get("decimal") or ""),
        encoding=flags.get("encoding"),
        json_keys=flags.get("json_keys"),
    )
    settings: dict[str, float] = {
        name: flags[name] for name in ("beta", "eta") if flags.get(name) is not None
    }
    layer = None if flags.get("layer") is None else _saved_layer(flags, settings)
    tokens = _read(flags["x"], Request("x", columns=None if layer is None else layer.d, hints=hints, axes=3))
    n, d = tokens.values.shape[-2:]
    hints = replace(hints, header=flags.get("weights_header"), label_column=None)
    if layer is None:
        if d > _MAX_FEATURES:
            raise ValueError(
                f"{flags['x']} has {d:,} features in a row, far more than a layer can "
                "take; each row must be one token"
            )
        w_q, w_k, w_v = _weights(flags, tokens, hints)
        layer = qattn.Attention(w_q, w_k, w_v, **settings)
    options: dict[str, Any] = {} if tokens.labels is None else {"labels": tokens.labels}
    if (source := flags.get("mask")) is not None and source.lower() == "causal":
        options["mask"] = "causal"
    elif source is not None:
        if source != "-" and not os.path.exists(source_path(source)[0]):
            raise ValueError(f"--mask {source!r} is neither 'causal' nor a file")
        mask = _read(source, Request("mask", n, n, hints, axes=tokens.values.ndim))
        _check_order(source, mask.labels, tokens.labels)
        _check_order(source, mask.features, tokens.labels)
        options["mask"] = mask.values
    return Inputs(layer, tokens.values, options, tokens.features)
