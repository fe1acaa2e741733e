"""Merging the first gates of the weights into the last rotations of the load before them."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from qattn._util.arrays import Array, Floats
from qattn.circuits.angles import Level, LoadAngles
from qattn.circuits.multiplexer import gray_code, odd_parity, walsh_hadamard
from qattn.circuits.synthesis.contraction import Decomposition, cheapest_decomposition
from qattn.circuits.synthesis.magic import ENTER
from qattn.circuits.synthesis.steps import Step, cx_count


def fuse(load: LoadAngles, matrix: Array) -> tuple[LoadAngles, list[Step]]:
    """A load and steps that together act as ``load`` and then ``matrix``, in the fewest CX.

    The load has one control if there is a test qubit, and none otherwise. The new angles are linear in
    the old ones, so Parameters remain, and mean what they meant.
    """
    test = bool(load.controls)
    options = []
    # A merged level takes the whole Gray code, which a sparse load may do better without.
    if len(load.levels[-1].parities) < 2 ** (load.targets - 1 + test):
        options.append((load, list(cheapest_decomposition(matrix, test=test, fused=False).steps)))
    options.append(_merged(load, cheapest_decomposition(matrix, test=test, fused=True)))
    return min(options, key=lambda option: _level_cost(option[0].levels[-1]) + cx_count(option[1]))


def _merged(load: LoadAngles, decomposition: Decomposition) -> tuple[LoadAngles, list[Step]]:
    steps, old = list(decomposition.steps), load.levels[-1]
    # The last CX of the load and the rotation after it are a single Rz in the magic basis.
    deferred = decomposition.starts_magic
    if not (decomposition.turns or decomposition.reflected or deferred):
        return load, steps
    bits = load.targets - 1 + load.controls
    parities = gray_code(bits).tolist()
    new = Level(tuple(parities[: len(parities) - deferred]), parities[-1 - deferred])

    def signs(mask: int) -> Floats:
        return np.where(odd_parity(mask, bits), -1.0, 1.0)

    # Each branch holds Ry(slopes.T @ angles + offsets)|0>, as X Ry(t)|0> is Ry(pi - t)|0>.
    slopes = np.array([signs(parity ^ old.final) for parity in old.parities]).reshape(-1, 2**bits)
    offsets = np.pi * odd_parity(old.final, bits)
    if decomposition.reflected:
        slopes[:, -1], offsets[-1] = -slopes[:, -1], -offsets[-1]
    offsets += np.resize(decomposition.turns, 2**bits) - np.pi * odd_parity(new.final, bits)
    slopes, offsets = (
        walsh_hadamard(table * signs(new.final))[..., parities] / 2**bits for table in (slopes, offsets)
    )
    kept, last = np.split(load.single(), [load.size - len(old.parities)])
    angles = [
        sum((slope * angle for slope, angle in zip(column, last.tolist(), strict=True) if slope), offset)
        for column, offset in zip(slopes.T.tolist(), offsets.tolist(), strict=True)
    ]
    if deferred:
        steps.insert(len(ENTER), Step("rz", (1,), angles.pop()))
    values = np.array([*kept.tolist(), *angles], dtype=load.values.dtype)
    return LoadAngles(values, load.controls, (*load.levels[:-1], new)), steps


def _level_cost(level: Level) -> int:
    return sum((one ^ other).bit_count() for one, other in pairwise((0, *level.parities, level.final)))
