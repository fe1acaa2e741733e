"""What the sections of the benchmark share."""

from __future__ import annotations

import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

import qattn
from benchmarks import baseline

#: Each table's name in docs/benchmarks.md, and its Markdown.
Tables: TypeAlias = Iterator[tuple[str, str]]
#: What one run measured, by name.
Figures: TypeAlias = dict[str, float]
QUANTITIES = ("scores", "attention", "output")


def problem(n: int, d: int, seed: int = 0, **settings: float) -> tuple[qattn.Attention, np.ndarray]:
    """The baseline's dense random problem, as a layer and its tokens."""
    x, *weights = baseline.problem(n, d, seed)
    return qattn.Attention(*weights, **settings), x


def peaked_arrays(n: int, d: int, seed: int = 0) -> tuple[np.ndarray, ...]:
    """Dense tokens in four clusters, and dense weights that tell those apart: ``x, w_q, w_k, w_v``.

    A cluster has most of its weight on its own quarter of the features. ``w_q`` and ``w_k`` take away what
    all tokens share, and ``w_v`` mostly permutes the features. A fifth of each is random.
    """
    rng, clusters = np.random.default_rng(seed), min(4, d)
    own = np.arange(d) * clusters // d == np.arange(n)[:, None] % clusters
    main = own * rng.gamma(5, size=(n, d))
    x = 0.8 * main / main.sum(axis=1, keepdims=True) + 0.2 * rng.dirichlet(np.ones(d), n)
    centred = np.linalg.qr(rng.normal(size=(d, d)))[0] @ (np.eye(d) - 1 / d)
    w_q, w_k = centred + 0.2 * rng.normal(size=(2, d, d)) / np.sqrt(d)
    w_v = 0.8 * rng.permutation(np.eye(d)) + 0.2 * rng.dirichlet(np.ones(d), d).T
    return x, w_q, w_k, w_v


def peaked(n: int, d: int, seed: int = 0, beta: float = 3.0) -> tuple[qattn.Attention, np.ndarray]:
    """A layer and tokens on which a guess is poor. It has no residual, which a guess would get right."""
    x, *weights = peaked_arrays(n, d, seed)
    return qattn.Attention(*weights, beta=beta, eta=np.pi), x


def compared(layer: qattn.Attention | qattn.StateAttention, x: np.ndarray, result: qattn.Result) -> Figures:
    """For each quantity: a run's error, a guess's error, and the share of the 95% intervals that hold."""
    exact, figures = layer.reference(x), {}
    for name, guess in guessed(layer, x).items():
        # The output of states holds expectation values, and no distribution.
        error = rmse if name == "scores" or (name == "output" and not layer.on_simplex) else distance
        measured, truth = getattr(result, name), getattr(exact, name)
        figures[name], figures[f"{name} guess"] = error(measured, truth), error(guess, truth)
        figures[f"{name} covered"] = covered(measured, getattr(result, f"{name}_stderr"), truth)
    return figures


def guessed(layer: qattn.Attention | qattn.StateAttention, x: np.ndarray) -> dict[str, np.ndarray]:
    """What needs no device: the mean score for every pair, and the layer with uniform attention."""
    uniform = replace(layer, beta=0.0).reference(x)
    return {"scores": uniform.scores.mean(), "attention": uniform.attention, "output": uniform.output}


def covered(measured: np.ndarray, stderr: np.ndarray, exact: np.ndarray) -> float:
    """The share of the 95% intervals that hold."""
    return float(np.mean((np.abs(measured - exact) <= 1.96 * stderr)[stderr > 0]))


def beside_guess(groups: Sequence[Sequence[Figures]], name: str) -> str:
    """A cell with the mean error in each group of runs, and in brackets the guess's."""
    runs = [run for group in groups for run in group]
    if name not in runs[0]:
        return ""
    errors = "/".join(f"{np.mean([run[name] for run in group]):.4f}" for group in groups)
    return f"{errors} ({np.mean([run[f'{name} guess'] for run in runs]):.2f})"


def coverage(runs: Sequence[Figures]) -> str:
    """A cell with the share of the intervals that hold, for the worst and the best quantity."""
    shares = [np.mean([run[name] for run in runs]) for name in runs[0] if name.endswith("covered")]
    return f"{min(shares):.0%}–{max(shares):.0%}"


def new_processes(workers: int | None = None) -> ProcessPoolExecutor:
    """A pool that gives each task a new process, which inherits no transpiled circuit and no peak memory."""
    return ProcessPoolExecutor(workers, multiprocessing.get_context("forkserver"), max_tasks_per_child=1)


def peak_mib() -> int:
    """The most memory that this process has held."""
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit)


def distance(rows: np.ndarray, exact: np.ndarray) -> float:
    """The mean total variation between rows."""
    return float(np.abs(rows - exact).sum(axis=-1).mean() / 2)


def rmse(values: np.ndarray, exact: np.ndarray) -> float:
    """The root of the mean squared error."""
    return float(np.sqrt(np.mean((values - exact) ** 2)))


def seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    """The median wall-clock time of some calls."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def markdown(header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> str:
    """A table, with thousands separators in whole numbers and three digits in others."""

    def cell(value: Any) -> str:
        if isinstance(value, int | np.integer) or (isinstance(value, float) and value >= 1000):
            return f"{value:,.0f}"
        return f"{value:.3g}" if isinstance(value, float) else str(value)

    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(cell, line)) + " |" for line in lines)
