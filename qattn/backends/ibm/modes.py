"""What each job is sent through: the caller's ``Session`` or ``Batch``, a batch of qattn's, or neither."""

from __future__ import annotations

import logging
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, TypeVar

from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2

from qattn._util.errors import DeviceError
from qattn._util.storage import Document
from qattn.backends.errors import Unavailable
from qattn.backends.ibm.account import Account
from qattn.backends.record import Mode

if TYPE_CHECKING:
    from qiskit_ibm_runtime import Batch, Session

T = TypeVar("T")
logger = logging.getLogger("qattn")

#: The life of a batch that states none, which is that of the free plan.
SHORTEST_LIFE = 600.0
#: A batch ages by the clock, which also runs between jobs, so only this share of its life is filled.
FILLED_SHARE = 0.5
#: The least that a job ages its batch, since IBM takes five jobs a minute.
SUBMISSION_SECONDS = 12.0


class Modes:
    """Chooses the execution mode of each job of one device.

    IBM fails the jobs that still wait when their session or batch ends, so none gets more than it can run.

    Args:
        account: Makes the calls.
        given: The caller's ``Session`` or ``Batch``, or what a record holds of it. Jobs go there while it
            has time for them. qattn never closes it.
    """

    def __init__(self, account: Account, given: Session | Mode | None = None) -> None:
        self._account, self._given = account, given
        self._batch: Batch | None = None
        #: The seconds of jobs that a batch may hold, once that is known, and that the open one does hold.
        self._room, self._load = math.inf, 0.0

    @property
    def given(self) -> Mode | None:
        """The caller's mode, as a record keeps it."""
        if self._given is None or isinstance(self._given, Mode):
            return self._given
        from qiskit_ibm_runtime import Batch

        return Mode(kind="batch" if isinstance(self._given, Batch) else "session", id=self._given.session_id)

    def life_left(self, backend: BackendV2) -> float:
        """The seconds until the caller's mode ends. It is 0 if that takes no more jobs."""
        import qiskit_ibm_runtime as runtime

        def details() -> Document | None:
            if isinstance(mode := self._given, Mode):
                kind = runtime.Batch if mode.kind == "batch" else runtime.Session
                settings = backend.options.use_fractional_gates, backend.calibration_id
                self._given = mode = kind.from_id(mode.id, backend.service, *settings)
            return None if mode is None else dict(mode.details() or {})

        told = self._unless_refused("look at the session or batch", details)
        if not told or told["state"] in ("closed", "pending_closed") or told["accepting_jobs"] is False:
            return 0.0
        now = datetime.now(UTC)
        started = datetime.fromisoformat(told["started_at"]).astimezone(UTC) if told["started_at"] else now
        return max(float(told["max_time"] or math.inf) - (now - started).total_seconds(), 0.0)

    @contextmanager
    def next(self, backend: BackendV2, seconds: Sequence[float]) -> Iterator[object]:
        """The mode for one job, given its estimate and then those of the jobs that follow it."""
        if (given := self.given) is not None:
            if self.life_left(backend) >= sum(seconds):
                yield self._given
                return
            logger.warning(
                "The %s %s is closed or ends too soon, so the run leaves it.", given.kind, given.id
            )
            self._given = None
        loads = [max(one, SUBMISSION_SECONDS) for one in seconds[:2]]
        if self._batch is None or self._load + loads[0] > self._room:
            self.close()
            # In a `with` block, the client sends a job that names no batch to that block's mode.
            if (len(loads) > 1 and sum(loads) <= self._room) or enclosing_mode() is not None:
                self._open(backend)
        try:
            yield backend if self._batch is None else self._batch
        except DeviceError as error:
            if not (self._load and error.refused) or isinstance(error, Unavailable):
                raise
            # IBM may have closed the batch meanwhile. If the job itself is at fault, a new batch shows it.
            self.close()
            raise Unavailable(error.told) from None
        if self._batch is not None:
            self._load += loads[0]

    def close(self) -> None:
        """Close qattn's own batch. Its jobs go on."""
        batch, self._batch, self._load = self._batch, None, 0.0
        if batch is not None:
            with suppress(DeviceError):  # An idle batch costs nothing, and closes by itself.
                self._account.call("close a batch", batch.close)

    def _open(self, backend: BackendV2) -> None:
        from qiskit_ibm_runtime import Batch

        self._batch = self._unless_refused("open a batch", lambda: Batch(backend))
        if self._batch is None:
            self._room = 0.0
            logger.warning("IBM refused a batch, so the jobs queue one by one.")
            return
        self._room = FILLED_SHARE * SHORTEST_LIFE
        with suppress(DeviceError):
            told = self._account.call("look at a batch", self._batch.details) or {}
            self._room = FILLED_SHARE * (told.get("max_time") or SHORTEST_LIFE)

    def _unless_refused(self, action: str, call: Callable[[], T]) -> T | None:
        """The value of a call, or None if IBM says no to it."""
        try:
            return self._account.call(action, call)
        except DeviceError as error:
            if isinstance(error, Unavailable) or error.status in (None, 401):
                raise
        return None


def loaded_client() -> ModuleType | None:
    """IBM's client, if anything has imported it. This waits for a thread that is still doing so."""
    return import_module("qiskit_ibm_runtime") if "qiskit_ibm_runtime" in sys.modules else None


def mode_and_backend(given: object) -> tuple[Session | None, object]:
    """The mode and the backend of a ``Session``, a ``Batch`` or an IBM sampler. Else None and ``given``."""
    runtime = loaded_client()
    sampler = runtime.SamplerV2(given) if runtime and isinstance(given, runtime.Session) else given
    ibm = any(kind.__module__.startswith("qiskit_ibm_runtime.") for kind in type(sampler).__mro__)
    return (sampler.mode, sampler.backend()) if ibm and isinstance(sampler, BaseSamplerV2) else (None, given)


def enclosing_mode() -> Session | None:
    """The ``Session`` or ``Batch`` of a ``with`` block around this call."""
    from qiskit_ibm_runtime import SamplerV2

    with suppress(ValueError):
        return SamplerV2().mode
    return None
