"""The experiments that measure overlaps and norms, pair by pair or in superposed tiles."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from qattn._util.arrays import Array, Floats, Integers
from qattn.circuits.encoding import encoding_angles
from qattn.circuits.loading import Load
from qattn.circuits.superposed import branch_angles
from qattn.circuits.tree import tree_angles, width
from qattn.estimation.amplitude import amplified, schedule, share_out
from qattn.experiments.decoders import FLAGGED_TEST, RATE, TEST, MeanDecoder, Quantity
from qattn.experiments.experiment import Experiment, probe_count, typical_shots
from qattn.experiments.load_template import cheapest_load
from qattn.experiments.score_templates import (
    INDICES,
    PairTest,
    SuperposedNorm,
    SuperposedTest,
    TokenNorm,
    Weights,
)
from qattn.experiments.template import Template
from qattn.model.problem import are_circuits
from qattn.planning.scores.cut import tile_experiments
from qattn.planning.scores.encoding import ScoreEncoding
from qattn.planning.scores.probes import score_probes
from qattn.planning.scores.tiles import Tiles, index_bits, members, tiles_of
from qattn.planning.settings import Settings


def score_experiments(
    head: int,
    encoding: ScoreEncoding,
    shots: Mapping[Quantity, Integers],
    settings: Settings,
    rng: np.random.Generator,
    name: str | None = None,
    cut: int | None = None,
) -> list[Experiment]:
    """The experiments that give each pair and token its shots. Those with none are left out.

    ``cut`` is the most qubits in a circuit, where the Hadamard test is wider than that.
    """
    experiments = []
    for quantity, wanted in shots.items():
        own_name = name or ("score" if quantity == "overlap" else "norm")
        states = encoding.states(quantity)
        # A norm circuit has no test qubit, so it may fit where the overlaps do not.
        if cut is not None and wanted.any() and (len(states) == 2 or width(states[0].shape[-1]) + 1 > cut):
            experiments += tile_experiments(own_name, head, encoding, quantity, wanted, cut, settings, rng)
            continue
        bits = [0] * len(states)
        if settings.options.tokens == "superposed":
            bits = index_bits(states, settings.capabilities.tile_qubits)
        for iterations, part in _by_iterations(wanted, settings).items():
            tiles = tiles_of(part > 0, bits)
            count = len(tiles.cells)
            # Tokens that are circuits are built into the gates, so each binding needs an experiment.
            step = 1 if are_circuits(states[0]) else max(count, 1)
            for start in range(0, count, step):
                some = tiles.some(slice(start, start + step))
                decoder = mean_decoder(head, encoding, quantity, some, iterations)
                experiments.append(_experiment(own_name, decoder, encoding, some, part, settings, rng))
    return experiments


def mean_decoder(
    head: int, encoding: ScoreEncoding, quantity: Quantity, tiles: Tiles, iterations: int | None
) -> MeanDecoder:
    """The decoder for these tiles, without probes."""
    weights, _, scale = encoding.quantities[quantity]
    observable = RATE if quantity != "overlap" else TEST if weights is None else FLAGGED_TEST
    cells = tiles.cells.reshape(len(tiles.cells), -1)
    indices = tuple(f"{name}_bits" for name in INDICES[: len(tiles.places)] if cells.shape[1] > 1)
    return MeanDecoder(head, quantity, observable, cells, indices, scale, iterations)


def _by_iterations(shots: Integers, settings: Settings) -> dict[int | None, Integers]:
    """The shots for each number of Grover iterations. All of them go in one round."""
    if settings.options.estimator is None:
        return {None: shots}
    counts = schedule(settings.options.estimator.depth)
    if settings.options.exact:
        return dict.fromkeys(counts, shots)
    if shots[shots > 0].min(initial=len(counts)) < len(counts):
        raise ValueError(
            f"amplitude estimation runs {len(counts)} circuits for a pair, so it needs as many shots"
        )
    return dict(zip(counts, share_out(shots, len(counts)), strict=True))


def _experiment(
    name: str,
    decoder: MeanDecoder,
    encoding: ScoreEncoding,
    tiles: Tiles,
    shots: Integers,
    settings: Settings,
    rng: np.random.Generator,
) -> Experiment:
    states, weights = encoding.states(decoder.quantity), encoding.quantities[decoder.quantity].weights
    by_member = np.where(tiles.cells >= 0, shots.ravel()[tiles.cells], 0)
    totals = by_member.reshape(len(by_member), -1).sum(axis=1)
    probes, iterations = None, decoder.iterations or 0
    if decoder.index_registers:
        # A device must prepare an uneven split of the shots, and so skip masked pairs.
        uneven = by_member if np.ptp(by_member) and not settings.capabilities.any_shots else None
        template = _superposed(states, weights, tiles, uneven, iterations)
    else:
        if settings.mitigated and not are_circuits(states[0]):
            probes, known = score_probes(encoding, decoder.quantity, probe_count(len(totals)), rng)
            decoder = replace(decoder, known=amplified(known, iterations) if iterations else known)
        template = _pairwise(states, weights, tiles, probes, iterations)
    return Experiment(
        name,
        template,
        decoder,
        len(totals),
        None if settings.options.exact else totals,
        probes=0 if probes is None else len(probes),
        calibrate_readout=settings.mitigated,
        calibration_shots=typical_shots(totals),
        pooled=settings.pooled,
        index_shots=by_member if decoder.index_registers else None,
    )


def _pairwise(
    states: list[Array], weights: Weights | None, tiles: Tiles, probes: Floats | None, iterations: int
) -> Template:
    loaded = np.stack(
        [axis[tiles.sequence, at] for axis, at in zip(states, tiles.places, strict=True)], axis=1
    )
    sequence = tiles.sequence
    if probes is not None:
        loaded, sequence = np.concatenate([loaded, probes]), np.pad(sequence, (0, len(probes)))
    if weights is None and not iterations:
        return PairTest(cheapest_load(loaded), None)
    load = tuple(loaded[0]) if are_circuits(loaded) else tree_angles(loaded, len(states) - 1, simplify=True)
    weights = weights and replace(weights, picks={"factors": sequence})
    return TokenNorm(load, weights) if weights and len(states) == 1 else PairTest(load, weights, iterations)


def _superposed(
    states: list[Array], weights: Weights | None, tiles: Tiles, uneven: Integers | None, iterations: int
) -> Template:
    loads: list[Load] = []
    picks = []
    for branch, (axis, place) in enumerate(zip(states, tiles.places, strict=True)):
        bits = tiles.cells.shape[1 + branch].bit_length() - 1
        tiled = members(axis, bits)
        picks.append(tiles.sequence * tiled.shape[1] + place)
        tiled = tiled.reshape(-1, *tiled.shape[2:])
        if are_circuits(axis):
            loads.append(tuple(tiled[picks[-1][0]]))
        else:
            loads.append(branch_angles(tiled, branch) if len(states) == 2 else tree_angles(tiled, bits))
    shares = None if uneven is None else encoding_angles(uneven.reshape(len(uneven), -1), simplify=True)
    weights = weights and replace(weights, picks={"factors": tiles.sequence})
    if weights and len(states) == 1:
        return SuperposedNorm(loads[0], weights, shares, picks={"tokens": picks[0]})
    queries, keys = loads
    return SuperposedTest(
        queries, keys, weights, shares, iterations, picks={"queries": picks[0], "keys": picks[1]}
    )
