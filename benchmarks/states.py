"""Attention over states: wide rehearsals, speed beside Qiskit Machine Learning, and gate counts."""

from __future__ import annotations

import tempfile
import time
from concurrent.futures import Executor
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

import qattn
from benchmarks.common import QUANTITIES, Tables, compared, markdown, new_processes
from benchmarks.device import DEVICES, NOISIER, SECONDS, cells, layer_case, rehearsals
from benchmarks.state_problems import clustered, ising

#: The score, qubits and tokens of each rehearsal.
CASES = (("fidelity", 20, 8), ("fidelity", 50, 8), ("local", 100, 16))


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
    figures = compared(layer, x, result)
    return (
        "Through IBM's client to the mock of the service, the 100-qubit case with `seconds=120` takes "
        f"{jobs} jobs and {result.billed_seconds:.0f} billed seconds. Its attention is off by "
        f"{figures['attention']:.4f}, and a guess by {figures['attention guess']:.2f}."
    )


def wide_problem(case: tuple[str, int, int], seed: int) -> tuple[qattn.StateAttention, np.ndarray]:
    return clustered(*case, seed=seed + 1)


def rehearsal_row(pool: Executor, case: tuple[str, int, int], noise: float) -> list[object]:
    by_device = rehearsals(pool, partial(layer_case, partial(wide_problem, case)), noise)
    return [*case, noise, *cells(by_device), max(run["peak"] for runs in by_device for run in runs)]


def tables(images: Path) -> Tables:
    with new_processes() as pool:
        header = ["score", "qubits", "tokens", "noise", *QUANTITIES, "covered", "seconds here", "peak MiB"]
        cases = [(CASES[0], 1.0), *product(CASES[1:], (1.0, NOISIER))]
        yield "states", markdown(header, [rehearsal_row(pool, *case) for case in cases])
        header = ["score", "CZ", "mirror signal", "seconds to report"]
        yield "state_costs", markdown(header, pool.map(report, [*CASES, "states", "amplitudes"]))
        header = ["tokens × qubits", "qattn", "with weights", "peer", "its seconds", "÷ qattn's slower"]
        rows = [pool.submit(beside_kernel, *size).result() for size in ((50, 16), (16, 64))]
        yield "state_speed", markdown(header, rows)
        yield "state_client", pool.submit(through_the_client).result()
