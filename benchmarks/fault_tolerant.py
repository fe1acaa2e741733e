"""The T gates of a whole run against the error wanted, for sampling, amplitude estimation and QSVT."""

from __future__ import annotations

import time
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import qattn
from benchmarks.common import Tables, distance, markdown, problem
from benchmarks.pictures import save_figure

TOKENS, FEATURES = 8, 8
ERRORS = (1e-1, 1e-2, 1e-3, 1e-4)
DEPTHS = (1, 4, 16, 64)


def routes(error: float) -> dict[str, list[dict[str, Any]]]:
    """The settings of each route, of which the cheapest counts."""
    return {
        "sampling": [{}],
        "amplitude estimation": [{"estimator": qattn.AmplitudeEstimation(depth)} for depth in DEPTHS],
        "QSVT": [{"softmax": qattn.QSVT(error / 2)}],
    }


def cheapest(error: float, candidates: list[dict[str, Any]]) -> tuple[qattn.Report, float]:
    """The report with the fewest T gates, and the error of a simulated run with those settings."""
    layer, x = problem(TOKENS, FEATURES)
    shared: dict[str, Any] = {"attention_precision": error, "projection": "compiled", "tokens": "pairwise"}
    reports = [qattn.resources(layer, x, synthesis_error=error / 10, **shared, **one) for one in candidates]
    report, options = min(zip(reports, candidates, strict=True), key=lambda pair: pair[0].t_gates or 0)
    result = qattn.run(layer, x, backend="numpy", seed=0, **shared, **options)
    return report, distance(result.attention, layer.reference(x).attention)


def large_report() -> str:
    start = time.process_time()
    report = qattn.resources(*problem(128, 64), synthesis_error=1e-6)
    seconds = time.process_time() - start
    return (
        f"At `n = 128, d = 64`, with the default options and a synthesis error of 1e-6, counting the run's\n"
        f"{report.t_gates:.1e} T gates takes {seconds:.0f} s of CPU."
    )


def tables(images: Path) -> Tables:
    figure = Figure(figsize=(5, 3.4), layout="constrained")
    axes, rows = figure.subplots(), []
    for route, style in zip(routes(1e-2), ("C1s--", "C0o-", "C2^-"), strict=True):
        reports, reached = zip(*(cheapest(error, routes(error)[route]) for error in ERRORS), strict=True)
        axes.loglog(ERRORS, [report.t_gates for report in reports], style, label=route)
        worst = max(found / error for found, error in zip(reached, ERRORS, strict=True))
        rows.append([route, reports[0].logical_qubits, *(f"{one.t_gates:.1e}" for one in reports), worst])
    axes.set(xlabel="error wanted in an attention row", ylabel="T gates in the whole run")
    axes.invert_xaxis()
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    save_figure(figure, images / "fault_tolerant.png")
    header = [
        "route",
        "logical qubits",
        *(f"T gates at {error:g}" for error in ERRORS),
        "worst error / wanted",
    ]
    yield "fault_tolerant", markdown(header, rows)
    yield "large_report", large_report()
