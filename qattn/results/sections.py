"""A result as a list of labelled matrices, which tables, files and pictures all start from."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from qattn._util.arrays import Array, Floats
from qattn._util.storage import Document
from qattn._util.text import printable

QUANTITIES = ("scores", "attention", "output")


class Shown(Protocol):
    """What tables and pictures read of a result, beside the arrays of its ``QUANTITIES`` and their errors."""

    @property
    def scores(self) -> Floats | None: ...
    @property
    def attention(self) -> Floats: ...
    @property
    def output(self) -> Floats: ...
    @property
    def heads_per_layer(self) -> tuple[int, ...] | None: ...
    @property
    def labels(self) -> tuple[str, ...] | None: ...
    @property
    def key_labels(self) -> tuple[str, ...] | None: ...
    @property
    def route(self) -> Document: ...
    @property
    def shots(self) -> int: ...
    @property
    def queries(self) -> int: ...
    @property
    def success_rate(self) -> Floats: ...
    @property
    def bias_bound(self) -> float: ...
    @property
    def record(self) -> str | None: ...
    @property
    def seconds(self) -> float | None: ...
    @property
    def billed_seconds(self) -> float | None: ...


@dataclass(frozen=True)
class Section:
    """One matrix of a result.

    ``head`` counts through all layers, and is None unless there are several heads. ``sequence`` is None
    unless the tokens were a batch.
    """

    quantity: str
    title: str
    sequence: int | None
    head: int | None
    values: Array
    stderr: Array
    rows: Sequence[str]
    columns: Sequence[str]


def sections(result: Shown, quantity: str, features: Sequence[str] | None = None) -> list[Section]:
    """The matrices of ``scores``, ``attention`` or ``output``, by sequence, and the first two by head."""
    if getattr(result, quantity) is None:
        return []
    values, stderr = getattr(result, quantity), getattr(result, f"{quantity}_stderr")
    n, width = values.shape[-2:]
    rows = list(result.labels or map(str, range(n)))
    columns = list(result.key_labels or map(str, range(width)))
    if quantity == "output":
        # Concatenated heads give more columns than the tokens had.
        columns = list(features if features and len(features) == width else map(str, range(width)))
    batched, found = result.output.ndim > 2, []
    for place in np.ndindex(values.shape[:-2]):
        sequence, head = place[0] if batched else None, place[-1] if len(place) > batched else None
        title = quantity if sequence is None else f"{quantity}, sequence {sequence}"
        title += "" if head is None else f", {_head_name(head, result.heads_per_layer)}"
        found.append(Section(quantity, title, sequence, head, values[place], stderr[place], rows, columns))
    return found


def cells(values: Floats) -> list[float | None]:
    """Numbers for a table, with None where masked."""
    return [None if math.isnan(value) else value for value in values.tolist()]


def long_rows(
    result: Shown, features: Sequence[str] | None = None, written: Callable[[str], str] = str
) -> Iterator[Sequence[str | float | None]]:
    """A header, and then a row for each value. Labels appear as they are ``written``."""
    # A batch's column comes last, so that the others keep their places.
    batch = ["sequence"] if result.output.ndim > 2 else []
    yield ("quantity", "head", "row", "column", "row_label", "column_label", "value", "stderr", *batch)
    for quantity in QUANTITIES:
        for section in sections(result, quantity, features):
            columns = list(map(written, section.columns))
            sequence = [section.sequence] if batch else []
            for i, label in enumerate(map(written, section.rows)):
                for j, pair in enumerate(
                    zip(cells(section.values[i]), cells(section.stderr[i]), strict=True)
                ):
                    yield (quantity, section.head, i, j, label, columns[j], *pair, *sequence)


def _head_name(head: int, heads_per_layer: Sequence[int] | None) -> str:
    for layer, count in enumerate(heads_per_layer or ()):
        if head < count:
            return f"layer {layer}" if count == 1 else f"layer {layer}, head {head}"
        head -= count
    return f"head {head}"


def short(label: str, limit: int) -> str:
    """A label on one line of at most ``limit`` characters. Long names often differ only at the end."""
    text, tail = printable(label), (limit - 2) // 2
    return text if len(text) <= limit else f"{text[: limit - 2 - tail]}..{text[-tail:]}"


def _setting(value: object) -> str:
    if isinstance(value, dict):
        return "(" + ", ".join(f"{key} {_setting(item)}" for key, item in value.items()) + ")"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_setting, value[:8])) + (", ...]" if len(value) > 8 else "]")
    return f"{value:.4g}" if isinstance(value, float) else printable(value)


def summary(result: Shown) -> list[tuple[str, str]]:
    """What ran and what it cost, as names and texts."""
    route = ", ".join(f"{key} {_setting(value)}" for key, value in result.route.items() if value is not None)
    facts = [
        ("route", route),
        ("shots", f"{result.shots:,}" if result.shots else "none (exact probabilities)"),
    ]
    if result.queries and result.route.get("estimator") == "amplitude":
        facts.append(("queries", f"{result.queries:,}"))
    times = {"estimated": result.seconds, "billed": result.billed_seconds}
    if known := [
        f"{time:,.{0 if time >= 100 else 2}f} s {kind}" for kind, time in times.items() if time is not None
    ]:
        facts.append(("device", ", ".join(known)))
    kept = result.success_rate
    if np.any(kept < 1 - 1e-9):
        facts.append(("kept", f"{np.nanmin(kept):.1%} to {np.nanmax(kept):.1%} of a row's shots"))
    if result.bias_bound:
        facts.append(("bias", f"at most {result.bias_bound:.2g} of any attention weight"))
    if result.record:
        facts.append(("record", printable(result.record)))
    return facts
