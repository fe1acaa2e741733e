"""The flags that commands share. Each is None unless the user gives it, so that profiles and defaults apply.

A command takes them as ``**flags`` and passes that dict to ``read_inputs``, ``run_options`` and
``Destination.from_flags``.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from decimal import Decimal, InvalidOperation
from inspect import isfunction
from typing import Any, TypeAlias

import click

from qattn._util.messages import Message
from qattn.cli.errors import in_flags
from qattn.options.options import DECLARATIONS

#: The value of each flag of a command, by its name, as click passes them.
FlagValues: TypeAlias = Mapping[str, Any]
Command: TypeAlias = Callable[..., int | None]
Decorator: TypeAlias = Callable[[Command], Command]


def _shots(text: str) -> int | str:
    if text.lower() in ("exact", "none"):
        return "exact"
    try:
        number = Decimal(text.replace(",", "") if re.fullmatch(r"\d{1,3}(,\d{3})+", text) else text)
        if 1 <= number < 2**63 and number == int(number):
            return int(number)
    except InvalidOperation:
        pass
    raise ValueError(f"{text!r} is neither a positive whole number, such as 10000 or 1e6, nor 'exact'")


def _finite(text: str) -> float:
    try:
        if math.isfinite(number := float(text)):
            return number
    except ValueError:
        pass
    raise ValueError(f"{text!r} is not a finite number, such as 0.5")


def _angle(text: str) -> float:
    if found := re.fullmatch(r"(-?)(\d+\.?\d*)?\*?(?:pi|π)(?:/([1-9]\d*))?", text.replace(" ", "").lower()):
        return float(found[1] + (found[2] or "1")) * math.pi / float(found[3] or 1)
    return _finite(text)


def _stages(text: str) -> int | tuple[float, ...]:
    return int(text) if text.isdecimal() else tuple(_finite(part) for part in text.rstrip(",").split(","))


def _cut(text: str) -> int | str:
    if text.lower() in ("none", "no", "off", "false"):
        return False
    if text.lower() == "auto" or text.isdecimal():
        return int(text) if text.isdecimal() else "auto"
    raise ValueError(f"{text!r} is not a number of qubits, 'auto' or 'none'")


def _encoding(text: str) -> str:
    try:
        "0".encode(text)
    except LookupError:
        raise ValueError(f"{text!r} is not a known encoding, such as cp1252, cp1251, gbk or cp932") from None
    return text


def _choice(*names: str) -> click.Choice[str]:
    return click.Choice(names, case_sensitive=False)


class _Parsed(click.ParamType):
    """The value that a function makes of a flag's text. Older releases of click would drop its error."""

    def __init__(self, parse: Callable[[str], object]) -> None:
        self.name, self._parse = parse.__name__.lstrip("_"), parse

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> object:
        try:
            return self._parse(value)
        except ValueError as error:
            self.fail(str(error), param, ctx)


def _flag(*names: str, help: str, **settings: Any) -> Decorator:
    if isfunction(settings.get("type")):
        settings["type"] = _Parsed(settings["type"])
    return click.option(*names, default=None, help=help, **settings)


def _together(*flags: Decorator) -> Decorator:
    def decorate(command: Command) -> Command:
        for flag in reversed(flags):
            command = flag(command)
        return command

    return decorate


def _option_flag(name: str) -> Decorator:
    """The flag of an option of ``qattn.run``, as its declaration describes it."""
    declared, flag = DECLARATIONS[name], "--" + name.replace("_", "-")
    text = in_flags(Message(declared.doc))
    if declared.kind is bool:
        return _flag(f"{flag}/--no-{flag[2:]}", help=text)
    own = {"shots": _shots, "cut": _cut, "seed": click.IntRange(min=0)}.get(name)
    kind = (
        _choice(*declared.choices)
        if declared.choices
        else _finite
        if declared.kind is float
        else declared.kind
    )
    return _flag(flag, type=own or kind, metavar=declared.metavar, help=text)


def _option_flags(*names: str) -> Decorator:
    return _together(*map(_option_flag, names))


#: The options that have flags.
FLAGGED = [name for name, declared in DECLARATIONS.items() if declared.kind not in (None, dict)]
_NOT_OF_A_PLAN = ("max_seconds", "keep_counts", "record", "synthesis_error")
_exact_flag = _flag(
    "--exact", is_flag=True, help="The same as --shots exact: probabilities in place of shots."
)

