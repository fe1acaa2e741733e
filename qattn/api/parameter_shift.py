"""Forward and backward passes on circuits, for a framework of automatic differentiation to call."""

from __future__ import annotations

from collections.abc import Collection
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from qiskit.providers import BackendV2

from qattn.batches import in_turn, run_heads
from qattn.circuits.ansatz import Ansatz
from qattn.circuits.learnable_values import value_matrix
from qattn.model.inputs import as_mask, as_tokens
from qattn.model.layer import Attention
from qattn.model.problem import Problem
from qattn.planning.gradients.backward import HeadAngles, backward_batch
from qattn.session import Session
from qattn.stages.steps import Batch, Floats, Steps, gather, measure

_ANGLES = ("query_angles", "key_angles", "value_angles", "beta", "eta")
# The route on which every angle is in a gate, and the shots are known beforehand.
_ROUTE = {"projection": "block", "softmax": "compiled", "values": "channel", "estimator": "sampling"}
# Up to this many tokens, the state of a superposed test costs Aer less than its gates cost Python.
_TOKENS_AT_ONCE = 32


@dataclass(frozen=True, eq=False)
class Tape:
    """A forward pass. ``output`` has shape ``(batch, heads, n, d)``. The rest serves the backward pass."""

    output: Floats
    scores: Floats
    heads: list[HeadAngles]
    x: Floats
    mask: NDArray[np.bool_]


class ParameterShift:
    """Measures heads that are given by their angles, and their gradients by the parameter-shift rule.

    :class:`qattn.torch.QuantumAttention` is built on it. It needs nothing of PyTorch.

    Args:
        **run_options: Those of :func:`run`, less ``mask``, ``normalize``, ``labels`` and ``record``. Each
            pass draws new noise from the stream that ``seed`` starts, and ``max_seconds`` limits each pass.

    Attributes:
        shots: The shots that all passes have spent.
    """

    def __init__(self, **run_options: Any) -> None:
        self._progress, self._options = run_options.pop("progress", None), run_options
        self._noise, self.shots = np.random.default_rng(self._session.seed()), 0

    @cached_property
    def _session(self) -> Session:
        return Session.open(self._options)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle finds its backend anew, since an engine may hold a connection and an account."""
        backend = self._options.get("backend")
        if isinstance(backend, BackendV2) and getattr(self._session.engine, "remote", False):
            raise TypeError(
                f"a pickle of this backend object would hold the account's token; pass "
                f"backend={backend.name!r} by name, or save the module's state_dict()"
            )
        return {name: value for name, value in vars(self).items() if name != "_session"}

    def __deepcopy__(self, memo: dict[int, Any]) -> ParameterShift:
        """A copy has its own stream of noise and count of shots, and shares the backend and the executor."""
        clone = object.__new__(type(self))
        vars(clone).update(vars(self), _noise=deepcopy(self._noise))
        return clone

    def _next_session(self) -> Session:
        return replace(self._session, entropy=int.from_bytes(self._noise.bytes(16), "little"))

    def check_route(self) -> None:
        """Raise ``ValueError`` if the options allow forward passes alone."""
        options = self._session.options
        wrong = [f'{key}="{name}"' for key, name in options.names().items() if _ROUTE.get(key, name) != name]
        if wrong or options.planned:
            route = ", ".join(f'{key}="{name}"' for key, name in _ROUTE.items())
            raise ValueError(
                f"the parameter-shift rule does not go with {wrong[0] if wrong else 'a precision'}. It needs "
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
        problems = [Problem.of(layer, tokens[k], allowed[k]) for k in range(batch) for layer in layers]
        estimates, shots = run_heads(problems, self._next_session(), self._progress)
        self.shots += shots
        output = np.reshape([one.output for one in estimates], (batch, len(heads), n, d))
        scores = np.reshape([np.nan_to_num(one.scores) for one in estimates], (batch, len(heads), n, n))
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
        session, (batch, n, _) = self._next_session(), tape.x.shape
        context = session.context()
        one_template = context.options.tokens == "pairwise" and not context.capabilities.ideal
        step = max(1, batch if one_template else _TOKENS_AT_ONCE // n)
        jobs = [(k, slice(at, at + step)) for k in range(len(tape.heads)) for at in range(0, batch, step)]

        def part(k: int, some: slice) -> Batch[dict[str, Any]]:
            given = tape.x[some], tape.mask[some], tape.scores[some, k], slopes[some, k]
            return backward_batch(tape.heads[k], *given, wanted, context)

        def plan(some_jobs: list[tuple[int, slice]]) -> Steps[list[dict[str, Any]]]:
            whole = gather([part(*job) for job in some_jobs])
            session.check([whole.experiments])
            return (yield from measure(whole, context)) if whole.experiments else whole.read([])

        plans = [plan([job]) for job in jobs] if context.capabilities.ideal else [plan(jobs)]
        rounds = session.drive(session.within_budget(in_turn(plans, 1)), self._progress)
        self.shots += context.shots
        return _totals(tape, jobs, [one for parts in rounds for one in parts], wanted)


def _totals(
    tape: Tape, jobs: list[tuple[int, slice]], parts: list[dict[str, Any]], wanted: Collection[str]
) -> dict[str, Floats]:
    first = tape.heads[0]
    shapes = dict(
        zip(_ANGLES, [(first.query.size,), (first.key.size,), first.value.shape, (), ()], strict=True)
    )
    totals = {
        name: np.zeros(tape.x.shape if name == "x" else (len(tape.heads), *shapes[name])) for name in wanted
    }
    for (head, sequences), part in zip(jobs, parts, strict=True):
        for name, total in totals.items():
            total[sequences if name == "x" else head] += part[name]
    return totals
