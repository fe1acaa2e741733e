"""Whether a simulation fits this machine, and about how long it takes, before it starts."""

from __future__ import annotations

from functools import cache

import psutil
from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2

from qattn._util.messages import Message
from qattn.compilation.circuit_analysis import components, is_static, steps, used_qubits
from qattn.compilation.conformance import NARROWER
from qattn.compilation.targets import is_noisy, runs_on_aer

#: The widest noisy circuit that is simulated as a density matrix.
MAX_DENSITY_QUBITS = 12
#: A simulation that is expected to take longer than this many seconds is announced.
LONG_SECONDS = 600.0
#: The bytes that Aer and Qiskit's simulator hold for each shot of a circuit, though they return counts.
SHOT_BYTES = 100
#: What to do about too many shots.
FEWER_SHOTS = Message("Use fewer shots, or {backend:aer}, which draws any number at once")
#: About how long Aer takes: to take in a gate, for a gate in a shot, for an amplitude, and to sample a shot.
_GATE_SECONDS, _SHOT_GATE_SECONDS, _AMPLITUDE_SECONDS, _SAMPLE_SECONDS = 2e-5, 3e-7, 2e-9, 3e-7


def check_state(what: str, name: str, qubits: int, density_matrix: bool = False) -> None:
    """Raise ``ValueError`` if the state of that many qubits would not fit in memory."""
    need = 16 * (4 if density_matrix else 2) ** qubits
    _check_bytes(need, f"simulating {qubits} qubits of the {what} circuit on {name}", NARROWER)


def check_shots(what: str, name: str, shots: int, each: int = SHOT_BYTES) -> None:
    """Raise ``ValueError`` if that many shots, of ``each`` bytes, would not fit in memory."""
    _check_bytes(each * shots, f"holding {shots:,} shots of the {what} circuit on {name}", FEWER_SHOTS)


def memory_holds(need: float) -> bool:
    """Whether that many bytes fit in the half of this machine's memory that a simulation may take."""
    return need <= _memory()


def widest_part(circuit: QuantumCircuit) -> int:
    """The most qubits that gates and classical bits connect."""
    return max(map(len, components(circuit)), default=0)


def aer_seconds(backend: BackendV2 | None, circuit: QuantumCircuit, shots: float | None) -> float:
    """About how long Aer takes over one binding of a circuit. Without a backend there is no noise."""
    qubits, noisy = len(used_qubits(circuit)), backend is not None and is_noisy(backend)
    gates = sum(step.chance for step in steps(circuit))
    if backend is not None and runs_on_aer(backend) and backend.options.method == "matrix_product_state":
        # Its time goes by the entanglement, which is not known here. This is the least that it takes.
        return gates * _GATE_SECONDS + (shots or 0) * (gates if noisy else qubits) * _SHOT_GATE_SECONDS
    by_density = noisy and qubits <= MAX_DENSITY_QUBITS and (shots is None or 2**qubits < shots)
    if shots is None or (is_static(circuit) and (by_density or not noisy)):
        amplitudes = (4 if by_density else 2) ** qubits
        return gates * (_GATE_SECONDS + amplitudes * _AMPLITUDE_SECONDS) + (shots or 0) * _SAMPLE_SECONDS
    return gates * (_GATE_SECONDS + shots * (_SHOT_GATE_SECONDS + 2**qubits * _AMPLITUDE_SECONDS))


def announcement(
    name: str, seconds: dict[str, float], cure: str = ("Use fewer shots. " + NARROWER)
) -> str | None:
    """The warning for a run whose circuits, by name, take so many seconds, if that is long."""
    if (total := sum(seconds.values())) <= LONG_SECONDS:
        return None
    units = (("days", 86400), ("hours", 3600), ("minutes", 60))
    unit, size = next((unit, size) for unit, size in units if total >= 2 * size or unit == "minutes")
    return (
        f"simulating this on {name} will take about {total / size:,.0f} {unit}, mostly for the "
        f"{max(seconds, key=seconds.__getitem__)} circuits. " + cure
    )


@cache
def _memory() -> int:
    return int(psutil.virtual_memory().total) // 2


def _check_bytes(need: int, doing: str, cure: str) -> None:
    if not memory_holds(need):
        raise ValueError(
            f"{doing} takes {need / 2**30:,.1f} GiB, but half of this machine's memory is "
            f"{_memory() / 2**30:,.1f} GiB. " + cure
        )
