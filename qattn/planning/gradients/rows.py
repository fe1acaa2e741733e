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

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from qattn._util.arrays import Array, Floats
from qattn.circuits.angles import Angles
from qattn.circuits.encoding import encoding_angles, sequence_angles
from qattn.circuits.learnable_values import value_matrix
from qattn.circuits.values import value_angles
from qattn.estimation.calibration import corrected
from qattn.experiments.decoders import RowDecoder
from qattn.experiments.experiment import Experiment
from qattn.experiments.outcomes import Outcomes
from qattn.experiments.row_templates import LoadedSource, Residual, RowTemplate, ValueChannel
from qattn.planning.gradients.scores import WHOLE_FREQUENCY, check_bound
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


def shifted_rows(x: Floats, attention: Floats, theta: Floats, eta: float) -> dict[str, BindingGrid]:
    """The bindings behind the derivative by each name, with the scores held fixed.

    Args:
        x: The tokens, ``(batch, n, d)``.
        attention: The rows that the reload step loads, ``(batch, n, n)``.
        theta: The value angles, ``(d, d - 1)``.
        eta: The gate angle.
    """
    (batch, n, d), w_v, gate = x.shape, value_matrix(theta), np.array([eta])
    tokens, basis = x[:, None], np.eye(d)
    shifted = [value_matrix(theta + shift * node) for shift in _SHIFTS for node in np.eye(d - 1)]
    columns = np.reshape(shifted, (2, d - 1, 1, 1, d, d))
    return {
        "attention": BindingGrid((batch, n), np.eye(n), tokens, w_v, x, gate),
        "x": BindingGrid((d,), np.ones(n), basis[:, None].repeat(n, axis=1), w_v, basis, gate),
        "eta": BindingGrid((2, batch, n), attention, tokens, w_v, x, gate + _SHIFTS.reshape(2, 1, 1, 1)),
        "value_angles": BindingGrid((2, d - 1, batch, n), attention, tokens, columns, x, gate),
    }


def row_gradient_experiments(
    head: int, grids: Mapping[str, BindingGrid], settings: Settings
) -> list[Experiment]:
    """All the grids as bindings of one row circuit."""
    count = sum(int(np.prod(one.grid)) for one in grids.values())
    if not count:
        return []
    n, d = next(iter(grids.values())).tokens.shape[-2:]
    check_bound(count * (n + d) * d)
    source, tokens, columns, residual, eta = map(
        np.concatenate, zip(*(one.flat() for one in grids.values()), strict=True)
    )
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
    grids: Mapping[str, BindingGrid], outcomes: Outcomes, attention: Floats, slope: Floats
) -> dict[str, Floats]:
    """The gradient of ``sum(slope * output)`` by the name of each grid."""
    d, total = slope.shape[-1], outcomes.table()[:, None]
    moved = corrected(outcomes, "choice_bits", "feature_bits", "value_bits")[:, 1, :d, :d] / total[..., None]
    stayed = corrected(outcomes, "choice_bits", "residual_bits")[:, 0, :d] / total
    ends = np.cumsum([np.prod(one.grid) for one in grids.values()])[:-1]
    return {
        name: _gradient(name, a.reshape(*one.grid, d, d), b.reshape(*one.grid, d), attention, slope)
        for (name, one), a, b in zip(
            grids.items(), np.split(moved, ends), np.split(stayed, ends), strict=True
        )
    }


def _gradient(name: str, moved: Floats, stayed: Floats, attention: Floats, slope: Floats) -> Array:
    """From the chances of each output through the value channel, by feature, and through the residual."""
    if name == "value_angles":
        return _WEIGHT * np.einsum("tbimk,bik->mt", moved[0] - moved[1], slope)
    attended = moved.sum(axis=-2)
    if name == "attention":
        return slope @ attended.swapaxes(-1, -2)
    if name == "x":
        return attention.swapaxes(-1, -2) @ slope @ attended.T + slope @ stayed.T
    up, down = attended + stayed
    return _WEIGHT * ((up - down) * slope).sum()
