"""The exact distributions of statistics, from a chain of tensors that is multiplied out from end to end.

The tensors give the chance of every outcome, but the outcomes are never listed. As the product passes a bit,
it keeps only what the statistics need to know of the bits so far, such as how many were 1.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import TypeAlias

import numpy as np
from scipy.sparse import csr_array

from qattn._util.arrays import Array, Floats
from qattn.experiments.statistics import Statistics, cell_edges

#: An axis of a tensor. An integer is that classical bit. Any other leg joins two tensors.
Leg: TypeAlias = int | tuple[object, ...]
#: What a statistic knows of the bits so far: its place, its value, and its unfinished parities that are odd.
_Case: TypeAlias = tuple[int, int, frozenset[int]]
_BINDING, _CASE = ("binding",), ("case",)
#: The most cases that are told apart at one bit.
_MAX_CASES = 2**13
#: The numbers in a product that is long enough to hide Python's overhead, and still fits the cache.
_GOOD_SIZE = 2**17


class NoChainError(ValueError):
    """A circuit cannot be simulated as a chain. The message says why."""


class Contraction:
    """How to multiply out a chain.

    Each bit that is counted adds to the work on all later ones. So the chain is taken from both ends to its
    middle, unless a parity has bits in both halves.

    Args:
        shapes: For each tensor in order, the length of each leg.
        statistics: What to find.

    Attributes:
        sizes: The numbers in the product for one binding, after each tensor.
    """

    def __init__(self, shapes: Sequence[dict[Leg, int]], statistics: Statistics) -> None:
        middle = len(shapes) // 4 * 2  # Even, so that a ket's tensor stays with its bra's.
        left, right = (
            {leg for shape in half for leg in shape if isinstance(leg, int)}
            for half in (shapes[:middle], shapes[middle:])
        )
        parities = (set(parity) for one in statistics for parity in one.parities)
        if not (left and right) or left & right or any(own & left and own & right for own in parities):
            middle = len(shapes)
        self._statistics, self._middle = statistics, middle
        self._halves = _Half(shapes[:middle], statistics), _Half(shapes[middle:][::-1], statistics)
        self.sizes = self._halves[0].sizes + self._halves[1].sizes

    def chances(self, tensors: Sequence[Array], bindings: int) -> Floats:
        """``(bindings, cells)``. A tensor's first axis counts the bindings, or has one entry for them all."""
        step, edges = max(_GOOD_SIZE // max(self.sizes), 1), cell_edges(self._statistics)
        found = np.zeros((bindings, edges[-1]))
        for start in range(0, bindings, step):
            own = [tensor[start : start + step] if len(tensor) > 1 else tensor for tensor in tensors]
            cells = found[start : start + step]
            left, left_legs = self._halves[0].product(own[: self._middle], len(cells))
            right, right_legs = self._halves[1].product(own[self._middle :][::-1], len(cells))
            between = [leg for leg in left_legs if leg in right_legs and leg not in (_BINDING, _CASE)]
            left = _grouped(left, left_legs, [_BINDING], [_CASE], between)
            right = _grouped(right, right_legs, [_BINDING], between, [_CASE])
            for first, stop in pairwise(edges):
                # A statistic's value is the sum of those of the two halves, up to its last cell.
                joint = left[:, first:stop] @ (right[..., first:stop] if self._halves[1].sizes else right)
                total = (first + np.indices(joint.shape[1:]).sum(axis=0)).clip(max=stop - 1)
                np.add.at(cells.T, total, np.moveaxis(joint.real, 0, -1))
        return found.clip(0)


class _Half:
    """The tensors from one end of a chain, which count the odd parities among their own bits."""

    def __init__(self, shapes: Sequence[dict[Leg, int]], statistics: Statistics) -> None:
        last = {leg: place for place, shape in enumerate(shapes) for leg in shape if isinstance(leg, int)}
        self._shapes = shapes
        self._bits = [[bit for bit in last if last[bit] == place] for place in range(len(shapes))]
        self._counters = _counters(statistics, tuple(bit for bits in self._bits for bit in bits))
        self.sizes: list[int] = []
        held: dict[Leg, int] = {}
        for shape, bits in zip(shapes, self._bits, strict=True):
            summed = {leg for leg in shape if leg in held and leg not in last}
            held = {leg: size for leg, size in (held | shape).items() if leg not in summed}
            self.sizes.append(math.prod(held.values()))
            for bit in bits:
                del held[bit]
                held[_CASE] = self._counters[bit].shape[0]

    def product(self, tensors: Sequence[Array], bindings: int) -> tuple[Array, list[Leg]]:
        """The product and its legs. Its cases are the cells, or just one if there is no tensor."""
        product: Array = np.ones((bindings, 1), np.float32)
        legs: list[Leg] = [_BINDING, _CASE]
        for tensor, shape, bits in zip(tensors, self._shapes, self._bits, strict=True):
            product, legs = _times(product, legs, tensor.reshape(-1, *shape.values()), [_BINDING, *shape])
            for bit in bits:
                product, legs = _counted(product, legs, bit, self._counters[bit])
        return product, legs


def _times(product: Array, legs: list[Leg], tensor: Array, own: list[Leg]) -> tuple[Array, list[Leg]]:
    """The product with one more tensor, summed over the legs that join the two."""
    kept: list[Leg] = [_BINDING, *(leg for leg in legs if leg in own and isinstance(leg, int))]
    summed = [leg for leg in legs if leg in own and leg not in kept]
    new, old = [leg for leg in own if leg not in legs], [leg for leg in legs if leg not in own]
    size = dict(zip(own, tensor.shape, strict=True)) | dict(zip(legs, product.shape, strict=True))
    result = _grouped(tensor, own, kept[:1], kept[1:], new, summed) @ _grouped(
        product, legs, kept[:1], kept[1:], summed, old
    )
    return result.reshape([size[leg] for leg in (*kept, *new, *old)]), [*kept, *new, *old]


def _counted(product: Array, legs: list[Leg], bit: int, counter: csr_array) -> tuple[Array, list[Leg]]:
    """The product with a bit taken into its cases."""
    rest = [leg for leg in legs if leg not in (bit, _CASE)]
    table = np.ascontiguousarray(_grouped(product, legs, [bit, _CASE], rest))
    result = (counter @ table.view(table.real.dtype)).view(table.dtype)
    return result.reshape(-1, *(product.shape[legs.index(leg)] for leg in rest)), [_CASE, *rest]


def _grouped(tensor: Array, legs: list[Leg], *groups: list[Leg]) -> Array:
    """The tensor with one axis for each group of its legs."""
    axes = [[legs.index(leg) for leg in group] for group in groups]
    shape = [math.prod([tensor.shape[axis] for axis in own]) for own in axes]
    return tensor.transpose([axis for own in axes for axis in own]).reshape(shape)


@lru_cache(64)
def _counters(statistics: Statistics, order: tuple[int, ...]) -> dict[int, csr_array]:
    """For each bit, the matrix from its reading and the cases before it to the cases after it.

    Statistics that have met none of their bits share one case. After the last bit, the cases are the cells.
    """
    edges, blank = cell_edges(statistics), (-1, 0, frozenset[int]())
    # For each bit and statistic, the parities that have the bit and those that end with it.
    having: dict[tuple[int, int], set[int]] = {}
    ending: dict[tuple[int, int], set[int]] = {}
    for number, statistic in enumerate(statistics):
        for index, parity in enumerate(statistic.parities):
            for bit in parity:
                having.setdefault((bit, number), set()).add(index)
            end = max(set(parity).intersection(order), key=order.index, default=-1)
            ending.setdefault((end, number), set()).add(index)

    def after(case: _Case, bit: int, reading: int) -> _Case:
        number, value, odd = case
        if (bit, number) not in having:
            return case
        odd, ended = odd ^ having[bit, number] if reading else odd, ending.get((bit, number), set())
        most, value = statistics[number].most, value + len(odd & ended)
        return (number, value, odd - ended) if value < most else (number, most, frozenset())

    counters, cases, waiting = {}, [blank], set(range(len(statistics)))
    for bit in order:
        starting = {number for number in waiting if (bit, number) in having or bit == order[-1]}
        waiting -= starting
        # Column 0 is the shared case for as long as any statistic waits.
        sources = [(column, case) for column, case in enumerate(cases) if waiting or case != blank]
        sources += [(0, (number, 0, frozenset())) for number in sorted(starting)]
        columns = [reading * len(cases) + column for reading in (0, 1) for column, _ in sources]
        reached = [after(case, bit, reading) for reading in (0, 1) for _, case in sources]
        row = {case: index for index, case in enumerate(dict.fromkeys(reached))}
        if len(row) > _MAX_CASES:
            raise NoChainError("too many of its parities join qubits that are far apart")
        rows = [edges[case[0]] + case[1] if bit == order[-1] else row[case] for case in reached]
        shape = (edges[-1] if bit == order[-1] else len(row), 2 * len(cases))
        counters[bit], cases = csr_array((np.ones(len(rows), np.float32), (rows, columns)), shape), list(row)
    return counters
