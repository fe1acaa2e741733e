"""Simulating a device's circuits under its noise, one unconnected part at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from itertools import groupby
from typing import NamedTuple

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.circuit.library import IGate
from qiskit.result import Result
from qiskit_aer import AerSimulator
from qiskit_aer.library import SaveProbabilities
from qiskit_aer.noise import NoiseModel

from qattn._util.arrays import Array, Floats, Integers
from qattn.backends.simulators import density
from qattn.backends.simulators.noise import DeviceNoise
from qattn.backends.simulators.sampling import MAX_RUN_GATES
from qattn.compilation.circuit_analysis import components, is_static, measurements, restrict
from qattn.compilation.dispatch import Pub
from qattn.experiments.outcomes import Tally

#: The most outcomes of one copy for which its parts' probabilities are multiplied out before drawing.
_MAX_JOINT = 2**20
#: The widest static part that goes to Aer's density matrix, which holds all its qubits throughout.
_AER_DENSITY_QUBITS = 8
#: About how many numbers of a density matrix take as long to update as one amplitude of a noisy shot.
_SHOT_COST = 16


class Part(NamedTuple):
    """Qubits that nothing connects with the rest, as a narrow circuit with its own classical bits.

    Attributes:
        physical: The device's qubit for each of the circuit's.
        copy: The copy of the template that it belongs to.
    """

    circuit: QuantumCircuit
    physical: list[int]
    copy: int


def parts_of(circuit: QuantumCircuit, width: int) -> list[Part]:
    """The parts that are measured, where each copy has ``width`` classical bits."""
    groups = components(circuit)
    found = zip(restrict(circuit, groups), groups, strict=True)
    return [Part(part, group, min(read) // width) for part, group in found if (read := measurements(part))]


def emulate(
    pub: Pub,
    width: int,
    noise: DeviceNoise,
    rng: np.random.Generator,
    done: Callable[[float], None],
) -> list[list[Tally]]:
    """A tally for each row of a pub and each copy. ``done`` is told each number of rows' worth of work."""
    slots = pub.slots
    parts, column = parts_of(pub.circuit, width), {p: k for k, p in enumerate(pub.circuit.parameters)}
    found: list[list[list[Tally]]] = [[[] for _ in row] for row in slots]
    for part in parts:
        rows = [row for row in range(len(slots)) if slots[row][part.copy] >= 0]
        values = pub.values[rows][:, [column[parameter] for parameter in part.circuit.parameters]]
        tallies = _simulate(part, values, pub.shots, part.copy * width, noise, rng)
        for row, tally in zip(rows, tallies, strict=True):
            found[row][part.copy].append(tally)
            done(len(slots) / len(parts) / len(rows))
    return [[_joined(tallies, pub.shots, rng) for tallies in row] for row in found]


def _simulate(
    part: Part,
    values: Floats,
    shots: int | None,
    offset: int,
    noise: DeviceNoise,
    rng: np.random.Generator,
) -> Iterator[Tally]:
    """For each binding, the part's probabilities, or its counts where shots are the cheaper way."""
    circuit, qubits = noise.with_relaxation(part.circuit, part.physical), len(part.physical)
    if is_static(part.circuit) and max(qubits, len(measurements(part.circuit))) <= _AER_DENSITY_QUBITS:
        model = noise.model(part.circuit, part.physical)
        yield from noisy_probabilities(
            circuit, values, model, lambda q: noise.confusion(part.physical[q]), offset
        )
        return
    sizes = density.sizes(circuit)
    if shots is None or (sizes is not None and np.mean(sizes) <= _SHOT_COST * shots * 2**qubits):
        # The repeats of a binding are neighbours.
        for own, repeats in groupby(values.tolist()):
            tally = density.probabilities(circuit.assign_parameters(own), part.physical, noise, offset)
            yield from (tally for _ in repeats)
    else:
        model = noise.model(part.circuit, part.physical)
        yield from (_shots(circuit.assign_parameters(own), model, shots, offset, rng) for own in values)


def noisy_probabilities(
    circuit: QuantumCircuit,
    values: Floats,
    model: NoiseModel,
    confusion: Callable[[int], Floats],
    offset: int = 0,
) -> Iterator[Tally]:
    """For each binding of a static circuit, its outcomes (from bit ``offset`` up) and their chances."""
    read = measurements(circuit)
    qubits = sorted(set(read.values()))
    body = QuantumCircuit(circuit.qubits)
    for item in circuit.data:
        if item.name == "measure":
            # Aer picks errors by label, so this brings in any that the model has before a measurement.
            body.append(IGate(label="measure"), item.qubits)
        else:
            body.append(item, copy=False)
    body.append(SaveProbabilities(len(qubits)), qubits)
    simulator = AerSimulator(method="density_matrix", noise_model=model, zero_threshold=0.0)
    step = max(min(MAX_RUN_GATES // len(body.data), _MAX_JOINT >> len(read)), 1)
    for start in range(0, len(values), step):
        distinct, where = np.unique(values[start : start + step], axis=0, return_inverse=True)
        result = _succeeded(
            simulator.run([body.assign_parameters(own) for own in distinct], shots=1).result()
        )
        held = np.array([result.data(k)["probabilities"] for k in range(len(distinct))])
        outcomes, chances = _read(held, qubits, read, confusion, offset)
        yield from ((outcomes, chances[k]) for k in where.ravel())


def _read(
    held: Floats,
    qubits: list[int],
    read: dict[int, int],
    confusion: Callable[[int], Floats],
    offset: int,
) -> tuple[Integers, Floats]:
    """The outcomes, and their chances for each row of ``held``, the chances of what ``qubits`` hold."""
    chances = held.clip(0)
    states = np.arange(held.shape[1])
    outcomes = sum((states >> qubits.index(qubit) & 1) << place for place, qubit in enumerate(read.values()))
    table = np.zeros((len(held), 2 ** len(read)))
    table[:, outcomes] = chances
    for place, qubit in enumerate(read.values()):
        table = np.einsum("aib,ij->ajb", table.reshape(-1, 2, 2**place), confusion(qubit))
    table = table.reshape(len(held), -1)
    index = np.arange(table.shape[1])
    bits = [(index >> place & 1) << (clbit - offset) for place, clbit in enumerate(read)]
    return np.sum(bits, axis=0), table


def _shots(
    circuit: QuantumCircuit, model: NoiseModel, shots: int, offset: int, rng: np.random.Generator
) -> Tally:
    """One run for each binding, since the circuits of a run share random numbers."""
    simulator = AerSimulator(method="statevector", noise_model=model)
    result = _succeeded(simulator.run(circuit, shots=shots, seed_simulator=int(rng.integers(2**62))).result())
    counts = result.data(0)["counts"]
    return np.array([int(outcome, 16) >> offset for outcome in counts]), np.array(list(counts.values()))


def _succeeded(result: Result) -> Result:
    if not result.success:
        raise RuntimeError(f"Aer failed: {result.status}")
    return result


def _joined(tallies: Sequence[Tally], shots: int | None, rng: np.random.Generator) -> Tally:
    """The tally of a copy from those of its independent parts, which hold counts or probabilities."""
    if not tallies:
        return np.zeros(1, dtype=np.int64), np.array([shots or 1.0])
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
    return rng.multinomial(shots, weights / weights.sum()) if weights.dtype.kind == "f" else weights
