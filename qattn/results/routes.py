"""One ``route`` for circuits that were planned apart."""

from __future__ import annotations

import re
from collections.abc import Iterable

from qattn._util.storage import Document

# The entries that end by naming the scores, the rows or both.
_NAME_CIRCUITS = ("cut_circuits", "caveat")


def merged_route(routes: Iterable[Document]) -> Document:
    """The keys of all routes. Of numbers the largest wins, and what holds for any circuit is said."""
    merged: Document = {}
    for route in routes:
        for name, new in route.items():
            old = merged.get(name)
            if isinstance(old, int) and isinstance(new, int):
                merged[name] = max(old, new)
            elif name in _NAME_CIRCUITS and old not in (None, new):
                merged[name] = re.sub(r"(scores and rows|scores|rows)$", "scores and rows", new)
            else:
                merged[name] = old or new
    return merged
