"""From a round of experiments to the jobs of a stage."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from qattn._util.packing import digest, pack_circuits, pack_floats
from qattn._util.storage import Document
from qattn.compilation import limits
from qattn.compilation.compiler import Compiler
from qattn.compilation.conformance import convert_mid_circuit_measurements
from qattn.compilation.dispatch import Pub, dispatch
from qattn.compilation.sampler_options import for_shots, options_for
from qattn.compilation.schedule import pooled_shots
from qattn.compilation.slot_map import SlotMap
from qattn.compilation.stage import JobEntry, PubEntry, Stage
from qattn.experiments.decoders import decoder_to_dict
from qattn.experiments.experiment import Experiment


class Workload(NamedTuple):
    """The pubs and the slot map of each experiment, and the jobs that run all those pubs."""

    pubs: list[list[Pub]]
    slot_maps: list[SlotMap]
    jobs: list[JobEntry]


def workload(
    experiments: Sequence[Experiment],
    compiler: Compiler,
    sampler_options: Document | None,
    split: bool = True,
) -> Workload:
    """The jobs of a round. A job has one shot count and one set of options.

    Args:
        experiments: The round.
        compiler: Transpiles for the backend.
        sampler_options: The caller's options, which win over qattn's own decoupling and twirling. With None
            the jobs have no options at all.
        split: Whether to keep each job within IBM's limits.
    """
    by_experiment: list[list[Pub]] = []
    slot_maps = []
    by_options: dict[str, list[int]] = {}
    shots_of_pooled = pooled_shots(experiments, [compiler.compile(one).copies for one in experiments])
    for experiment in experiments:
        own, slot_map = dispatch(experiment, compiler.compile(experiment), shots_of_pooled)
        options = {}
        if sampler_options is not None:
            options = options_for([pub.circuit for pub in own], experiment.calibrate_readout, sampler_options)
        first = sum(map(len, by_experiment))
        by_options.setdefault(json.dumps(options, sort_keys=True), []).extend(range(first, first + len(own)))
        by_experiment.append(
            [replace(pub, shots=pub.shots and for_shots(options, pub.shots)[1]) for pub in own]
        )
        slot_maps.append(slot_map)
    bounds = limits.Limits() if split else limits.NO_LIMITS
    if not compiler.ibm:
        # Elsewhere IBM's limits only serve the estimate, so those that could refuse a circuit are lifted.
        bounds = replace(limits.NO_LIMITS, executions=bounds.executions, seconds=bounds.seconds)
    pubs, jobs = [pub for own in by_experiment for pub in own], []
    for text, members in by_options.items():
        alike = [pubs[index] for index in members]
        for job in limits.split_jobs(alike, compiler.target, compiler.delay, bounds, json.loads(text)):
            options, shots = for_shots(json.loads(text), job.shots)
            slices = [(members[part.pub], part.start, part.stop) for part in job.slices]
            jobs.append(JobEntry(slices=slices, shots=shots, options=options, seconds=job.seconds))
    return Workload(by_experiment, slot_maps, jobs)


def make_stage(
    experiments: Sequence[Experiment],
    compiler: Compiler,
    context: str,
    sampler_options: Document | None = None,
    split: bool = True,
) -> Stage:
    """The jobs of :func:`workload` as a stage. ``context`` is as in :class:`Stage`."""
    pubs, slot_maps, jobs = workload(experiments, compiler, sampler_options, split)
    distinct = {id(pub.circuit): pub.circuit for own in pubs for pub in own}
    places, circuits = {key: place for place, key in enumerate(distinct)}, list(distinct.values())
    if compiler.real:
        circuits = [convert_mid_circuit_measurements(circuit, compiler.target) for circuit in circuits]
    entries = [
        PubEntry(
            experiment=number,
            circuit=places[id(pub.circuit)],
            registers=[register.name for register in pub.circuit.cregs],
            rows=len(pub.values),
            values=pack_floats(pub.values),
            postselect=experiments[number].postselect,
        )
        for number, own in enumerate(pubs)
        for pub in own
    ]
    sweeps = [experiment.sweep() for experiment in experiments if experiment.keep_counts]
    stage = Stage(
        context=context,
        names=[experiment.name for experiment in experiments],
        keys=[slot_map.to_dict() for slot_map in slot_maps],
        fingerprints=[digest(one.fingerprint, one.layout) for one in map(compiler.compile, experiments)],
        decoders=[decoder_to_dict(experiment.decoder) for experiment in experiments],
        sweeps=[(pack_circuits([circuit]), pack_floats(values)) for circuit, values in sweeps] or None,
        circuits=pack_circuits(circuits),
        pubs=entries,
        jobs=jobs,
    )
    stage.transpiled = circuits
    for job, own_digest in zip(stage.jobs, stage.digests(), strict=True):
        job.digest = own_digest
    return stage
