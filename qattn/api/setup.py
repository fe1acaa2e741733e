"""From the options that users give to the settings of a plan and the engine that executes it."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from functools import partial
from secrets import randbits
from typing import Any

import numpy as np
from qiskit.transpiler import Target

from qattn._util.messages import Message
from qattn.backends.engine import Engine
from qattn.backends.names import check_noise, resolve
from qattn.backends.profiles import find_profile
from qattn.compilation.bare_target import RUNS_NOTHING
from qattn.experiments.capabilities import ALL_TO_ALL
from qattn.jobs.drive import admit
from qattn.model.layer import Layer
from qattn.model.task import Task
from qattn.options.options import Options
from qattn.planning.layers import Layers
from qattn.planning.plan import Plan, Work
from qattn.planning.settings import Settings

#: The options that only a layer's run has, and those that only the other calls have.
OF_A_RUN, OF_A_CALL = ("mask", "context", "bias", "normalize", "labels", "record"), ("training",)


def read_options(
    given: Mapping[str, object], without: Collection[str], defaults: Mapping[str, object] | None = None
) -> Options:
    """A caller's options over those of their profile, and those over a function's own ``defaults``.

    The function takes none of ``without``. Only ``resources`` takes ``synthesis_error``, and by itself.
    """
    if given.get("synthesis_error") is not None:
        raise TypeError(
            Message("{synthesis_error} counts T gates and changes no run, so only qattn.resources takes it")
        )
    if unfit := [name for name in without if given.get(name) is not None]:
        raise TypeError(f"{unfit[0]!r} is not an option of this function")
    profile = find_profile(given.get("backend"))
    return Options.of(given, {} if profile is None else profile.options, defaults or {})


def open_backend(
    options: Options, work: Callable[[Settings], Work[object]] | None = None, *, quantum_input: bool = False
) -> tuple[Settings, Engine | None]:
    """The settings and the engine. ``"least_busy"`` passes over the devices that cannot run the ``work``.

    ``backend=None`` has no engine, and stands for a noiseless device on which all qubits are coupled.
    """
    if isinstance(options.backend, Target):
        raise TypeError(RUNS_NOTHING)
    if isinstance(options.seed, np.random.Generator):
        entropy = int.from_bytes(options.seed.bytes(16), "little")
    else:
        entropy = randbits(128) if options.seed is None else int(options.seed)
    # This finds options that do not go together before a device is loaded or an account is logged in to.
    settled = options.settled(quantum_input=quantum_input)
    if options.backend is None:
        check_noise(None, options.noise)
        if options.sampler_options is not None:
            raise ValueError(
                "sampler_options need a real device, but backend is None. Name one, or leave them out"
            )
        return Settings(settled, ALL_TO_ALL, entropy, quantum_input=quantum_input), None

    def settings_on(engine: Engine) -> Settings:
        own = options.settled(superpose=engine.capabilities.any_shots, quantum_input=quantum_input)
        return Settings(
            own, engine.capabilities, entropy, engine.compiler, engine.sampler_options, quantum_input
        )

    def fits(engine: Engine) -> bool:
        try:
            settings = settings_on(engine)
            if work is not None:
                admit(Plan(work(settings), settings), engine)
        except ValueError:
            return False
        return True

    engine = resolve(
        options.backend,
        profile=find_profile(options.backend),
        executor=options.executor,
        pass_manager=options.pass_manager,
        sampler_options=options.sampler_options,
        noise=options.noise,
        needs_feedforward=settled.dynamic,
        fits=fits,
    )
    return settings_on(engine), engine


def open_task(layer: Layer, x: Any, options: Options) -> tuple[Task, Settings, Engine | None]:
    """As :func:`open_backend`, for a layer and its tokens."""
    task = Task.of(layer, x, options.mask, options.normalize, options.labels, options.context, options.bias)
    return task, *open_backend(options, partial(Layers.of, task), quantum_input=task.quantum_input)


def require_engine(engine: Engine | None) -> Engine:
    """The engine, where circuits are to be run."""
    if engine is None:
        raise ValueError('backend=None runs nothing; use "aer", a device\'s name or a BackendV2')
    return engine
