"""Probes for a whole row circuit: the same gates with random angles, whose outcomes are known."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from qattn._util.arrays import Floats, Integers
from qattn.circuits.angles import Angles, LoadAngles
from qattn.circuits.tree import pad, prepared_states, width
from qattn.experiments.decoders import RowDecoder
from qattn.experiments.experiment import Experiment
from qattn.experiments.row_templates import (
    FeedForwardValues,
    RowTemplate,
    ValueChannel,
)
from qattn.planning.rows.cut import gate_loads
from qattn.planning.softmaxes.softmax import Prober

_PROBES = 12
# Flat outcomes say little about how noise flattens, so the probes are the most peaked of this many.
_CANDIDATES = 128
# Each circuit errs in its own way on the loads in its branches, and it takes several to show by how much.
_PROBE_CIRCUITS = 6


def with_probes(experiment: Experiment, prober: Prober, rng: np.random.Generator) -> list[Experiment]:
    """The experiment with probes after its bindings, or with circuits of probes before it."""
    row, decoder, bindings = experiment.template, experiment.decoder, experiment.bindings
    assert isinstance(row, RowTemplate)
    assert isinstance(decoder, RowDecoder)
    if row.residual is not None and not isinstance(row.residual.eta, Angles):
        # As an angle that is bound, the gate differs between the probes, and so gets a line of its own.
        row = replace(row, residual=replace(row.residual, eta=Angles(np.array([row.residual.eta]))))
        experiment = replace(experiment, template=row)
    trials = _random_angles(row, rng)
    source, of_source = prober(row.source, trials.source, rng)
    trials = replace(trials, source=source)
    if isinstance(row.values, FeedForwardValues):
        return _with_probe_circuits(experiment, decoder, trials, of_source, row.values, rng)
    probes, known = _most_peaked(trials, of_source, _PROBES)
    appended = (angles.values for angles, _ in probes.angles())

    def extended(angles: Angles, _: Integers | None) -> Angles:
        return angles.with_values(
            np.vstack([np.broadcast_to(angles.values, (bindings, angles.size)), next(appended)])
        )

    template = row.bound(np.arange(bindings)).map_angles(extended)
    return [replace(experiment, template=template, decoder=replace(decoder, known=known), probes=_PROBES)]


def _with_probe_circuits(
    experiment: Experiment,
    decoder: RowDecoder,
    trials: RowTemplate,
    of_source: dict[str, Floats],
    values: FeedForwardValues,
    rng: np.random.Generator,
) -> list[Experiment]:
    """Branches hold their loads as numbers, so their probes are more circuits, with shuffled tokens."""
    each, experiments, tables = _PROBES // _PROBE_CIRCUITS, [], []
    for candidates in np.array_split(np.arange(_CANDIDATES), _PROBE_CIRCUITS):
        shuffled = replace(values, tokens=rng.permuted(values.tokens, axis=1))
        own = {name: table[candidates] for name, table in of_source.items()}
        probes, known = _most_peaked(replace(trials.bound(candidates), values=shuffled), own, each)
        tables.append(known)
        alone = replace(
            experiment,
            template=probes,
            decoder=RowDecoder(decoder.head, decoder.rows[:0], decoder.kept_share[:0], known),
            bindings=each,
            shots=None if experiment.shots is None else np.full(each, experiment.calibration_shots),
            calibrate_readout=False,
        )
        experiments.append(alone)
    known = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
    return [*experiments, replace(experiment, decoder=replace(decoder, known=known))]


def _most_peaked(
    trials: RowTemplate, of_source: dict[str, Floats], count: int
) -> tuple[RowTemplate, dict[str, Floats]]:
    """That many of the candidates, and what their registers read."""
    known = _known(trials, of_source)
    # Post-selected probes come in the range of the data, and a choice of the most peaked would leave it.
    peak = np.ones(len(known["kept"])) if "kept" in known else (known["source_bits"] ** 2).sum(axis=1)
    if isinstance(trials.values, ValueChannel):
        # Peaked features spread the probes over the columns of w_v. Peaked values would crowd at one.
        features = known["source_bits"][:, None] @ _chances(trials.values.tokens)
        peak *= (features[:, 0] ** 2).sum(axis=1) ** 2
    elif "value_bits" in known:
        peak *= (known["value_bits"] ** 2).sum(axis=1) ** 2
    chosen = np.argsort(-peak)[:count]
    return trials.bound(chosen), {name: table[chosen] for name, table in known.items()}


def _random_angles(row: RowTemplate, rng: np.random.Generator) -> RowTemplate:
    """Candidates that owe nothing to the tokens.

    They keep ``w_v``, since an error in the feature draws every output towards the same columns.
    """
    trials = row.map_angles(
        lambda angles, _: angles.with_values(rng.uniform(-np.pi, np.pi, (_CANDIDATES, angles.size)))
    )
    if isinstance(row.values, ValueChannel) and row.values.columns is not None:
        assert isinstance(trials.values, ValueChannel)
        columns = row.values.bound(np.zeros(_CANDIDATES, dtype=np.int64)).columns
        assert columns is not None
        own = columns.with_values(np.broadcast_to(columns.values, (_CANDIDATES, columns.size)))
        trials = replace(trials, values=replace(trials.values, columns=own))
    return trials


def _known(trials: RowTemplate, of_source: dict[str, Floats]) -> dict[str, Floats]:
    """What each register reads in the kept shots of each candidate, given what its source does."""
    values, known = trials.values, dict(of_source)
    if isinstance(values, FeedForwardValues):
        table = pad(values.tokens @ values.w_v.T, known["source_bits"].shape[1], 2 ** width(len(values.w_v)))
        # A source past the last token takes no branch, which leaves the feature register at 0.
        table[len(values.tokens) :, : len(values.w_v)] = values.w_v[:, 0]
        known["value_bits"] = known["source_bits"] @ table
    elif isinstance(values, ValueChannel):
        table = (
            _chances(values.tokens)
            if values.columns is None
            else _chances(values.tokens) @ _chances(values.columns)
        )
        known["value_bits"] = (known["source_bits"][:, None] @ table)[:, 0]
    if trials.residual is not None:
        assert isinstance(trials.residual.eta, Angles)
        known["residual_bits"] = _chances(trials.residual.token)[:, 0]
        known["gate"] = gate_loads(trials.residual.eta.values[:, 0])
    return known


def _chances(load: object) -> Floats:
    assert isinstance(load, LoadAngles)
    return prepared_states(load) ** 2
