"""Placing the rest of a stage anew, after a qubit or a gate that it uses has died.

The stage is put aside with its counts, and a new one runs the bindings that it lacks, with probes and readout
calibrations of their own. The new qubits then count as further copies of the circuit, so each binding is
corrected by what was measured on the qubits that it ran on.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qattn.backends.record import Record, ReplacedStage
from qattn.compilation.stage import Stage
from qattn.experiments.decoders import Decoder, decoder_to_dict
from qattn.experiments.experiment import Experiment, Measurement
from qattn.experiments.outcomes import Outcomes, register_widths

logger = logging.getLogger("qattn")


def put_aside(record: Record, number: int, experiments: Sequence[Experiment]) -> list[Experiment]:
    """Keep stage ``number`` among the replaced ones, and return what must run in its place.

    Args:
        record: Is changed, and not written.
        number: A stage none of whose jobs waits or runs.
        experiments: The whole round, as it would be planned now.
    """
    stage, chain = record.stages[number], _chain(record, number)
    lacking = stage.lacking()
    reusable = chain or any(
        len(own) < one.bindings for own, one in zip(lacking, stage.slot_maps, strict=True)
    )
    if not (reusable and _runs(chain[0].stage if chain else stage, experiments)):
        if chain or len(stage.missing) < len(stage.jobs):
            logger.warning(
                "The finished jobs of stage %d stay in the record, but cannot be joined with counts from "
                "other qubits, so the whole stage runs again.",
                number + 1,
            )
        record.replaced.append(ReplacedStage(number=number, stage=stage, again=None))
        return list(experiments)
    record.replaced.append(ReplacedStage(number=number, stage=stage, again=lacking))
    for step in _chain(record, number):
        experiments = [_some(one, own) for one, own in zip(experiments, step.again or (), strict=True) if own]
    return list(experiments)


def measurements(record: Record, number: int, decoders: Sequence[Decoder] | None = None) -> list[Measurement]:
    """The measurements of round ``number``, from its stage and from those that it continues."""
    stage = record.stages[number]
    outcomes = stage.outcomes()
    for step in reversed(_chain(record, number)):
        stage, later = step.stage, iter(outcomes)
        outcomes = [
            _joined(own, again, next(later)) if again else own
            for own, again in zip(stage.outcomes(partial=True), step.again or (), strict=True)
        ]
    return stage.measurements(decoders, outcomes)


def _chain(record: Record, number: int) -> list[ReplacedStage]:
    """The replaced stages of a round whose counts are in use, oldest first."""
    chain: list[ReplacedStage] = []
    for step in record.replaced:
        if step.number == number:
            chain = [] if step.again is None else [*chain, step]
    return chain


def _runs(stage: Stage, experiments: Sequence[Experiment]) -> bool:
    """Whether the stage's bindings and probes mean the same as those of the experiments."""
    shapes = [(one.bindings, one.probes, one.readout, dict(one.registers)) for one in stage.slot_maps]
    wanted = [
        (one.bindings, one.probes, one.calibrate_readout, register_widths(one.circuit)) for one in experiments
    ]
    if [one.statistics for one in stage.slot_maps] != [one.statistics for one in experiments]:
        return False
    return shapes == wanted and stage.decoders == [decoder_to_dict(one.decoder) for one in experiments]


def _some(experiment: Experiment, bindings: list[int]) -> Experiment:
    """Some bindings of an experiment, with all its calibration."""
    assert experiment.shots is not None
    rows = np.array([*bindings, *range(experiment.bindings, experiment.bindings + experiment.probes)])
    return replace(
        experiment,
        template=experiment.template.bound(rows),
        bindings=len(bindings),
        shots=experiment.shots[bindings],
        index_shots=None if experiment.index_shots is None else experiment.index_shots[bindings],
        keep_counts=False,
    )


def _joined(old: Outcomes, again: list[int], new: Outcomes) -> Outcomes:
    """``old``, with the bindings ``again`` taken from ``new``, whose copies are numbered on from its own."""
    if len(again) == old.bindings:
        return new
    kept = old.where(~np.isin(old.binding, again))
    copy = np.zeros(old.bindings, dtype=np.int64) if old.copy is None else old.copy.copy()
    copies = max(len(old.probes), len(old.readout), copy.max() + 1)
    copy[again] = copies + (0 if new.copy is None else new.copy)
    binding = np.concatenate([kept.binding, np.array(again)[new.binding]])
    order = np.argsort(binding, kind="stable")
    return replace(
        old,
        binding=binding[order],
        outcome=np.concatenate([kept.outcome, new.outcome])[order],
        weight=np.concatenate([kept.weight, new.weight])[order],
        copy=copy,
        probes=old.probes + new.probes,
        readout=old.readout + new.readout,
    )
