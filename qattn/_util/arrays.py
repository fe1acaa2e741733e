"""The types of arrays."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
Flags: TypeAlias = NDArray[np.bool_]
#: An array whose type of entry is known only when it runs, such as real or complex.
Array: TypeAlias = np.ndarray
#: Some rows of some sequences, in an array whose axes are ``(sequences, rows, ...)``.
Block: TypeAlias = tuple[slice, slice]

#: So many numbers stay in the processor's cache, and so many take little memory beside a long sequence.
IN_CACHE, IN_MEMORY = 2**14, 2**20
_PAIRS_IN_A_BLOCK, _LEAST_ROWS = 2**15, 32


def blocks(count: int, size: int = 1, most: int = IN_CACHE) -> Iterator[slice]:
    """Slices over ``count`` items of ``size`` numbers each, with about ``most`` numbers in a slice."""
    step = max(most // max(size, 1), 1)
    return (slice(start, start + step) for start in range(0, count, step))


def row_blocks(shape: tuple[int, ...]) -> list[Block]:
    """Blocks that cover the pairs ``(sequences, n, m)``, each small enough for the processor's cache."""
    count, n, m = shape
    rows = list(blocks(n, m, max(_PAIRS_IN_A_BLOCK, _LEAST_ROWS * m)))
    return [(sequences, some) for sequences in blocks(count, n * m, _PAIRS_IN_A_BLOCK) for some in rows]


def shares(table: Floats) -> Floats:
    """Each vector on the last axis over its sum, or zeros if that is not positive."""
    total = table.sum(axis=-1, keepdims=True)
    if (total > 0).all():
        return table / total
    return np.divide(table, total, out=np.zeros(table.shape), where=total > 0)


def bit_count(values: Array) -> Integers:
    """The number of ones in each non-negative integer. NumPy has this only from version 2."""
    counts, rest = np.zeros(np.shape(values), dtype=np.int64), np.array(values)
    while rest.any():
        counts += rest & 1
        rest >>= 1
    return counts
