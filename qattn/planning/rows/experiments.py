"""The experiments that run whole rows: one binding for each token gives its attention row and its output."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from qattn._util.arrays import Floats, Integers
from qattn.circuits.angles import Angles, LoadAngles
from qattn.circuits.encoding import encoding_angles, sequence_angles
from qattn.circuits.tree import prepared_states
from qattn.circuits.values import value_angles
from qattn.experiments.decoders import RowDecoder
from qattn.experiments.experiment import Experiment, typical_shots
from qattn.experiments.row_templates import FeedForwardValues, Residual, RowTemplate, ValueChannel
from qattn.model.problem import RowProblem
from qattn.planning.rows.softmax import Sources
from qattn.planning.settings import Settings

_PROBES = 8
# Flat outcomes say little about how noise flattens, so the probes are the most peaked of this many.
_CANDIDATES = 128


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
    probed = (
        settings.mitigated and options.softmax is None and not options.dynamic and not problem.quantum_input
    )
    for group, source in sources.groups:
        for places in bindings_by_circuit(group, problem, settings):
            rows = group[places]
            template = RowTemplate(
                source.bound(places), _values(problem, rows // n, options.values), _residual(problem, rows)
            )
            decoder = row_decoder(head, rows, sources)
            if probed:
                template, known = _with_probes(template, len(rows), rng)
                decoder = replace(decoder, known=known)
            own_shots = None if shots is None else shots.ravel()[rows]
            experiment = Experiment(
                "row",
                template,
                decoder,
                len(rows),
                own_shots,
                probes=_PROBES * probed,
                calibrate_readout=settings.mitigated,
                calibration_shots=0 if own_shots is None else typical_shots(own_shots),
                pooled=settings.mitigated,
                postselect="flag_bits"
                if options.reloads and not (settings.mitigated or options.keep_counts)
                else None,
            )
            experiments.append(experiment)
    return experiments


def row_decoder(head: int, rows: Integers, sources: Sources) -> RowDecoder:
    """The decoder for these rows, without probes."""
    return RowDecoder(
        head, rows, sources.kept_share[rows], None, sources.tests, sources.bias_bound, sources.route
    )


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


def _with_probes(
    template: RowTemplate, bindings: int, rng: np.random.Generator
) -> tuple[RowTemplate, dict[str, Floats]]:
    """The template with probes after its bindings, and what each register reads in them.

    A probe binds the same gates to random angles, which owe nothing to the layer.
    """
    loads = [angles for angles, _ in template.angles() if isinstance(angles, LoadAngles)]
    trials = [load.with_values(rng.uniform(-np.pi, np.pi, (_CANDIDATES, load.size))) for load in loads]
    chances, *tables = (prepared_states(trial) ** 2 for trial in trials)
    known = {"source_bits": chances[:, 0]}
    if template.residual is not None:
        known["residual_bits"] = tables.pop()[:, 0]
    for table in tables:
        chances = chances @ table
        known["value_bits"] = chances[:, 0]
    peaked = (chances[:, 0] ** 2).sum(axis=1) ** 2 * (known["source_bits"] ** 2).sum(axis=1)
    chosen = np.argsort(-peaked)[:_PROBES]
    probes = (trial.values[chosen] for trial in trials)

    def extended(angles: Angles, _: Integers | None) -> Angles:
        return angles.with_values(
            np.vstack([np.broadcast_to(angles.values, (bindings, angles.size)), next(probes)])
        )

    longer = template.bound(np.arange(bindings)).map_angles(extended)
    return longer, {register: table[chosen] for register, table in known.items()}
