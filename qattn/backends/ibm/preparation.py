"""What IBM's client does to a job's circuits on this machine, before it sends them."""

from __future__ import annotations

import json
from collections.abc import Iterator

from qiskit.circuit import ParameterExpression, ParameterVector, QuantumCircuit
from qiskit.providers import BackendV2

from qattn._util.storage import Document
from qattn.backends.ibm.stretching import stretched
from qattn.compilation.dispatch import Pub
from qattn.compilation.sampler_options import is_twirled
from qattn.compilation.stage import JobEntry, SamplerPub, Stage


def as_the_client_takes(pub: SamplerPub, options: Document) -> SamplerPub:
    """The same pub in a form that the client can twirl.

    It sets aside five angles for each Parameter, and runs out of them if more gates than that share one on
    qubits that no two-qubit gate touches. Copies of a one-qubit load do. So those gates get their own.
    """
    circuit, values, shots = pub
    if values is None or not is_twirled(options):
        return pub
    twirls_gates = options["twirling"].get("enable_gates")
    twirled = {
        qubit
        for item in circuit.data
        if twirls_gates and item.name != "barrier" and len(item.qubits) == 2
        for qubit in item.qubits
    }
    alone = [
        k for k, item in enumerate(circuit.data) if item.is_parameterized() and item.qubits[0] not in twirled
    ]
    if len(alone) <= 5 * circuit.num_parameters:
        return pub
    column = {parameter: k for k, parameter in enumerate(circuit.parameters)}
    free = [
        (k, angle)
        for k in alone
        for angle in circuit.data[k].params
        if isinstance(angle, ParameterExpression)
    ]
    fresh = iter(ParameterVector("own_angle", sum(len(angle.parameters) for _, angle in free)))

    def unshared(angle: ParameterExpression | float) -> ParameterExpression | float:
        if not isinstance(angle, ParameterExpression):
            return angle
        own = {parameter: next(fresh) for parameter in angle.parameters}
        column.update({new: column[old] for old, new in own.items()})
        return angle.subs(own)

    circuit = circuit.copy()
    for k in alone:
        gate = circuit.data[k].operation
        circuit.data[k] = circuit.data[k].replace(
            operation=gate.base_class(*map(unshared, gate.params)), params=None
        )
    return circuit, values[:, [column[parameter] for parameter in circuit.parameters]], shots


def decoupled(stage: Stage, job: JobEntry) -> list[SamplerPub]:
    """A job's pubs, with decoupling in those that are mitigated and have branches. The client adds none."""
    # A circuit without Parameters is a pub for each of its rows.
    indices = [
        index
        for index, start, stop in job.slices
        for _ in range(1 if stage.transpiled[stage.pubs[index].circuit].num_parameters else stop - start)
    ]
    return [
        (_as_sent(stage, index, job, circuit), values, shots)
        for index, (circuit, values, shots) in zip(indices, stage.sampler_pubs(job), strict=True)
    ]


def _as_sent(stage: Stage, index: int, job: JobEntry, circuit: QuantumCircuit) -> QuantumCircuit:
    mitigated = stage.slot_maps[stage.pubs[index].experiment].readout
    wanted = mitigated and job.options.get("dynamical_decoupling", {}).get("enable", True)
    return stretched(circuit) if wanted else circuit


def _first_binding(stage: Stage, index: int, job: JobEntry, pub: Pub) -> SamplerPub:
    values = pub.values[:1] if pub.circuit.num_parameters else None
    return _as_sent(stage, index, job, pub.circuit), values, job.shots


def trials(stage: Stage) -> Iterator[tuple[str, SamplerPub, Document]]:
    """Each circuit of a stage with its name and one binding, under each set of options that it has."""
    seen = set()
    for job in stage.jobs:
        for (index, _, _), pub in zip(job.slices, stage.job_pubs(job), strict=True):
            entry = stage.pubs[index]
            if (key := (entry.circuit, json.dumps(job.options, sort_keys=True))) not in seen:
                seen.add(key)
                yield stage.names[entry.experiment], _first_binding(stage, index, job, pub), job.options


def trimmed(stage: Stage) -> tuple[list[SamplerPub], Document]:
    """A stage's first job with one binding of each circuit, and its options."""
    job, pubs = stage.jobs[0], []
    for index in {stage.pubs[index].circuit: index for index, _, _ in job.slices}.values():
        pubs.append(as_the_client_takes(_first_binding(stage, index, job, stage.pub(index)), job.options))
    return pubs, job.options


def prepare(pub: SamplerPub, options: Document, backend: BackendV2) -> None:
    """Raise whatever the client would, as it checks, twirls and decouples the pub."""
    from qiskit_ibm_runtime import SamplerOptions
    from qiskit_ibm_runtime.executor_sampler import prepare as client

    client.prepare([as_the_client_takes(pub, options)], SamplerOptions(**options), backend=backend)
