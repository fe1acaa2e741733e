"""Who does the work: the largest layer that a device reaches, as more and more is left to the host."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.common import (
    QUANTITIES,
    Figures,
    Tables,
    beside_guess,
    coverage,
    markdown,
    new_processes,
    peaked,
)
from benchmarks.device import DEVICES, SECONDS, layer_case

#: A size is reached if the mean errors of attention and of output are both within this.
MOST_ERROR = 0.05
SIZES, SEEDS, BETA = (2, 4, 8, 16, 32, 64, 128), range(2), 2.0
#: After a rehearsal of this many processor seconds, the next size would take too long to simulate.
SLOW_SECONDS = 40
#: What the device runs, and the options for that.
STEPS: dict[str, dict[str, Any]] = {
    "Whole circuits, with the softmax inside": {"softmax": "feedforward", "cut": False},
    "Whole circuits, with the weights inside": {"cut": False},
    "Cut circuits, with the weights inside": {},
    "Cut circuits": {"projection": "compiled", "values": "compiled"},
    "Scores alone": {"projection": "compiled", "softmax": "host"},
}


def attempt(options: dict[str, Any], size: int, seed: int) -> Figures | None:
    """The figures of one run, or None if qattn refuses it."""
    problem = partial(peaked, size, size, beta=BETA)
    try:
        return layer_case(problem, backend=DEVICES[0], seconds=SECONDS, seed=seed, **options)
    except ValueError as refusal:
        print(f"{size} × {size} with {options}: {refusal}", flush=True)
        return None


def largest(options: dict[str, Any]) -> list[object]:
    """The largest size that is reached, its errors, and what becomes of the next size."""
    reached: list[object] = ["none", "", "", ""]
    with new_processes() as pool:
        for size in SIZES:
            runs = list(pool.map(partial(attempt, options, size), SEEDS))
            if None in runs:
                return [*reached, "refused"]
            worst = max(sum(run[name] for run in runs) / len(runs) for name in QUANTITIES[1:])
            if worst > MOST_ERROR:
                return [*reached, f"off by {worst:.3f}"]
            errors = [beside_guess([runs], name) for name in QUANTITIES[1:]]
            reached = [f"{size} × {size}", *errors, coverage(runs)]
            if max(run["here"] for run in runs) > SLOW_SECONDS:
                break
    return [*reached, "not tried"]


def tables(images: Path) -> Tables:
    rows = []
    for name, options in STEPS.items():
        shown = ", ".join(f"`{key}={value!r}`".replace("'", '"') for key, value in options.items())
        rows.append([name, shown or "the defaults", *largest(options)])
    header = ["the device runs", "options", "largest", *QUANTITIES[1:], "covered", "next size"]
    yield "division", markdown(header, rows)
