"""What lasts from one pass of a training run to the next: the backend, the noise and the shots spent."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np

from qattn._util.arrays import Flags, Floats, shares
from qattn.api.calls import measure_heads, measure_in_turn
from qattn.api.planned import open_for_counting, report_of
from qattn.api.setup import OF_A_RUN, open_backend, read_options, require_engine
from qattn.backends.engine import Engine
from qattn.model.problem import Problem
from qattn.options.options import Options
from qattn.planning.gradients.backward import Backward, HeadGradient
from qattn.planning.gradients.states import Shifted
from qattn.planning.head import Estimate
from qattn.planning.heads import Heads
from qattn.planning.plan import Plan, Spent, Work
from qattn.planning.settings import Settings
from qattn.report.report import Report

T = TypeVar("T")
#: The arrays that a pass depends on, by name: the tokens, the parameters, and any context and bias.
Given = Mapping[str, Floats]
#: Those of them whose first axis counts sequences.
BY_SEQUENCE = ("x", "context", "bias")
# How far SPSA moves each number. Its bias grows with the square of that, and its shot noise with the inverse.
_SPSA_STEP = 0.1


class Forward(NamedTuple, Generic[T]):
    """A forward pass that has not run: its heads, and what makes its tape of their estimates."""

    heads: list[Problem]
    tape: Callable[[list[Estimate]], T]


class Passes(ABC):
    """Takes the options of ``run``, less those that concern the tokens or a record."""

    #: Whether the tokens are states.
    quantum_input = False
    #: The estimated device time of all passes.
    seconds = 0.0

    def __init__(self, **run_options: Any) -> None:
        self._options = run_options
        self._noise, self.shots = np.random.default_rng(self._opened[0].entropy), 0
        if self._opened[0].options.keep_counts:
            raise ValueError("keep_counts does not apply to training, which has no result to keep them in")

    @cached_property
    def _given(self) -> Options:
        return replace(read_options(self._options, OF_A_RUN), training=True)

    @cached_property
    def _opened(self) -> tuple[Settings, Engine]:
        return self._open(None)

    def _open(self, problems: Sequence[Problem] | None) -> tuple[Settings, Engine]:
        work = partial(Heads.of, problems) if problems else None
        settings, engine = open_backend(self._given, work, quantum_input=self.quantum_input)
        return settings, require_engine(engine)

    def __getstate__(self) -> dict[str, object]:
        """A pickle finds its backend anew, since an engine may hold a connection and an account.

        It leaves out the executor and ``progress``, which belong to this process and change no result.
        """
        backend = self._options.get("backend")
        if not isinstance(backend, str | os.PathLike) and self._opened[1].remote:
            raise TypeError(
                f"a pickle of this backend object would hold the account's token; pass "
                f"backend={self._opened[0].capabilities.name!r} by name, or save the module's state_dict()"
            )
        options = {
            name: value for name, value in self._options.items() if name not in ("executor", "progress")
        }
        state = {name: value for name, value in vars(self).items() if name not in ("_opened", "_given")}
        return state | {"_options": options}

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        """A copy has its own stream of noise and count of shots, and shares the backend and the executor."""
        clone = object.__new__(type(self))
        vars(clone).update(vars(self), _noise=deepcopy(self._noise))
        return clone

    @abstractmethod
    def check_route(self) -> None:
        """Raise ``ValueError`` if the options do not allow the parameter-shift rule."""

    @abstractmethod
    def _forward(self, given: Given, mask: Any) -> Forward[Any]:
        """The forward pass for these arrays."""

    @abstractmethod
    def _shifts(
        self, tape: Any, slope: Floats, wanted: Collection[str], in_parts: bool
    ) -> Iterable[HeadGradient | Shifted]:
        """The circuits of the parameter-shift rule, ``in_parts`` that a simulator can hold."""

    def measure(self, given: Given, mask: Any) -> Any:
        """The tape of a forward pass."""
        heads, tape = self._forward(given, mask)
        return tape(self._measured(heads))

    def spsa(self, given: Given, mask: Flags, slope: Floats, wanted: Collection[str]) -> dict[str, Floats]:
        """The gradient of ``sum(slope * output)``, from two forward passes that run together.

        They move every wanted number at once, up or down at random, and then the other way. The change in a
        head's output says nothing about other heads or other sequences, so each is credited with its own.
        """
        _check_slope(slope)
        signs = {name: self._noise.choice([-1.0, 1.0], given[name].shape) for name in sorted(wanted)}
        # Probability vectors are moved by their logarithms, and so stay on the simplex.
        by_logarithm = () if self.quantum_input else ("x", "context")

        def moved(step: float) -> Given:
            return dict(given) | {
                name: shares(given[name] * np.exp(step * sign))
                if name in by_logarithm
                else given[name] + step * sign
                for name, sign in signs.items()
            }

        up, down = self._forward(moved(_SPSA_STEP), mask), self._forward(moved(-_SPSA_STEP), mask)
        estimates, heads = self._measured(up.heads + down.heads), len(up.heads)
        change = up.tape(estimates[:heads]).output - down.tape(estimates[heads:]).output
        rates = (slope * change).sum(axis=(-2, -1)) / (2 * _SPSA_STEP)
        # By sequence and by head. A head over states has no axis of its own.
        rates = rates if rates.ndim == 2 else rates[:, None]
        found = {}
        for name, sign in signs.items():
            own = (sign.T * rates.sum(axis=1 if name in BY_SEQUENCE else 0)).T.reshape(sign.shape)
            if name in by_logarithm:
                own = np.divide(own, given[name], out=np.zeros(own.shape), where=given[name] > 0)
            found[name] = own
        return found

    def step_report(self, given: Given, mask: Flags, gradient: str, wanted: Collection[str]) -> Report:
        """The cost of a forward pass, and of that kind of gradient by the ``wanted`` names."""
        heads, tape = self._forward(given, mask)
        options = replace(self._given, seed=0)
        settings, engine = open_for_counting(options, partial(Heads.of, heads), self.quantum_input)
        works: list[Work[Any]] = [Heads.of(heads, settings)]
        if wanted and gradient == "spsa":
            works.append(Heads.of(2 * heads, settings))
        elif wanted and gradient == "shift":
            self.check_route()
            expected = tape(Plan(works[0], settings).predicted()[1].result())
            shifts = self._shifts(expected, np.ones(expected.output.shape), wanted, in_parts=False)
            works.append(Backward(list(shifts)))
        return report_of(works, settings, engine)

    def _next_pass(self) -> tuple[Settings, Engine]:
        """The settings, with random numbers of their own, and the engine."""
        settings, engine = self._opened
        return replace(settings, entropy=int.from_bytes(self._noise.bytes(16), "little")), engine

    def _measured(self, problems: Sequence[Problem]) -> list[Estimate]:
        """A forward pass of some heads."""
        if self._opened[1].provisional and not self.shots:
            # The device was chosen before the size of the tokens was known.
            self._opened = self._open(problems)
        estimates, spent = measure_heads(problems, *self._next_pass(), self._given)
        self._count(spent)
        return estimates

    def _shifted(self, tape: Any, slope: Floats, wanted: Collection[str]) -> list[dict[str, Floats]]:
        """The gradient from each of the :meth:`_shifts`. On a device they are one round of circuits."""
        self.check_route()
        _check_slope(slope)
        settings, engine = self._next_pass()
        shifts = self._shifts(tape, slope, wanted, simulated := settings.compiler is None)
        works = (Backward([one]) for one in shifts) if simulated else [Backward(list(shifts))]
        gradients, spent = measure_in_turn(works, settings, engine, self._given)
        self._count(spent)
        return gradients

    def _count(self, spent: Spent) -> None:
        self.shots += spent.shots
        self.seconds += spent.seconds


def _check_slope(slope: Floats) -> None:
    """Refuse the derivative of a loss that is not finite, before it costs any shots."""
    if not np.isfinite(slope).all():
        raise ValueError(f"slope holds {slope[~np.isfinite(slope)][0]}; the loss must be finite")
