"""Running a layer, to its end or as a job."""

from __future__ import annotations

from typing import Any

from qattn.api.setup import OF_A_CALL, open_task, read_options, require_engine
from qattn.backends.engine import Engine
from qattn.experiments.experiment import Experiment
from qattn.jobs.again import earlier_record, taken_up
from qattn.jobs.drive import admit
from qattn.jobs.job import Job
from qattn.jobs.start import begin, free_file, run_to_end
from qattn.model.layer import Layer, Stack
from qattn.model.task import Task
from qattn.options.options import Options, takes_options
from qattn.planning.layers import Layers
from qattn.planning.plan import Plan
from qattn.planning.settings import Settings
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
    earlier = earlier_record(given.record)
    task, settings, engine = _opened(layer, x, given)
    if earlier is not None:
        return taken_up(earlier, task, settings, engine, given).result(progress=given.progress)
    plan, rounds = _admitted(task, settings, engine)
    return run_to_end(task, plan, engine, rounds, free_file(given.record), given.progress)


def submit(layer: Layer, x: Any, **options: Any) -> Job[Result]:
    """Start a run, and return as soon as the device has the jobs of its first stage.

    :meth:`Job.result` sends the later stages, in this process or in any other that loads the record. A
    simulator or a fake device goes through the same record and stages, and is finished when this returns.

    Args:
        layer: An :class:`Attention`, :class:`StateAttention`, :class:`MultiHead` or :class:`Stack`.
        x: The tokens.
        **options: Those of :func:`run`. The default ``record`` is a new one in ``~/.qattn/jobs``, or in the
            directory that ``QATTN_JOBS`` names.

    Returns:
        The handle of the run.
    """
    given = read_options(options, OF_A_CALL)
    earlier = earlier_record(given.record)
    task, settings, engine = _opened(layer, x, given)
    if earlier is None:
        plan, rounds = _admitted(task, settings, engine)
        job = begin(task, plan, engine, rounds, free_file(given.record), given.progress)
    else:
        job = taken_up(earlier, task, settings, engine, given)
    if not engine.remote:
        job.result(progress=given.progress)
    elif earlier is None or not ((record := earlier.read()).charges() or record.cancelled):
        # A run that has sent nothing is missing all of its first stage.
        job.resend()
    return job


def _opened(layer: Layer, x: Any, options: Options) -> tuple[Task, Settings, Engine]:
    task, settings, engine = open_task(layer, x, options)
    return task, settings, require_engine(engine)


def _admitted(task: Task, settings: Settings, engine: Engine) -> tuple[Plan[Result], list[list[Experiment]]]:
    """The plan and its forecast rounds, once it is clear that the backend can run them. Nothing is run."""
    plan = Plan(Layers.of(task, settings), settings)
    # Even without a compiler, a later layer should be refused before the earlier ones have run.
    rounds = admit(plan, engine) or (plan.forecast() if isinstance(task.layer, Stack) else [])
    warn_of_noise(rounds, settings)
    return plan, rounds
