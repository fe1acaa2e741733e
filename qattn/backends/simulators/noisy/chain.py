"""The statistics of a wide and shallow noisy circuit, from its channels as a chain of tensors.

The chain runs along the qubits, and not through time. It holds four numbers in the Pauli basis for each stretch
of one qubit's wire between two channels. So the work grows fourfold with each layer of channels, but only in
proportion to the qubits. Nothing is truncated.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np

from qattn._util.arrays import Floats
from qattn.backends.simulators.contraction import Contraction, Leg, TooEntangledError
from qattn.backends.simulators.noisy.channels import Bindings, Channel, Measurement, constant
from qattn.backends.simulators.noisy.density import MAX_SIZE, channel_seconds, ordered
from qattn.backends.simulators.noisy.parts import Part
from qattn.experiments.statistics import Statistics

#: A qubit's Pauli expectations in 0 and in 1.
_HOLDING = np.array([[1.0, 0, 0, 1], [1, 0, 0, -1]])
#: The most channels whose matrices are worked out together, over all bindings.
_MAX_MATRICES = 2**15


class ChainSimulator:
    """Simulates the parts of one copy, which has ``width`` classical bits.

    Attributes:
        seconds: About how long one binding takes. It is infinite if that does not fit in memory, or if a
            qubit is used after it is measured.
    """

    def __init__(self, parts: Sequence[Part], width: int, statistics: Statistics) -> None:
        self.seconds = math.inf
        #: Each channel, between the matrices that start and that end the wires of its qubits.
        self._links: list[tuple[Floats, Channel, Floats]] = []
        shapes: list[dict[Leg, int]] = []
        for number, part in enumerate(parts):
            operations = ordered(part.operations)
            last = {qubit: one for one in operations for qubit in one.qubits}
            if any(
                one.condition if isinstance(one, Channel) else last[one.qubits[0]] is not one
                for one in operations
            ):
                return
            channels = [one for one in operations if isinstance(one, Channel)]
            channels += [
                constant(np.eye(4), (q,)) for q in last.keys() - {q for one in channels for q in one.qubits}
            ]
            wires = {qubit: [one for one in channels if qubit in one.qubits] for qubit in last}
            for channel in sorted(channels, key=lambda one: one.qubits[::-1]):
                outputs: dict[Leg, int] = {}
                inputs: dict[Leg, int] = {}
                ends, starts = [], []
                for qubit in reversed(channel.qubits):
                    step, final = wires[qubit].index(channel), last[qubit]
                    starts.append(np.eye(4) if step else _HOLDING[:1].T)
                    inputs |= {(number, qubit, step): 4} if step else {}
                    if channel is not wires[qubit][-1]:
                        ends.append(np.eye(4))
                        outputs[number, qubit, step + 1] = 4
                    elif isinstance(final, Measurement):
                        ends.append(final.confusion.T @ _HOLDING / 2)
                        outputs[final.clbit % width] = 2
                    else:
                        ends.append(np.eye(1, 4))
                self._links.append((reduce(np.kron, ends), channel, reduce(np.kron, starts)))
                shapes.append(outputs | inputs)
        try:
            self._contraction = Contraction(shapes, statistics)
        except TooEntangledError:
            return
        if max(self._contraction.sizes) <= MAX_SIZE:
            self.seconds = sum(map(channel_seconds, self._contraction.sizes))

    def chances(self, bindings: Bindings) -> Iterator[Floats]:
        """Arrays with a row for each of the next bindings, and the chance of each cell of the histograms."""
        step = max(_MAX_MATRICES // len(self._links), 1)
        for start in range(0, bindings.count, step):
            tensors = [
                (ends @ bindings.matrices(channel, slice(start, start + step)) @ starts).astype(
                    bindings.dtype
                )
                for ends, channel, starts in self._links
            ]
            yield self._contraction.chances(tensors, min(step, bindings.count - start))
