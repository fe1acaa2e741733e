"""From flags to the keyword options of ``qattn.run``."""

from __future__ import annotations

import multiprocessing
import signal
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any

import click

import qattn
from qattn.cli.flags import FLAGGED, FlagValues
from qattn.options.options import BUDGETS
from qattn.options.routes import SOFTMAXES, Route, class_in

_ROUTE_OF = {"stages": "postselect", "amplify": "postselect", "tests": "feedforward", "tolerance": "qsvt"}


def _softmax(flags: FlagValues) -> str | Route | None:
    """The route. A setting implies the route that it belongs to."""
    settings = {name: flags[name] for name in _ROUTE_OF if flags.get(name) is not None}
    route = flags.get("softmax")
    for name in settings:
        route = route or _ROUTE_OF[name]
        if _ROUTE_OF[name] != route:
            raise click.UsageError(f"--{name} belongs to --softmax {_ROUTE_OF[name]}, not to {route}")
    return class_in(SOFTMAXES, str(route))(**settings) if settings else route


def run_options(flags: FlagValues) -> dict[str, Any]:
    """The options that the user gave, and no others. The mask and the labels come with the inputs."""
    amounts = [name for name in ("shots", "exact", *BUDGETS[1:]) if flags.get(name)]
    if {"shots", "exact"} & set(amounts) and len(amounts) > 1:
        first, second = (name.replace("_", "-") for name in amounts[:2])
        raise click.UsageError(f"--{first} and --{second} both set the shots; give one of them")
    options = {name: flags[name] for name in (*FLAGGED, "normalize") if flags.get(name) is not None}
    if flags.get("exact") or flags.get("shots") == "exact":
        options["shots"] = None
    if flags.get("depth") is not None:
        if flags.get("estimator") == "sampling":
            raise click.UsageError("--depth belongs to --estimator amplitude, not to sampling")
        options["estimator"] = qattn.AmplitudeEstimation(depth=flags["depth"])
    if (softmax := _softmax(flags)) is not None:
        options["softmax"] = softmax
    return options


def resource_options(options: dict[str, Any]) -> dict[str, Any]:
    """The options of a run that bear on its cost."""
    return {name: value for name, value in options.items() if name not in ("record", "labels", "keep_counts")}


@contextmanager
def process_pool(workers: int | None) -> Iterator[Executor | None]:
    """The executor for ``--workers``. Forking is unsafe once Aer has started threads."""
    if workers is None:
        yield None
        return
    # Ctrl-C reaches the whole process group. Only the parent should answer it.
    pool = ProcessPoolExecutor(
        workers, multiprocessing.get_context("spawn"), signal.signal, (signal.SIGINT, signal.SIG_DFL)
    )
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)
