"""What a precision costs in shots, and amplitude estimation beside sampling."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import qattn
from benchmarks.common import Tables, distance, markdown, problem, rmse
from benchmarks.pictures import save_figure


def planned() -> str:
    rows = []
    for option, name, projection, n, d, beta in [
        ("precision", "output", "compiled", 64, 16, 1),
        ("precision", "output", "block", 64, 16, 1),
        ("precision", "output", "block", 512, 4, 100),
        ("attention_precision", "attention", "compiled", 64, 16, 1),
        ("attention_precision", "attention", "block", 64, 16, 1),
    ]:
        layer, x = problem(n, d, beta=beta)
        runs = [qattn.run(layer, x, seed=seed, projection=projection, **{option: 0.01}) for seed in range(10)]
        exact = getattr(layer.reference(x), name)
        errors = [distance(getattr(one, name), exact) for one in runs]
        shots = f"{np.mean([one.shots for one in runs]) / 1e6:.3g}"
        route = projection if beta == 1 else f"{projection}, peaked"
        rows.append([f"`{option}`", route, shots, f"{np.mean(errors):.4f}", f"{max(errors):.4f}"])
    return markdown(["option", "projection", "million shots", "mean error", "worst"], rows)


def estimators(images: Path) -> str:
    layer, x = problem(16, 4)
    exact = layer.reference(x).scores

    def measure(**options: object) -> tuple[float, float]:
        runs = [qattn.run(layer, x, seed=seed, projection="compiled", **options) for seed in range(10)]
        return runs[0].queries / exact.size, rmse(np.array([one.scores for one in runs]), exact)

    amplitude, rows = [], []
    for power in range(1, 8):
        shots = 200 * (power + 2)
        queries, error = measure(estimator=qattn.AmplitudeEstimation(2**power), shots=shots)
        # Sampling's error falls with the root of its shots, so one run near that error fixes the rest.
        near = measure(shots=round(np.mean(1 - exact**2) / error**2))
        needed = near[0] * (near[1] / error) ** 2
        amplitude.append((queries, error, *near))
        if power % 2:
            rows.append([2**power, round(queries), f"{error:.1e}", round(needed / queries, 1)])
    figure = Figure(figsize=(5, 3.4), layout="constrained")
    axes, columns = figure.subplots(), np.array(amplitude).T
    axes.loglog(*columns[2:], "s--", color="C1", label="sampling")
    axes.loglog(*columns[:2], "o-", color="C0", label="amplitude estimation")
    axes.set(xlabel="queries for each pair", ylabel="score RMSE")
    axes.legend(frameon=False)
    save_figure(figure, images / "amplitude.png")
    return markdown(["depth", "queries", "score RMSE", "factor"], rows)


def tables(images: Path) -> Tables:
    yield "precision", planned()
    yield "amplitude", estimators(images)
