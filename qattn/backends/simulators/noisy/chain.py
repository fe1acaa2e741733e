"""The statistics of a wide and shallow noisy circuit, from its channels as a chain of tensors.

The chain runs along the qubits, and not through time. It holds four numbers in the Pauli basis for each
stretch of a qubit's wire between two channels. So the work grows fourfold with each layer of channels, but
only in proportion to the qubits. Nothing is truncated.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from qattn._util.arrays import Array, Floats
from qattn.backends.simulators.noisy.channels import Bindings, Channel, Measurement, constant
from qattn.backends.simulators.noisy.density import MAX_SIZE, channel_seconds, ordered
from qattn.backends.simulators.noisy.parts import Part
from qattn.experiments.statistics import Statistics
from qattn.states.contraction import Contraction, Leg, NoChainError

#: A qubit's Pauli expectations in 0 and in 1.
_HOLDING = np.array([[1.0, 0, 0, 1], [1, 0, 0, -1]])
#: The most channels whose matrices are worked out together, over all bindings.
_MAX_MATRICES = 2**15


class _Link(NamedTuple):
    """The tensor ``ends @ channel @ starts``, in which a new wire starts in 0 and a finished one is read."""

    ends: Array
    channel: Channel
    starts: Array
    shape: dict[Leg, int]


class ChainSimulator:
    """Simulates the parts of one copy, which has ``width`` classical bits.

    Attributes:
        seconds: About how long one binding takes. It is infinite if that does not fit in memory, or if
            anything follows from a measurement.
    """

    def __init__(self, parts: Sequence[Part], width: int, statistics: Statistics) -> None:
        try:
            self._links = [link for part in parts for link in _in_order(_links(part, width))]
            self._contraction = Contraction([link.shape for link in self._links], statistics)
        except NoChainError:
            self.seconds = math.inf
        else:
            sizes = self._contraction.sizes
            self.seconds = sum(map(channel_seconds, sizes)) if max(sizes) <= MAX_SIZE else math.inf

    def chances(self, bindings: Bindings) -> Iterator[Floats]:
        """Arrays with a row for each of the next bindings, and the chance of each cell of the histograms."""
        step = max(_MAX_MATRICES // len(self._links), 1)
        for start in range(0, bindings.count, step):
            rows = slice(start, start + step)
            tensors: list[Floats] = [
                (ends @ bindings.matrices(channel, rows) @ starts).astype(bindings.dtype)
                for ends, channel, starts, _ in self._links
            ]
            yield self._contraction.chances(tensors, min(step, bindings.count - start))


def _links(part: Part, width: int) -> list[_Link]:
    """A part's channels in the order of time. The stretch of wire that leaves a channel is named after it."""
    wires: dict[int, list[Channel]] = defaultdict(list)
    channels: list[Channel] = []
    read: dict[int, Measurement] = {}
    for operation in ordered(part.operations):
        if read.keys() & operation.qubits or getattr(operation, "condition", None):
            raise NoChainError("something follows from a measurement")
        if isinstance(operation, Measurement):
            read[operation.qubits[0]] = operation
            if wires[operation.qubits[0]]:
                continue
            operation = constant(np.eye(4), operation.qubits)
        channels.append(operation)
        for qubit in operation.qubits:
            wires[qubit].append(operation)

    links = []
    for channel in channels:
        ends, starts = list[Array](), list[Array]()
        outputs, inputs = dict[Leg, int](), dict[Leg, int]()
        for qubit in reversed(channel.qubits):
            if place := wires[qubit].index(channel):
                inputs[qubit, wires[qubit][place - 1]] = 4
            starts.append(np.eye(4) if place else _HOLDING[:1].T)
            if channel is not wires[qubit][-1]:
                outputs[qubit, channel] = 4
                ends.append(np.eye(4))
            elif qubit in read:
                outputs[read[qubit].clbit % width] = 2
                ends.append(read[qubit].confusion.T @ _HOLDING / 2)
            else:
                ends.append(np.eye(1, 4))
        links.append(_Link(reduce(np.kron, ends), channel, reduce(np.kron, starts), outputs | inputs))
    return links


def _in_order(links: list[_Link]) -> Iterator[_Link]:
    """Along the line, two qubits at a time. Of their links, the one that opens the fewest legs is next."""
    stretches: dict[int, dict[Channel, _Link]] = defaultdict(dict)
    for link in sorted(links, key=lambda one: one.channel.qubits[-1]):
        stretches[link.channel.qubits[-1] // 2][link.channel] = link
    legs: set[Leg] = set()
    for waiting in stretches.values():
        while waiting:
            link = min(waiting.values(), key=lambda one: len(one.shape) - 2 * len(legs & one.shape.keys()))
            legs.symmetric_difference_update(link.shape)
            yield waiting.pop(link.channel)
