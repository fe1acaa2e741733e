"""Running a layer, to its end or as a job."""

from __future__ import annotations

import logging
import os
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, Literal

import numpy as np
from qiskit.transpiler import PassManager

from qattn.api.execution import check_rounds, execute, warn_of_noise
from qattn.api.setup import open_task, require_engine
from qattn.backends.engine import CompilingEngine, Engine, Progress
from qattn.backends.record import RecordFile
from qattn.experiments.experiment import Experiment
from qattn.jobs.job import Job
from qattn.jobs.start import begin, free_file, keep_result
from qattn.model.layer import Layer, Stack
from qattn.model.routes import QSVT, AmplitudeEstimation, FeedForward, PostSelect
from qattn.model.task import Task
from qattn.planning.layers import Layers
from qattn.planning.plan import Plan
from qattn.results.result import Result

logger = logging.getLogger("qattn")


class _Default:
    def __repr__(self) -> str:
        return "<10,000, or the profile's>"


_DEFAULT: Any = _Default()


def run(
    layer: Layer,
    x: Any,
    *,
    backend: Any = "aer",
    shots: int | None = _DEFAULT,
    precision: float | None = None,
    attention_precision: float | None = None,
    seconds: float | None = None,
    seed: int | np.random.Generator | None = None,
    mask: Any = None,
    normalize: bool = False,
    labels: Sequence[str] | None = None,
    projection: Literal["block", "compiled"] | None = None,
    tokens: Literal["pairwise", "superposed"] | None = None,
    softmax: str | PostSelect | FeedForward | QSVT | None = None,
    values: Literal["channel", "feedforward", "compiled"] | None = None,
    estimator: str | AmplitudeEstimation | None = None,
    cut: int | Literal["auto", False] | None = None,
    mitigate: bool | None = None,
    keep_counts: bool | None = None,
    executor: Executor | None = None,
    pass_manager: PassManager | None = None,
    sampler_options: Any = None,
    max_seconds: float | None = None,
    record: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
) -> Result:
    """Run a layer as circuits, and turn their outcomes into scores, attention rows and outputs.

    An option left at None takes the profile's value, if ``backend`` is a profile, and else its default.

    Args:
        layer: An :class:`Attention`, :class:`MultiHead` or :class:`Stack`.
        x: The tokens: ``(n, d)`` rows that are probability vectors, or a list of circuits that prepare them.
        backend: ``"aer"``; a fake device such as ``"fake_kingston"``, or ``"realistic_kingston"`` with
            more noise; a real one such as
            ``"ibm_kingston"`` or ``"least_busy"``; a profile's name or path; any ``BackendV2``;
            or any ``SamplerV2``.
        shots: The shots of each pair, each norm and each row. None gives the circuits' exact
            probabilities, on a simulator.
        precision: In place of ``shots``, the mean total-variation error wanted in the output rows.
        attention_precision: The same for the attention rows.
        seconds: In place of ``shots``, the estimated device time to spend, where it lowers the error most.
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
        cut: The most qubits in any connected part of a circuit. False keeps the paper's whole circuits.
            ``"auto"`` (default) cuts only what a backend's stated error rates would swamp.
        mitigate: Whether to calibrate and correct on a noisy backend. The default is True.
        keep_counts: Keep each circuit with its bindings and raw counts, as the result's ``experiments``.
        executor: A ``concurrent.futures.Executor`` or Dask client that shares out the work of ``"aer"``.
        pass_manager: Transpiles in place of qattn's own choice.
        sampler_options: Options of IBM's sampler.
        max_seconds: Refuse a run that is estimated to take more device time. At IBM it also caps the bill.
        record: Where to keep the job record. A run on a real device always keeps one.
        progress: Called with a circuit's name, the parts of it that are done, and their number.

    Returns:
        The scores and attention rows, ``(n, n)``, and the output, ``(n, d)``, with their standard errors.

    Raises:
        ValueError: For bad input, or options that cannot go together, before anything runs.

    Example:
        >>> import qattn
        >>> layer = qattn.Attention([[1, 0], [0, 1]], [[1, 0], [0, 1]], [[1, 0], [0, 1]], beta=2.0)
        >>> qattn.run(layer, [[1, 0], [0, 1]], shots=None).attention.round(2)
        array([[0.88, 0.12],
               [0.12, 0.88]])
    """
    options = {key: value for key, value in locals().items() if value is not _DEFAULT}
    del options["layer"], options["x"], options["record"], options["progress"]
    file = free_file(record)
    task, plan, engine, rounds = _prepare(layer, x, options)
    if file is None and not engine.remote:
        return execute(plan, engine, progress).result()
    job = _recorded(task, plan, engine, rounds, file, progress)
    if engine.remote:
        collect = RecordFile(job.record).command("collect")
        logger.warning(
            "Running on %s. If this process stops, %s carries on from the job record.",
            engine.capabilities.name,
            collect,
        )
    return job.result(progress=progress)


def submit(
    layer: Layer,
    x: Any,
    *,
    record: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Job:
    """Start a run, and return as soon as IBM has the jobs of its first stage.

    :meth:`Job.result` sends the later stages, in this process or in any other that loads the record. A
    simulator or a fake device goes through the same record and stages, and is finished when this returns.

    Args:
        layer: An :class:`Attention`, :class:`MultiHead` or :class:`Stack`.
        x: The tokens.
        record: Where to keep the job record. It must not exist. The default is a new file in
            ``~/.qattn/jobs``, or in the directory that ``QATTN_JOBS`` names.
        progress: As for :func:`run`, on a simulator.
        **options: The other options of :func:`run`.

    Returns:
        The handle of the run.
    """
    file = free_file(record)
    task, plan, engine, rounds = _prepare(layer, x, options)
    job = _recorded(task, plan, engine, rounds, file, progress)
    if engine.remote:
        # A run that has sent nothing is missing all of its first stage.
        job.resend()
    else:
        job.result(progress=progress)
    return job


def _prepare(
    layer: Layer, x: Any, options: Mapping[str, object]
) -> tuple[Task, Plan[Result], Engine, list[list[Experiment]]]:
    """The plan and its forecast rounds, once it is clear that the backend can run them. Nothing is run."""
    task, settings, given = open_task(layer, x, options)
    plan, engine = Plan(Layers.of(task, settings), settings), require_engine(given)
    # Where nothing is transpiled, a single layer meets all its checks in its first round.
    rounds = plan.forecast() if isinstance(engine, CompilingEngine) or isinstance(layer, Stack) else []
    check_rounds(plan, rounds, engine)
    warn_of_noise(plan, rounds, engine)
    return task, plan, engine, rounds


def _recorded(
    task: Task,
    plan: Plan[Result],
    engine: Engine,
    rounds: list[list[Experiment]],
    file: RecordFile | None,
    progress: Progress | None,
) -> Job:
    """The run with a record. One that has no jobs to record is executed, and its result is kept."""
    if isinstance(engine, CompilingEngine) and not plan.settings.options.exact:
        return begin(task, plan.settings, engine, [plan.experiments, *rounds[1:]], file)
    return keep_result(task, plan.settings, execute(plan, engine, progress).result(), file)
