"""The softmaxes on a realistic device: their errors, and how often their error bars hold."""

from __future__ import annotations

from functools import partial
from pathlib import Path

import numpy as np

import qattn
from benchmarks.common import QUANTITIES, Tables, beside_guess, coverage, markdown, new_processes, peaked
from benchmarks.device import SECONDS, demo, layer_case
from qattn.circuits import poisson_weights
from qattn.compilation.costs import two_qubit_gates

DEVICE = {"backend": "realistic_kingston", "projection": "compiled"}
#: The softmaxes that run inside a circuit need a small ``beta``.
small = partial(peaked, 4, 4, beta=2.0)


def accuracy() -> str:
    cases = [
        ("The demo", demo, 3, {"softmax": "host"}),
        *[("4 × 4", small, 5, {"softmax": name}) for name in ("host", "compiled", "postselect", "poisson")],
        ("4 × 4, `cut=3`", small, 5, {"softmax": "postselect", "cut": 3}),
    ]
    rows = []
    with new_processes() as pool:
        for name, problem, seeds, options in cases:
            case = partial(layer_case, problem, seconds=SECONDS, **DEVICE, **options)
            runs = [run.result() for run in [pool.submit(case, seed=seed) for seed in range(seeds)]]
            errors = [beside_guess([runs], quantity) for quantity in QUANTITIES[1:]]
            rows.append([name, f"`{options['softmax']}`", seeds, *errors, coverage(runs)])
    return markdown(["problem", "softmax", "runs", *QUANTITIES[1:], "covered"], rows)


def gates() -> str:
    """Two-qubit gates in a mean shot of a whole row."""
    rows = []
    for backend in (None, "fake_kingston"):
        poisson, feedforward = (
            qattn.resources(*small(), backend=backend, softmax=name) for name in ("poisson", "feedforward")
        )
        each = [two_qubit_gates(one) for one in poisson["row"].circuits]
        copies = [
            sum(bits.name.startswith("source") for bits in one.cregs) for one in poisson["row"].circuits
        ]
        mean = poisson_weights(2 * small()[0].beta)[: len(each)] @ np.divide(each, copies)
        rows.append([backend or "all-to-all", round(mean), feedforward["row"].two_qubit_gates_per_shot])
    return markdown(["device", "Poisson", "feed-forward"], rows)


def tables(images: Path) -> Tables:
    yield "softmax_gates", gates()
    yield "softmaxes", accuracy()
