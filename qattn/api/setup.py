"""From the options that users give to the settings of a plan and the engine that executes it."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping
from functools import partial
from secrets import randbits
from typing import Any

import numpy as np
from qiskit.transpiler import Target

from qattn.api.execution import check_rounds
from qattn.backends.engine import CompilingEngine, Engine
from qattn.backends.ibm.engine import IBMEngine
from qattn.backends.names import resolve
from qattn.backends.profiles import find_profile
from qattn.compilation.bare_target import RUNS_NOTHING
from qattn.experiments.capabilities import ALL_TO_ALL
from qattn.model.layer import Layer
from qattn.model.options import resolve_options, with_defaults
from qattn.model.problem import are_circuits
from qattn.model.task import Task
from qattn.planning.layers import Layers
from qattn.planning.plan import Plan, Work
from qattn.planning.settings import Settings


def open_backend(
    given: Mapping[str, Any],
    *,
    quantum_input: bool = False,
    work: Callable[[Settings], Work[object]] | None = None,
) -> tuple[Settings, Engine | None]:
    """The settings and the engine for the options of ``run`` that do not concern the tokens.

    ``backend=None`` has no engine, and stands for a noiseless device on which all qubits are coupled.
    ``"least_busy"`` passes over the devices that cannot run ``work``. The private option ``_training`` marks
    the steps of a training run, whose finished calls to a device are taken up if it is killed.
    """
    backend = given.get("backend", "aer")
    if isinstance(backend, Target):
        raise TypeError(RUNS_NOTHING)
    if given.get("synthesis_error") is not None:
        raise TypeError("synthesis_error counts T gates and changes no run, so only qattn.resources takes it")
    profile = find_profile(backend)
    rest = with_defaults(given, {} if profile is None else profile.options)
    for key in ("backend", "synthesis_error"):
        rest.pop(key, None)
    entropy, training = _entropy(rest.pop("seed", None)), rest.pop("_training", False)
    tools = {key: rest.pop(key, None) for key in ("executor", "pass_manager", "sampler_options")}
    # A first pass finds bad options before a device is loaded or an account is logged in to.
    options = resolve_options(rest, quantum_input=quantum_input)
    if backend is None:
        if tools["sampler_options"] is not None:
            raise ValueError(
                "sampler_options need a real device, but backend is None. Name one, or leave them out"
            )
        return Settings(options, ALL_TO_ALL, entropy), None

    def settings_on(engine: Engine) -> Settings:
        options = resolve_options(rest, superpose=engine.capabilities.any_shots, quantum_input=quantum_input)
        if isinstance(engine, CompilingEngine):
            return Settings(options, engine.capabilities, entropy, engine.compiler, engine.sampler_options)
        return Settings(options, engine.capabilities, entropy)

    def fits(engine: Engine) -> bool:
        try:
            settings = settings_on(engine)
            if work is not None:
                plan = Plan(work(settings), settings)
                check_rounds(plan, plan.forecast(), engine)
        except ValueError:
            return False
        return True

    engine = resolve(backend, profile=profile, needs_feedforward=options.dynamic, fits=fits, **tools)
    if isinstance(engine, IBMEngine):
        engine.training = training
    return settings_on(engine), engine


def open_task(layer: Layer, x: Any, given: Mapping[str, Any]) -> tuple[Task, Settings, Engine | None]:
    """As :func:`open_backend`, for all the arguments of ``run``."""
    options = dict(given)
    task = Task.of(
        layer, x, options.pop("mask", None), options.pop("normalize", False), options.pop("labels", None)
    )
    return task, *open_backend(options, quantum_input=are_circuits(task.x), work=partial(Layers.of, task))


def require_engine(engine: Engine | None) -> Engine:
    """The engine, where circuits are to be run."""
    if engine is None:
        raise ValueError('backend=None runs nothing; use "aer", a device\'s name or a BackendV2')
    return engine


def _entropy(seed: object) -> int:
    if isinstance(seed, np.random.Generator):
        return int.from_bytes(seed.bytes(16), "little")
    if seed is None:
        return randbits(128)
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or int(seed) < 0:
        raise ValueError(f"seed must be an integer of at least 0, a NumPy Generator or None, but is {seed!r}")
    return int(seed)
