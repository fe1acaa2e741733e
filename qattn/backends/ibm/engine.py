"""The engine for a real IBM device. Each call to IBM is tried once, and raises ``DeviceError``."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, suppress
from functools import cached_property, partial
from typing import Any

import numpy as np
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit.transpiler import PassManager, Target

from qattn._util.errors import DeviceError
from qattn._util.storage import Document
from qattn._util.versions import require
from qattn.backends.engine import Engine, JobReport
from qattn.backends.errors import Unavailable, retry
from qattn.backends.ibm import dry_run, preparation, usage
from qattn.backends.ibm.account import Account
from qattn.backends.ibm.device import Device, unknown_client
from qattn.backends.ibm.modes import enclosing_mode, mode_and_backend
from qattn.backends.ibm.no_retry import posting_once
from qattn.backends.record import Record
from qattn.compilation.compiler import Compiler
from qattn.compilation.conformance import is_sound
from qattn.compilation.fingerprint import target_fingerprint
from qattn.compilation.sampler_options import CLIENT, checked_options, options_of
from qattn.compilation.stage import JobCounts, JobEntry, Stage, State
from qattn.compilation.targets import between_executions, capabilities_of
from qattn.experiments.capabilities import Capabilities
from qattn.experiments.experiment import Experiment
from qattn.options.options import Progress

_STATES: dict[str, State] = {
    "DONE": "done",
    "ERROR": "failed",
    "CANCELLED": "cancelled",
    "RUNNING": "running",
    "CANCELLED - RAN TOO LONG": "failed",
}


class IBMEngine(Engine):
    """Runs experiments through IBM's sampler. It asks IBM for nothing until it has to.

    Args:
        device: Where to run.
        pass_manager: Transpiles in place of qattn's own choice.
        sampler_options: Options of the sampler, which win over qattn's own.
    """

    remote = True

    def __init__(
        self, device: Device, *, pass_manager: PassManager | None = None, sampler_options: object = None
    ) -> None:
        self.device, self.pass_manager = device, pass_manager
        self.sampler_options = checked_options(sampler_options)
        self._compiler: Compiler | None = None
        self._target: Target | None = None

    @classmethod
    def open(
        cls,
        backend: object,
        account: Account,
        *,
        pass_manager: PassManager | None,
        sampler_options: object,
        needs_feedforward: bool,
        fits: Callable[[Engine], bool] | None,
    ) -> IBMEngine:
        """The engine for a device's name, ``"least_busy"``, an ``IBMBackend``, a mode, or IBM's sampler."""
        require(*CLIENT, "real devices")
        if isinstance(backend, BaseSamplerV2):
            sampler_options = options_of(backend)
        options = checked_options(sampler_options)

        def engine(device: Device) -> IBMEngine:
            return cls(device, pass_manager=pass_manager, sampler_options=options)

        def suits(found: BackendV2) -> bool:
            return fits is None or fits(engine(Device.opened(found, account.name)))

        mode, backend = mode_and_backend(backend)
        if mode is None and not (account.name or account.instance):
            # As IBM's sampler does, a run joins a `with` block on its device.
            around, own = mode_and_backend(enclosing_mode())
            if isinstance(own, BackendV2) and backend in (own, own.name):
                mode, backend = around, own
        if not isinstance(backend, str):
            return engine(Device.of(backend, mode))
        if backend == "least_busy":
            chosen = engine(Device.opened(account.least_busy(needs_feedforward, suits), account.name))
            chosen.provisional = True
            return chosen
        return engine(Device.opened(account.device(backend), account.name))

    @property
    def backend(self) -> BackendV2:  # type: ignore[override]
        """The ``IBMBackend``."""
        return self.device.backend

    @cached_property
    def capabilities(self) -> Capabilities:  # type: ignore[override]
        """What a plan may assume about the device."""
        return capabilities_of(self.device.backend)

    @property
    def compiler(self) -> Compiler:  # type: ignore[override]
        """Transpiles for the device as its calibration was last fetched."""
        if self._compiler is None or self._target is not self.backend.target:
            compiler = Compiler(self.backend, pass_manager=self.pass_manager, pack=True)
            compiler.delay = _delay(self.backend, (self.sampler_options or {}).get("execution", {}))
            self._compiler, self._target = compiler, self.backend.target
        return self._compiler

    def check(self, experiments: Sequence[Experiment]) -> None:
        """Raise ``ValueError`` if an experiment does not fit the device, a job or the sampler's options."""
        self.estimates(experiments)

    def rehearse(self, experiments: Sequence[Experiment]) -> None:
        """Put each circuit of a round through the client's own preparation, with its job's options."""
        for name, pub, options in preparation.trials(self.stage(experiments, "")) if experiments else ():
            prepare = partial(preparation.prepare, pub, options, self.backend)
            self.device.account.call(
                f"prepare the {name} circuit for IBM's sampler, so nothing was sent", prepare
            )

    def dry_run(self, rounds: Sequence[Sequence[Experiment]]) -> None:
        """Have IBM check the first job of each round. A session would be billed for the wait."""
        if not self.bills_waiting and dry_run.is_offered(self.device):
            stages = [self.stage(one, "") for one in rounds[: dry_run.MOST_JOBS] if one]
            dry_run.check(self, self.device, [preparation.trimmed(stage) for stage in stages])

    def check_lifetime(self, seconds: float) -> None:
        if (mode := self.device.modes.given) is None:
            return
        if (life := retry(lambda: self.device.modes.life_left(self.backend))) < seconds:
            raise ValueError(
                f"this run needs about {seconds:.0f} s of device time, but the {mode.kind} ends after "
                f"{life:.0f} s, and IBM then fails its jobs; give it a longer max_time, or give the device "
                "itself as the backend"
            )

    def recalibrate(self) -> None:
        self.device.recalibrate()

    def stage(self, experiments: Sequence[Experiment], context: str) -> Stage:
        stage = super().stage(experiments, context)
        stage.calibration = target_fingerprint(self.backend.target)
        return stage

    def new_record(self, task: Document | None) -> Record:
        return Record(
            backend=self.device.name,
            account=self.device.account.name,
            instance=self.device.account.instance,
            use_fractional_gates=self.device.use_fractional_gates,
            calibration_id=self.device.calibration_id,
            mode=self.device.modes.given,
            sampler_options=self.sampler_options or {},
            task=task,
        )

    def for_record(self, record: Record) -> IBMEngine:
        if (record.backend, record.instance) == (self.device.name, self.device.account.instance):
            return self
        device = Device(record.backend, Account(record.account, record.instance))
        return IBMEngine(device, pass_manager=self.pass_manager, sampler_options=self.sampler_options)

    def identity(self) -> list[object]:
        device, options = self.device, dict(self.sampler_options or {})
        options.pop("max_execution_time", None)
        # The shortest queue may be another one when a call is made again.
        place = [device.account.name] if self.provisional else [device.name, device.account.instance]
        return [place, device.use_fractional_gates, device.calibration_id, options]

    @property
    def bills_waiting(self) -> bool:
        """Whether its jobs go to a session, which is billed by the clock."""
        return self.device.modes.given is not None and self.device.modes.given.kind == "session"

    def sound(self, stage: Stage, jobs: Sequence[JobEntry]) -> list[JobEntry]:
        """Those of the jobs whose qubits and gates all work now. IBM's sampler does not check that."""
        self.recalibrate()
        target = self.backend.target
        if stage.calibration == target_fingerprint(target):
            return list(jobs)
        works = [is_sound(circuit, target) for circuit in stage.transpiled]
        return [job for job in jobs if all(works[stage.pubs[pub].circuit] for pub, _, _ in job.slices)]

    def check_allowance(self, seconds: float) -> None:
        """Refuse work that IBM would hold back or cut short, or that its client could pay for twice."""

        def read() -> Document:
            if service.active_instance() != self.device.account.instance:
                service.backends(self.device.name, instance=self.device.account.instance)
            with posting_once() as requests:
                told = dict(service.usage())
            if not requests:
                raise unknown_client("keep it from sending a job twice")
            return told

        def bills() -> Iterator[Document]:
            wanted = {
                "backend_name": self.device.name,
                "instance": self.device.account.instance,
                "pending": False,
            }
            for job in self.device.account.call("list earlier jobs", lambda: service.jobs(limit=5, **wanted)):
                yield self._usage(job.job_id())

        service = self.device.account.service
        usage.check_allowance(self.device.account.call("read the allowance", read), seconds, bills)

    def mode(self, seconds: Sequence[float]) -> AbstractContextManager[object]:
        return self.device.modes.next(self.backend, seconds)

    def close_batch(self) -> None:
        self.device.modes.close()

    def send(self, mode: object, stage: Stage, job: JobEntry, run_tag: str) -> str:
        """Submit a job, with one request at most, and return its id."""
        from qiskit.providers.exceptions import QiskitBackendNotFoundError
        from qiskit_ibm_runtime import SamplerV2

        pubs = [
            preparation.as_the_client_takes(pub, job.options) for pub in preparation.decoupled(stage, job)
        ]
        # A record of version 1 may hold a cap in the environment, where the client deprecates it.
        environment = job.options.get("environment", {}) | {"max_execution_time": None}
        environment["job_tags"] = [*environment.get("job_tags", []), run_tag, job.tag]
        options = job.options | {"max_execution_time": job.cap, "environment": environment}

        def run() -> str:
            # The sampler lists the devices again first, and takes a failure for an empty list.
            with suppress(QiskitBackendNotFoundError):
                return str(SamplerV2(mode, options).run(pubs).job_id())
            raise Unavailable(f"IBM Quantum does not list {self.device.name} just now.")

        with posting_once() as requests:
            try:
                return self.device.account.call("submit a job", run)
            except DeviceError as error:
                error.refused |= "POST" not in requests
                raise

    def find(self, tag: str) -> list[str]:

        def jobs() -> list[Any]:
            wanted = {"job_tags": [tag], "instance": self.device.account.instance, "include_mocks": True}
            return list(self.device.account.service.jobs(limit=20, descending=False, **wanted))

        return [
            job.job_id()
            for job in self.device.account.call("look for a job", jobs)
            if tag in (job.tags or ())
        ]

    def state(self, job_id: str) -> JobReport:
        """``queued``, ``running``, ``done``, ``failed`` or ``cancelled``, with IBM's reason."""
        from qiskit_ibm_runtime import RuntimeJobNotFound

        def look() -> JobReport:
            try:
                job = self.device.account.service.job(job_id)
            except RuntimeJobNotFound:
                return JobReport("failed", "IBM has no such job. It was deleted, or has expired.")
            state = _STATES.get(status := job.status(), "queued")
            if state not in ("failed", "cancelled"):
                return JobReport(state)
            headline, _, detail = (job.error_message() or "").partition("\n")
            # The client's message leaves out the reason for any cancellation.
            reason = str(getattr(job, "_reason", None) or detail)
            signs = ("maximum execution time" in headline, "TOO LONG" in status, "code 1305;" in reason)
            return JobReport(state, self.device.account.redact(reason), any(signs))

        return self.device.account.call(f"look at job {job_id}", look)

    def billed(self, job_id: str) -> float | None:
        return usage.billed_seconds(self._usage(job_id))

    def counts(
        self, stage: Stage, job: JobEntry, seed: np.random.SeedSequence, progress: Progress | None
    ) -> JobCounts | None:
        result = self.device.account.call(
            f"fetch job {job.id}", lambda: self.device.account.service.job(job.id).result()
        )
        try:
            return None if result is None else stage.counts_in(job, result)
        except (ValueError, LookupError, TypeError) as error:
            raise DeviceError(
                f"The result of job {job.id} is not what the record expects: {error}."
            ) from None

    def cancel(self, job_id: str) -> None:
        from qiskit_ibm_runtime import RuntimeInvalidStateError, RuntimeJobNotFound

        def cancel() -> None:
            with suppress(RuntimeInvalidStateError, RuntimeJobNotFound):
                self.device.account.service.job(job_id).cancel()

        self.device.account.call(f"cancel job {job_id}", cancel)

    def _usage(self, job_id: str) -> Document:
        with suppress(DeviceError):  # A missing bill must not hold up counts.
            told = self.device.account.call(
                "read a bill", lambda: self.device.account.service.job(job_id).metrics()
            )
            return dict(told.get("usage") or {})
        return {}


def _delay(backend: BackendV2, execution: Document) -> float:
    """The seconds between executions, under the sampler's ``execution`` options."""
    delay = execution.get("rep_delay")
    low, high = getattr(backend.configuration(), "rep_delay_range", (0.0, float("inf")))
    if delay is not None and not low - 1e-12 <= delay <= high + 1e-12:
        raise ValueError(
            f"sampler_options set rep_delay={delay:g}, but {backend.name} takes from {low:g} to {high:g} s."
        )
    return between_executions(backend, delay, execution.get("init_qubits", True))
