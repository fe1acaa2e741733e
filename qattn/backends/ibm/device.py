"""One IBM device, and the few calls that qattn makes to it. Each is tried once, and raises DeviceError."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from qiskit.providers import BackendV2

from qattn._util.storage import Document
from qattn.backends.errors import DeviceError, Unavailable, retry
from qattn.backends.ibm.account import Account
from qattn.backends.ibm.no_retry import posting_once
from qattn.compilation.stage import JobCounts, JobEntry, SamplerPub, Stage, State

logger = logging.getLogger("qattn")

_STATES: dict[str, State] = {
    "DONE": "done",
    "ERROR": "failed",
    "CANCELLED": "cancelled",
    "RUNNING": "running",
}


class Device:
    """A device of an account. Nothing is fetched until it is needed."""

    queues = True

    def __init__(self, name: str, account: Account, backend: BackendV2 | None = None) -> None:
        self.name = name
        self.account = account
        self._backend = backend

    @classmethod
    def open(cls, name: str, account: Account, needs_feedforward: bool = False) -> Device:
        """The account's device of that name, or its ``"least_busy"`` one."""
        backend = account.device(name, needs_feedforward)
        return cls(backend.name, Account(account.name, _instance(backend), backend.service), backend)

    @classmethod
    def of(cls, backend: BackendV2) -> Device:
        """The device of a caller's ``IBMBackend``."""
        account = Account(None, _instance(backend), backend.service)
        # The sampler looks a backend up again by its name alone, and bills the instance that it finds.
        if (billed := _instance(account.device(backend.name))) != account.instance:
            raise ValueError(
                f"This {backend.name} is from the instance {account.instance}, but IBM's sampler would bill "
                f"{billed}. Take it from QiskitRuntimeService(instance=...) with the instance that is to pay."
            )
        retry(lambda: account.call(f"open {backend.name}", lambda: backend.target))
        return cls(backend.name, account, backend)

    @property
    def backend(self) -> BackendV2:
        """The ``IBMBackend``."""
        if self._backend is None:
            self._backend = self.account.device(self.name)
        return self._backend

    def check_allowance(self, seconds: float) -> None:
        """Refuse work that the instance has no time left for: IBM would hold it back, or cut it short."""

        def usage() -> Document:
            service = self.account.service
            if service.active_instance() != self.account.instance:
                service.backends(self.name, instance=self.account.instance)
            return dict(service.usage())

        told = self.account.call("read the allowance", usage)
        left = told.get("usage_remaining_seconds")
        if told.get("usage_limit_reached"):
            problem = "The instance's allowance of device time is used up"
        elif left is not None and left < seconds:
            problem = (
                f"This needs about {seconds:.0f} s of device time, and the allowance has {left:.0f} s left"
            )
        else:
            return
        raise DeviceError(f"{problem}. Wait until it is renewed, raise it, or start a run with fewer shots.")

    @contextmanager
    def batch(self, jobs: int) -> Iterator[object]:
        """What to send that many jobs through: a ``Batch`` for several, where the plan has them."""
        from qiskit_ibm_runtime import Batch

        batch = None
        try:
            batch = self.account.call("open a batch", lambda: Batch(self.backend)) if jobs > 1 else None
        except DeviceError as error:
            if isinstance(error, Unavailable) or error.status in (None, 401):
                raise
            logger.warning("IBM refused a batch (HTTP %s), so the jobs queue one by one.", error.status)
        try:
            yield self.backend if batch is None else batch
        finally:
            if batch is not None:
                with suppress(DeviceError):  # An idle batch costs nothing, and closes by itself.
                    self.account.call("close a batch", batch.close)

    def send(self, mode: object, pubs: Sequence[SamplerPub], options: Document, tags: list[str]) -> str:
        """Submit a job, with one request at most, and return its id."""
        from qiskit.providers.exceptions import QiskitBackendNotFoundError
        from qiskit_ibm_runtime import SamplerV2

        environment = options.get("environment", {})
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

    def state(self, job_id: str) -> tuple[State, str]:
        """``queued``, ``running``, ``done``, ``failed`` or ``cancelled``; and the reason for a failure."""
        from qiskit_ibm_runtime import RuntimeJobNotFound

        def look() -> tuple[State, str]:
            try:
                job = self.account.service.job(job_id)
            except RuntimeJobNotFound:
                return "failed", "IBM has no such job. It was deleted, or has expired."
            state = _STATES.get(job.status(), "queued")
            reason = (job.error_message() or "").partition("\n")[2] if state == "failed" else ""
            return state, self.account.redact(reason)

        return self.account.call(f"look at job {job_id}", look)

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


def _instance(backend: BackendV2) -> str:
    """The CRN of a backend's instance, which the client tells only through a job."""
    from qiskit_ibm_runtime import RuntimeJobV2

    return str(RuntimeJobV2(backend, None, "", "", backend.service).instance)
