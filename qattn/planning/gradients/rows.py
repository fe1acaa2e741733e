"""Derivatives of the output rows, from further bindings of the row circuit.

The gate angle and the value angles take the two-term shift rule. A value angle sits in a controlled
rotation, but its controls are measured, so their branches do not interfere and no other frequency
appears. For the same reason one binding shifts a node of all columns at once: the feature register
tells which column a shot went through.

The outcomes are linear in the attention row and in the tokens. The derivative by one of their entries is
what the circuit gives with that basis state loaded. Unlike a shift in the load's angles, this holds at
entries of 0, and does not magnify noise near them.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from qattn._util.arrays import Floats, Integers, shares
from qattn.circuits.angles import Angles
from qattn.circuits.encoding import encoding_angles, sequence_angles
from qattn.circuits.learnable_values import value_matrix
from qattn.circuits.values import value_angles
from qattn.estimation.calibration import corrected
from qattn.estimation.cut_rows import loaded_vectors
from qattn.experiments.decoders import LoadDecoder, Part, RowDecoder
from qattn.experiments.experiment import Experiment, Measurement
from qattn.experiments.outcomes import Outcomes, SummedRows
from qattn.experiments.row_templates import LoadedSource, Residual, RowTemplate, ValueChannel
from qattn.planning.gradients.scores import WHOLE_FREQUENCY, check_bound
from qattn.planning.rows.cut import gate_loads, load_experiments
from qattn.planning.settings import Settings

((_SHIFT, _WEIGHT),) = WHOLE_FREQUENCY
_SHIFTS = np.array([_SHIFT, -_SHIFT])


@dataclass(frozen=True, eq=False)
class BindingGrid:
    """A grid of bindings. The other fields broadcast to it, and keep their own last axes."""

    grid: tuple[int, ...]
    source: Floats
    tokens: Floats
    columns: Floats
    residual: Floats
    eta: Floats

    def flat(self) -> list[Floats]:
        """The arrays with one binding in each row."""
        arrays = ((self.source, 1), (self.tokens, 2), (self.columns, 2), (self.residual, 1), (self.eta, 1))
        return [
            np.broadcast_to(array, (*self.grid, *array.shape[-axes:])).reshape(-1, *array.shape[-axes:])
            for array, axes in arrays
        ]


def shifted_rows(
    x: Floats, keys: Floats, attention: Floats, theta: Floats, eta: float
) -> dict[str, BindingGrid]:
    """The bindings behind the derivative by each name, with the scores held fixed.

    Args:
        x: The tokens, ``(batch, n, d)``.
        keys: The tokens that they attend to, ``(batch, m, d)``.
        attention: The rows that the reload step loads, ``(batch, n, m)``.
        theta: The value angles, ``(d, d - 1)``.
        eta: The gate angle.
    """
    (batch, n, d), w_v, gate = x.shape, value_matrix(theta), np.array([eta])
    m, tokens, basis = keys.shape[1], keys[:, None], np.eye(d)
    shifted = [value_matrix(theta + shift * node) for shift in _SHIFTS for node in np.eye(d - 1)]
    columns = np.reshape(shifted, (2, d - 1, 1, 1, d, d))
    return {
        "attention": BindingGrid((batch, m), np.eye(m), tokens, w_v, keys, gate),
        "x": BindingGrid((d,), np.ones(m), basis[:, None].repeat(m, axis=1), w_v, basis, gate),
        "eta": BindingGrid((2, batch, n), attention, tokens, w_v, x, gate + _SHIFTS.reshape(2, 1, 1, 1)),
        "value_angles": BindingGrid((2, d - 1, batch, n), attention, tokens, columns, x, gate),
    }


def row_gradient_experiments(
    head: int, grids: Mapping[str, BindingGrid], cut: int | None, settings: Settings, rng: np.random.Generator
) -> list[Experiment]:
    """All the grids as bindings of one row circuit, or as the loads that a cut leaves of it."""
    count = sum(int(np.prod(one.grid)) for one in grids.values())
    if not count:
        return []
    n, d = next(iter(grids.values())).tokens.shape[-2:]
    check_bound(count * (n + d) * d)
    if cut is not None:
        loads = {part: distinct for part, (distinct, _) in _distinct_loads(grids).items()}
        of_loads = {
            part: np.full(len(vectors), float(settings.options.shots or 0)) for part, vectors in loads.items()
        }
        return load_experiments(head, loads, None if settings.options.exact else of_loads, cut, settings, rng)
    source, tokens, columns, residual, eta = _flat(grids)
    template = RowTemplate(
        LoadedSource(encoding_angles(source)),
        ValueChannel(sequence_angles(tokens), value_angles(columns)),
        Residual(encoding_angles(residual), Angles(eta)),
        read_feature=True,
    )
    decoder, shots = RowDecoder(head, np.arange(count), np.ones(count)), settings.options.shots
    each = None if shots is None else np.full(count, shots)
    return [
        Experiment(
            "row", template, decoder, count, each, 0, settings.mitigated, shots or 0, settings.mitigated
        )
    ]


def row_gradients(
    grids: Mapping[str, BindingGrid], measurements: Sequence[Measurement], attention: Floats, slope: Floats
) -> dict[str, Floats]:
    """The gradient of ``sum(slope * output)`` by the name of each grid.

    That by ``"x"`` is through the residual alone. Its grid also gives ``"context"``, through the values.
    """
    d = slope.shape[-1]
    whole = isinstance(measurements[0].decoder, RowDecoder)
    moved, stayed = _of_whole_row(measurements[0].outcomes, d) if whole else _of_loads(grids, measurements)
    ends = np.cumsum([np.prod(one.grid) for one in grids.values()])[:-1]
    found: dict[str, Floats] = {}
    for (name, one), a, b in zip(grids.items(), np.split(moved, ends), np.split(stayed, ends), strict=True):
        found |= _gradient(name, a.reshape(*one.grid, d, d), b.reshape(*one.grid, d), attention, slope)
    return found


def _flat(grids: Mapping[str, BindingGrid]) -> list[Floats]:
    return [np.concatenate(column) for column in zip(*(one.flat() for one in grids.values()), strict=True)]


def _distinct_loads(grids: Mapping[str, BindingGrid]) -> dict[Part, tuple[Floats, Integers]]:
    """For each part of the rows, its distinct vectors, and which of them each binding has where."""
    source, tokens, columns, residual, eta = _flat(grids)
    given: dict[Part, Floats] = {
        "source": shares(source),
        "tokens": tokens,
        "columns": columns.swapaxes(1, 2),
    }
    given |= {"residual": residual, "gate": gate_loads(eta[:, 0])}
    found = {}
    for part, vectors in given.items():
        distinct, where = np.unique(vectors.reshape(-1, vectors.shape[-1]), axis=0, return_inverse=True)
        found[part] = distinct, where.reshape(vectors.shape[:-1])
    return found


def _of_whole_row(outcomes: Outcomes, d: int) -> tuple[Floats, Floats]:
    """Each binding's chances of an output through the value channel, by feature, and through the residual."""
    total = outcomes.table()[:, None]
    if isinstance(outcomes, SummedRows):
        return outcomes.moved[:, :d, :d] / total[..., None], outcomes.stayed[:, :d] / total
    moved = corrected(outcomes, "choice_bits", "feature_bits", "value_bits")[:, 1, :d, :d] / total[..., None]
    return moved, corrected(outcomes, "choice_bits", "residual_bits")[:, 0, :d] / total


