"""Shots from a backend's own ``run``, with independent random numbers for every binding."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.result import Result

from qattn.backends.simulators.feasibility import FEWER_SHOTS, MAX_DENSITY_QUBITS
from qattn.compilation.circuit_analysis import is_static, used_qubits
from qattn.compilation.dispatch import Pub
from qattn.compilation.targets import is_noisy, runs_on_aer

#: Aer seeds the circuits of one run this far apart, and shot ``i`` of a circuit with its seed plus ``i``.
AER_SEED_STRIDE = 2113
#: The most gates and qubits in the bound circuits of one run, which are all in memory together.
MAX_RUN_GATES = 1_000_000


def sample(
    backend: BackendV2,
    pubs: Sequence[Pub],
    rng: np.random.Generator,
    done: Callable[[int], None],
    prepare: Callable[[QuantumCircuit], QuantumCircuit],
) -> list[list[dict[int, int]]]:
    """The counts of each binding of each pub.

    ``done`` is told the pub of each binding that finishes, and each bound circuit goes through ``prepare``.
    """
    counts: list[list[dict[int, int]]] = [[{} for _ in pub.values] for pub in pubs]
    queues: dict[tuple[int | None, bool, str | None], list[tuple[int, int]]] = defaultdict(list)
    for index, pub in enumerate(pubs):
        queues[pub.shots, *_sharing(backend, pub)] += [(index, row) for row in range(len(pub.values))]
    # Aer takes 64-bit seeds, which keep the shots of different runs apart. Others may take only 32 bits.
    seeds, seeded = 2**62 if runs_on_aer(backend) else 2**31 - 2**28, True
    for (shots, safe, method), queue in queues.items():
        options = {"method": method} if method else {}
        longest = max(len(pubs[index].circuit.data) + pubs[index].circuit.num_qubits for index, _ in queue)
        most = max(min(backend.max_circuits or len(queue), MAX_RUN_GATES // (longest + 1)), 1)
        start, shared = 0, safe
        while start < len(queue):
            batch = queue[start : start + (most if shared or not seeded else 1)]
            # Bound here, because Aer's own binding misses the angles of controlled rotations.
            circuits = [
                prepare(pubs[index].circuit.assign_parameters(pubs[index].values[row]))
                for index, row in batch
            ]
            result = _run(backend, circuits, shots, seed_simulator=int(rng.integers(seeds)), **options)
            seeded = runs_on_aer(backend) or _is_seeded(backend, result)
            if len(batch) > 1 and runs_on_aer(backend) and _overlapping(result, shots or 0):
                # A subclass's ``run`` brought noise that its options do not show.
                batch, shared = batch[:1], False
            for place, (index, row) in enumerate(batch):
                counts[index][row] = {_integer(k): int(n) for k, n in result.data(place)["counts"].items()}
                done(index)
            start += len(batch)
    return counts


def is_simulator(backend: BackendV2) -> bool:
    """Whether an unknown backend is a simulator. Unless its options say so, it is asked for one shot."""
    if hasattr(backend.options, "seed_simulator"):
        return True
    circuit = QuantumCircuit(backend.num_qubits, 1, name="trial")
    circuit.measure(0, 0)
    return _is_seeded(backend, _run(backend, [circuit], 1, seed_simulator=0))


def _run(backend: BackendV2, circuits: list[QuantumCircuit], shots: int | None, **options: object) -> Result:
    """The result of a run that succeeded. A backend of the caller's own may hold every shot in memory."""
    try:
        result = backend.run(circuits, shots=shots, **options).result()
        if not result.success and "bad_alloc" in str(result.status):
            raise MemoryError(result.status)
    except MemoryError as error:
        raise ValueError(
            f"{backend.name} ran out of memory for {shots:,} shots of the {circuits[0].name} circuit. "
            + FEWER_SHOTS
        ) from error
    if not result.success:
        raise RuntimeError(f"{backend.name} failed to run the {circuits[0].name} circuit: {result.status}")
    return result


def _sharing(backend: BackendV2, pub: Pub) -> tuple[bool, str | None]:
    """Whether a pub's circuits may share a run, and the simulation method that this takes.

    Where Aer simulates shot by shot, neighbouring circuits of a run reuse each other's random numbers.
    It does not where it samples one final state, or where the shots are fewer than its stride.
    """
    if not runs_on_aer(backend):
        return False, None
    method, shots = backend.options.method, pub.shots or 0
    if shots <= AER_SEED_STRIDE:
        return True, None
    if not is_static(pub.circuit):
        return False, None
    if not is_noisy(backend):
        return method in ("automatic", "statevector", "density_matrix"), None
    width = len(used_qubits(pub.circuit))
    if method == "density_matrix" or (
        method == "automatic" and width <= MAX_DENSITY_QUBITS and 2**width < shots
    ):
        # Left to itself, Aer would simulate a binding that happens to be Clifford shot by shot.
        return True, "density_matrix"
    return False, None


def _overlapping(result: Result, shots: int) -> bool:
    """Whether Aer says that it went shot by shot, for so long that circuits shared random numbers."""
    sampled = (getattr(one, "metadata", {}).get("measure_sampling", True) for one in result.results)
    return shots > AER_SEED_STRIDE and not all(sampled)


def _is_seeded(backend: BackendV2, result: Result) -> bool:
    """Whether an unknown backend is a simulator. Hardware has no seed, and takes many circuits in a job."""
    first = result.results[0]
    return hasattr(backend.options, "seed_simulator") or any(
        getattr(first, name, None) is not None for name in ("seed_simulator", "seed")
    )


def _integer(outcome: str) -> int:
    return int(outcome, 16) if outcome.startswith("0x") else int(outcome.replace(" ", ""), 2)
