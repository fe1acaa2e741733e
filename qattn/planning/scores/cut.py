"""Overlaps and norms cut into tiles of features.

``<u|M|v>`` is a sum over the tiles of ``M``. Each term is the Hadamard test of the directions of two pieces
of the states, times their lengths and the tile's largest singular value. Without weights, only the tiles on
the diagonal count. A term's shots go with its weight, which keeps the variance of a sum without weights
within that of the whole test.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qattn._util.arrays import Floats, Integers, shares
from qattn.circuits.angles import Angles
from qattn.circuits.synthesis.contraction import cheapest_decomposition
from qattn.circuits.synthesis.steps import Step
from qattn.circuits.tree import pad
from qattn.experiments.decoders import FLAGGED_TEST, TEST, MeanDecoder, Quantity
from qattn.experiments.experiment import Experiment, probe_count, typical_shots
from qattn.experiments.load_template import cheapest_load
from qattn.experiments.score_templates import PairTest, TileWeights
from qattn.planning.scores.encoding import ScoreEncoding
from qattn.planning.scores.probes import unit_pairs
from qattn.planning.settings import Settings

# A tile of the weights with no singular value above this is round-off.
_NEGLIGIBLE = 1e-15


class _Terms(NamedTuple):
    """The terms of some sums, one binding each.

    Attributes:
        cells: The pair or token whose sum it is in.
        weights: Its weight there.
        shots: Its shots.
        pairs: ``(terms, 2, size)``: the directions that it compares.
        tiles: Its tile of the weights, as an index.
    """

    cells: Integers
    weights: Floats
    shots: Integers
    pairs: Floats
    tiles: Integers


def tile_experiments(
    name: str,
    head: int,
    encoding: ScoreEncoding,
    quantity: Quantity,
    shots: Integers,
    qubits: int,
    settings: Settings,
    rng: np.random.Generator,
) -> list[Experiment]:
    """The experiments that give each pair or token its shots, in tests of at most that many qubits."""
    weighted, scale = encoding.quantities[quantity].weights is not None, encoding.quantities[quantity].scale
    terms, matrices = _terms(encoding, quantity, shots, 2 ** (qubits - 1 - weighted))
    groups: list[tuple[Integers, TileWeights | None]] = [(np.arange(len(terms.cells)), None)]
    if weighted:
        groups = _by_gates(terms.tiles, matrices, qubits)
    experiments = []
    for members, weights in groups:
        cells, each, tiles = terms.cells[members], terms.shots[members], terms.tiles[members]
        factors, pairs = terms.weights[members], terms.pairs[members]
        known, probes = None, probe_count(len(members)) * settings.mitigated
        if probes and weighted:
            # A probe is a term whose two states are shuffled alike, and so is of the data's kind.
            like = rng.choice(len(members), probes, p=each / each.sum())
            order = rng.permuted(np.tile(np.arange(pairs.shape[-1]), (probes, 1)), axis=1)
            states = np.take_along_axis(pairs[like], order[:, None], axis=-1)
            known = np.einsum("pi,pij,pj->p", states[:, 0], matrices[tiles[like]], states[:, 1])
            pairs, tiles = np.concatenate([pairs, states]), np.append(tiles, tiles[like])
        elif probes:
            states, known = unit_pairs(probes, pairs.shape[-1], rng)
            pairs = np.concatenate([pairs, states])
        weights = weights and replace(weights, picks={"turns": tiles})
        observable = FLAGGED_TEST if weighted else TEST
        experiment = Experiment(
            name,
            PairTest(cheapest_load(pairs), weights),
            MeanDecoder(head, quantity, observable, cells[:, None], (), scale, None, known, factors, qubits),
            len(members),
            None if settings.options.exact else each,
            probes=probes,
            calibrate_readout=settings.mitigated,
            calibration_shots=typical_shots(each),
            pooled=True,
        )
        experiments.append(experiment)
    return experiments


def _terms(encoding: ScoreEncoding, quantity: Quantity, shots: Integers, size: int) -> tuple[_Terms, Floats]:
    """The terms of the cells that have shots, and the tiles of the weights, each scaled to a norm of 1."""
    states = encoding.states(quantity)
    count = -(-states[0].shape[-1] // size)
    sequence, *places = np.nonzero(shots)
    first, second = (
        pad(states[side][sequence, places[side]], count * size).reshape(-1, count, size) for side in (0, -1)
    )
    if encoding.quantities[quantity].weights is None:
        left = right = np.arange(count)
        matrices, strength, owner = np.zeros((0, size, size)), np.ones((1, count)), 0 * sequence
    else:
        # A norm's matrix is symmetric, so the tiles above the diagonal stand for those below it too.
        left, right = np.triu_indices(count) if len(states) == 1 else np.divmod(np.arange(count**2), count)
        whole, by_sequence = encoding.matrices(quantity)
        matrices = (
            pad(whole, count * size, count * size)
            .reshape(-1, count, size, count, size)
            .swapaxes(2, 3)[:, left, right]
        )
        norms = np.linalg.norm(matrices, 2, axis=(-2, -1))
        matrices = np.where(norms[..., None, None] > _NEGLIGIBLE, matrices, np.eye(size))
        matrices = (matrices / np.where(norms > _NEGLIGIBLE, norms, 1)[..., None, None]).reshape(
            -1, size, size
        )
        strength, owner = (
            norms * (norms > _NEGLIGIBLE) * (1 + (len(states) == 1) * (left < right)),
            by_sequence[sequence],
        )
    weights = (
        np.linalg.norm(first, axis=-1)[:, left] * np.linalg.norm(second, axis=-1)[:, right] * strength[owner]
    )
    share = shares(weights)
    # A sum of nothing but zeros still runs its first term.
    share[~share.any(axis=1), 0] = 1
    cell, tile = np.nonzero(share)
    pairs = np.stack([first[cell, left[tile]], second[cell, right[tile]]], axis=1)
    pairs[~pairs.any(axis=-1), 0] = 1
    pairs /= np.abs(pairs).max(axis=-1, keepdims=True)
    pairs /= np.linalg.norm(pairs, axis=-1, keepdims=True)
    tiles = owner[cell] * len(left) + tile
    if len(matrices):
        # A reflection costs more gates than a rotation, so it moves into the second state's signs.
        signs = np.where(np.linalg.det(matrices) < -1e-12, -1, 1)
        matrices[:, :, -1] *= signs[:, None]
        pairs[:, 1, -1] *= signs[tiles]
    each = np.ceil(shots[shots > 0][cell] * share[cell, tile]).astype(np.int64).clip(1)
    return _Terms(np.flatnonzero(shots)[cell], weights[cell, tile], each, pairs, tiles), matrices


def _by_gates(tiles: Integers, matrices: Floats, qubits: int) -> list[tuple[Integers, TileWeights | None]]:
    """The terms in groups whose tiles take the same gates, so that one template serves each."""
    turns: dict[tuple[Step, ...], dict[int, list[float]]] = {}
    for tile in np.unique(tiles).tolist():
        steps = cheapest_decomposition(matrices[tile], test=True, fused=False).steps
        gates = tuple(step if step.angle is None else step._replace(angle=0.0) for step in steps)
        turns.setdefault(gates, {})[tile] = [float(step.angle) for step in steps if step.angle is not None]
    groups: list[tuple[Integers, TileWeights | None]] = []
    for gates, by_tile in turns.items():
        table = np.zeros((len(matrices), len(next(iter(by_tile.values())))))
        table[list(by_tile)] = list(by_tile.values())
        groups.append(
            (np.flatnonzero(np.isin(tiles, list(by_tile))), TileWeights(list(gates), Angles(table), qubits))
        )
    return groups