def _of_loads(grids: Mapping[str, BindingGrid], measurements: Sequence[Measurement]) -> tuple[Floats, Floats]:
    """The same from the parts of a cut row."""
    loads = _distinct_loads(grids)
    parts = [
        (decoder, outcomes) for _, decoder, outcomes, _ in measurements if isinstance(decoder, LoadDecoder)
    ]
    measured = loaded_vectors(parts, {part: distinct.shape[1] for part, (distinct, _) in loads.items()})
    source, tokens, columns, residual, gate = (measured[part][where] for part, (_, where) in loads.items())
    features = np.einsum("bj,bjm->bm", source, tokens)
    return (gate[:, 1:] * features)[..., None] * columns, gate[:, :1] * residual


def _gradient(
    name: str, moved: Floats, stayed: Floats, attention: Floats, slope: Floats
) -> dict[str, Floats]:
    """From the chances of each output through the value channel, by feature, and through the residual."""
    if name == "value_angles":
        return {name: _WEIGHT * np.einsum("tbimk,bik->mt", moved[0] - moved[1], slope)}
    attended = moved.sum(axis=-2)
    if name == "attention":
        return {name: slope @ attended.swapaxes(-1, -2)}
    if name == "x":
        return {name: slope @ stayed.T, "context": attention.swapaxes(-1, -2) @ slope @ attended.T}
    up, down = attended + stayed
    return {name: _WEIGHT * ((up - down) * slope).sum()}
