"""Simulating a device's circuits under its noise, one unconnected part at a time."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from itertools import compress

import numpy as np
from qiskit.circuit import QuantumCircuit

from qattn._util.arrays import Array, Floats, Integers
from qattn.backends.simulators.feasibility import memory_holds
from qattn.backends.simulators.noisy import trajectories
from qattn.backends.simulators.noisy.chain import ChainSimulator
from qattn.backends.simulators.noisy.channels import Bindings
from qattn.backends.simulators.noisy.density import DensitySimulator
from qattn.backends.simulators.noisy.noise import DeviceNoise
from qattn.backends.simulators.noisy.parts import Part, noisy_parts
from qattn.compilation.compiler import MAX_CLBITS
from qattn.compilation.dispatch import Pub
from qattn.compilation.sampler_options import Suppression
from qattn.experiments.outcomes import Tally
from qattn.experiments.statistics import Statistics, drawn_cells, reduced

#: The most outcomes of one copy for which its parts' probabilities are multiplied out before drawing.
_MAX_JOINT = 2**20
#: Beyond that, the parts are joined shot by shot: the bytes for a shot, and the seconds for each part of it.
_SHOT_BYTES, _SHOT_SECONDS = 32, 5e-8
#: The most bits of a part whose every outcome gets a probability.
_MAX_EXACT_BITS = 24
#: Where one binding would take more seconds than this, a chain splits weak ZZ, as ``noisy_parts`` describes.
_SLOW_SECONDS = 0.5


class Emulator:
    """Runs one compiled circuit as a noisy device would.

    Args:
        circuit: It may hold several copies of a template.
        width: The classical bits of each copy.
        noise: The device.
        suppression: The sampler's decoupling and twirling.
        statistics: If there are any, tallies hold the cells of their histograms.
    """

    def __init__(
        self,
        circuit: QuantumCircuit,
        width: int,
        noise: DeviceNoise,
        suppression: Suppression,
        statistics: Statistics = (),
    ) -> None:
        self._width, self._statistics = width, statistics
        self._columns = {parameter: column for column, parameter in enumerate(circuit.parameters)}
        parts = noisy_parts(circuit, noise, suppression)
        self._parts = [(part, DensitySimulator(part)) for part in parts]
        self._parts_of_copy = Counter(part.clbits[0] // width for part, _ in self._parts)
        self._chains = _chains(parts, width, statistics) if statistics else []
        if self._chains and noise.zz and self.seconds(None) > _SLOW_SECONDS * len(self._chains):
            self._chains = _chains(noisy_parts(circuit, noise, suppression, split_zz=True), width, statistics)

    def seconds(self, shots: int | None) -> float:
        """About how long one row of bindings takes here. It is infinite if no method fits in memory."""
        return min(self._seconds_by_chains(), self._seconds_by_parts(shots))

    def _seconds_by_chains(self) -> float:
        return sum(chain.seconds for chain in self._chains) if self._chains else np.inf

    def _seconds_by_parts(self, shots: int | None) -> float:
        # This way lists outcomes: those of the shots, or all that there are.
        if self._width > (MAX_CLBITS if shots or not self._chains else _MAX_EXACT_BITS):
            return np.inf
        methods = [_methods(part, density, shots) for part, density in self._parts]
        seconds = sum(min(costs.values()) for costs in methods)
        drawn = any(costs["exact"] > min(costs.values()) for costs in methods)
        if (
            shots
            and max(self._parts_of_copy.values(), default=0) > 1
            and (drawn or 2**self._width > _MAX_JOINT)
        ):
            fits = memory_holds(shots * (_SHOT_BYTES + 8 * max(self._parts_of_copy.values())))
            seconds += shots * len(self._parts) * _SHOT_SECONDS if fits else np.inf
        return seconds

    def run(self, pub: Pub, rng: np.random.Generator, done: Callable[[float], None]) -> list[list[Tally]]:
        """A tally for each row of a pub of this circuit, and each copy. In an unused slot all shots read 0.

        ``done`` is told each number of rows' worth of work.
        """
        if self._seconds_by_chains() < self._seconds_by_parts(pub.shots):
            return self._run_chains(pub, rng, done)
        found: list[list[list[Tally]]] = [[[] for _ in row] for row in pub.slots]
        share = len(found) / len(self._parts)
        for part, density in self._parts:
            copy = part.clbits[0] // self._width
            rows = np.flatnonzero(pub.slots[:, copy] >= 0).tolist()
            tallies = self._tallies(part, density, pub.values[rows], pub.shots, rng) if rows else ()
            for row, tally in zip(rows, tallies, strict=True):
                found[row][copy].append(tally)
                done(share / len(rows))
            done(0 if rows else share)
        return [[reduced(self._statistics, _joined(own, pub.shots, rng)) for own in row] for row in found]

    def _run_chains(
        self, pub: Pub, rng: np.random.Generator, done: Callable[[float], None]
    ) -> list[list[Tally]]:
        """As :meth:`run`, with each histogram from its own distribution."""
        distinct, where = np.unique(pub.values, axis=0, return_inverse=True)
        bindings = Bindings(distinct, self._columns, np.float32 if pub.shots else np.float64)
        found: list[list[Tally]] = [[] for _ in pub.slots]
        for chain in self._chains:
            tables = []
            for table in chain.chances(bindings):
                tables.append(table)
                done(len(table) / len(distinct) * len(found) / len(self._chains))
            cells = np.vstack(tables)[where.ravel()]
            weights = drawn_cells(self._statistics, cells, pub.shots, rng) if pub.shots else cells
            for row, own in zip(found, weights, strict=True):
                row.append((np.flatnonzero(own), own[own != 0]))
        return found

    def _tallies(
        self,
        part: Part,
        density: DensitySimulator,
        values: Floats,
        shots: int | None,
        rng: np.random.Generator,
    ) -> Iterator[Tally]:
        """For each binding, the part's probabilities, or its counts if it is alone or shots are cheaper."""
        own = sorted(self._columns[parameter] for parameter in part.parameters)
        _, first, where = np.unique(values[:, own], axis=0, return_index=True, return_inverse=True)
        costs = _methods(part, density, shots)
        costs["exact"] *= len(first) / len(values)  # It serves all the repeats of a binding at once.
        method, dtype = min(costs, key=costs.__getitem__), np.float32 if shots else np.float64

        def in_copy(outcomes: Integers) -> Integers:
            bits = [(outcomes >> place & 1) << clbit % self._width for place, clbit in enumerate(part.clbits)]
            return reduce(np.bitwise_or, bits)

        if method == "exact" or shots is None:
            tables = density.probabilities(Bindings(values[first], self._columns, dtype))
            chances, outcomes = np.vstack(list(tables)), in_copy(np.arange(2 ** len(part.clbits)))
            if shots and self._parts_of_copy[part.clbits[0] // self._width] == 1:
                drawn = _counts(chances[where.ravel()], shots, rng)
                yield from ((outcomes[counts > 0], counts[counts > 0]) for counts in drawn)
            else:
                yield from ((outcomes, chances[index]) for index in where.ravel())
            return
        bindings = Bindings(values, self._columns, dtype if method == "sampled" else np.float64)
        for row in range(len(values)):
            if method == "sampled":
                read, counts = density.counts(bindings, row, shots, rng)
            else:
                read, counts = trajectories.counts(part, bindings, row, shots, rng)
            yield in_copy(read), counts


def _chains(parts: list[Part], width: int, statistics: Statistics) -> list[ChainSimulator]:
    """A chain for each copy."""
    copies = [part.clbits[0] // width for part in parts]
    return [
        ChainSimulator(list(compress(parts, np.equal(copies, copy))), width, statistics)
        for copy in range(max(copies) + 1)
    ]


def _methods(part: Part, density: DensitySimulator, shots: int | None) -> dict[str, float]:
    """The seconds that one binding of a part takes by each method."""
    costs = {"exact": density.seconds() if len(part.clbits) <= _MAX_EXACT_BITS else np.inf}
    if shots is not None:
        # Sampled readings are followed for one binding at a time, which costs more in Python.
        costs |= {"sampled": 2 * density.seconds(shots), "trajectories": trajectories.seconds(part, shots)}
    return costs


def _joined(tallies: Sequence[Tally], shots: int | None, rng: np.random.Generator) -> Tally:
    """The tally of a copy from those of its independent parts, which hold counts or probabilities."""
    if not tallies:
        return np.zeros(1, dtype=np.int64), np.array([shots or 1.0])
    if len(tallies) == 1 and shots is not None:
        return tallies[0]
    size = np.prod([float(len(outcomes)) for outcomes, _ in tallies])
    if shots is None or (size <= _MAX_JOINT and all(weights.dtype.kind == "f" for _, weights in tallies)):
        outcomes = reduce(np.bitwise_or.outer, (outcomes for outcomes, _ in tallies)).ravel()
        chances = reduce(np.multiply.outer, (weights for _, weights in tallies)).ravel()
        weights = chances if shots is None else _counts(chances, shots, rng)
        return outcomes[weights > 0], weights[weights > 0]
    drawn = [
        rng.permutation(np.repeat(outcomes, _counts(weights, shots, rng))) for outcomes, weights in tallies
    ]
    return np.unique(reduce(np.bitwise_or, drawn), return_counts=True)


def _counts(weights: Array, shots: int, rng: np.random.Generator) -> Integers:
    """Shots from the probabilities along the last axis. Counts stay as they are."""
    if weights.dtype.kind != "f":
        return weights
    return rng.multinomial(shots, weights / weights.sum(axis=-1, keepdims=True))
