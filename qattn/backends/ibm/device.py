"""One IBM device: how it is opened, who pays for it, and its calibration."""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from importlib import metadata
from typing import TYPE_CHECKING

from qiskit.providers import BackendV2

from qattn._util.errors import DeviceError
from qattn.backends.errors import retry
from qattn.backends.ibm.account import Account
from qattn.backends.ibm.modes import Modes, mode_and_backend
from qattn.backends.record import Mode, Record

if TYPE_CHECKING:
    from qiskit_ibm_runtime import Session


class Device:
    """A device of an account. Nothing is fetched until it is needed.

    Args:
        name: Its name.
        account: The account, with the instance that pays.
        use_fractional_gates: What to open the backend with, like ``calibration_id``.
        mode: As :class:`Modes` takes it.
    """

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

    @classmethod
    def of_record(cls, record: Record, backend: object = None) -> Device:
        """The device of a run, by the login of the caller's ``backend`` if one is given."""
        settings = record.use_fractional_gates, record.calibration_id
        if backend is None:
            return cls(record.backend, Account(record.account, record.instance), *settings, record.mode)
        mode, own = mode_and_backend(backend)
        device = cls.of(own, mode) if hasattr(own, "service") else None
        if device is None or (device.name, device.account.instance) != (record.backend, record.instance):
            raise ValueError(
                f"backend must be the IBMBackend {record.backend} of the instance {record.instance}, "
                f"where the run was submitted, not {backend!r:.80}."
            )
        # A record of version 1 does not tell how its backend was opened.
        if settings not in ((False, None), (device.use_fractional_gates, device.calibration_id)):
            raise ValueError(
                f"backend must be opened as the run's was, with use_fractional_gates={settings[0]} and "
                f"calibration_id={settings[1]!r}."
            )
        return device

    @property
    def backend(self) -> BackendV2:
        """The ``IBMBackend``."""
        if self._backend is None:
            self._backend = self.account.device(self.name, self.use_fractional_gates, self.calibration_id)
            self._properties = self._backend.properties()
        return self._backend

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


def _instance(backend: BackendV2) -> str:
    """The CRN of a backend's instance, which the client tells only through a job."""
    from qiskit_ibm_runtime import RuntimeJobV2

    with suppress(TypeError, AttributeError):
        job = RuntimeJobV2(
            backend=backend, api_client=None, job_id="", program_id="", service=backend.service
        )
        if isinstance(job.instance, str):
            return job.instance
    raise unknown_client("tell which instance would pay")


def unknown_client(task: str) -> DeviceError:
    """The error for a client that qattn does not know how to guard."""
    return DeviceError(
        f"qiskit-ibm-runtime {metadata.version('qiskit-ibm-runtime')} has changed so that qattn cannot "
        f"{task}, so no job is sent. Upgrade qattn, or install qiskit-ibm-runtime 0.52."
    )
