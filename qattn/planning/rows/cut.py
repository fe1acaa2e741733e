"""A row cut at its classical wires, into loads that are measured one by one.

After the softmax, the source register is only a control, and so is the feature register after its load.
Measuring a control first changes no probability. A wide register is cut in the same way: its high bits are
loaded and measured, and then its low bits for each reading of those.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from qattn._util.arrays import Floats, Integers, shares
from qattn.circuits.tree import pad, width
from qattn.experiments.decoders import LoadDecoder, Part
from qattn.experiments.experiment import Experiment, probe_count, typical_shots
from qattn.experiments.load_template import MeasuredLoad, MeasuredToken, cheapest_load
from qattn.model.problem import RowProblem
from qattn.planning.cutting import level_bits
from qattn.planning.settings import Settings


def value_loads(problem: RowProblem, settings: Settings) -> dict[Part, Floats]:
    """The probability vectors that a row loads after its source, on their last axes."""
    if problem.values is None:
        return {}
    loads: dict[Part, Floats] = {"tokens": problem.values, "columns": problem.w_v.T}
    if settings.options.values == "compiled":
        loads = {"tokens": problem.value_rows()}
    if problem.residual is not None:
        loads |= {"residual": problem.residual, "gate": gate_loads(np.array([problem.eta]))}
    return loads


def gate_loads(eta: Floats) -> Floats:
    """The two probabilities of the residual's gate qubit, for each angle."""
    return np.stack([np.cos(eta / 2) ** 2, np.sin(eta / 2) ** 2], axis=-1)


def load_experiments(
    head: int,
    loads: Mapping[Part, Floats],
    shots: Mapping[Part, Floats] | None,
    qubits: int,
    settings: Settings,
    rng: np.random.Generator,
) -> list[Experiment]:
    """Experiments that measure these vectors, each with its shots, in loads of at most that many qubits."""
    experiments = []
    for part, given in loads.items():
        size = given.shape[-1]
        lower_bits = width(size)
        vectors = pad(given.reshape(-1, size), 2**lower_bits)
        for bits in level_bits(lower_bits, qubits):
            lower_bits -= bits
            level = vectors.reshape(len(vectors), -1, 2**bits, 2**lower_bits).sum(axis=-1)
            mass = level.sum(axis=-1)
            owners, prefixes = np.nonzero(mass)
            decoder = LoadDecoder(head, part, owners, prefixes, lower_bits, qubits)
            each = None
            if shots is not None:
                # The lowest bits take all of a vector's shots. Higher ones have fewer readings.
                share = shares(mass ** (2 / 3))[owners, prefixes] * 2 ** (-lower_bits / 2)
                each = np.ceil(np.ravel(shots[part])[owners] * share).astype(np.int64).clip(1)
            entries = min(2**bits, -(-size // 2**lower_bits))
            experiments.append(
                _experiment(decoder, shares(level[owners, prefixes, :entries]), each, settings, rng)
            )
    return experiments


def token_experiments(
    head: int, problem: RowProblem, shots: Mapping[Part, Integers], settings: Settings
) -> list[Experiment]:
    """An experiment that reads each token that is a circuit, where the host mixes the values."""
    experiments = []
    for part, due in shots.items():
        tokens = problem.values if part == "tokens" else problem.residual
        assert tokens is not None
        experiments += [
            Experiment(
                "value",
                MeasuredToken((token,)),
                LoadDecoder(head, part, np.array([number]), np.zeros(1, np.int64), 0, 0),
                1,
                None if settings.options.exact else due[:, number],
                calibrate_readout=settings.mitigated,
                calibration_shots=int(due[0, number]),
                pooled=True,
            )
            for number, token in enumerate(tokens[0])
        ]
    return experiments


def _experiment(
    decoder: LoadDecoder,
    vectors: Floats,
    shots: Integers | None,
    settings: Settings,
    rng: np.random.Generator,
) -> Experiment:
    bindings, probes = len(vectors), 0
    # A load of one qubit is one rotation, whose error is the readout's.
    if settings.mitigated and vectors.shape[1] > 2:
        # Each vector is loaded with its entries shuffled, and so is each probe, which is one of the vectors.
        # So the probes' errors are like the data's, and vectors that are alike do not err alike.
        probes, size = probe_count(bindings), vectors.shape[1]
        like = rng.choice(bindings, probes, p=None if shots is None else shots / shots.sum())
        known = rng.permuted(vectors[like], axis=1)
        entries = rng.permuted(np.tile(np.arange(size), (bindings, 1)), axis=1)
        vectors = np.vstack([np.take_along_axis(vectors, entries, axis=1), known])
        decoder = replace(decoder, known=pad(known, 2 ** width(size)), entries=entries)
    return Experiment(
        "row",
        MeasuredLoad(cheapest_load(np.sqrt(vectors)[:, None])),
        decoder,
        bindings,
        shots,
        probes=probes,
        calibrate_readout=settings.mitigated,
        calibration_shots=0 if shots is None else typical_shots(shots),
        pooled=True,
    )
