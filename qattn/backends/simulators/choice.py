"""Which simulator serves a name or a ``BackendV2``. Each is imported only when it is chosen."""

from __future__ import annotations

from concurrent.futures import Executor
from functools import cache

from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.transpiler import PassManager

from qattn.backends.engine import Engine

#: The simulators that run circuits as they are built.
NOISELESS = ("aer", "numpy")


def is_simulator_name(name: str) -> bool:
    """Whether :func:`simulator_for` knows the name."""
    return name in NOISELESS or name in fake_classes() or name in realistic_names()


def simulator_for(
    backend: str | BackendV2,
    executor: Executor | None,
    pass_manager: PassManager | None,
    sampler_options: object,
    noise: float,
) -> Engine:
    """The engine for a simulator's or a fake device's name, or for a ``BackendV2`` on this machine."""
    if isinstance(backend, str) and backend in NOISELESS:
        for option, value in (("pass_manager", pass_manager), ("sampler_options", sampler_options)):
            if value is not None:
                raise ValueError(
                    f"{option} does not apply to {backend!r}, which runs circuits as they are built. "
                    f"Leave it out, or use a device such as 'fake_{example_chip()}' or an AerSimulator."
                )
        from qattn.backends.simulators.noiseless.engine import AerEngine, NumpyEngine

        return (AerEngine if backend == "aer" else NumpyEngine)(executor)
    from qattn.backends.simulators.local import LocalEngine

    realistic = isinstance(backend, str) and backend in realistic_names()
    device = fake_device(realistic_names().get(backend, backend)) if isinstance(backend, str) else backend
    return LocalEngine(
        device, pass_manager=pass_manager, sampler_options=sampler_options, realistic=realistic, noise=noise
    )


def able_to_follow(backend: object, circuit: QuantumCircuit) -> object:
    """The backend or, for a circuit that ``"aer"`` cannot hold branch by branch, Aer's own simulator."""
    if not (isinstance(backend, str) and backend == "aer"):
        return backend
    from qiskit_aer import AerSimulator

    from qattn.backends.simulators.noiseless.probabilities import can_follow

    return backend if can_follow(circuit) else AerSimulator()


def example_chip() -> str:
    """The chip that messages name as an example. Its fake is installed, though IBM retires some."""
    herons = (chip for chip in ("kingston", "marrakesh", "fez") if f"fake_{chip}" in fake_classes())
    return next(herons, min(fake_classes()).removeprefix("fake_"))


def realistic_names() -> dict[str, str]:
    """The name of each realistic device, and that of the fake that it is made from."""
    return {name.replace("fake_", "realistic_", 1): name for name in fake_classes()}


@cache
def fake_device(name: str) -> BackendV2:
    """The fake device of that name. No other is loaded."""
    return fake_classes()[name]()


@cache
def fake_classes() -> dict[str, type[BackendV2]]:
    """The class of each fake device that is installed, by its name."""
    from qiskit_ibm_runtime import fake_provider

    classes = (value for value in vars(fake_provider).values() if isinstance(value, type))
    return {cls.backend_name: cls for cls in classes if hasattr(cls, "backend_name")}
