"""Between experiments and the stage of a record: planning its jobs, and decoding what they return.

Jobs are always sent from the record, so one that is sent days later runs on the same qubits as the
calibration that was sent with the others.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit

from qattn.backends.ibm.packing import pack, pack_circuits, unpack
from qattn.backends.record import JobEntry, PubEntry, Stage, Tally
from qattn.compilation import limits
from qattn.compilation.compiler import Compiler
from qattn.compilation.conformance import convert_mid_circuit_measurements
from qattn.compilation.dispatch import Key, Pub, dispatch
from qattn.compilation.sampler_options import for_shots, treatment
from qattn.experiments.experiment import Experiment, Outcomes, register_widths


def plan(experiments: Sequence[Experiment], compiler: Compiler, own: dict[str, Any], prefix: str) -> Stage:
    """The stage that runs these experiments with the caller's ``own`` sampler options.

    Its tags start with ``prefix``, and end with a digest of the plan, so that a copy of the record never
    adopts a job that its own keys would misread.
    """
    pubs: list[Pub] = []
    entries, keys, layouts = [], [], []
    circuits: dict[int, tuple[int, QuantumCircuit]] = {}
    groups: dict[str, list[int]] = {}
    for number, experiment in enumerate(experiments):
        if experiment.shots is None:
            raise ValueError("A device gives no exact probabilities, so shots cannot be None.")
        compiled = compiler.compile(experiment)
        sent = dispatch(experiment, compiled)
        options = treatment([pub.circuit for pub in sent.pubs], experiment.calibrate_readout, own)
        keys.append(sent.key.to_dict())
        layouts.append(compiled.layout)
        for pub in sent.pubs:
            groups.setdefault(json.dumps(options, sort_keys=True), []).append(len(pubs))
            pubs.append(replace(pub, shots=for_shots(options, pub.shots or 0)[1]))
            entries.append(
                PubEntry(
                    experiment=number,
                    circuit=circuits.setdefault(id(pub.circuit), (len(circuits), pub.circuit))[0],
                    registers=[register.name for register in pub.circuit.cregs],
                    rows=len(pub.values),
                    values=pack(pub.values.astype("<f8").tobytes()),
                )
            )
    jobs = []
    for text, members in groups.items():
        for job in limits.split_jobs([pubs[index] for index in members], compiler.target, limits.Limits()):
            options, shots = for_shots(json.loads(text), job.shots)
            slices = [(members[part.pub], part.start, part.stop) for part in job.slices]
            jobs.append(JobEntry(slices=slices, shots=shots, options=options, seconds=job.seconds))
    digest = hashlib.sha256(repr((keys, layouts, entries, jobs)).encode()).hexdigest()[:8]
    for number, entry in enumerate(jobs):
        entry.tag = f"{prefix}-{number}-{digest}"
    packed = pack_circuits(
        [convert_mid_circuit_measurements(c, compiler.target) for _, c in circuits.values()]
    )
    names = [experiment.name for experiment in experiments]
    return Stage(names=names, keys=keys, circuits=packed, pubs=entries, jobs=jobs)


def matches(stage: Stage, experiments: Sequence[Experiment]) -> bool:
    """Whether the stage was planned for experiments of these names and shapes."""
    shapes = [
        {
            "registers": [list(entry) for entry in register_widths(one.template).items()],
            "bindings": len(one.values),
            "probes": 0 if one.probes is None else len(one.probes),
            "readout": one.calibrate_readout,
            "exact": False,
        }
        for one in experiments
    ]
    stored = [{name: key.get(name) for name in shapes[0]} for key in stage.keys]
    return (stage.names, stored) == ([one.name for one in experiments], shapes)


def sampler_pubs(stage: Stage, job: JobEntry, circuits: Sequence[QuantumCircuit]) -> list[tuple[Any, ...]]:
    """What to hand the sampler for one job."""
    pubs: list[tuple[Any, ...]] = []
    for index, start, stop in job.slices:
        entry = stage.pubs[index]
        circuit = circuits[entry.circuit]
        values = np.frombuffer(unpack(entry.values), "<f8").reshape(entry.rows, circuit.num_parameters)
        # The sampler runs a circuit without Parameters once, however many empty bindings it is given.
        bound = [values[start:stop]] if circuit.num_parameters else [None] * (stop - start)
        pubs += [(circuit, rows, job.shots) for rows in bound]
    return pubs


def read_counts(stage: Stage, job: JobEntry, result: Any) -> list[list[list[Tally]]]:
    """The counts in a job's ``PrimitiveResult``, copy by copy: joint counts would be as long as the shots."""
    returned = iter(result)
    counts = []
    for index, start, stop in job.slices:
        entry = stage.pubs[index]
        key = Key.from_dict(stage.keys[entry.experiment])
        rows: list[list[Tally]] = []
        while len(rows) < stop - start and (pub := next(returned, None)) is not None:
            rows += [_tallies(pub.data, row, entry.registers, key) for row in np.ndindex(pub.data.shape)]
        if len(rows) != stop - start:
            raise ValueError(f"{len(rows)} bindings came back where {stop - start} were sent")
        counts.append(rows)
    return counts


def outcomes(stage: Stage) -> list[Outcomes]:
    """The outcomes of each experiment of a stage that has all its counts."""
    keys = [Key.from_dict(key) for key in stage.keys]
    # A binding with too many shots for one job has a tally from each of several.
    found: list[list[list[list[Tally]]]] = [[[] for _ in range(pub.rows)] for pub in _checked(stage, keys)]
    for job in stage.jobs:
        for (index, start, stop), rows in zip(job.slices, job.counts or (), strict=True):
            for row, tallies in zip(range(start, stop), rows, strict=True):
                found[index][row].append(tallies)
    decoded = []
    for number, key in enumerate(keys):
        own = [rows for rows, pub in zip(found, stage.pubs, strict=True) if pub.experiment == number]
        joined = [[[_join(parts, key) for parts in zip(*row, strict=True)] for row in rows] for rows in own]
        decoded.append(key.gather(joined))
    return decoded


def _checked(stage: Stage, keys: Sequence[Key]) -> list[PubEntry]:
    if [pub.rows for pub in stage.pubs] != [len(rows) for key in keys for rows in key.slots]:
        raise ValueError("its pubs do not match its keys")
    return stage.pubs


def _join(parts: Sequence[Tally], key: Key) -> tuple[Any, Any]:
    read, weights = np.hstack([np.array(part, dtype=np.int64) for part in parts])
    if not weights.any() or (read >> key.width).any():
        raise ValueError("it holds counts that its circuits cannot give")
    return read, weights


def _tallies(data: Any, row: tuple[int, ...], names: Sequence[str], key: Key) -> list[Tally]:
    tallies = []
    for copy in range(key.copies):
        own = zip(names[copy * len(key.registers) :], key.registers, strict=False)
        bits = np.hstack([data[name][row].to_bool_array(order="little") for name, (_, width) in own if width])
        read, weights = np.unique(bits @ (1 << np.arange(key.width)), return_counts=True)
        tallies.append((read.tolist(), weights.tolist()))
    return tallies
