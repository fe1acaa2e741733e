"""Real sizes under realistic noise, within the free plan's ten minutes."""

from __future__ import annotations

import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import qattn
from benchmarks.common import Tables, distance, markdown, problem
from qattn.cli.demo import load_demo

SECONDS, DRIFTS = 600, 5
DEVICES = ("realistic_kingston", "realistic_pittsburgh")
QUANTITIES = ("scores", "attention", "output")


def layer_case(layer: qattn.Attention, x: np.ndarray, **options: Any) -> dict[str, float]:
    """The errors of one run, and the share of its entries that lie within their 95% intervals."""
    result, exact = qattn.run(layer, x, **options), layer.reference(x)
    figures = {"seconds": result.seconds}
    for name in QUANTITIES:
        figures |= _compared(
            name, getattr(result, name), getattr(result, f"{name}_stderr"), getattr(exact, name)
        )
    return figures


def head_case(
    q: np.ndarray, k: np.ndarray, v: np.ndarray, causal: bool = False, **options: Any
) -> dict[str, float]:
    """The same for the drop-in, whose output error is a share of the output's norm."""
    result = qattn.scaled_dot_product_attention(q, k, v, is_causal=causal, details=True, **options)
    logits = np.where(np.tri(len(q), dtype=bool) | (not causal), q @ k.T / np.sqrt(q.shape[1]), -np.inf)
    attention = np.exp(logits - logits.max(axis=1, keepdims=True))
    attention /= attention.sum(axis=1, keepdims=True)
    figures = _compared("attention", result.attention, result.attention_stderr, attention)
    figures |= _compared("output", result.output, result.output_stderr, attention @ v)
    relative = np.linalg.norm(result.output - attention @ v) / np.linalg.norm(attention @ v)
    return figures | {"output": relative, "seconds": result.seconds}


def _compared(name: str, measured: np.ndarray, stderr: np.ndarray, exact: np.ndarray) -> dict[str, float]:
    error = measured - exact
    size = np.sqrt(np.mean(error**2)) if name == "scores" else distance(measured, exact)
    figures = {name: size, f"{name} covered": np.mean((np.abs(error) <= 1.96 * stderr)[stderr > 0])}
    if name == "attention":
        allowed = exact > 0
        figures["guess"] = distance(allowed / allowed.sum(axis=1, keepdims=True), exact)
    return figures


def _distilgpt2_head(**options: Any) -> dict[str, float]:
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


def _demo(**options: Any) -> dict[str, float]:
    return layer_case(*load_demo()[:2], projection="compiled", **options)


CASES: dict[str, Callable[..., dict[str, float]]] = {
    "The demo": _demo,
    "16 × 16": partial(layer_case, *problem(16, 16), projection="compiled"),
    "64 × 16": partial(layer_case, *problem(64, 16), projection="compiled"),
    "16 × 16, block": partial(layer_case, *problem(16, 16)),
    "Gaussian head": partial(head_case, *np.random.default_rng(0).normal(size=(3, 8, 64))),
    "distilgpt2 head": _distilgpt2_head,
    "16 × 16, feed-forward values": partial(
        layer_case, *problem(16, 16), projection="compiled", values="feedforward"
    ),
    "4 × 4, feed-forward softmax": partial(layer_case, *problem(4, 4), softmax="feedforward"),
}


def rehearsal(case: str, device: str, drift: int) -> dict[str, float]:
    """The figures of one run, with the processor seconds that it took here."""
    start = time.process_time()
    figures = CASES[case](backend=device, seconds=SECONDS, seed=drift)
    assert figures["seconds"] <= SECONDS
    return figures | {"here": time.process_time() - start}


def tables(images: Path) -> Tables:
    rows = []
    # Each rehearsal gets a new process, so that none is sped up by another's transpiled circuits.
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for case in CASES:
            started = [
                [pool.submit(rehearsal, case, one, drift) for drift in range(DRIFTS)] for one in DEVICES
            ]
            by_device = [[future.result() for future in futures] for futures in started]
            runs = [run for own in by_device for run in own]
            errors = [
                "/".join(f"{np.mean([run[name] for run in own]):.4f}" for own in by_device)
                if name in runs[0]
                else ""
                for name in QUANTITIES
            ]
            covered = [np.mean([run[name] for run in runs]) for name in runs[0] if name.endswith("covered")]
            seconds = round(max(run["here"] for run in runs))
            rows.append(
                [case, f"{runs[0]['guess']:.3f}", *errors, f"{min(covered):.0%}–{max(covered):.0%}", seconds]
            )
    yield (
        "device",
        markdown(
            ["case", "uniform guess", "score RMSE", "attention", "output", "covered", "seconds here"], rows
        ),
    )
