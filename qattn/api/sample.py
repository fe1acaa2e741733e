"""Running a caller's own circuit through the runner."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from qiskit.circuit import QuantumCircuit

from qattn.api.setup import OF_A_CALL, open_backend, read_options, require_engine
from qattn.backends.simulators.choice import able_to_follow
from qattn.jobs.again import earlier_record, taken_up
from qattn.jobs.drive import admit
from qattn.jobs.start import free_file, run_to_end
from qattn.planning.plan import Plan
from qattn.planning.sampling import Sampling
from qattn.planning.softmaxes.compiled import Compiled
from qattn.report.cost import warn_of_noise
from qattn.results.samples import Samples

_OF_A_LAYER = (
    "mask",
    "context",
    "bias",
    "normalize",
    "labels",
    "attention_precision",
    "cut",
    "keep_counts",
    "projection",
    "tokens",
    "softmax",
    "values",
    "estimator",
)


def sample(circuit: QuantumCircuit, bindings: Any = None, **options: Any) -> Samples:
    """Run any measured circuit, with qattn's placement, packing, readout correction, budgets and records.

    Args:
        circuit: A circuit with up to 63 classical bits. It need not be transpiled.
        bindings: A row of values for each binding, in the order of ``circuit.parameters``; one such row;
            or a mapping from each Parameter, or its name, to its values.
        **options: Those of :func:`run` that do not concern a layer. ``shots`` are those of each binding, and
            ``precision`` is the mean total-variation error that shot noise may leave in one.

    Returns:
        The counts of each binding, and their probabilities with error bars.

    Example:
        >>> from qiskit.circuit import Parameter
        >>> circuit = QuantumCircuit(1)
        >>> _ = circuit.ry(Parameter("angle"), 0), circuit.measure_all()
        >>> sample(circuit, [[0.0], [1.0]], shots=None).probabilities.round(2)
        array([[1.  , 0.  ],
               [0.77, 0.23]])
    """
    # A profile may hold the options of a layer too, which have no bearing here.
    given = read_options(options, (*_OF_A_LAYER, *OF_A_CALL))
    given = replace(given, softmax=Compiled(), values="channel", estimator=None, keep_counts=False)
    earlier, work = earlier_record(given.record), Sampling.of(circuit, bindings)
    if not given.exact:
        given = replace(given, backend=able_to_follow(given.backend, work.template.gates))
    settings, opened = open_backend(given, lambda _: work)
    plan, engine = Plan(work, settings), require_engine(opened)
    if earlier is not None:
        return taken_up(earlier, work, settings, engine, given).result(progress=given.progress)
    rounds = admit(plan, engine)
    warn_of_noise(rounds, settings)
    return run_to_end(work, plan, engine, rounds, free_file(given.record), given.progress)
