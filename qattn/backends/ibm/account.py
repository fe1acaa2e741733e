"""Logging in with Qiskit's saved account or its environment variables, and finding devices."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, TypeVar

from qiskit.providers import BackendV2

from qattn._util.errors import DeviceError
from qattn._util.text import nearest
from qattn._util.versions import require
from qattn.backends.errors import Unavailable, retry
from qattn.backends.ibm.errors import SAVE_ACCOUNT, guarded, redact
from qattn.backends.simulators.choice import example_chip
from qattn.compilation.sampler_options import CLIENT

T = TypeVar("T")


class NoAccount(DeviceError):
    """There is no account to log in with."""


class Account:
    """An IBM Quantum account. It logs in when it is first used, and holds no token itself.

    Args:
        name: The name that Qiskit saved it under, or None for Qiskit's default.
        instance: The name or CRN of an instance, or None for the account's default.
        service: A ``QiskitRuntimeService`` that is logged in already.
    """

    def __init__(self, name: str | None = None, instance: str | None = None, service: Any = None) -> None:
        self.name = name
        self.instance = instance
        self._service, self._given = service, service

    @property
    def service(self) -> Any:
        """The ``QiskitRuntimeService``."""
        if self._service is None:
            self._service = self.call("log in", self._log_in)
        return self._service

    def call(self, action: str, call: Callable[[], T]) -> T:
        """The value of a call to the client. If it fails, a :class:`DeviceError` names the ``action``."""
        require(*CLIENT, "real devices")
        return guarded(action, call, self._tokens)

    def redact(self, text: str) -> str:
        """Text from IBM, made fit for a message or a record."""
        return redact(text, self._tokens())

    def devices(self) -> list[BackendV2]:
        """Every ``IBMBackend`` that the account may use."""
        return retry(self._devices)

    def device(
        self, name: str, use_fractional_gates: bool | None = False, calibration_id: str | None = None
    ) -> BackendV2:
        """The ``IBMBackend`` of that name, with its target loaded."""
        settings = {"use_fractional_gates": use_fractional_gates, "calibration_id": calibration_id}
        return retry(lambda: self.call(f"open {name}", lambda: self._device(name, settings)))

    def least_busy(self, needs_feedforward: bool, fits: Callable[[BackendV2], bool]) -> BackendV2:
        """The online device with the shortest queue that ``fits`` the run, or the widest if none does."""
        unfit: dict[str, BackendV2] = {}

        def wanted(device: BackendV2) -> bool:
            return device.name not in unfit and (can_branch(device) or not needs_feedforward)

        while device := retry(lambda: self.call("open least_busy", lambda: self._least_busy(wanted))):
            if fits(device):
                return device
            unfit[device.name] = device
        if unfit:
            return max(unfit.values(), key=lambda one: one.num_qubits)
        able = " and supports feed-forward" if needs_feedforward else ""
        names = ", ".join(sorted(device.name for device in self.devices()))
        raise DeviceError(f"No device of this account is online{able}. Its devices are: {names}.")

    def _log_in(self) -> Any:
        from qiskit_ibm_runtime import QiskitRuntimeService
        from qiskit_ibm_runtime.accounts import AccountNotFoundError

        with suppress(AccountNotFoundError):
            return QiskitRuntimeService(name=self.name, instance=self.instance)
        which = "" if self.name is None else f" under the name {self.redact(self.name)!r}"
        raise NoAccount(
            f"No IBM Quantum account is saved{which}. {SAVE_ACCOUNT} "
            f"Meanwhile a fake device, such as the backend 'fake_{example_chip()}', works without one."
        )

    def _devices(self) -> list[BackendV2]:
        if devices := self.call("list the devices", self.service.backends):
            return devices
        # The client hides a failure to list devices, and remembers the empty list until the next login.
        self._service = self._given
        raise Unavailable("IBM Quantum lists no device for this account. Check its instance, or try later.")

    def _device(self, name: str, settings: Mapping[str, object]) -> BackendV2:
        from qiskit.providers.exceptions import QiskitBackendNotFoundError

        with suppress(QiskitBackendNotFoundError):
            device = self.service.backend(name, **settings)
            _ = device.target
            return device
        names = sorted(device.name for device in self._devices())
        if name in names:
            raise Unavailable(f"IBM Quantum did not describe {name}. Try again later.")
        guess = "".join(f" Did you mean {near!r}?" for near in nearest(name, names)[:1])
        raise DeviceError(
            f"This account has no device called {name!r:.80}.{guess} Its devices are: {', '.join(names)}."
        )

    def _least_busy(self, wanted: Callable[[BackendV2], bool]) -> BackendV2 | None:
        from qiskit.providers.exceptions import QiskitBackendNotFoundError

        self._devices()  # The client would take a failure to list them for an account without devices.
        with suppress(QiskitBackendNotFoundError):
            device = self.service.least_busy(filters=wanted)
            _ = device.target
            return device
        return None

    def _tokens(self) -> list[str]:
        """The tokens that the client may have used."""
        from qiskit_ibm_runtime import QiskitRuntimeService

        if self._service is not None:
            return [self._service.active_account()["token"]]
        if self.name is None and (token := os.environ.get("QISKIT_IBM_TOKEN")):
            return [token]
        with suppress(Exception):  # Where the file is damaged, no token was read from it either.
            return [str(saved["token"]) for saved in QiskitRuntimeService.saved_accounts().values()]
        return []


def can_branch(device: BackendV2) -> bool:
    """Whether a real or fake IBM device supports feed-forward, told without loading its calibration."""
    return {"if_else", "reset"} <= set(getattr(device.configuration(), "supported_instructions", ()))
