"""Time and memory without noise, beside PennyLane and the floor.

    python -m benchmarks speed

Times are processor seconds. Rivals take turns, so that a busy machine slows them alike.
"""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import qattn
from benchmarks import baseline
from benchmarks.common import Tables, distance, markdown, new_processes, peak_mib, problem

SHOTS, REPEATS = 10_000, 9


def in_turns(*works: Callable[[], object], repeats: int = REPEATS) -> list[float]:
    """The median processor time of each, after one call that is not timed."""
    times = np.zeros((repeats + 1, len(works)))
    for row in times:
        for column, work in enumerate(works):
            start = time.process_time()
            work()
            row[column] = time.process_time() - start
    return [statistics.median(column) for column in times[1:].T]


def floor(x: np.ndarray, w_q: np.ndarray, w_k: np.ndarray, w_v: np.ndarray) -> tuple[np.ndarray, ...]:
    """NumPy's formula, and one binomial draw for each score, each attention weight and each output entry."""
    rng, (q, k) = np.random.default_rng(), (np.sqrt(x) @ w.T for w in (w_q, w_k))
    scores = (q / np.linalg.norm(q, axis=1, keepdims=True)) @ (k.T / np.linalg.norm(k, axis=1))
    attention = np.exp(scores)
    attention /= attention.sum(axis=1, keepdims=True)
    output = (attention @ (x @ w_v.T) + x) / 2
    return tuple(rng.binomial(SHOTS, chances) for chances in ((1 + scores) / 2, attention, output))


def beside_peers() -> str:
    from benchmarks import pennylane_peer

    def row(n: int, d: int, sequences: int = 1, pennylane: bool = True) -> list[object]:
        layer, (_, *weights) = problem(n, d)[0], baseline.problem(n, d)
        batch = np.stack([problem(n, d, seed)[1] for seed in range(sequences)])

        def ours(backend: str) -> np.ndarray:
            return qattn.run(layer, batch, shots=SHOTS, backend=backend).output

        def peer() -> np.ndarray:
            return np.stack([pennylane_peer.run(x, *weights, shots=SHOTS, shortcut=True)[2] for x in batch])

        works = [partial(ours, "aer"), partial(ours, "numpy"), *[peer] * pennylane]
        # All give the same layer, with the same noise.
        errors = [distance(work(), layer.reference(batch).output) for work in works]
        assert max(errors) < 1.3 * min(errors), errors
        least, aer, numpy, *theirs = in_turns(lambda: [floor(x, *weights) for x in batch], *works)
        ratios = [theirs[0], theirs[0] / aer, theirs[0] / numpy] if theirs else [""] * 3
        return [f"{sequences} × {n:,} × {d}", aer, numpy, *ratios, least, numpy / least]

    header = ["sequences × n × d", '`"aer"`', '`"numpy"`', "PennyLane", '÷ `"aer"`', '÷ `"numpy"`', "floor"]
    rows = [row(64, 16), row(256, 64), row(16, 16, sequences=64), row(1024, 64, pennylane=False)]
    return markdown([*header, '`"numpy"` ÷ floor'], rows)


def first_call(name: str, n: int, d: int, options: dict[str, object]) -> tuple[float, int]:
    """For a new process: the seconds of its first call of that function, and its peak memory in MiB."""
    function, given, start = getattr(qattn, name), problem(n, d), time.process_time()
    function(*given, **options)
    return time.process_time() - start, peak_mib()


def scaling() -> str:
    rows, on_numpy = [], {"backend": "numpy"}
    for name, n, d, options in [
        ("run", 400, 16, on_numpy),
        ("run", 4000, 16, on_numpy),
        ("run", 1024, 64, on_numpy),
        ("run", 64, 16, on_numpy | {"shots": 10**10}),
        ("resources", 16, 128, {}),
        ("resources", 16, 160, {}),
    ]:
        with new_processes(1) as pool:
            measured = pool.submit(first_call, name, n, d, options).result()
        shown = ", ".join(f"{key}={value!r}".replace("'", '"') for key, value in options.items())
        rows.append([f"`{name}({shown})`", n, d, *measured])
    return markdown(["call", "n", "d", "seconds", "peak MiB"], rows)


def in_models() -> str:
    import torch
    from transformers import AutoModelForCausalLM, AutoTokenizer

    from benchmarks.distilgpt2 import MODEL, TEXT
    from qattn.torch import QuantumAttention, on_circuits

    model = AutoModelForCausalLM.from_pretrained(MODEL).eval()
    tokens = AutoTokenizer.from_pretrained(MODEL)(" ".join([TEXT] * 5), return_tensors="pt").input_ids
    assert tokens.shape[1] >= 128
    x = torch.rand(4, 6, 4, generator=torch.Generator().manual_seed(0)).softmax(dim=-1).requires_grad_()
    module = QuantumAttention(4, mode="circuits", backend="numpy", shots=SHOTS, seed=0)
    optimizer = torch.optim.Adam(module.parameters())

    def all_heads() -> None:
        with torch.no_grad(), on_circuits(model, backend="numpy", shots=SHOTS):
            model(tokens[:, :128])

    def step() -> None:
        optimizer.zero_grad()
        module(x).square().sum().backward()
        optimizer.step()

    rows = [
        ["distilgpt2 on 128 tokens, all 72 heads", *in_turns(all_heads, repeats=1)],
        ["a training step of `QuantumAttention(4)`, 4 sequences of 6 tokens", *in_turns(step)],
    ]
    return markdown(['on `"numpy"`', "seconds"], rows)


def tables(images: Path) -> Tables:
    yield "speed", beside_peers()
    yield "scaling", scaling()
    yield "others", in_models()
