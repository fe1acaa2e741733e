"""The engine for another maker's device: a ``BackendV2`` whose jobs wait in a queue and are paid for."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.transpiler import PassManager

from qattn._util.errors import DeviceError
from qattn.backends.engine import Engine, JobReport
from qattn.backends.errors import TooManyCircuits, Unavailable, Unusable
from qattn.backends.simulators.sampling import counts_of
from qattn.backends.simulators.suppression import check_decoupling, suppressed
from qattn.compilation.compiler import Compiler
from qattn.compilation.conformance import check_angles
from qattn.compilation.dispatch import Pub
from qattn.compilation.sampler_options import Suppression, local_options
from qattn.compilation.stage import JobCounts, JobEntry, Stage, State
from qattn.compilation.targets import capabilities_of, is_device_like
from qattn.experiments.experiment import Experiment
from qattn.options.options import Progress

_STATES: dict[str, State] = {
    "DONE": "done",
    "ERROR": "failed",
    "CANCELLED": "cancelled",
    "RUNNING": "running",
}
#: A backend that cannot find its jobs may be a simulator, which holds copies side by side up to this width.
_NARROW = 10
#: The jobs that this process has sent and not yet read, by the ``id`` of their backend and their own id.
_OPEN_JOBS: dict[tuple[int, str], Any] = {}


class ProviderEngine(Engine):
    """Sends each job as one call of the backend's ``run``, with bound circuits and no option but the shots.

    Args:
        backend: The device. With ``retrieve_job``, another process can find its jobs again.
        pass_manager: Transpiles in place of qattn's own choice.
        sampler_options: Twirling and decoupling, as IBM's sampler names them.
    """

    backend: BackendV2
    compiler: Compiler
    remote, tags_jobs = True, False

    def __init__(
        self, backend: BackendV2, *, pass_manager: PassManager | None = None, sampler_options: object = None
    ) -> None:
        self.backend, stated = backend, capabilities_of(backend)
        # With an error rate, even of 0, a circuit that is wider than the device is cut to fit.
        self.capabilities = replace(stated, exact=False, gate_error=stated.gate_error or 0.0)
        if (suppresses := is_device_like(backend)) or sampler_options:
            self.sampler_options = local_options(sampler_options, backend.name)
        pack = suppresses and (hasattr(backend, "retrieve_job") or backend.num_qubits <= _NARROW)
        self.compiler = Compiler(backend, pass_manager=pass_manager, pack=pack)
        self.compiler.circuits_apart = True

    @property
    def bills_time(self) -> bool:
        return False

    def check(self, experiments: Sequence[Experiment]) -> None:
        for experiment in experiments:
            if experiment.shots is None:
                raise ValueError(f"{self.backend.name} can only be sampled; give a number of shots")
            check_decoupling(self.compiler.compile(experiment).circuit, self.backend, self.sampler_options)

    def rehearse(self, experiments: Sequence[Experiment]) -> None:
        """Bind, twirl and check one row of each circuit."""
        if not experiments:
            return
        stage, rng = self.stage(experiments, ""), np.random.default_rng(0)
        job_of = {index: job for job in stage.jobs for index, _, _ in job.slices}
        for index, job in job_of.items():
            self._bound(stage.pub(index), 0, job, rng)

    def send(self, mode: object, stage: Stage, job: JobEntry, run_tag: str) -> str:
        rng = np.random.default_rng(list(str(job.digest).encode()))
        try:
            circuits = [
                self._bound(pub, row, job, rng)
                for pub in stage.job_pubs(job)
                for row in range(len(pub.values))
            ]
        except ValueError as error:
            raise _refusal(DeviceError, str(error)) from None
        for number, circuit in enumerate(circuits):
            circuit.name = _name(job, number)
        try:
            sent = self.backend.run(
                circuits[0] if self.backend.max_circuits == 1 else circuits, shots=job.shots
            )
        except OSError as error:
            raise DeviceError(f"{self.backend.name} did not answer, and may have the job: {error}") from error
        except Exception as error:  # Each provider has its own kinds.
            told = f"{self.backend.name} refused a job of {len(circuits)} circuits: {error}"
            about_size = len(circuits) > 1 and re.search("circuits|experiments|batch", str(error), re.I)
            raise _refusal(TooManyCircuits if about_size else DeviceError, told) from error
        job_id = str(sent.job_id()) if hasattr(sent, "job_id") else ""
        if not job_id.isprintable() or not job_id or (id(self.backend), job_id) in _OPEN_JOBS:
            job_id = super().send(mode, stage, job, run_tag)
        _OPEN_JOBS[id(self.backend), job_id] = sent
        return job_id

    def state(self, job_id: str) -> JobReport:
        try:
            with self._asking("find it"):
                job = self._job(job_id)
                status = job.status() if hasattr(job, "status") else "DONE"
                state = _STATES.get(str(getattr(status, "name", status)).upper(), "queued")
                explains = state == "failed" and hasattr(job, "error_message")
                return JobReport(state, str(job.error_message() or "") if explains else "")
        except Unusable as error:
            return JobReport("failed", str(error))

    def counts(
        self, stage: Stage, job: JobEntry, seed: np.random.SeedSequence, progress: Progress | None
    ) -> JobCounts:
        maps = [stage.slot_maps[stage.pubs[index].experiment] for index, _, _ in job.slices]
        with self._asking("give its counts"):
            names = [_name(job, number) for number in range(job.circuits)]
            unread = iter(counts_of(self._job(str(job.id)).result(), names, job.shots))
            tallies = [
                [slot_map.by_copy(next(unread)) for _ in range(start, stop)]
                for slot_map, (_, start, stop) in zip(maps, job.slices, strict=True)
            ]
        _OPEN_JOBS.pop((id(self.backend), str(job.id)), None)
        return [[[(read.tolist(), times.tolist()) for read, times in row] for row in own] for own in tallies]

    def cancel(self, job_id: str) -> None:
        # A job that has ended or is gone cannot be cancelled, and its state then says so.
        with suppress(Unusable), self._asking("cancel it"):
            self._job(job_id).cancel()

    def _bound(self, pub: Pub, row: int, job: JobEntry, rng: np.random.Generator) -> QuantumCircuit:
        bound = pub.circuit.assign_parameters(pub.values[row])
        circuit = suppressed(bound, self.backend.target, Suppression.of(job.options), rng)
        check_angles(circuit, self.backend.target, bound.name, self.backend.name)
        return circuit

    def _job(self, job_id: str) -> Any:
        if (job := _OPEN_JOBS.get((id(self.backend), job_id))) is not None:
            return job
        if not hasattr(self.backend, "retrieve_job"):
            raise LookupError("it has no retrieve_job, and another process sent the job")
        if (job := self.backend.retrieve_job(job_id)) is None:
            raise LookupError("it has no such job")
        return job

    @contextmanager
    def _asking(self, what: str) -> Iterator[None]:
        """A fault of the connection may pass. Any other is the fault of the job that is asked about."""
        try:
            yield
        except (ConnectionError, TimeoutError) as error:
            raise Unavailable(f"{self.backend.name} did not answer: {error}.") from error
        except Warning:
            raise
        except Exception as error:  # Each provider has its own kinds.
            raise Unusable(f"{self.backend.name} could not {what}: {error}") from error


def _name(job: JobEntry, number: int) -> str:
    """A name that no other circuit has, by which its result is known."""
    return f"qattn_{job.digest!s:.8}_{number}"


def _refusal(kind: type[DeviceError], message: str) -> DeviceError:
    error = kind(message)
    error.refused = True
    return error
