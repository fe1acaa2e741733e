"""The softmaxes on a realistic device: their errors, and how often their error bars hold."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

import qattn
from benchmarks.common import Tables, distance, markdown
from qattn.circuits import poisson_weights
from qattn.cli.demo import load_demo
from qattn.compilation.costs import two_qubit_gates

DEVICE = {"backend": "realistic_kingston", "projection": "compiled"}
Problem = tuple[qattn.Attention, np.ndarray]


def random_problem(seed: int) -> Problem:
    """A random 4 x 4 layer at ``beta`` = 6."""
    return qattn.Attention.random(4, seed=seed, beta=6.0), np.random.default_rng(seed).dirichlet(
        np.ones(4), 4
    )


def peaked_problem(seed: int) -> Problem:
    """Four tokens that each lean on one feature, and weights that centre them, at ``beta`` = 2."""
    rng = np.random.default_rng(seed)
    x, centre = 0.7 * np.eye(4) + 0.3 * rng.dirichlet(np.ones(4), 4), np.eye(4) - 1 / 4
    return qattn.Attention(centre, centre, rng.dirichlet(np.ones(4), 4).T, beta=2.0), x


def measured(problems: list[Problem], **options: Any) -> list[Any]:
    """The errors of a uniform guess, of attention and of output, and the share of 95% intervals that hold."""
    found = []
    for seed, (layer, x) in enumerate(problems):
        result, exact = qattn.run(layer, x, seed=seed, **DEVICE, **options), layer.reference(x)
        found.append([distance(np.full(exact.attention.shape, 1 / len(x)), exact.attention)])
        for name in ("attention", "output"):
            own, truth = getattr(result, name), getattr(exact, name)
            held = np.abs(own - truth) <= 1.96 * getattr(result, f"{name}_stderr")
            found[-1] += [distance(own, truth), held.mean()]
    guess, attention, held, output, also_held = np.mean(found, axis=0)
    return [
        len(problems),
        f"{guess:.2f}",
        f"{attention:.4f}",
        f"{held:.0%}",
        f"{output:.4f}",
        f"{also_held:.0%}",
    ]


def accuracy() -> str:
    random, peaked = (
        [random_problem(seed) for seed in range(10, 20)],
        [peaked_problem(seed) for seed in (3, 4, 5)],
    )
    cases: list[tuple[str, list[Problem], dict[str, Any]]] = [
        ("demo, 600 s", [load_demo()[:2]] * 3, {"softmax": "compiled", "values": "compiled", "seconds": 600}),
        ("demo, 600 s", [load_demo()[:2]] * 3, {"softmax": "host", "seconds": 600}),
        ("random, 300 s", random, {"softmax": "postselect", "seconds": 300}),
        ("random, 300 s, `cut=3`", random, {"softmax": "postselect", "seconds": 300, "cut": 3}),
        ("peaked, 600 s", peaked, {"softmax": "poisson", "seconds": 600}),
    ]
    rows = [[name, f"`{options['softmax']}`", *measured(some, **options)] for name, some, options in cases]
    return markdown(
        ["problem", "softmax", "runs", "uniform guess", "attention", "held", "output", "held"], rows
    )


def gates() -> str:
    """Two-qubit gates in a mean shot of a whole row."""
    rows = []
    for backend in (None, "fake_kingston"):
        poisson, feedforward = (
            qattn.resources(*peaked_problem(0), backend=backend, softmax=name)
            for name in ("poisson", "feedforward")
        )
        each = [two_qubit_gates(one) for one in poisson["row"].circuits]
        copies = [
            sum(bits.name.startswith("source") for bits in one.cregs) for one in poisson["row"].circuits
        ]
        mean = poisson_weights(2 * peaked_problem(0)[0].beta)[: len(each)] @ np.divide(each, copies)
        rows.append([backend or "all-to-all", round(mean), feedforward["row"].two_qubit_gates_per_shot])
    return markdown(["device", "Poisson", "feed-forward"], rows)


def tables(images: Path) -> Tables:
    yield "softmax_gates", gates()
    yield "softmaxes", accuracy()