_table_flags = _together(
    _flag("--header/--no-header", help="Whether the tokens' first row names their columns."),
    _flag("--label-column", metavar="N|NAME|none", help="The tokens' column of labels, counted from 1."),
    _flag("--weights-header/--no-weights-header", help="The same as --header, for weights and masks."),
    _flag("--decimal", type=_choice("point", "comma"), help="The decimal mark, where 1,234 could be either."),
    _flag("--encoding", type=_encoding, metavar="NAME", help="The code page of files that are not Unicode."),
    _flag("--json-keys", type=_choice("rows", "columns"), help="What the keys of a JSON object name."),
)

#: The tokens, the layer and the pairs, and how their files are read.
input_flags = _together(
    click.argument("x", metavar="X"),
    _flag("--layer", metavar="FILE", help="A saved layer (.npz)."),
    _flag("--wq", metavar="FILE", help="Query weights, r by d. Default: the identity."),
    _flag("--wk", metavar="FILE", help="Key weights, r by d. Default: the identity."),
    _flag("--wv", metavar="FILE", help="Value weights, d by d, columns summing to 1. Default: the identity."),
    _flag(
        "--beta", type=_finite, metavar="NUMBER", help="How sharp the rows are. Default: the layer's, or 1."
    ),
    _flag(
        "--eta",
        type=_angle,
        metavar="ANGLE",
        help="From 0 (keep each token) to pi (replace it by its attention). Default: the layer's, or pi/2.",
    ),
    _flag("--mask", metavar="causal|FILE", help="Which pairs may attend: n by n, 1 or True where allowed."),
    _flag("--context", metavar="FILE", help="m tokens that give keys and values. Pairs are then n by m."),
    _flag("--bias", metavar="FILE", help="Numbers to add to beta * scores: n by n."),
    _flag("--normalize", is_flag=True, help="Scale rows of X that are counts or percentages to sum to 1."),
    _table_flags,
)

#: The queries, keys and values of ordinary attention, its settings, and how the files are read.
attend_flags = _together(
    click.argument("q", metavar="Q"),
    click.argument("k", metavar="[K", required=False),
    click.argument("v", metavar="V]", required=False),
    _flag("--mask", metavar="causal|FILE", help="A row for each query: 1 or True for the keys it may see."),
    _flag("--scale", type=_finite, metavar="NUMBER", help="Multiplies Q K'. Default: 1 / sqrt(features)."),
    _flag("--enable-gqa", is_flag=True, help="Let groups of query heads share keys and values."),
    _flag("--centre/--no-centre", help="Centre keys and values, which lowers the noise. Default: on."),
    _table_flags,
)

#: The backend, and all that shapes circuits and shots.
plan_flags = _together(
    _option_flags(*(name for name in FLAGGED if name not in _NOT_OF_A_PLAN)),
    _exact_flag,
    _flag(
        "--stages", type=_stages, metavar="N|W,W,...", help="postselect: stages, or weights summing to beta."
    ),
    _flag("--amplify", type=_choice("standard", "fixed-point"), help="postselect: amplify the kept share."),
    _flag("--tests", type=int, metavar="N", help="feedforward: Hadamard tests in each circuit."),
    _flag("--tolerance", type=_finite, metavar="ERROR", help="qsvt: the error allowed in attention."),
    _flag("--depth", type=int, metavar="N", help="amplitude: the most Grover iterations."),
)

#: What a run may spend, and what it keeps.
spend_flags = _option_flags("max_seconds", "keep_counts")

#: The same, for a run that keeps a job record.
run_flags = _together(spend_flags, _option_flag("record"))

synthesis_flag = _option_flag("synthesis_error")

workers_flag = _flag("--workers", type=click.IntRange(1, 256), metavar="N", help="Simulate in N processes.")

json_flag = click.option("--json", "as_json", is_flag=True, help="Print one JSON object and nothing else.")

#: Where a result goes.
output_flags = _together(
    json_flag,
    _flag("--plot", metavar="FILE", help="Draw the result: .png, .svg or .pdf."),
    _flag("--output", "-o", metavar="FILE", help="Save the result: .json, or tables as .csv, .tsv or .xlsx."),
)

#: A circuit with its bindings, how it is run, and where its samples go.
sample_flags = _together(
    click.argument("file", metavar="FILE"),
    _flag("--bindings", metavar="FILE", help="A row of values for each binding of the circuit's parameters."),
    _table_flags,
    _option_flags("backend", "shots", "precision", "seconds", "total_shots", "seed", "mitigate"),
    _option_flags("noise", "max_seconds", "record"),
    _exact_flag,
    json_flag,
    _flag("--output", "-o", metavar="FILE", help="Save the samples as .json."),
)
