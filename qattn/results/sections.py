"""A result as a list of labelled matrices, which tables, files and pictures all start from."""

from __future__ import annotations

from collections.abc import Sequence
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
    def scores(self) -> Floats: ...
    @property
    def attention(self) -> Floats: ...
    @property
    def labels(self) -> tuple[str, ...] | None: ...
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
    """One matrix of a result. ``head`` is None unless the layer has several."""

    quantity: str
    head: int | None
    values: Array
    stderr: Array
    rows: Sequence[str]
    columns: Sequence[str]

    @property
    def title(self) -> str:
        return self.quantity if self.head is None else f"{self.quantity}, head {self.head}"


def sections(result: Shown, quantity: str, features: Sequence[str] | None = None) -> list[Section]:
    """The matrices of ``scores``, ``attention`` or ``output``. The first two have one for each head."""
    values, stderr = getattr(result, quantity), getattr(result, f"{quantity}_stderr")
    n, width = values.shape[-2:]
    columns = rows = list(result.labels or map(str, range(n)))
    if quantity == "output":
        # Concatenated heads give more columns than the tokens had.
        columns = list(features if features and len(features) == width else map(str, range(width)))
    if values.ndim == 2:
        return [Section(quantity, None, values, stderr, rows, columns)]
    return [Section(quantity, k, values[k], stderr[k], rows, columns) for k in range(len(values))]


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
