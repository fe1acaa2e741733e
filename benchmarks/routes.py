"""The routes side by side: cost, accuracy, and the honesty of their error bars."""

from __future__ import annotations

from pathlib import Path

import numpy as np

import qattn
from benchmarks.common import Tables, distance, markdown, problem

SEEDS = 200
FIELDS = ("scores", "attention", "output")
ROUTES = {
    "default": {},
    '`projection="compiled"`': {"projection": "compiled"},
    '`values="compiled"`': {"values": "compiled"},
    '`values="feedforward"`': {"values": "feedforward"},
    '`softmax="postselect"`': {"softmax": "postselect"},
    '`PostSelect(amplify="fixed-point")`': {"softmax": qattn.PostSelect(amplify="fixed-point")},
    '`softmax="feedforward"`': {"softmax": "feedforward"},
    '`softmax="qsvt"`': {"softmax": "qsvt"},
    '`estimator="amplitude"`': {"estimator": "amplitude"},
}


def accuracy() -> str:
    (layer, x), rows = problem(4, 4), []
    exact = layer.reference(x)
    for name, options in ROUTES.items():
        row = qattn.resources(layer, x, **options)["row"]
        runs = [qattn.run(layer, x, seed=seed, **options) for seed in range(SEEDS)]
        kept = np.mean([run.success_rate for run in runs])
        errors, covered = [], []
        for field in FIELDS:
            measured, stderr = (
                np.array([getattr(run, one) for run in runs]) for one in (field, f"{field}_stderr")
            )
            errors.append(f"{distance(measured, getattr(exact, field)):.4f}")
            covered.append(np.mean(np.abs(measured - getattr(exact, field)) <= 1.96 * stderr))
        spread = f"{min(covered):.0%}–{max(covered):.0%}"
        rows.append([name, row.qubits, row.two_qubit_gates, f"{kept:.2f}", *errors[1:], spread])
    return markdown(["route", "row qubits", "row CX", "kept", "attention", "output", "covered"], rows)


def bias() -> str:
    rows = []
    for beta in (0.3, 1, 2, 4, 6):
        layer, x = problem(2, 2, beta=beta)
        row = [beta]
        for softmax, setting in (("feedforward", "tests"), ("qsvt", "degree")):
            result = qattn.run(layer, x, shots=None, softmax=softmax)
            row += [result.route[setting], f"{result.bias_bound:.3%}"]
        rows.append(row)
    return markdown(["beta", "feed-forward tests", "bias bound", "QSVT degree", "bias bound"], rows)


def tables(images: Path) -> Tables:
    yield "routes", accuracy()
    yield "bias", bias()
