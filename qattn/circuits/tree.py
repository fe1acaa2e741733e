"""From amplitudes to the angles of a rotation tree, with as few CX gates as the data allows."""

from __future__ import annotations

import numpy as np

from qattn._util.arrays import Array, Flags, Floats
from qattn.circuits.angles import Level, LoadAngles
from qattn.circuits.multiplexer import gray_code, odd_parity, walsh_hadamard

# Angles closer than this count as equal. It moves no probability by more than round-off does.
_SAME = 1e-13
# The search for a sparse walk costs Python time for each branch, and no device runs a wider level.
_MOST_SIMPLIFIED_CONTROLS = 12


def width(size: int) -> int:
    """The qubits of a register that indexes ``size`` things. One thing still takes a qubit."""
    return max(1, int(size - 1).bit_length())


def pad(array: Array, *shape: int) -> Array:
    """``array`` with its last axes filled up to ``shape`` with zeros."""
    padded = np.zeros((*array.shape[: -len(shape)], *shape), dtype=array.dtype)
    padded[tuple(map(slice, array.shape))] = array
    return padded


def tree_angles(states: Floats, controls: int, *, simplify: bool = False, closed: bool = False) -> LoadAngles:
    """The angles that prepare the direction of ``states[..., c, :]`` when the controls read ``c``.

    Args:
        states: Real amplitudes of shape ``(..., branches, size)``. Signs are kept.
        controls: The number of control qubits. Values past the last branch prepare any state.
        simplify: Leave out the gates that these bindings do not need. Without it the gates depend on
            the shape alone, so that one template serves any data.
        closed: Keep the last CX of each level, which a target that starts in ``|0>`` does not need,
            and make a branch of zeros the identity. Such loads can follow each other on one register.
    """
    *batch, branches, size = states.shape
    targets = width(size)
    below = pad(states.reshape(-1, branches, size), 2**controls, 2**targets)
    reached = pad(np.ones((branches, size), dtype=bool), 2**controls, 2**targets).ravel()
    levels, values = [], []
    for _ in range(targets):
        # Two neighbours as one complex number, whose size NumPy finds ten times faster than their hypot.
        pairs = below.reshape(len(below), -1).astype(float, copy=False).view(complex)
        below, reached = np.abs(pairs), reached[::2] | reached[1::2]
        table = np.arctan2(pairs.imag, pairs.real, out=np.zeros(below.shape), where=below > 0)
        table *= 2
        if closed:
            level, angles = closed_level(table)
        elif simplify and len(reached) <= 2**_MOST_SIMPLIFIED_CONTROLS:
            level, angles = simplified_level(table, below > 0)
        else:
            level, angles = open_level(table, reached)
        levels.append(level)
        values.append(angles)
    flat = np.concatenate(values[::-1], axis=1)
    return LoadAngles(flat.reshape(*batch, flat.shape[1]), controls, tuple(levels[::-1]), branches, size)


def closed_level(table: Floats) -> tuple[Level, Floats]:
    """The walk that rotates by exactly ``table[:, c]``, whatever state the target is in."""
    order = gray_code(_bits(table))
    return Level(tuple(order.tolist()), 0), walsh_hadamard(table).take(order, axis=1) / len(order)


def open_level(table: Floats, reached: Flags) -> tuple[Level, Floats]:
    """A walk that takes ``|0>`` to ``Ry(table[:, c])|0>`` for each ``c`` that is reached."""
    order = gray_code(_bits(table))
    order = order[_spanning_parities(reached)[order]]
    final = int(order[-1]) if len(order) else 0
    # The walk does not return, so some branches end in an X, and X Ry(pi - t)|0> is Ry(t)|0>.
    table = np.where(odd_parity(final, _bits(table)), np.pi - table, table)
    return Level(tuple(order.tolist()), final), _interpolate(table, reached).take(order, axis=1)


def simplified_level(table: Floats, reached: Flags) -> tuple[Level, Floats]:
    """As :func:`open_level` with ``reached`` given for each binding, less the controls and steps unused."""
    kept: list[int] = []
    for bit in range(_bits(table)):
        shape = (len(table), -1, 2, 2 ** len(kept))
        angles, used = table.reshape(shape), reached.reshape(shape)
        # The first binding mostly settles it.
        if _differ(angles[:1], used[:1]) or _differ(angles, used):
            kept.append(bit)
        else:
            table = np.where(used[:, :, 0], angles[:, :, 0], angles[:, :, 1]).reshape(len(table), -1)
            reached = used.any(axis=2).reshape(len(table), -1)
    level, steps = open_level(table, np.asarray(reached.any(axis=0)))
    needed = np.flatnonzero(np.any(np.abs(steps) > _SAME / len(table[0]), axis=0))

    masks = np.array([*level.parities, level.final])[np.append(needed, -1)]
    if kept != list(range(len(kept))):
        masks = (masks[:, None] >> np.arange(len(kept)) & 1) @ (1 << np.array(kept))
    *parities, final = masks.tolist()
    return Level(tuple(parities), final), steps[:, needed]


def _differ(angles: Array, used: Array) -> bool:
    """Whether two branches that are both reached, along the third axis, have different angles."""
    return bool((used[:, :, 0] & used[:, :, 1] & (np.abs(angles[:, :, 0] - angles[:, :, 1]) > _SAME)).any())


def _halves(array: Array) -> tuple[Array, Array]:
    middle = array.shape[-1] // 2
    return array[..., :middle], array[..., middle:]


def _bits(table: Floats) -> int:
    return int(table.shape[-1]).bit_length() - 1


def _spanning_parities(reached: Flags) -> Flags:
    """As many parities as there are reached branches, which span all functions on those branches."""
    if reached.all() or not reached.any():
        return reached
    low, high = _halves(reached)
    return np.concatenate([_spanning_parities(low | high), _spanning_parities(low & high)])


def _interpolate(table: Floats, reached: Flags) -> Floats:
    """Walsh coefficients on :func:`_spanning_parities` that give ``table`` wherever it is reached."""
    if reached.all():
        return walsh_hadamard(table) / len(reached)
    if not reached.any():
        return np.zeros_like(table)
    (low, high), (in_low, in_high) = _halves(table), _halves(reached)
    odd = _interpolate((low - high) / 2, in_low & in_high)
    swing = walsh_hadamard(odd)
    even = _interpolate(np.where(in_low, low - swing, high + swing), in_low | in_high)
    return np.concatenate([even, odd], axis=1)


def prepared_states(load: LoadAngles) -> Floats:
    """The amplitudes that numeric angles prepare, of shape ``(..., 2^controls, 2^targets)``."""
    values = np.asarray(load.values, dtype=float)
    batch, start = values.shape[:-1], 0
    states = np.ones((*batch, 2**load.controls))
    for parities, final in load.levels:
        spectrum = np.zeros_like(states)
        spectrum[..., list(parities)] = values[..., start : start + len(parities)]
        table = walsh_hadamard(spectrum)
        half = np.where(odd_parity(final, _bits(table)), np.pi - table, table) / 2
        states = np.stack([states * np.cos(half), states * np.sin(half)], axis=-1).reshape(*batch, -1)
        start += len(parities)
    return states.reshape(*batch, 2**load.controls, 2**load.targets)
