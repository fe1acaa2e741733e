"""Where and how a plan runs: the engine, the options and the seed, and the loop that drives a plan."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import count
from secrets import randbits
from typing import Any, TypeVar

import numpy as np

from qattn.backends.engine import Capabilities, Engine, Progress
from qattn.backends.names import resolve
from qattn.backends.profiles import find_profile
from qattn.experiments.experiment import Experiment
from qattn.model.options import Options, check_backend, settle, with_defaults
from qattn.stages.steps import Context, Steps

T = TypeVar("T")

#: An imagined noiseless device on which every pair of qubits is coupled.
ALL_TO_ALL = Capabilities("all-to-all", exact=True)


@dataclass(frozen=True)
class Session:
    """Checked options on a backend.

    Attributes:
        engine: Executes experiments. It is None where nothing is to be run.
        capabilities: What plans may know about the backend.
        options: The route and the budget.
        entropy: The number that all random numbers come from.
    """

    engine: Engine | None
    capabilities: Capabilities
    options: Options
    entropy: int

    @classmethod
    def open(cls, given: Mapping[str, Any], *, quantum_input: bool = False) -> Session:
        """The session for the keyword options of ``run`` that do not concern the tokens."""
        backend = given.get("backend", "aer")
        profile = find_profile(backend)
        rest = with_defaults(given, {} if profile is None else profile.options)
        rest.pop("backend", None)
        entropy = _entropy(rest.pop("seed", None))
        tools = {key: rest.pop(key, None) for key in ("executor", "pass_manager", "sampler_options")}
        # A first pass finds bad options before a device is loaded or an account is logged in to.
        dynamic = resolve_options(rest, ideal=False, quantum_input=quantum_input).dynamic
        engine = (
            None if backend is None else resolve(backend, profile=profile, needs_feedforward=dynamic, **tools)
        )
        capabilities = ALL_TO_ALL if engine is None else engine.capabilities
        options = resolve_options(rest, ideal=capabilities.ideal, quantum_input=quantum_input)
        check_backend(options, capabilities)
        return cls(engine, capabilities, options, entropy)

    @property
    def route(self) -> dict[str, Any]:
        """What will run, as plain values."""
        return {
            "backend": self.capabilities.name,
            **self.options.names(),
            "mitigated": self.context().mitigated,
        }

    def seed(self, *path: int) -> np.random.SeedSequence:
        """An independent stream of random numbers for each path."""
        return np.random.SeedSequence(self.entropy, spawn_key=path)

    def context(self) -> Context:
        """A fresh context for one plan."""
        return Context(self.options, self.capabilities, np.random.default_rng(self.seed(0)))

    def check(self, rounds: Sequence[Sequence[Experiment]]) -> None:
        """Refuse rounds that the backend cannot run or that would pass ``max_seconds``."""
        if self.engine is not None:
            self.engine.check([experiment for experiments in rounds for experiment in experiments])
        self._check_budget(rounds)

    def _check_budget(self, rounds: Sequence[Sequence[Experiment]]) -> None:
        if self.options.max_seconds is not None and self.engine is not None:
            from qattn.compilation.limits import estimate_seconds

            self.check_seconds(estimate_seconds(self.engine, rounds))

    def check_seconds(self, seconds: float) -> None:
        """Refuse an estimate of device time that is over ``max_seconds``."""
        budget = self.options.max_seconds
        if budget is not None and seconds > budget:
            raise ValueError(
                f"this run needs about {seconds:.3g} s of device time, which is over max_seconds={budget:g}; "
                "take fewer shots or tokens, or raise max_seconds"
            )

    def within_budget(self, steps: Steps[T]) -> Steps[T]:
        """The same plan, stopped before a round that would take it past ``max_seconds``."""
        rounds, outcomes = [], None
        while True:
            try:
                rounds.append(steps.send(outcomes))  # type: ignore[arg-type]
            except StopIteration as end:
                return end.value
            self._check_budget(rounds)
            outcomes = yield rounds[-1]
            if self.options.max_seconds is None:
                rounds.clear()

    def drive(self, steps: Steps[T], progress: Progress | None = None) -> T:
        """Execute a plan's rounds, and return what it returns."""
        if self.engine is None:
            raise ValueError('backend=None runs nothing; use "aer", a device\'s name or a BackendV2')
        outcomes = None
        for number in count():
            try:
                experiments = steps.send(outcomes)  # type: ignore[arg-type]
            except StopIteration as end:
                return end.value
            outcomes = self.engine.execute(experiments, self.seed(1, number), progress)
        raise AssertionError


def _entropy(seed: Any) -> int:
    if isinstance(seed, np.random.Generator):
        return int.from_bytes(seed.bytes(16), "little")
    if seed is None:
        return randbits(128)
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or int(seed) < 0:
        raise ValueError(f"seed must be an integer of at least 0, a NumPy Generator or None, but is {seed!r}")
    return int(seed)
