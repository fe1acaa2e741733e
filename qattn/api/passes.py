"""What lasts from one pass of a training run to the next: the backend, the noise and the shots spent."""

from __future__ import annotations

import os
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from qattn.api.calls import measure_heads
from qattn.api.setup import OF_A_RUN, open_backend, read_options, require_engine
from qattn.backends.engine import Engine
from qattn.model.problem import Problem
from qattn.options.options import Options
from qattn.planning.head import Estimate
from qattn.planning.heads import Heads
from qattn.planning.settings import Settings


class Passes:
    """Takes the options of ``run``, less those that concern the tokens or a record."""

    #: Whether the tokens are states.
    quantum_input = False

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
        self.shots += spent.shots
        return estimates
