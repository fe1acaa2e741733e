"""What kind of backend this is, and which gates to compile to for it."""

from __future__ import annotations

import statistics
from typing import Any

from qiskit.circuit import (
    Gate,
    ParameterVector,
    QuantumCircuit,
    SessionEquivalenceLibrary,
    get_control_flow_name_mapping,
)
from qiskit.providers import BackendV2
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import CouplingMap, Target, TranspilerError
from qiskit.transpiler.passes import BasisTranslator
from qiskit_aer import AerSimulator

from qattn.compilation.bare_target import BareTarget
from qattn.compilation.costs import has_durations
from qattn.compilation.fixed_gates import fixed_gates
from qattn.experiments.capabilities import Capabilities

#: The wait between executions on a Heron processor, in seconds. It stands in where a backend states none.
HERON_DELAY = 250e-6
#: What IBM's published bills show for each execution beyond the delay and the gates, the reset included.
IBM_EXECUTION_SECONDS = 9e-6

_NOT_GATES = ("measure", "reset", "delay", "if_else", "for_loop", "while_loop", "switch_case")
_ENTANGLERS = ("cx", "cz", "ecr", "cy", "rzz", "rxx", "ryy", "rzx")
#: The one-qubit gates that a basis is made from.
ROTATIONS = ("u", "u3", "u2", "u1", "r", "rx", "ry", "rz", "p", "sx", "x", "h")


def _ibm_class(backend: BackendV2 | None, name: str) -> Any:
    """The runtime's class of that name, if the backend is one. Importing the runtime would take seconds."""
    for kind in type(backend).__mro__:
        if kind.__name__ == name and kind.__module__.startswith("qiskit_ibm_runtime."):
            return kind
    return None


def is_fake(backend: BackendV2 | None) -> bool:
    """Whether it is one of IBM's fake devices."""
    return _ibm_class(backend, "FakeBackendV2") is not None


def is_device(backend: BackendV2 | None) -> bool:
    """Whether it is an IBM device, real or fake, and so bound by IBM's rules."""
    return is_fake(backend) or _ibm_class(backend, "IBMBackend") is not None


def is_stock_fake(backend: BackendV2) -> bool:
    """Whether it is a fake device whose ``run`` nobody has replaced."""
    stock = _ibm_class(backend, "FakeBackendV2")
    return stock is not None and getattr(backend.run, "__func__", None) is stock.run


def is_stock_aer(backend: BackendV2) -> bool:
    """Whether it is an Aer simulator, or a generic backend whose ``run`` nobody has replaced."""
    return isinstance(backend, AerSimulator) or getattr(backend.run, "__func__", None) is GenericBackendV2.run


def runs_on_aer(backend: BackendV2) -> bool:
    """Whether its ``run`` is known to be Aer's."""
    return isinstance(backend, AerSimulator | GenericBackendV2) or is_fake(backend)


def is_queued(backend: BackendV2) -> bool:
    """Whether it is another maker's device. A simulator declares a seed, and has no jobs to find again."""
    simulates = runs_on_aer(backend) or hasattr(backend.options, "seed_simulator")
    return hasattr(backend, "retrieve_job") or not simulates


def most_shots(backend: BackendV2 | None) -> int | None:
    """The most shots of a circuit in one job, by ``max_shots`` or by the validator of the option."""
    if backend is None:
        return None
    allowed = getattr(backend.options, "validator", {}).get("shots")
    stated = [
        getattr(backend, "max_shots", None),
        max(allowed) if isinstance(allowed, tuple | list) else None,
    ]
    if not runs_on_aer(backend) and not is_device(backend) and hasattr(backend, "configuration"):
        stated.append(getattr(backend.configuration(), "max_shots", None))
    limits = (one() if callable(one) else one for one in stated)
    return min((int(one) for one in limits if one and one < 2**62), default=None)


def has_errors(target: Target) -> bool:
    """Whether any instruction states an error rate above zero."""
    return any(entry is not None and entry.error for name in target for entry in target[name].values())


def is_device_like(backend: BackendV2) -> bool:
    """Whether it has couplings and errors, so that packing and twirling can gain on it."""
    return backend.coupling_map is not None and has_errors(backend.target) and is_noisy(backend)


def is_noisy(backend: BackendV2) -> bool:
    """Whether outcomes may carry noise. Only simulators that are known to be noiseless do not."""
    if isinstance(backend, AerSimulator):
        return backend.options.noise_model is not None and not backend.options.noise_model.is_ideal()
    if isinstance(backend, GenericBackendV2):
        return has_errors(backend.target)
    return not isinstance(backend, BasicSimulator)


