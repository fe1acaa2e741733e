"""Plans that qattn does not execute: one for the caller's own sampler, and one that is only counted."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from qiskit.transpiler import Target

from qattn._util.messages import Message
from qattn.api.setup import OF_A_CALL, open_backend, open_task, read_options
from qattn.backends.engine import Engine
from qattn.backends.simulators.choice import NOISELESS
from qattn.compilation.bare_target import BareTarget
from qattn.compilation.compiler import Compiler
from qattn.compilation.staging import workload
from qattn.compilation.targets import capabilities_of, has_errors, is_device_like
from qattn.experiments.capabilities import ALL_TO_ALL, Capabilities
from qattn.jobs.drive import check_rounds
from qattn.model.layer import Layer
from qattn.model.task import Task
from qattn.options.options import Options
from qattn.planning.forecast import MEAN_ERROR_OF_NORMAL
from qattn.planning.layers import Layers
from qattn.planning.plan import Plan, Work
from qattn.planning.settings import Settings
from qattn.report.cost import assumed_timing, costs_by_name, mirror_signal, noise_warnings
from qattn.report.fault_tolerant import checked_error
from qattn.report.report import Report
from qattn.results.result import Result
from qattn.results.routes import merged_route


def plan(layer: Layer, x: Any, *, backend: Any = None, **options: Any) -> Plan[Result]:
    """A run as jobs for your own sampler. Nothing is executed.

    Args:
        layer: An :class:`Attention`, :class:`StateAttention`, :class:`MultiHead` or :class:`Stack`.
        x: The tokens, ``(n, d)``, as for :func:`run`.
        backend: What to transpile for, as for :func:`run`. None and ``"aer"`` give ``cx`` and ``u`` gates
            on any pair of qubits, and calibrate only if ``mitigate=True`` is given.
        options: The options of :func:`run` that shape circuits or shots.

    Returns:
        The plan before its first job.

    Example:
        >>> import qattn
        >>> from qiskit.primitives import StatevectorSampler
        >>> sampler = StatevectorSampler()
        >>> plan = qattn.plan(qattn.Attention.random(2, seed=0), [[0.9, 0.1], [0.2, 0.8]], shots=500)
        >>> while not plan.done:
        ...     plan = plan.advance(sampler.run(plan.pubs()).result())
        >>> plan.result().attention.shape
        (2, 2)
    """
    for name in ("executor", "sampler_options", "noise", "record", "progress"):
        if options.get(name) is not None:
            raise ValueError(f"{name} does not apply to a plan, whose pubs you run yourself; leave it out")
    backend = None if isinstance(backend, str) and backend in NOISELESS else backend
    given = read_options(options | {"backend": backend}, OF_A_CALL)
    task, settings, engine = open_task(layer, x, given)
    if engine is not None and engine.compiler is not None:
        # Copies side by side are too wide for a sampler that simulates.
        compiler = (
            engine.compiler
            if engine.compiler.real
            else Compiler(engine.backend, pass_manager=engine.compiler.pass_manager)
        )
        capabilities = replace(engine.capabilities, exact=False)
    else:
        compiler = Compiler(None, pass_manager=given.pass_manager)
        capabilities = Capabilities("sampler", noisy=bool(options.get("mitigate")))
    settings = replace(settings, capabilities=capabilities, compiler=compiler, sampler_options=None)
    first = Plan(Layers.of(task, settings), settings)
    first.check_budget(
        sum(job.seconds for one in first.forecast() for job in workload(one, compiler, None).jobs)
    )
    return first


def resources(
    layer: Layer, x: Any, *, backend: Any = None, synthesis_error: float | None = None, **options: Any
) -> Report:
    """Count the qubits, gates, shots and device time of a run. Nothing is run.

    A run that is over ``max_seconds``, or too large to simulate here, is still counted, with a warning.

    Args:
        layer: An :class:`Attention`, :class:`StateAttention`, :class:`MultiHead` or :class:`Stack`.
        x: The tokens, ``(n, d)``, as for :func:`run`.
        backend: As for :func:`run`, or a Qiskit ``Target``. None and ``"aer"`` count all-to-all ``cx`` and
            ``u`` gates.
        synthesis_error: Also count Clifford+T gates, with this much error in all the rotations of one
            circuit together. It needs Qiskit 2.3 or later.
        options: The options of :func:`run` that shape circuits or shots.

    Returns:
        The :class:`~qattn.report.Cost` of the circuits of each name, and the totals.

    Warns:
        UserWarning: For each of the report's ``warnings``.

    Example:
        >>> import qattn
        >>> report = qattn.resources(qattn.Attention.random(2, seed=0), [[0.9, 0.1], [0.2, 0.8]], shots=500)
        >>> list(report), report.shots
        (['score', 'norm', 'row'], 5000)
    """
    given = read_options(options | {"backend": backend}, (*OF_A_CALL, "record"))
    synthesis_error = given.synthesis_error if synthesis_error is None else synthesis_error
    if synthesis_error is not None:
        synthesis_error = checked_error(synthesis_error)
    task = Task.of(layer, x, given.mask, given.normalize, given.labels, given.context, given.bias)
    settings, engine = open_for_counting(given, partial(Layers.of, task), task.quantum_input)
    return report_of([Layers.of(task, settings)], settings, engine, synthesis_error)


def report_of(
    works: Sequence[Work[Any]],
    settings: Settings,
    engine: Engine | None,
    synthesis_error: float | None = None,
) -> Report:
    """The cost of some plans, one after another. The first is that of a layer, or of some heads."""
    compiler, sampler_options = settings.require_compiler(), settings.sampler_options
    plans = [Plan(work, settings) for work in works]
    forecasts = [one.predicted() for one in plans]
    rounds, expected = [one for own, _ in forecasts for one in own], forecasts[0][1].result()
    of_layer = isinstance(expected, Result)
    costs = costs_by_name(rounds, compiler, sampler_options, synthesis_error)
    sampled = [] if settings.options.exact else rounds
    jobs = [job for experiments in sampled for job in workload(experiments, compiler, sampler_options).jobs]
    notes = noise_warnings(rounds, settings)
    if engine is not None and engine.compiler is not None:
        try:
            for counted, (own, _) in zip(plans, forecasts, strict=True):
                check_rounds(counted, own, engine)
        except ValueError as refusal:
            notes.append(Message("run would refuse this: {refusal}", refusal=refusal))
    for note in notes:
        warnings.warn(note, stacklevel=3)
    errors = {
        name: float(getattr(expected, f"{name}_stderr").sum(axis=-1).mean() * MEAN_ERROR_OF_NORMAL / 2)
        for name in ("attention", "output")
        if sampled and of_layer
    }
    seconds = float(sum(job.seconds for job in jobs))
    return Report(
        costs,
        len(jobs),
        seconds,
        expected.route if of_layer else settings.route | merged_route(one.route for one in expected),
        tuple(notes),
        errors,
        synthesis_error,
        mirror_signal(rounds, settings),
        sum(job.circuits for job in jobs),
        assumed_timing(compiler),
    )


def open_for_counting(
    given: Options, work: Callable[[Settings], Work[object]], quantum_input: bool = False
) -> tuple[Settings, Engine | None]:
    """As ``open_backend``, with settings that describe a device and hold its compiler."""
    target = given.backend if isinstance(given.backend, Target) else None
    if target is not None and given.sampler_options is not None:
        raise ValueError("sampler_options are for IBM's devices, and not for a Target; leave them out")
    opened = given if target is None else replace(given, backend=None)
    settings, engine = open_backend(opened, work, quantum_input=quantum_input)
    if settings.compiler is not None:
        return settings, engine
    if target is None:
        compiler = Compiler(None, pass_manager=given.pass_manager)
        capabilities = replace(ALL_TO_ALL, name=settings.capabilities.name)
    else:
        device = BareTarget(target)
        compiler = Compiler(device, pass_manager=given.pass_manager, pack=is_device_like(device))
        capabilities = replace(capabilities_of(device), noisy=has_errors(target), exact=True)
    return replace(settings, capabilities=capabilities, compiler=compiler), engine
