"""From what a caller gives as ``backend`` to the engine that runs on it.

An engine is imported only on the path that needs it: the IBM client alone takes a second.
"""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor

from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit.transpiler import PassManager

from qattn._util.messages import Mention, Message
from qattn._util.text import nearest
from qattn.backends.engine import Engine
from qattn.backends.ibm.modes import loaded_client, mode_and_backend
from qattn.backends.profiles import Profile, shipped_profiles
from qattn.backends.record import Record
from qattn.backends.simulators.choice import (
    example_chip,
    fake_classes,
    is_simulator_name,
    realistic_names,
    simulator_for,
)
from qattn.compilation.targets import is_queued


def resolve(
    backend: object,
    *,
    profile: Profile | None = None,
    executor: Executor | None = None,
    pass_manager: PassManager | None = None,
    sampler_options: object = None,
    noise: float = 1.0,
    needs_feedforward: bool = False,
    fits: Callable[[Engine], bool] | None = None,
) -> Engine:
    """The engine for a backend's name, a ``BackendV2``, a sampler, or IBM's ``Session`` or ``Batch``.

    Args:
        backend: ``"aer"``, ``"least_busy"``, the name of a fake or real device, such an object, or an engine.
        profile: The profile that the run follows. It chooses the IBM account, and its backend stands in
            for a ``backend`` that is the profile's own name or path.
        executor: Shares out the simulation on ``"aer"``.
        pass_manager: Transpiles in place of qattn's own choice.
        sampler_options: Options of the sampler.
        noise: The factor on the error rates of a realistic device.
        needs_feedforward: ``"least_busy"`` chooses among the devices that can branch on a measurement.
        fits: Tells whether an engine can take the whole run. ``"least_busy"`` passes over those that cannot.
    """
    if profile is not None and not isinstance(backend, BackendV2 | Engine):
        backend = profile.backend
    check_noise(backend, noise)
    if isinstance(backend, Engine):
        return backend
    # A session, a batch or a sampler of IBM's stands for its backend, and a real one gets all the guards.
    _, device = mode_and_backend(backend)
    if not isinstance(backend, BaseSamplerV2) and not _is_ibm(device):
        backend = device
    if not isinstance(device, str | BackendV2 | BaseSamplerV2):
        raise TypeError(
            f"backend must be a name such as 'aer' or 'fake_{example_chip()}', a profile, or a Qiskit "
            f"BackendV2 or SamplerV2, or IBM's Session or Batch, not {backend!r:.80}."
        )
    name = backend if isinstance(backend, str) else getattr(backend, "name", type(backend).__name__)
    remote = _is_ibm(device)
    if isinstance(backend, str) and not (remote or is_simulator_name(backend)):
        raise ValueError(_unknown(backend))
    if not remote and profile is not None and (profile.account or profile.instance):
        raise ValueError(f"The profile has an [account], which {name!r} does not use. Remove that table.")
    if executor is not None and not (isinstance(backend, str) and backend in ("aer", "numpy")):
        raise ValueError(
            Message(
                "{executor} shares out {backend:aer} only, or numpy. Leave it out to run on {name!r}.",
                name=name,
            )
        )
    if isinstance(backend, BaseSamplerV2) and sampler_options is not None:
        raise ValueError("sampler_options do not go with a sampler. Set its own options instead.")

    if isinstance(backend, BaseSamplerV2) and not remote:
        from qattn.backends.sampler import SamplerEngine

        return SamplerEngine(backend, pass_manager)
    if remote:
        from qattn.backends.ibm.account import Account
        from qattn.backends.ibm.engine import IBMEngine

        account = Account() if profile is None else Account(profile.account, profile.instance)
        return IBMEngine.open(
            backend,
            account,
            pass_manager=pass_manager,
            sampler_options=sampler_options,
            needs_feedforward=needs_feedforward,
            fits=fits,
        )
    if isinstance(backend, BackendV2) and is_queued(backend):
        from qattn.backends.provider import ProviderEngine

        return ProviderEngine(backend, pass_manager=pass_manager, sampler_options=sampler_options)
    return simulator_for(backend, executor, pass_manager, sampler_options, noise)


def check_noise(backend: object, noise: float) -> None:
    """Refuse a factor on the noise of anything but a realistic device, where it would have no effect."""
    if noise != 1 and not (isinstance(backend, str) and backend.startswith("realistic_")):
        raise ValueError(
            Message(
                "{noise} multiplies the error rates of a realistic device, and of no other backend. Leave it "
                "out, or use one such as {example}",
                example=Mention("backend", f"realistic_{example_chip()}"),
            )
        )


def reopen(record: Record, backend: object, pass_manager: PassManager | None) -> Engine:
    """The engine that goes on with a record, on the caller's ``backend`` if one is given."""
    if record.instance is None:
        is_given = isinstance(backend, Engine) or getattr(backend, "name", None) == record.backend
        if record.needs_device and not is_given:
            raise ValueError(
                f"This run's jobs are on {record.backend}, which qattn cannot open by its name. Carry on in "
                "Python, with that device: Job.load(path, backend=device)."
            )
        return resolve(
            backend or record.backend,
            pass_manager=pass_manager,
            sampler_options=record.sampler_options or None,
            noise=(record.task or {}).get("options", {}).get("noise", 1.0),
        )
    from qattn.backends.ibm.device import Device
    from qattn.backends.ibm.engine import IBMEngine

    device = Device.of_record(record, backend)
    return IBMEngine(device, pass_manager=pass_manager, sampler_options=record.sampler_options)


def _is_ibm(backend: object) -> bool:
    if isinstance(backend, str):
        return backend == "least_busy" or backend.startswith("ibm_")
    runtime = loaded_client()
    return runtime is not None and isinstance(backend, runtime.IBMBackend)


def _unknown(name: str) -> str:
    fakes, chip = list(fake_classes()), example_chip()
    devices = [fake.replace("fake_", "ibm_") for fake in fakes]
    near = nearest(
        name, ["aer", "numpy", "least_busy", *shipped_profiles(), *fakes, *realistic_names(), *devices]
    )
    if f"fake_{name.lower()}" in fakes:
        near = [f"fake_{name.lower()}", f"ibm_{name.lower()}"]
    elif name.lower().startswith("aer"):
        near = ["aer"]
    guess = f" Did you mean {' or '.join(map(repr, near))}?" if near else ""
    return (
        f"There is no backend called {name!r:.80}.{guess} Use 'aer', a fake device such as 'fake_{chip}' or "
        f"'realistic_{chip}', a real one such as 'ibm_{chip}', 'least_busy', or a profile; `qattn backends` "
        "lists them."
    )
