"""One IBM device, and the few calls that qattn makes to it. Each is tried once, and raises DeviceError."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, suppress
from functools import partial
from importlib import metadata
from typing import TYPE_CHECKING, Any

from qiskit.providers import BackendV2

from qattn._util.storage import Document
from qattn.backends.errors import DeviceError, Unavailable, retry
from qattn.backends.ibm import usage
from qattn.backends.ibm.account import Account
from qattn.backends.ibm.modes import Modes
from qattn.backends.ibm.no_retry import posting_once
from qattn.backends.record import Mode
from qattn.backends.service import JobReport
from qattn.compilation.conformance import is_sound
from qattn.compilation.fingerprint import target_fingerprint
from qattn.compilation.stage import JobCounts, JobEntry, SamplerPub, Stage, State

if TYPE_CHECKING:
    from qiskit_ibm_runtime import Session

_STATES: dict[str, State] = {
    "DONE": "done",
    "ERROR": "failed",
    "CANCELLED": "cancelled",
    "RUNNING": "running",
    "CANCELLED - RAN TOO LONG": "failed",
}


class Device:
    """A device of an account. Nothing is fetched until it is needed.

    Args:
        name: Its name.
        account: The account, with the instance that pays.
        use_fractional_gates: What to open the backend with, like ``calibration_id``.
        mode: As :class:`Modes` takes it.
    """

    remote = True

    def __init__(
        self,
        name: str,
        account: Account,
        use_fractional_gates: bool | None = False,
        calibration_id: str | None = None,
        mode: Session | Mode | None = None,
    ) -> None:
        self.name, self.account, self.modes = name, account, Modes(account, mode)
        self.use_fractional_gates, self.calibration_id = use_fractional_gates, calibration_id
        self._backend: BackendV2 | None = None
        #: The properties that the backend's target was made from.
        self._properties: object = None

    @classmethod
    def opened(
        cls, backend: BackendV2, account_name: str | None, mode: Session | Mode | None = None
    ) -> Device:
        """The device of an ``IBMBackend`` whose target is loaded."""
        account = Account(account_name, _instance(backend), backend.service)
        device = cls(
            backend.name, account, backend.options.use_fractional_gates, backend.calibration_id, mode
        )
        device._backend, device._properties = backend, backend.properties()
        return device

    @classmethod
    def of(cls, backend: BackendV2, mode: Session | Mode | None = None) -> Device:
        """The device of a caller's ``IBMBackend``, as it is calibrated now."""
        account = Account(None, _instance(backend), backend.service)
        # The sampler looks a backend up again by its name alone, and bills the instance that it finds.
        if (billed := _instance(account.device(backend.name))) != account.instance:
            raise ValueError(
                f"This {backend.name} is from the instance {account.instance}, but IBM's sampler would bill "
                f"{billed}. Take it from QiskitRuntimeService(instance=...) with the instance that is to pay."
            )
        retry(lambda: account.call(f"open {backend.name}", lambda: backend.target))
        device = cls.opened(backend, None, mode)
        retry(device.recalibrate)
        if mode is not None and not retry(lambda: device.modes.life_left(backend)):
            raise ValueError("This session or batch is closed. Open a new one, or give the device itself.")
        return device

    @property
    def backend(self) -> BackendV2:
        """The ``IBMBackend``."""
        if self._backend is None:
            self._backend = self.account.device(self.name, self.use_fractional_gates, self.calibration_id)
            self._properties = self._backend.properties()
        return self._backend

    @property
    def bills_waiting(self) -> bool:
        """Whether its jobs go to a session, which is billed by the clock."""
        return self.modes.given is not None and self.modes.given.kind == "session"

    def recalibrate(self) -> None:
        """Fetch the calibration again. The backend gets a new target only if that has changed."""

        def fetch(backend: BackendV2) -> None:
            if (latest := backend.properties(refresh=True)) is None:
                return
            listed = backend.target["measure"]
            if latest != self._properties or any((qubit,) in listed for qubit in latest.faulty_qubits()):
                backend.refresh()
                self._properties = backend.properties()

        if self._backend is not None:
            self.account.call(f"fetch the calibration of {self.name}", partial(fetch, self._backend))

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
            if service.active_instance() != self.account.instance:
                service.backends(self.name, instance=self.account.instance)
            with posting_once() as requests:
                told = dict(service.usage())
            if not requests:
                raise _unknown_client("keep it from sending a job twice")
            return told

        def bills() -> Iterator[Document]:
            wanted = {"backend_name": self.name, "instance": self.account.instance, "pending": False}
            for job in self.account.call("list earlier jobs", lambda: service.jobs(limit=5, **wanted)):
                yield self._usage(job.job_id())

        service = self.account.service
        usage.check_allowance(self.account.call("read the allowance", read), seconds, bills)

    def mode(self, seconds: Sequence[float]) -> AbstractContextManager[object]:
        """What to send one job through, given its estimate and then those of the jobs that follow it."""
        return self.modes.next(self.backend, seconds)

    def close_batch(self) -> None:
        """Close qattn's own batch, if one is open."""
        self.modes.close()

    def send(self, mode: object, pubs: Sequence[SamplerPub], options: Document, tags: list[str]) -> str:
        """Submit a job, with one request at most, and return its id."""
        from qiskit.providers.exceptions import QiskitBackendNotFoundError
        from qiskit_ibm_runtime import SamplerV2

        # A record of version 1 may hold a cap in the environment, where the client deprecates it.
        environment = options.get("environment", {}) | {"max_execution_time": None}
        options = options | {
            "environment": environment | {"job_tags": environment.get("job_tags", []) + tags}
        }

        def run() -> str:
            # The sampler lists the devices again first, and takes a failure for an empty list.
            with suppress(QiskitBackendNotFoundError), posting_once():
                return str(SamplerV2(mode, options).run(pubs).job_id())
            raise Unavailable(f"IBM Quantum does not list {self.name} just now.")

        return self.account.call("submit a job", run)

    def find(self, tag: str) -> list[str]:
        """The ids of the jobs that have this tag, oldest first."""

        def jobs() -> list[Any]:
            wanted = {"job_tags": [tag], "instance": self.account.instance, "include_mocks": True}
            return list(self.account.service.jobs(limit=20, descending=False, **wanted))

        return [job.job_id() for job in self.account.call("look for a job", jobs) if tag in (job.tags or ())]

    def state(self, job_id: str) -> JobReport:
        """``queued``, ``running``, ``done``, ``failed`` or ``cancelled``, with IBM's reason."""
        from qiskit_ibm_runtime import RuntimeJobNotFound

        def look() -> JobReport:
            try:
                job = self.account.service.job(job_id)
            except RuntimeJobNotFound:
                return JobReport("failed", "IBM has no such job. It was deleted, or has expired.")
            state = _STATES.get(status := job.status(), "queued")
            if state not in ("failed", "cancelled"):
                return JobReport(state)
            headline, _, detail = (job.error_message() or "").partition("\n")
            # The client's message leaves out the reason for any cancellation.
            reason = str(getattr(job, "_reason", None) or detail)
            signs = ("maximum execution time" in headline, "TOO LONG" in status, "code 1305;" in reason)
            return JobReport(state, self.account.redact(reason), any(signs))

        return self.account.call(f"look at job {job_id}", look)

    def billed(self, job_id: str) -> float | None:
        """The seconds that a job which has ended was billed, or None while that is not known."""
        return usage.billed_seconds(self._usage(job_id))

    def counts(self, number: int, stage: Stage, job: JobEntry) -> JobCounts | None:
        """The counts of a job that is done, or None if IBM no longer has them."""
        result = self.account.call(f"fetch job {job.id}", lambda: self.account.service.job(job.id).result())
        try:
            return None if result is None else stage.counts_in(job, result)
        except (ValueError, LookupError, TypeError) as error:
            raise DeviceError(
                f"The result of job {job.id} is not what the record expects: {error}."
            ) from None

    def cancel(self, job_id: str) -> None:
        """Cancel a job, unless it has ended."""
        from qiskit_ibm_runtime import RuntimeInvalidStateError, RuntimeJobNotFound

        def cancel() -> None:
            with suppress(RuntimeInvalidStateError, RuntimeJobNotFound):
                self.account.service.job(job_id).cancel()

        self.account.call(f"cancel job {job_id}", cancel)

    def _usage(self, job_id: str) -> Document:
        with suppress(DeviceError):  # A missing bill must not hold up counts.
            told = self.account.call("read a bill", lambda: self.account.service.job(job_id).metrics())
            return dict(told.get("usage") or {})
        return {}


def _instance(backend: BackendV2) -> str:
    """The CRN of a backend's instance, which the client tells only through a job."""
    from qiskit_ibm_runtime import RuntimeJobV2

    with suppress(TypeError, AttributeError):
        job = RuntimeJobV2(
            backend=backend, api_client=None, job_id="", program_id="", service=backend.service
        )
        if isinstance(job.instance, str):
            return job.instance
    raise _unknown_client("tell which instance would pay")


def _unknown_client(task: str) -> DeviceError:
    return DeviceError(
        f"qiskit-ibm-runtime {metadata.version('qiskit-ibm-runtime')} has changed so that qattn cannot "
        f"{task}, so no job is sent. Upgrade qattn, or install qiskit-ibm-runtime 0.52."
    )
