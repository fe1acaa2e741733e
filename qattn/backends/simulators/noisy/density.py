"""The outcomes of a noisy part, from a stack of density matrices in the Pauli basis.

The stack has a row for each binding and each sequence of readings. A qubit is in it only from its first
use to its last, and the operations are put in an order that keeps that short.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from qattn._util.arrays import Floats, Integers
from qattn.backends.simulators.noisy.channels import (
    Bindings,
    Channel,
    Condition,
    Measurement,
    Operation,
)
from qattn.backends.simulators.noisy.parts import Part
from qattn.experiments.outcomes import Tally

#: The most numbers in the stack, of which a step makes about three copies: 512 MiB each.
MAX_SIZE = 2**26
#: The numbers in a stack that is long enough to hide Python's overhead, and still fits the cache.
_GOOD_SIZE = 2**19
#: About how long a channel takes, for each number in the stack and for each row.
_NUMBER_SECONDS, _ROW_SECONDS = 2e-9, 5e-7


def channel_seconds(numbers: int) -> float:
    """About how long a channel takes on one density matrix of so many numbers."""
    return numbers * _NUMBER_SECONDS + _ROW_SECONDS


class DensitySimulator:
    """Simulates one part. Bit ``k`` of an outcome is the part's ``clbits[k]``."""

    def __init__(self, part: Part) -> None:
        self._places = {clbit: place for place, clbit in enumerate(part.clbits)}
        operations = ordered(part.operations)
        last = {qubit: operation for operation in operations for qubit in operation.qubits}
        self._steps = [(one, [qubit for qubit in one.qubits if last[qubit] is one]) for one in operations]
        #: For each step of one binding: the sequences of readings, the numbers of each, and the share used.
        self._shapes: list[tuple[int, int, float]] = []
        live: set[int] = set()
        sequences = 1
        for operation, finished in self._steps:
            live.update(operation.qubits)
            condition = operation.condition if isinstance(operation, Channel) else None
            self._shapes.append((sequences, 4 ** len(live), condition.chance if condition else 1.0))
            sequences *= 2 if isinstance(operation, Measurement) else 1
            live.difference_update(finished)

    def size(self, shots: int | None = None) -> int:
        """The most numbers that one binding takes, exactly or for so many shots."""
        return max(min(sequences, shots or sequences) * numbers for sequences, numbers, _ in self._shapes)

    def seconds(self, shots: int | None = None) -> float:
        """About how long one binding takes, exactly or for so many shots. Infinite if it does not fit."""
        batch = shots and self._batch(shots)
        if self.size(batch) > MAX_SIZE:
            return math.inf
        return (shots / batch if shots and batch else 1) * sum(
            min(sequences, batch or sequences) * share * channel_seconds(numbers)
            for sequences, numbers, share in self._shapes
        )

    def probabilities(self, bindings: Bindings) -> Iterator[Floats]:
        """Arrays with a row for each of the next bindings, and a column for each outcome."""
        step, outcomes = max(_GOOD_SIZE // max(self.size(), 256), 1), 2 ** len(self._places)
        for start in range(0, bindings.count, step):
            count = min(step, bindings.count - start)
            stack = self._run(_Stack(count, bindings.dtype), bindings, slice(start, start + count))
            table = np.bincount(
                stack.binding * outcomes + stack.record, stack.tensor.ravel(), count * outcomes
            )
            yield table.reshape(count, outcomes).clip(0)

    def counts(self, bindings: Bindings, row: int, shots: int, rng: np.random.Generator) -> Tally:
        """The counts of one binding. Only the readings that some shot gives are followed."""
        found, batch = [], self._batch(shots)
        for start in range(0, shots, batch):
            stack = _SampledStack(min(batch, shots - start), bindings.dtype, rng)
            self._run(stack, bindings, slice(row, row + 1))
            found.append((stack.record, stack.shots))
        outcomes, counts = np.hstack(found)
        return outcomes, counts

    def _batch(self, shots: int) -> int:
        """How many shots are followed together."""
        while shots > 1 and self.size(shots) > max(MAX_SIZE // 8, self.size(1)):
            shots = (shots + 1) // 2
        return shots

    def _run(self, stack: _Stack, bindings: Bindings, rows: slice) -> _Stack:
        for operation, finished in self._steps:
            stack.include(operation.qubits)
            if isinstance(operation, Measurement):
                stack.measure(operation, self._places[operation.clbit], keep=not finished)
                continue
            if operation.condition is None:
                stack.apply(bindings.matrices(operation, rows), operation.qubits)
            elif len(chosen := self._meeting(operation.condition, stack.record)):
                stack.apply(bindings.matrices(operation, rows), operation.qubits, chosen)
            for qubit in finished:
                stack.discard(qubit)
        return stack

    def _meeting(self, condition: Condition, records: Integers) -> Integers:
        """The rows that meet a condition. A bit that is never written reads 0."""
        read = np.zeros_like(records)
        for place, clbit in enumerate(condition.clbits):
            if clbit in self._places:
                read |= (records >> self._places[clbit] & 1) << place
        return np.flatnonzero((read == condition.value) == condition.holds)


def ordered(operations: list[Operation]) -> list[Operation]:
    """Each measurement as early as it can be, and all else only once a measurement depends on it."""
    latest: dict[int, int] = defaultdict(int)
    ready = {}
    for index, operation in enumerate(operations):
        if isinstance(operation, Measurement):
            ready[index] = max(latest[operation.qubits[0]], latest[~operation.clbit])
            latest[~operation.clbit] = ready[index]
        latest.update(dict.fromkeys(operation.qubits, ready.get(index, index)))

    # Going backwards, when each qubit is next needed, and when each bit is next written and next used.
    qubit, written, used = (defaultdict[int, float](lambda: math.inf) for _ in range(3))
    due = {}
    for index, operation in reversed(list(enumerate(operations))):
        time = min(qubit[own] for own in operation.qubits)
        if isinstance(operation, Measurement):
            time = min(time, ready[index], used[operation.clbit])
            written[operation.clbit] = used[operation.clbit] = time
        elif operation.condition and time < math.inf:
            time = min(time, *(written[clbit] for clbit in operation.condition.clbits))
            used.update({clbit: min(used[clbit], time) for clbit in operation.condition.clbits})
        qubit.update(dict.fromkeys(operation.qubits, time))
        due[index] = time
    return [
        operations[index] for time, index in sorted(zip(due.values(), due, strict=True)) if time < math.inf
    ]


class _Stack:
    """Unnormalised states.

    Attributes:
        tensor: An axis for the rows, and one for the Pauli expectations of each live qubit, highest first.
        binding: The binding of each row.
        record: The bits that were read on the way to each row.
    """

    def __init__(self, bindings: int, dtype: type) -> None:
        self.tensor: Floats = np.ones(bindings, dtype)
        self.binding, self.record = np.arange(bindings), np.zeros(bindings, dtype=np.int64)
        self._live: list[int] = []

    def include(self, qubits: tuple[int, ...]) -> None:
        """Add those of the qubits that are not live yet, in 0."""
        for qubit in qubits:
            if qubit not in self._live:
                self._live.insert(bisect_left(self._live, qubit), qubit)
                zero = np.zeros_like(self.tensor)
                self.tensor = np.stack([self.tensor, zero, zero, self.tensor], self._axis(qubit))

    def discard(self, qubit: int) -> None:
        """Trace a qubit out."""
        self.tensor = self._expectation(0, qubit)
        self._live.remove(qubit)

    def apply(self, matrices: Floats, qubits: tuple[int, ...], rows: Integers | None = None) -> None:
        """Apply each binding's matrix, or one for all, to qubits in ascending order, in all or some rows."""
        tensor, binding = (
            (self.tensor, self.binding) if rows is None else (self.tensor[rows], self.binding[rows])
        )
        if len(matrices) > 1 and (rows is not None or len(binding) > len(matrices)):
            matrices = matrices[binding]
        high, low = self._axis(qubits[-1]), self._axis(qubits[0])
        if apart := low - high > 1:
            tensor = np.moveaxis(tensor, high, low - 1)
        size, inner = matrices.shape[-1], 4 ** (tensor.ndim - 1 - low)
        if inner == 1:
            product = tensor.reshape(len(matrices), -1, size) @ matrices.swapaxes(1, 2)
        else:
            product = matrices[:, None] @ tensor.reshape(len(matrices), -1, size, inner)
        tensor = product.reshape(tensor.shape)
        if apart:
            tensor = np.moveaxis(tensor, low - 1, high)
        if rows is None:
            self.tensor = tensor
        else:
            self.tensor[rows] = tensor

    def measure(self, measurement: Measurement, place: int, keep: bool) -> None:
        """Split each row by what is read, which need not be what the qubit then holds."""
        axis = self._axis(measurement.qubits[0])
        total, z = (self._expectation(pauli, measurement.qubits[0]) for pauli in (0, 3))
        zero, one, rows = total + z, total - z, []
        for if_zero, if_one in (measurement.confusion.T / 2).tolist():
            total = if_zero * zero + if_one * one
            if keep:
                none = np.zeros_like(total)
                total = np.stack([total, none, none, if_zero * zero - if_one * one], axis)
            rows.append(total)
        if not keep:
            self._live.remove(measurement.qubits[0])
        self.tensor, self.binding = np.concatenate(rows), np.tile(self.binding, 2)
        self.record = np.concatenate([self.record & ~(1 << place), self.record | 1 << place])

    def _expectation(self, pauli: int, qubit: int) -> Floats:
        return np.asarray(self.tensor.take(pauli, self._axis(qubit)))

    def _axis(self, qubit: int) -> int:
        return len(self._live) - self._live.index(qubit)


class _SampledStack(_Stack):
    """The normalised states of one binding that some of its shots are in."""

    def __init__(self, shots: int, dtype: type, rng: np.random.Generator) -> None:
        super().__init__(1, dtype)
        self.shots, self._rng = np.array([shots]), rng

    def measure(self, measurement: Measurement, place: int, keep: bool) -> None:
        """Share each row's shots between the two readings, and drop the rows that get none."""
        super().measure(measurement, place, keep)
        chances = self.tensor.reshape(len(self.tensor), -1)[:, 0].clip(0)
        zeros, ones = chances.reshape(2, -1)
        read_one = self._rng.binomial(self.shots, ones / (zeros + ones))
        shots = np.concatenate([self.shots - read_one, read_one])
        rows = np.flatnonzero(shots)
        self.tensor = self.tensor[rows] / chances[rows].reshape(-1, *[1] * len(self._live))
        self.binding, self.record, self.shots = self.binding[rows], self.record[rows], shots[rows]
