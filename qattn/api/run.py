"""Running a layer, to its end or as a job."""

from __future__ import annotations

from typing import Any

from qattn.api.setup import OF_A_CALL, open_task, read_options, require_engine
from qattn.backends.engine import Engine
from qattn.experiments.experiment import Experiment
from qattn.jobs.drive import admit
from qattn.jobs.job import Job
from qattn.jobs.start import begin, free_file, run_to_end
from qattn.model.layer import Layer, Stack
from qattn.model.task import Task
from qattn.options.options import Options, takes_options
from qattn.planning.layers import Layers
from qattn.planning.plan import Plan
from qattn.report.cost import warn_of_noise
from qattn.results.result import Result


@takes_options(without=(*OF_A_CALL, "synthesis_error"))
def run(layer: Layer, x: Any, **options: Any) -> Result:
    """Run a layer as circuits, and turn their outcomes into scores, attention rows and outputs.

    An option left at None takes the profile's value, if ``backend`` is a profile, and else its default.

    Args:
        layer: An :class:`Attention`, :class:`StateAttention`, :class:`MultiHead` or :class:`Stack`.
        x: The tokens: ``(n, d)`` rows that are probability vectors, or a list of circuits that prepare them.
        **options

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
    given = read_options(options, OF_A_CALL)
    file = free_file(given.record)
    return run_to_end(*_admitted(layer, x, given), file, given.progress)


def submit(layer: Layer, x: Any, **options: Any) -> Job[Result]:
    """Start a run, and return as soon as the device has the jobs of its first stage.

    :meth:`Job.result` sends the later stages, in this process or in any other that loads the record. A
    simulator or a fake device goes through the same record and stages, and is finished when this returns.

    Args:
        layer: An :class:`Attention`, :class:`StateAttention`, :class:`MultiHead` or :class:`Stack`.
        x: The tokens.
        **options: Those of :func:`run`. The file of ``record`` must not exist. The default is a new one in
            ``~/.qattn/jobs``, or in the directory that ``QATTN_JOBS`` names.

    Returns:
        The handle of the run.
    """
    given = read_options(options, OF_A_CALL)
    file = free_file(given.record)
    task, plan, engine, rounds = _admitted(layer, x, given)
    job = begin(task, plan, engine, rounds, file, given.progress)
    if engine.remote:
        # A run that has sent nothing is missing all of its first stage.
        job.resend()
    else:
        job.result(progress=given.progress)
    return job


def _admitted(
    layer: Layer, x: Any, options: Options
) -> tuple[Task, Plan[Result], Engine, list[list[Experiment]]]:
    """The plan and its forecast rounds, once it is clear that the backend can run them. Nothing is run."""
    task, settings, opened = open_task(layer, x, options)
    plan, engine = Plan(Layers.of(task, settings), settings), require_engine(opened)
    # Even without a compiler, a later layer should be refused before the earlier ones have run.
    rounds = admit(plan, engine) or (plan.forecast() if isinstance(layer, Stack) else [])
    warn_of_noise(rounds, settings)
    return task, plan, engine, rounds
