"""Attention over states: wide rehearsals, speed beside Qiskit Machine Learning, and gate counts."""

from __future__ import annotations

import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import qattn
from benchmarks.common import Tables, distance, markdown
from benchmarks.device import DEVICES, DRIFTS, QUANTITIES, SECONDS
from benchmarks.state_problems import clustered, ising

#: The score, qubits and tokens of each rehearsal.
CASES = (("fidelity", 20, 8), ("fidelity", 50, 8), ("local", 100, 16))


def rehearsal(case: tuple[str, int, int], device: str, drift: int) -> dict[str, float]:
    """For a new process: the errors of one run, and the processor seconds and memory that it took here."""
    layer, x = clustered(*case, seed=drift + 1)
    start = time.process_time()
    result = qattn.run(layer, x, backend=device, seconds=SECONDS, seed=drift)
    here, exact = time.process_time() - start, layer.reference(x)
    assert result.seconds <= SECONDS
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    figures = {"here": here, "peak": peak, "guess": distance(np.array(1 / len(x)), exact.attention)}
    for name in QUANTITIES:
        error, stderr = getattr(result, name) - getattr(exact, name), getattr(result, f"{name}_stderr")
        figures[name] = np.mean((np.abs(error) <= 1.96 * stderr)[stderr > 0])
    return figures | {"error": distance(result.attention, exact.attention)}


def report(case: tuple[str, int, int] | str) -> list[object]:
    """For a new process: a score's CZ gates and mirror signal on Kingston, and the seconds to learn them."""
    if isinstance(case, str):
        layer = (
            qattn.StateAttention(score="overlap") if case == "states" else qattn.Attention(*[np.eye(16)] * 3)
        )
        name = "overlap, 4 qubits" if case == "states" else "`Attention`, 4 qubits"
        x = [ising(4).assign_parameters([step]) for step in (0.3, 0.7)]
    else:
        name, (layer, x) = f"{case[0]}, {case[1]} qubits", clustered(*case, seed=1)
    start = time.process_time()
    costs = qattn.resources(layer, x, backend=DEVICES[0], seconds=SECONDS)
    signal = "" if costs.mirror_signal is None else f"{costs.mirror_signal:.2f}"
    return [name, costs["score"].two_qubit_gates, signal, f"{time.process_time() - start:.1f}"]


def beside_kernel(qubits: int, tokens: int) -> list[object]:
    """The processor seconds of a whole layer with shots, and of the same fidelities alone as a kernel."""
    from qiskit_aer.primitives import SamplerV2
    from qiskit_machine_learning.kernels import FidelityQuantumKernel, FidelityStatevectorKernel
    from qiskit_machine_learning.state_fidelities import ComputeUncompute

    # A kernel has one circuit for both sides, so the layer goes without its weights here.
    with_weights, x = clustered("fidelity", qubits, tokens, seed=1)
    layer = qattn.StateAttention(with_weights.feature_map, beta=with_weights.beta)
    if qubits > 20:
        sampler = SamplerV2(seed=0, options={"backend_options": {"method": "matrix_product_state"}})
        kernel = FidelityQuantumKernel(feature_map=layer.feature_map, fidelity=ComputeUncompute(sampler))
    else:
        kernel = FidelityStatevectorKernel(feature_map=layer.feature_map)
    qattn.run(*clustered("fidelity", 2, 2))  # The first run imports qattn, as the lines above did the peer.
    start = time.process_time()
    matrix = kernel.evaluate(x)
    theirs, ours = time.process_time() - start, []
    for one in (layer, with_weights):
        start = time.process_time()
        result = qattn.run(one, x, seed=0)
        ours.append(time.process_time() - start)
        assert one is with_weights or np.abs(result.scores - matrix).max() < 0.1
    return [f"{tokens} × {qubits}", *ours, f"`{type(kernel).__name__}`", theirs, theirs / max(ours)]


def through_the_client() -> str:
    """The widest case, sent by IBM's client to the tests' mock of the service."""
    from tests.mock_ibm import serving

    layer, x = clustered(*CASES[-1], seed=1)
    with tempfile.TemporaryDirectory() as records, serving(records) as mock:
        result = qattn.run(layer, x, backend="ibm_kingston", seconds=120, seed=0)
        jobs = len(mock.jobs)
    return (
        "Through IBM's client to the mock of the service, the 100-qubit case with `seconds=120` takes "
        f"{jobs} jobs and {result.billed_seconds:.0f} billed seconds, and its attention is off by "
        f"{distance(result.attention, layer.reference(x).attention):.4f}."
    )


def rehearsal_row(pool: ProcessPoolExecutor, case: tuple[str, int, int]) -> list[object]:
    started = [[pool.submit(rehearsal, case, one, drift) for drift in range(DRIFTS)] for one in DEVICES]
    by_device = [[future.result() for future in futures] for futures in started]
    runs = [run for own in by_device for run in own]

    def means(name: str, form: str) -> str:
        return "/".join(format(np.mean([run[name] for run in own]), form) for own in by_device)

    guess, here, peak = ([run[name] for run in runs] for name in ("guess", "here", "peak"))
    covered = [means(name, ".0%") for name in QUANTITIES]
    return [*case, f"{min(guess):.2f}", means("error", ".4f"), *covered, round(max(here)), round(max(peak))]


def tables(images: Path) -> Tables:
    # Each figure gets a new process, so that none is sped up by another's transpiled circuits.
    with ProcessPoolExecutor(
        mp_context=multiprocessing.get_context("forkserver"), max_tasks_per_child=1
    ) as pool:
        covered = [f"{name} covered" for name in QUANTITIES]
        header = [
            "score",
            "qubits",
            "tokens",
            "uniform guess",
            "attention",
            *covered,
            "seconds here",
            "peak MiB",
        ]
        yield "states", markdown(header, [rehearsal_row(pool, case) for case in CASES])
        header = ["score", "CZ", "mirror signal", "seconds to report"]
        yield "state_costs", markdown(header, pool.map(report, [*CASES, "states", "amplitudes"]))
        header = ["tokens × qubits", "qattn", "with weights", "peer", "its seconds", "÷ qattn's slower"]
        rows = [pool.submit(beside_kernel, *size).result() for size in ((50, 16), (16, 64))]
        yield "state_speed", markdown(header, rows)
        yield "state_client", pool.submit(through_the_client).result()
