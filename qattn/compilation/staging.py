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
from qattn.compilation.costs import duration
from qattn.compilation.dispatch import Pub, dispatch
from qattn.compilation.sampler_options import RANDOMIZATIONS, for_shots, options_for, twirl_count
from qattn.compilation.schedule import pooled_shots
from qattn.compilation.slot_map import SlotMap
from qattn.compilation.stage import JobEntry, PubEntry, Stage
from qattn.experiments.decoders import decoder_to_dict
from qattn.experiments.experiment import Experiment

#: The most circuits in a job for a device that states no limit. A job that it refuses is halved.
_ASSUMED_CIRCUITS = 100
#: IBM takes five jobs a minute, so a round that would have more than this gets longer ones.
_MANY_JOBS = 200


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

    def rounded(options: Document, shots: int) -> tuple[Document, int]:
        return (options, shots) if compiler.circuits_apart else for_shots(options, shots)

    by_experiment: list[list[Pub]] = []
    slot_maps, parts = [], []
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
            [replace(pub, shots=pub.shots and rounded(options, pub.shots)[1]) for pub in own]
        )
        slot_maps.append(slot_map)
        parts += [_twirls(pub, options, experiment.pooled) if compiler.circuits_apart else 1 for pub in own]
    pubs = [pub for own in by_experiment for pub in own]
    bounds, jobs = _limits(pubs, compiler, split), list[JobEntry]()
    start = job_seconds(compiler)
    for text, members in by_options.items():
        alike, shares = [pubs[index] for index in members], [parts[index] for index in members]
        options = {} if compiler.circuits_apart else json.loads(text)
        for job in limits.split_jobs(alike, compiler.target, compiler.delay, bounds, options, shares, start):
            options, shots = rounded(json.loads(text), job.shots)
            slices = [(members[part.pub], part.start, part.stop) for part in job.slices]
            jobs.append(JobEntry(slices=slices, shots=shots, options=options, seconds=job.seconds))
        bounds = replace(bounds, first_seconds=None)
    return Workload(by_experiment, slot_maps, jobs)


def job_seconds(compiler: Compiler) -> float:
    """The device time that a job takes to start."""
    return limits.JOB_SECONDS if compiler.ibm else limits.ASSUMED_JOB_SECONDS


def _limits(pubs: Sequence[Pub], compiler: Compiler, split: bool) -> limits.Limits:
    """The most that one job of this round may hold."""
    bounds = limits.Limits() if split else limits.NO_LIMITS
    if not compiler.ibm:
        # Elsewhere IBM's limits only serve the estimate, so those that could refuse a circuit are lifted.
        bounds = replace(limits.NO_LIMITS, executions=bounds.executions, seconds=bounds.seconds)
        if compiler.circuits_apart:
            bounds = replace(limits.NO_LIMITS, circuits=compiler.most_circuits or _ASSUMED_CIRCUITS)
        return replace(bounds, shots=compiler.most_shots or bounds.shots)
    if not (compiler.real and split):
        return bounds
    seconds = sum(pub.executions * (compiler.delay + duration(pub.circuit, compiler.target)) for pub in pubs)
    longest = min(max(limits.USUAL_SECONDS, seconds / _MANY_JOBS), bounds.seconds)
    small = (
        longest * limits.SMALL_SECONDS / limits.USUAL_SECONDS if seconds > 3 * limits.SMALL_SECONDS else None
    )
    return replace(bounds, seconds=longest, first_seconds=small)


def _twirls(pub: Pub, options: Document, pooled: bool) -> int:
    """Among how many twirled circuits a row's shots are shared, where qattn twirls them itself."""
    twirling = options.get("twirling", {})
    if not (twirling.get("enable_gates") and pub.shots and pub.circuit.num_nonlocal_gates()):
        return 1
    count = for_shots(options, pub.shots)[0]["twirling"]["num_randomizations"]
    count = count if twirling.keys() - {"enable_gates"} else min(count, RANDOMIZATIONS)
    return twirl_count(count, pub.slots.shape[1], pooled)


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
