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

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit.circuit import QuantumCircuit

from qattn.circuits.angles import Angles, LoadAngles
from qattn.circuits.encoding import encoding_angles, sequence_angles
from qattn.circuits.learnable_values import value_matrix
from qattn.circuits.residual import gated_residual
from qattn.circuits.row import joined, read_once
from qattn.circuits.softmax import softmax_register
from qattn.circuits.values import value_angles, value_channel
from qattn.estimation.calibration import corrected
from qattn.experiments.experiment import Outcomes
from qattn.planning.gradients.scores import WHOLE_FREQUENCY, check_bound
from qattn.stages.steps import Batch, Context, Floats
from qattn.stages.sweep import Call, sweep

((_SHIFT, _WEIGHT),) = WHOLE_FREQUENCY
_SHIFTS = np.array([_SHIFT, -_SHIFT])


@dataclass(frozen=True, eq=False)
class _Bindings:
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


def _row(
    source: LoadAngles, tokens: LoadAngles, columns: LoadAngles, residual: LoadAngles, eta: Angles
) -> QuantumCircuit:
    parts = (
        softmax_register(source),
        value_channel(tokens, columns),
        gated_residual(residual, eta.single()[0]),
    )
    return read_once(joined(*parts, name="row"), "feature", "value", "residual", "choice")


def _plan(x: Floats, attention: Floats, theta: Floats, eta: float) -> dict[str, _Bindings]:
    """The bindings behind the derivative by each name."""
    (batch, n, d), w_v, gate = x.shape, value_matrix(theta), np.array([eta])
    tokens, basis = x[:, None], np.eye(d)
    shifted = [value_matrix(theta + shift * node) for shift in _SHIFTS for node in np.eye(d - 1)]
    columns = np.reshape(shifted, (2, d - 1, 1, 1, d, d))
    return {
        "attention": _Bindings((batch, n), np.eye(n), tokens, w_v, x, gate),
        "x": _Bindings((d,), np.ones(n), basis[:, None].repeat(n, axis=1), w_v, basis, gate),
        "eta": _Bindings((2, batch, n), attention, tokens, w_v, x, gate + _SHIFTS.reshape(2, 1, 1, 1)),
        "value_angles": _Bindings((2, d - 1, batch, n), attention, tokens, columns, x, gate),
    }


def row_gradient_batch(
    x: Floats,
    attention: Floats,
    theta: Floats,
    eta: float,
    slope: Floats,
    wanted: Collection[str],
    context: Context,
) -> Batch[dict[str, Any]]:
    """The gradient of ``sum(slope * output)`` for one head, with the scores held fixed.

    Args:
        x: The tokens, ``(batch, n, d)``.
        attention: The rows that the reload step loads, ``(batch, n, n)``.
        theta: The value angles, ``(d, d - 1)``.
        eta: The gate angle.
        slope: The derivative of the loss by the output, in the shape of ``x``.
        wanted: Some of ``"attention"``, ``"x"``, ``"eta"`` and ``"value_angles"``.
        context: The plan's context.
    """
    n, d = x.shape[1:]
    plan = {name: one for name, one in _plan(x, attention, theta, eta).items() if name in wanted}
    sizes = [int(np.prod(one.grid)) for one in plan.values()]
    count = sum(sizes)
    if not count:
        return Batch([], lambda _: {"value_angles": np.zeros_like(theta)})
    check_bound(count * (n + d) * d)
    source, tokens, columns, residual, gate = map(
        np.concatenate, zip(*(one.flat() for one in plan.values()), strict=True)
    )
    loads = encoding_angles(source), sequence_angles(tokens), value_angles(columns), encoding_angles(residual)
    shots = None if context.options.shots is None else np.full(count, context.options.shots)

    def read(outcomes: list[Outcomes]) -> dict[str, Any]:
        total = outcomes[0].table()[:, None]
        moved = (
            corrected(outcomes[0], "choice_bits", "feature_bits", "value_bits")[:, 1, :d, :d]
            / total[..., None]
        )
        stayed = corrected(outcomes[0], "choice_bits", "residual_bits")[:, 0, :d] / total
        ends = np.cumsum(sizes)[:-1]
        return {
            name: _gradient(name, a.reshape(*one.grid, d, d), b.reshape(*one.grid, d), attention, slope)
            for (name, one), a, b in zip(
                plan.items(), np.split(moved, ends), np.split(stayed, ends), strict=True
            )
        }

    return Batch(
        sweep("row", Call(_row, *loads, Angles(gate)), count, shots, mitigated=context.mitigated), read
    )


def _gradient(name: str, moved: Floats, stayed: Floats, attention: Floats, slope: Floats) -> NDArray[Any]:
    """From the chances of each output through the value channel, by feature, and through the residual."""
    if name == "value_angles":
        return _WEIGHT * np.einsum("tbimk,bik->mt", moved[0] - moved[1], slope)
    attended = moved.sum(axis=-2)
    if name == "attention":
        return slope @ attended.mT
    if name == "x":
        return attention.mT @ slope @ attended.T + slope @ stayed.T
    up, down = attended + stayed
    return _WEIGHT * ((up - down) * slope).sum()
