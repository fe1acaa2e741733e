"""Running a layer."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from qattn.backends.engine import Progress
from qattn.model.layer import Attention, Layer
from qattn.model.routes import QSVT, AmplitudeEstimation, FeedForward, PostSelect
from qattn.planning.layers import layer_preview
from qattn.results.result import Result
from qattn.task import Task


class _Default:
    def __repr__(self) -> str:
        return "<10,000, or the profile's>"


_DEFAULT: Any = _Default()


def prepare(layer: Layer, x: Any, **options: Any) -> Task:
    """Check the arguments of :func:`run` and that the backend can run all rounds. Nothing is run."""
    task = Task.of(layer, x, **options)
    # On "aer" a single head makes its own checks before its first round.
    if not (task.session.capabilities.ideal and isinstance(layer, Attention)):
        rounds = layer_preview(layer, task.x, task.mask, task.session.context())
        task.session.check(rounds)
        if task.session.capabilities.noisy:
            from qattn.report import warn_of_noise

            warn_of_noise(task, rounds)
    return task


def run(
    layer: Layer,
    x: Any,
    *,
    backend: Any = "aer",
    shots: int | None = _DEFAULT,
    precision: float | None = None,
    attention_precision: float | None = None,
    seed: int | np.random.Generator | None = None,
    mask: Any = None,
    normalize: bool = False,
    labels: Sequence[str] | None = None,
    projection: Literal["block", "compiled"] | None = None,
    tokens: Literal["pairwise", "superposed"] | None = None,
    softmax: str | PostSelect | FeedForward | QSVT | None = None,
    values: Literal["channel", "feedforward", "compiled"] | None = None,
    estimator: str | AmplitudeEstimation | None = None,
    mitigate: bool | None = None,
    executor: Any = None,
    pass_manager: Any = None,
    sampler_options: Any = None,
    max_seconds: float | None = None,
    record: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
) -> Result:
    """Run a layer as circuits, and turn their outcomes into scores, attention rows and outputs.

    An option left at None takes the profile's value, if ``backend`` is a profile, and else its default.

    Args:
        layer: An :class:`Attention`, :class:`MultiHead` or :class:`Stack`.
        x: The tokens: rows that are probability vectors, or a list of circuits that prepare them.
        backend: ``"aer"``; a fake device such as ``"fake_kingston"``; a real one such as
            ``"ibm_kingston"`` or ``"least_busy"``; a profile's name or path; or any ``BackendV2``.
        shots: The shots of each pair, each norm and each row. None gives the circuits' exact
            probabilities, on a simulator.
        precision: In place of ``shots``, the mean total-variation error wanted in the output rows.
        attention_precision: The same for the attention rows.
        seed: One seed gives one result on a simulator.
        mask: ``"causal"``, or ``(n, n)`` booleans that are True where a token may attend.
        normalize: Scale rows of ``x`` that are counts or percentages.
        labels: A name for each token. The default is a DataFrame's index.
        projection: ``"block"`` (default) encodes the weights in the circuit. ``"compiled"`` loads
            queries and keys that the host worked out, and is the default on routes that need that.
        tokens: ``"pairwise"`` binds one small circuit to each pair, and is the default on devices.
            ``"superposed"`` uses index registers, and is the default on ``"aer"``.
        softmax: ``"compiled"`` (default), ``"postselect"``, ``"feedforward"`` or ``"qsvt"``; or a
            :class:`PostSelect`, :class:`FeedForward` or :class:`QSVT` with settings.
        values: ``"channel"`` (default), ``"feedforward"`` or ``"compiled"``.
        estimator: ``"sampling"`` (default), ``"amplitude"``, or an :class:`AmplitudeEstimation`.
        mitigate: Whether to calibrate and correct on a noisy backend. The default is True.
        executor: A ``concurrent.futures.Executor`` or Dask client that shares out the work of ``"aer"``.
        pass_manager: Transpiles in place of qattn's own choice.
        sampler_options: Options of IBM's sampler.
        max_seconds: Refuse a run that is estimated to take more device time.
        record: Where to keep the job record. A run on a real device always keeps one.
        progress: Called with a circuit's name, the parts of it that are done, and their number.

    Raises:
        ValueError: For bad input, or options that cannot go together, before anything runs.
    """
    options = {key: value for key, value in locals().items() if value is not _DEFAULT}
    del options["record"], options["progress"]
    task = prepare(**options)
    if record is not None or getattr(task.engine, "remote", False):
        from qattn.jobs import run_recorded

        return run_recorded(task, record, progress)
    return task.session.drive(task.steps(), progress)
