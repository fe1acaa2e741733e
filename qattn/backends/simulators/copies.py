"""Packed, twirled and decoupled circuits through a backend's own ``run``."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from qiskit.circuit import ClassicalRegister, QuantumCircuit
from qiskit.providers import BackendV2

from qattn.backends.simulators.sampling import sample
from qattn.backends.simulators.suppression import decoupled, suppressed
from qattn.compilation.circuit_analysis import components, measurements
from qattn.compilation.dispatch import Pub
from qattn.compilation.sampler_options import Suppression, twirl_count
from qattn.compilation.slot_map import SlotMap
from qattn.experiments.outcomes import Tally
from qattn.experiments.statistics import reduced


class Piece(NamedTuple):
    """Some of the work of a pub, as a pub of its own.

    Attributes:
        pub: What to run.
        rows: For each of its rows, the row of the whole pub.
        copy: The copy that it holds alone, or None if it holds all.
    """

    pub: Pub
    rows: list[int]
    copy: int | None


def whole(pub: Pub) -> list[Piece]:
    """A pub in one piece."""
    return [Piece(pub, list(range(len(pub.values))), None)]


def apart(pub: Pub) -> list[Piece]:
    """Each copy of a packed pub alone, on its own qubits.

    Aer would simulate all the copies as one state. Its noise is local, so they give the same outcomes apart.
    """
    circuit, copies = pub.circuit, pub.slots.shape[1]
    if copies == 1:
        return whole(pub)
    width = circuit.num_clbits // copies
    copy_of = {qubit: clbit // width for clbit, qubit in measurements(circuit).items()}
    for group in components(circuit):
        copy_of |= {qubit: copy_of[read] for read in group if read in copy_of for qubit in group}
    alone = [
        QuantumCircuit(circuit.qubits, ClassicalRegister(width), name=circuit.name) for _ in range(copies)
    ]
    for item in circuit.data:
        if (
            item.name != "barrier"
            and (copy := copy_of.get(circuit.find_bit(item.qubits[0]).index)) is not None
        ):
            clbits = [alone[copy].clbits[circuit.find_bit(clbit).index % width] for clbit in item.clbits]
            alone[copy].append(item.replace(clbits=clbits), copy=False)
    column, pieces = {parameter: k for k, parameter in enumerate(circuit.parameters)}, []
    for copy, own in enumerate(alone):
        if rows := np.flatnonzero(pub.slots[:, copy] >= 0).tolist():
            values = pub.values[rows][:, [column[parameter] for parameter in own.parameters]]
            pieces.append(Piece(Pub(own, values, pub.shots, pub.slots[rows, copy, None]), rows, copy))
    return pieces


def joined(pub: Pub, found: Sequence[tuple[Piece, Sequence[Sequence[Tally]]]]) -> list[list[Tally]]:
    """A tally for each row and copy of a pub, from those of its pieces. In an unused slot all read 0."""
    tallies: list[list[list[Tally]]] = [[[] for _ in row] for row in pub.slots]
    for piece, rows in found:
        for row, by_copy in zip(piece.rows, rows, strict=True):
            for copy, tally in enumerate(by_copy, piece.copy or 0):
                tallies[row][copy].append(tally)

    def summed(some: list[Tally]) -> Tally:
        if not some:
            return np.zeros(1, dtype=np.int64), np.array([pub.shots or 1.0])
        read, weights = map(np.concatenate, zip(*some, strict=True))
        outcomes, where = np.unique(read, return_inverse=True)
        return outcomes, np.bincount(where, weights).astype(weights.dtype)

    return [[summed(some) for some in row] for row in tallies]


def sample_pubs(
    backend: BackendV2,
    pubs: Sequence[tuple[Pub, SlotMap]],
    suppression: Suppression,
    randomizations: int,
    rng: np.random.Generator,
    done: Callable[[int, float], None],
    split: Callable[[Pub], list[Piece]],
) -> list[list[list[Tally]]]:
    """A tally for each pub, row and copy.

    Args:
        backend: Runs the circuits.
        pubs: Each pub, with the slot map of its experiment.
        suppression: What to do to the circuits.
        randomizations: How many twirled circuits share the shots of a row.
        rng: Draws the twirls and the seeds.
        done: Is told a pub's index, and how many rows' worth of its work was just done.
        split: :func:`whole` or :func:`apart`.
    """
    target, pieces = backend.target, []
    for index, (pub, slot_map) in enumerate(pubs):
        if suppression.decoupling and not suppression.twirl_gates:
            pub = replace(pub, circuit=decoupled(pub.circuit, target, suppression))
        count = randomizations if suppression.twirl_gates and pub.circuit.num_nonlocal_gates() else 1
        count = twirl_count(count, pub.slots.shape[1], slot_map.pooled)
        pieces += [(index, share) for piece in split(pub) for share in _shared_out(piece, count)]

    def prepare(bound: QuantumCircuit) -> QuantumCircuit:
        return suppressed(bound, target, suppression, rng) if suppression.twirl_gates else bound

    circuits = np.bincount([index for index, _ in pieces], [len(piece.rows) for _, piece in pieces])

    def count_one(number: int) -> None:
        index = pieces[number][0]
        done(index, len(pubs[index][0].values) / circuits[index])

    sampled = sample(backend, [piece.pub for _, piece in pieces], rng, count_one, prepare)
    found: list[list[tuple[Piece, list[list[Tally]]]]] = [[] for _ in pubs]
    for (index, piece), rows in zip(pieces, sampled, strict=True):
        if piece.copy is None:
            tallies = [pubs[index][1].by_copy(counts) for counts in rows]
        else:
            listed = ((np.array(list(counts)), np.array(list(counts.values()))) for counts in rows)
            tallies = [[reduced(pubs[index][1].statistics, tally)] for tally in listed]
        found[index].append((piece, tallies))
    return [joined(pub, own) for (pub, _), own in zip(pubs, found, strict=True)]


def _shared_out(piece: Piece, count: int) -> Iterator[Piece]:
    """A piece with each row ``count`` times, and the row's shots shared among those as evenly as can be."""
    each, more = divmod(piece.pub.shots or 0, count)
    for shots, repeats in ((each + 1, more), (each, count - more)):
        if shots and repeats:
            values, slots = piece.pub.values.repeat(repeats, axis=0), piece.pub.slots.repeat(repeats, axis=0)
            rows = np.repeat(piece.rows, repeats).tolist()
            yield Piece(Pub(piece.pub.circuit, values, shots, slots), rows, piece.copy)
