"""Forward and backward passes on circuits, for a framework of automatic differentiation to call."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qattn._util.arrays import Flags, Floats
from qattn._util.checks import as_numbers
from qattn.api.passes import BY_SEQUENCE, Forward, Given, Passes
from qattn.circuits.ansatz import Ansatz
from qattn.circuits.learnable_values import value_matrix
from qattn.model.inputs import as_mask, as_tokens
from qattn.model.layer import Attention
from qattn.planning.gradients.backward import HeadAngles, HeadGradient
from qattn.planning.head import Estimate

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
    context: Floats | None = None
    bias: Floats | None = None


class ParameterShift(Passes):
    """Measures heads that are given by their angles, and their gradients by the parameter-shift rule.

    :class:`qattn.torch.QuantumAttention` is built on it. It needs nothing of PyTorch.

    Args:
        **run_options: Those of :func:`run`, less ``record`` and those that describe the tokens. Each
            pass draws new noise from the stream that ``seed`` starts, and ``max_seconds`` limits each pass.

    Attributes:
        shots: The shots that all passes have spent.
        seconds: Their estimated device time.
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
                f"{route}, and a number of shots or None. For outputs alone, use torch.no_grad(). A module's "
                'gradient="twin" and gradient="spsa" go with any route'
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
        context: ArrayLike | None = None,
        bias: ArrayLike | None = None,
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
            context: Probability vectors ``(batch, m, d)``, from which keys and values come.
            bias: ``(batch, n, m)``, added to ``beta * scores``.

        Returns:
            The pass, whose ``output`` has shape ``(batch, heads, n, d)``.
        """
        arrays = (x, query_angles, key_angles, value_angles, beta, eta, context, bias)
        named = zip(("x", *_ANGLES, "context", "bias"), arrays, strict=True)
        return self.measure({name: np.asarray(one) for name, one in named if one is not None}, mask)

    def _forward(self, given: Given, mask: Any) -> Forward[Tape]:
        x, context, bias = given["x"], given.get("context"), given.get("bias")
        if x.ndim != 3:
            raise ValueError(f"x must have shape (batch, n, d), but has {x.shape}")
        batch, n, d = x.shape
        if context is not None and (context.ndim != 3 or context.shape[::2] != (batch, d)):
            raise ValueError(f"context must have shape ({batch}, m, {d}), but has {context.shape}")
        m = n if context is None else context.shape[1]
        if bias is not None and (bias := as_numbers(bias, "bias", real=True)).shape != (batch, n, m):
            raise ValueError(f"bias must have shape {(batch, n, m)}, but has {bias.shape}")
        angles = [np.array(given[name], dtype=float) for name in _ANGLES]
        if len({one.shape[:1] for one in angles}) > 1 or not angles[-1].ndim or not angles[-1].size:
            shapes = ", ".join(f"{name} has {one.shape}" for name, one in zip(_ANGLES, angles, strict=True))
            raise ValueError(f"all angles need a first axis that counts the heads, but {shapes}")
        heads = [HeadAngles(Ansatz(q, d), Ansatz(k, d), *rest) for q, k, *rest in zip(*angles, strict=True)]
        layers = [Attention(one.query, one.key, value_matrix(one.value), one.beta, one.eta) for one in heads]
        tokens, keys = _as_batch(x), None if context is None else _as_batch(context)
        masks = mask if np.ndim(mask) == 3 else [mask] * batch
        if len(masks) != batch:
            raise ValueError(f"mask has {len(masks)} matrices, but x has {batch} sequences")
        allowed = np.reshape([as_mask(one, n, m) for one in masks], (batch, n, m)).astype(bool)

        def tape(estimates: list[Estimate]) -> Tape:
            output = np.reshape([one.output for one in estimates], (len(heads), batch, n, d))
            scores = np.reshape([np.nan_to_num(one.scores) for one in estimates], (len(heads), batch, n, m))
            return Tape(output.swapaxes(0, 1), scores.swapaxes(0, 1), heads, tokens, allowed, keys, bias)

        added = 0.0 if bias is None else bias
        return Forward([layer.problem(tokens, allowed, keys, added) for layer in layers if batch], tape)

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
        slopes = np.asarray(slope, dtype=float)
        if slopes.shape != tape.output.shape:
            raise ValueError(
                f"slope must have the output's shape {tape.output.shape}, but has {slopes.shape}"
            )
        names = [*(name for name in BY_SEQUENCE if getattr(tape, name) is not None), *_ANGLES]
        if unknown := sorted(set(wanted) - set(names)):
            raise ValueError(f"{unknown[0]!r} has no gradient; wanted takes {', '.join(names)}")
        gradients = self._shifted(tape, slopes, wanted)
        first, pieces = tape.heads[0], _pieces(tape, self._opened[0].compiler is None)
        shapes = [(first.query.size,), (first.key.size,), first.value.shape, (), ()]
        totals = {name: np.zeros((len(tape.heads), *one)) for name, one in zip(_ANGLES, shapes, strict=True)}
        totals |= {name: np.zeros(getattr(tape, name).shape) for name in names if name in BY_SEQUENCE}
        for (head, sequences), part in zip(pieces, gradients, strict=True):
            for name in set(wanted):
                totals[name][sequences if name in BY_SEQUENCE else head] += part[name]
        return {name: totals[name] for name in wanted}

    def _shifts(
        self, tape: Tape, slope: Floats, wanted: Collection[str], in_parts: bool
    ) -> Iterator[HeadGradient]:
        for k, some in _pieces(tape, in_parts):
            yield HeadGradient(
                tape.heads[k],
                tape.x[some],
                tape.mask[some],
                tape.scores[some, k],
                slope[some, k],
                wanted,
                None if tape.context is None else tape.context[some],
                0.0 if tape.bias is None else tape.bias[some],
            )


def _as_batch(x: Floats) -> Floats:
    return np.reshape([as_tokens(one, x.shape[-1], False) for one in x], x.shape)


def _pieces(tape: Tape, in_parts: bool) -> list[tuple[int, slice]]:
    """Each head, with the sequences that go together."""
    batch, n, m = tape.mask.shape
    step = max(1, _PAIRS_AT_ONCE // (n * m) if in_parts else batch)
    return [(k, slice(at, at + step)) for k in range(len(tape.heads)) for at in range(0, batch, step)]
