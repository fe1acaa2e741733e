"""Shots from a backend's own ``run``, with independent random numbers for every binding."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.result import Result

from qattn.backends.simulators.feasibility import FEWER_SHOTS, MAX_DENSITY_QUBITS
from qattn.compilation.circuit_analysis import is_static, used_qubits
from qattn.compilation.dispatch import Pub
from qattn.compilation.stage import check_shots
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
    seeds = 2**62 if runs_on_aer(backend) else 2**31 - 2**28
    for (shots, safe, method), queue in queues.items():
        options = {"method": method} if method else {}
        longest = max(len(pubs[index].circuit.data) + pubs[index].circuit.num_qubits for index, _ in queue)
        most = max(min(backend.max_circuits or len(queue), MAX_RUN_GATES // (longest + 1)), 1)
        start, shared = 0, safe
        while start < len(queue):
            batch = queue[start : start + (most if shared else 1)]
            # Bound here, because Aer's own binding misses the angles of controlled rotations.
            circuits = [
                prepare(pubs[index].circuit.assign_parameters(pubs[index].values[row]))
                for index, row in batch
            ]
            result = _run(backend, circuits, shots, seed_simulator=int(rng.integers(seeds)), **options)
            found = counts_of(result, [circuit.name for circuit in circuits], shots or 0)
            if len(batch) > 1 and runs_on_aer(backend) and _overlapping(result, shots or 0):
                # A subclass's ``run`` brought noise that its options do not show.
                batch, shared = batch[:1], False
            for (index, row), own in zip(batch, found, strict=False):
                counts[index][row] = own
                done(index)
            start += len(batch)
    return counts


def counts_of(result: Result, names: Sequence[str], shots: int) -> list[dict[int, int]]:
    """The counts of the circuits of these names. Raises ``ValueError`` for a result of the wrong form."""
    if not result.success:
        raise ValueError(f"the result says that it failed: {result.status}")
    if len(result.results) != len(names):
        raise ValueError(f"{len(result.results)} results came back for {len(names)} circuits")
    headers = [getattr(one, "header", None) for one in result.results]
    got = [one.get("name") if isinstance(one, dict) else getattr(one, "name", None) for one in headers]
    by_name = len(set(names)) == len(names) and set(got) == set(names)
    found = []
    for place in map(got.index, names) if by_name else range(len(names)):
        data = result.data(place)
        counts: dict[int, int] = Counter()
        for outcome, count in (data.get("counts") or Counter(data.get("memory") or ())).items():
            if not (count >= 0 and float(count).is_integer()):
                raise ValueError(f"the outcome {outcome} came back {count} times, which is no count")
            counts[_integer(outcome)] += int(count)
        found.append(counts)
    totals = [sum(counts.values()) for counts in found]
    if max(totals) > shots:
        raise ValueError(f"a circuit of {shots:,} shots came back with {max(totals):,}")
    check_shots(totals, shots)
    return found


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


def _integer(outcome: str | int) -> int:
    if not isinstance(outcome, str):
        return int(outcome)
    return int(outcome, 16) if outcome.startswith("0x") else int(outcome.replace(" ", ""), 2)
