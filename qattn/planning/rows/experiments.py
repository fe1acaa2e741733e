"""The experiments that run whole rows: one binding for each token gives its attention row and its output."""

from __future__ import annotations

import numpy as np

from qattn._util.arrays import Integers
from qattn.circuits.encoding import encoding_angles, sequence_angles
from qattn.circuits.values import value_angles
from qattn.experiments.decoders import RowDecoder, TermDecoder
from qattn.experiments.experiment import Experiment, typical_shots
from qattn.experiments.row_templates import FeedForwardValues, Residual, RowTemplate, ValueChannel
from qattn.model.problem import RowProblem
from qattn.planning.rows.probes import with_probes
from qattn.planning.settings import Settings
from qattn.planning.softmaxes.softmax import Sources


def row_experiments(
    head: int,
    problem: RowProblem,
    sources: Sources,
    shots: Integers | None,
    settings: Settings,
    rng: np.random.Generator,
) -> list[Experiment]:
    """The experiments that give each row its shots, of shape ``(sequences, n)``."""
    options, n, experiments = settings.options, problem.mask.shape[1], []
    circuits = [(term, due, *group) for term, due in sources.terms(shots) for group in term.groups]
    for term, due, group, source in circuits:
        for places in bindings_by_circuit(group, problem, settings):
            rows = group[places]
            only_kept = options.softmax.reloads or term.weight is not None
            stop_early = only_kept and not (settings.mitigated or options.keep_counts)
            own_shots = None if due is None else due.ravel()[rows]
            experiment = Experiment(
                "row",
                RowTemplate(
                    source.bound(places),
                    _values(problem, rows // n, options.values),
                    _residual(problem, rows),
                ),
                row_decoder(head, rows, term),
                len(rows),
                own_shots,
                calibrate_readout=settings.mitigated,
                calibration_shots=0 if own_shots is None else typical_shots(own_shots),
                pooled=settings.pooled or term.weight is not None,
                postselect="flag_bits" if stop_early else None,
            )
            if settings.mitigated and sources.probes is not None and not problem.quantum_input:
                experiments += with_probes(experiment, sources.probes, rng)
            else:
                experiments.append(experiment)
    return experiments


def row_decoder(head: int, rows: Integers, sources: Sources) -> RowDecoder:
    """The decoder for these rows, without probes."""
    fields = head, rows, sources.kept_share[rows], None, sources.tests, sources.bias_bound, sources.route
    return RowDecoder(*fields) if sources.weight is None else TermDecoder(*fields, weight=sources.weight)


def bindings_by_circuit(rows: Integers, problem: RowProblem, settings: Settings) -> list[Integers]:
    """Places among ``rows``, in groups that share their gates. Branches and tokens' circuits hold data."""
    owner = np.zeros_like(rows)
    if problem.quantum_input and problem.residual is not None:
        owner = rows
    elif settings.options.values == "feedforward":
        owner = rows // problem.mask.shape[1]
    return [np.flatnonzero(owner == one) for one in np.unique(owner)]


def _values(problem: RowProblem, sequence: Integers, route: str) -> ValueChannel | FeedForwardValues | None:
    if problem.values is None:
        return None
    if route == "feedforward":
        return FeedForwardValues(problem.values[sequence[0]], problem.w_v)
    if route == "compiled":
        return ValueChannel(
            sequence_angles(problem.value_rows(), simplify=True), None, picks={"tokens": sequence}
        )
    tokens = (
        tuple(problem.values[0]) if problem.quantum_input else sequence_angles(problem.values, simplify=True)
    )
    return ValueChannel(tokens, value_angles(problem.w_v, simplify=True), picks={"tokens": sequence})


def _residual(problem: RowProblem, rows: Integers) -> Residual | None:
    if problem.residual is None:
        return None
    tokens = problem.residual[np.divmod(rows, problem.mask.shape[1])]
    return Residual(
        tuple(tokens) if problem.quantum_input else encoding_angles(tokens, simplify=True), problem.eta
    )
