"""Real sizes under realistic noise, within the free plan's ten minutes."""

from __future__ import annotations

import time
from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import qattn
from benchmarks.common import (
    QUANTITIES,
    Figures,
    Tables,
    beside_guess,
    compared,
    coverage,
    covered,
    distance,
    markdown,
    new_processes,
    peak_mib,
    peaked,
)
from qattn.cli.demo import load_demo

SECONDS, DRIFTS = 600, 5
DEVICES = ("realistic_kingston", "realistic_pittsburgh")
#: The factor on the error rates at which the headline cases are run again.
NOISIER = 2.5
#: Takes a run's options, among them its seed.
Case = Callable[..., Figures]


def layer_case(problem: Callable[[int], tuple[Any, ...]], **options: Any) -> Figures:
    """The figures of one run. Its seed draws the problem as well as the drift."""
    layer, x, *_ = problem(options["seed"])
    start = time.process_time()
    result = qattn.run(layer, x, **options)
    spent = {"seconds": result.seconds, "here": time.process_time() - start, "peak": peak_mib()}
    return compared(layer, x, result) | spent


def head_case(q: np.ndarray, k: np.ndarray, v: np.ndarray, causal: bool = False, **options: Any) -> Figures:
    """The same for the drop-in, whose output error is a share of the output's norm."""
    start = time.process_time()
    result = qattn.scaled_dot_product_attention(q, k, v, is_causal=causal, details=True, **options)
    here = time.process_time() - start
    allowed = np.tri(len(q), dtype=bool) | (not causal)
    logits = np.where(allowed, q @ k.T / np.sqrt(q.shape[1]), -np.inf)
    attention = np.exp(logits - logits.max(axis=1, keepdims=True))
    attention /= attention.sum(axis=1, keepdims=True)
    uniform, output = allowed / allowed.sum(axis=1, keepdims=True), attention @ v
    return {
        "attention": distance(result.attention, attention),
        "attention guess": distance(uniform, attention),
        "attention covered": covered(result.attention, result.attention_stderr, attention),
        "output": np.linalg.norm(result.output - output) / np.linalg.norm(output),
        "output guess": np.linalg.norm(uniform @ v - output) / np.linalg.norm(output),
        "output covered": covered(result.output, result.output_stderr, output),
        "seconds": result.seconds,
        "here": here,
    }


def _distilgpt2_head(**options: Any) -> Figures:
    """The first head of the third layer, on eight tokens of a sentence."""
    import torch
    from transformers import AutoModel, AutoTokenizer

    name = "distilbert/distilgpt2"
    model, tokenizer = AutoModel.from_pretrained(name).eval(), AutoTokenizer.from_pretrained(name)
    ids = tokenizer(
        "The old lighthouse keeper climbed the stairs every night", return_tensors="pt"
    ).input_ids[:, :8]
    with torch.no_grad():
        block, hidden = model.h[2], model(ids, output_hidden_states=True).hidden_states[2]
        q, k, v = (
            part[0, :, :64].double().numpy()
            for part in block.attn.c_attn(block.ln_1(hidden)).split(768, dim=2)
        )
    return head_case(q, k, v, causal=True, **options)


def demo(seed: int) -> tuple[Any, ...]:
    """The same digits for every seed."""
    return load_demo()


def _peaked(n: int, d: int, beta: float = 3.0, **options: Any) -> Case:
    return partial(layer_case, partial(peaked, n, d, beta=beta), **options)


#: Each case's name, who applies ``w_q`` and ``w_k``, and the case. The first few run at both noises.
CASES: list[tuple[str, str, Case]] = [
    ("The demo", "host", partial(layer_case, demo, projection="compiled", values="compiled")),
    ("The demo", "device", partial(layer_case, demo)),
    ("16 × 16", "host", _peaked(16, 16, projection="compiled")),
    ("16 × 16", "device", _peaked(16, 16)),
    ("64 × 16", "host", _peaked(64, 16, projection="compiled")),
    ("Gaussian head", "host", partial(head_case, *np.random.default_rng(0).normal(size=(3, 8, 64)))),
    ("distilgpt2 head", "host", _distilgpt2_head),
    ("16 × 16, feed-forward values", "host", _peaked(16, 16, projection="compiled", values="feedforward")),
    ("4 × 4, feed-forward softmax", "host", _peaked(4, 4, beta=2.0, softmax="feedforward")),
]
_AT_BOTH_NOISES = 5


def rehearsals(pool: Executor, case: Case, noise: float) -> list[list[Figures]]:
    """The figures of every drift on each device."""
    options = {"seconds": SECONDS, "noise": noise}
    started = [
        [pool.submit(case, backend=device, seed=drift, **options) for drift in range(DRIFTS)]
        for device in DEVICES
    ]
    by_device = [[future.result() for future in futures] for futures in started]
    assert all(run["seconds"] <= SECONDS for runs in by_device for run in runs)
    return by_device


def cells(by_device: list[list[Figures]]) -> list[object]:
    """The errors, the coverage, and the slowest rehearsal's processor seconds."""
    runs = [run for own in by_device for run in own]
    errors = [beside_guess(by_device, name) for name in QUANTITIES]
    return [*errors, coverage(runs), round(max(run["here"] for run in runs))]


def tables(images: Path) -> Tables:
    with new_processes() as pool:
        rows = [
            [name, weights, noise, *cells(rehearsals(pool, case, noise))]
            for place, (name, weights, case) in enumerate(CASES)
            for noise in ((1.0, NOISIER) if place < _AT_BOTH_NOISES else (1.0,))
        ]
    yield "device", markdown(["case", "weights on", "noise", *QUANTITIES, "covered", "seconds here"], rows)
