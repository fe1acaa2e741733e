"""Forward and backward passes on circuits, for a framework of automatic differentiation to call."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qattn._util.arrays import Flags, Floats
from qattn.api.calls import measure_in_turn
from qattn.api.passes import Passes
from qattn.circuits.ansatz import Ansatz
from qattn.circuits.learnable_values import value_matrix
from qattn.model.inputs import as_mask, as_tokens
from qattn.model.layer import Attention
from qattn.planning.gradients.backward import Backward, HeadAngles, HeadGradient

_ANGLES = ("query_angles", "key_angles", "value_angles", "beta", "eta")
# The route on which every angle is in a gate, and the shots are known beforehand.
_ROUTE = {"projection": "block", "softmax": "compiled", "values": "channel", "estimator": "sampling"}
# A simulator has no queue to wait in, so it holds the shifted circuits of only this many pairs at a time.
_PAIRS_AT_ONCE = 1024


@dataclass(frozen=True, eq=False)
class Tape:
    """A forward pass. ``output`` has shape ``(batch, heads, n, d)``. The rest serves the backward pass."""

    output: Floats
    scores: Floats
    heads: list[HeadAngles]
    x: Floats
    mask: Flags


class ParameterShift(Passes):
    """Measures heads that are given by their angles, and their gradients by the parameter-shift rule.

    :class:`qattn.torch.QuantumAttention` is built on it. It needs nothing of PyTorch.

    Args:
        **run_options: Those of :func:`run`, less ``mask``, ``normalize``, ``labels`` and ``record``. Each
            pass draws new noise from the stream that ``seed`` starts, and ``max_seconds`` limits each pass.

    Attributes:
        shots: The shots that all passes have spent.
    """

    def check_route(self) -> None:
        """Raise ``ValueError`` if the options allow forward passes alone."""
        options = self._opened[0].options
        wrong = [f'{key}="{name}"' for key, name in options.names().items() if _ROUTE.get(key, name) != name]
        if wrong or options.planned:
            route = ", ".join(f'{key}="{name}"' for key, name in _ROUTE.items())
            budget = "seconds" if options.seconds else "total_shots" if options.total_shots else "a precision"
            cause = wrong[0] if wrong else budget
            raise ValueError(
                f"the parameter-shift rule does not go with {cause}. It needs "
                f"{route}, and a number of shots or None. For outputs alone, use torch.no_grad()"
            )

    def forward(
        self,
        x: ArrayLike,
        query_angles: ArrayLike,
        key_angles: ArrayLike,
        value_angles: ArrayLike,
        beta: ArrayLike,
        eta: ArrayLike,
        *,
        mask: Any = None,
    ) -> Tape:
        """Measure each head on each sequence.

        Args:
            x: Probability vectors, of shape ``(batch, n, d)``.
            query_angles: ``(heads, angles)``, the values of an :class:`Ansatz` for each head.
            key_angles: The same for the keys.
            value_angles: ``(heads, d, d - 1)``, as :func:`circuits.value_matrix` takes them.
            beta: ``(heads,)``.
            eta: ``(heads,)``.
            mask: As in :func:`run`, or one such matrix for each sequence.

        Returns:
            The pass, whose ``output`` has shape ``(batch, heads, n, d)``.
        """
        if np.ndim(x) != 3:
            raise ValueError(f"x must have shape (batch, n, d), but has {np.shape(x)}")
        batch, n, d = np.shape(x)
        angles = [np.array(one, dtype=float) for one in (query_angles, key_angles, value_angles, beta, eta)]
        if len({one.shape[:1] for one in angles}) > 1 or not angles[-1].ndim or not angles[-1].size:
            shapes = ", ".join(f"{name} has {one.shape}" for name, one in zip(_ANGLES, angles, strict=True))
            raise ValueError(f"all angles need a first axis that counts the heads, but {shapes}")
        heads = [HeadAngles(Ansatz(q, d), Ansatz(k, d), *rest) for q, k, *rest in zip(*angles, strict=True)]
        layers = [Attention(one.query, one.key, value_matrix(one.value), one.beta, one.eta) for one in heads]
        tokens = np.reshape([as_tokens(one, d, False) for one in np.asarray(x)], (batch, n, d))
        masks = mask if np.ndim(mask) == 3 else [mask] * batch
        if len(masks) != batch:
            raise ValueError(f"mask has {len(masks)} matrices, but x has {batch} sequences")
        allowed = np.reshape([as_mask(one, n, n) for one in masks], (batch, n, n)).astype(bool)
        problems = [layer.problem(tokens, allowed) for layer in layers] if batch else []
        estimates = self._measured(problems)
        output = np.reshape([one.output for one in estimates], (len(heads), batch, n, d)).swapaxes(0, 1)
        scores = np.reshape(
            [np.nan_to_num(one.scores) for one in estimates], (len(heads), batch, n, n)
        ).swapaxes(0, 1)
        return Tape(output, scores, heads, tokens, allowed)

    def backward(
        self, tape: Tape, slope: ArrayLike, wanted: Collection[str] = ("x", *_ANGLES)
    ) -> dict[str, Floats]:
        """Measure the gradient of ``sum(slope * tape.output)``. On a device that is one round of circuits.

        Args:
            tape: What :meth:`forward` returned.
            slope: The derivative of the loss by ``tape.output``.
            wanted: The names of the arguments of :meth:`forward` to differentiate by. The others cost no
                shots. The gradient by ``x`` holds for changes that keep each row's sum.

        Returns:
            For each name that is wanted, an array in the shape of that argument.
        """
        self.check_route()
        slopes = np.asarray(slope, dtype=float)
        if slopes.shape != tape.output.shape:
            raise ValueError(
                f"slope must have the output's shape {tape.output.shape}, but has {slopes.shape}"
            )
        if not np.isfinite(slopes).all():
            raise ValueError(f"slope holds {slopes[~np.isfinite(slopes)][0]}; the loss must be finite")
        if unknown := sorted(set(wanted) - {"x", *_ANGLES}):
            raise ValueError(f"{unknown[0]!r} has no gradient; wanted takes x, {', '.join(_ANGLES)}")
        (settings, engine), (batch, n, _) = self._next_pass(), tape.x.shape
        simulated = settings.compiler is None
        step = max(1, _PAIRS_AT_ONCE // n**2 if simulated else batch)
        pieces = [(k, slice(at, at + step)) for k in range(len(tape.heads)) for at in range(0, batch, step)]
        heads = (
            HeadGradient(
                tape.heads[k], tape.x[some], tape.mask[some], tape.scores[some, k], slopes[some, k], wanted
            )
            for k, some in pieces
        )
        parts = (Backward([head]) for head in heads) if simulated else [Backward(list(heads))]
        gradients, spent = measure_in_turn(parts, settings, engine, self._given)
        self.shots += spent.shots
        return _totals(tape, pieces, gradients, wanted)


def _totals(
    tape: Tape, pieces: list[tuple[int, slice]], parts: list[dict[str, Floats]], wanted: Collection[str]
) -> dict[str, Floats]:
    first = tape.heads[0]
    shapes = dict(
        zip(_ANGLES, [(first.query.size,), (first.key.size,), first.value.shape, (), ()], strict=True)
    )
    totals = {
        name: np.zeros(tape.x.shape if name == "x" else (len(tape.heads), *shapes[name])) for name in wanted
    }
    for (head, sequences), part in zip(pieces, parts, strict=True):
        for name, total in totals.items():
            total[sequences if name == "x" else head] += part[name]
    return totals