def capabilities_of(backend: BackendV2) -> Capabilities:
    """What a plan may assume about a backend."""
    target = backend.target
    return Capabilities(
        name=backend.name,
        noisy=is_noisy(backend),
        exact=runs_on_aer(backend) or isinstance(backend, BasicSimulator),
        reset="reset" in target,
        feedforward="if_else" in target,
        qubits=target.num_qubits or None,
        gate_error=_gate_error(target) if is_noisy(backend) else None,
    )


def _gate_error(target: Target) -> float | None:
    """The median error of a two-qubit gate, raised for one-qubit gates and, on a lattice, for routing."""
    names = [name for name in _ENTANGLERS if name in target] or _gates_on(2, target)
    errors = [
        entry.error * (2 if name == "iswap" else 1)  # A CX takes two of those.
        for name in names
        for entry in target[name].values()
        if entry is not None and entry.error
    ]
    return (
        statistics.median(errors) * (1.3 if target.build_coupling_map() is None else 2.0) if errors else None
    )


def _gates_on(qubits: int, target: Target) -> list[str]:
    gates = ((name, target.operation_from_name(name)) for name in target)
    return sorted(name for name, gate in gates if isinstance(gate, Gate) and gate.num_qubits == qubits)


def between_executions(backend: BackendV2 | None, delay: float | None = None, reset: bool = True) -> float:
    """The seconds from one execution to the next: a repetition delay, and the reset of the qubits."""
    if delay is None:
        delay = getattr(backend, "default_rep_delay", None) or HERON_DELAY
    entries = backend.target["reset"].values() if backend and reset and "reset" in backend.target else ()
    resets = [entry.duration or 0.0 for entry in entries if entry]
    return float(delay + max([*resets, IBM_EXECUTION_SECONDS * is_device(backend)]))


def check_gates(target: Target, name: str) -> None:
    """Raise ``ValueError``, with what is missing, unless Qiskit can write any circuit for the target."""
    one, two = _gates_on(1, target), _gates_on(2, target)
    if "measure" not in target:
        raise ValueError(f"{name} has no measure instruction, which every circuit needs")
    if not _suffices([*one, "cx"]):
        lacking = f"one-qubit rotations, such as rz and sx, from its gates {one}"
    elif two and not _suffices([*one, *two]):
        lacking = f"a two-qubit gate, such as cx, from its gates {two}"
    else:
        return
    raise ValueError(
        f"Qiskit knows no way to make {lacking}, so it cannot write circuits for {name}. Open the device "
        "with its provider's standard gates, add equivalences to Qiskit's SessionEquivalenceLibrary, or give "
        "a pass_manager"
    )


def compile_target(backend: BackendV2 | None) -> Target:
    """The instructions to compile to.

    A simulator takes almost any gate, but its noise model acts only on those that it names. So it gets
    those, or else ``cx`` and ``u``. A backend that is shaped like a device gets its own target.
    """
    if backend is None:
        return _target(["cx", "u", *_NOT_GATES], None)
    target, coupling = backend.target, backend.coupling_map
    shaped = has_errors(target) or (coupling is not None and not isinstance(backend, AerSimulator))
    if shaped or isinstance(backend, BareTarget) or (is_queued(backend) and _is_specific(target)):
        return target
    model = getattr(backend.options, "noise_model", None)
    gates = _basis(set(model.noise_instructions if model else ()), set(target))
    if gates is None:
        return target
    others = [name for name in _NOT_GATES if name in target]
    return _target([*gates, *others], coupling)


def _is_specific(target: Target) -> bool:
    """Whether it states timings, angles or qubits that a list of its gates' names would lose."""
    return (
        has_durations(target) or bool(fixed_gates(target)) or any(None not in target[one] for one in target)
    )


def _target(names: list[str], coupling: CouplingMap | None) -> Target:
    flow = get_control_flow_name_mapping()
    return Target.from_configuration(names, coupling_map=coupling, custom_name_mapping=flow)


def _basis(noisy: set[str], allowed: set[str]) -> list[str] | None:
    """The noisy gates, and as few others as Qiskit needs to write any circuit in them."""
    named = [name for name in _ENTANGLERS if name in noisy & allowed]
    one = {name for name in ROTATIONS if name in noisy & allowed}
    extras: list[set[str]] = [set(), {"rz"}, {"rz", "sx"}, {"u"}] if one else [{"u"}, {"rz", "sx"}]
    for two in (named, named + [name for name in _ENTANGLERS if name in allowed - noisy][:1]):
        for extra in extras:
            if two and extra <= allowed and _suffices(gates := [*two, *sorted(one | extra)]):
                return gates
    return None


def _suffices(gates: list[str]) -> bool:
    probe = QuantumCircuit(2)
    probe.u(*ParameterVector("angle", 3), 0)
    probe.cx(0, 1)
    try:
        BasisTranslator(SessionEquivalenceLibrary, gates)(probe)
    except TranspilerError:
        return False
    return True
