"""The failures of a device, and trying again where that is safe."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import TypeVar

from qattn._util.errors import DeviceError

T = TypeVar("T")

#: The seconds between the tries of a call that IBM could not answer.
PAUSES = (1.0, 4.0, 15.0)


class Unavailable(DeviceError):
    """IBM did not answer, or asked for patience. The same call may work later."""


class Unusable(DeviceError):
    """One job is gone, or its result is wrong in form. The other jobs are not affected."""


class TooManyCircuits(DeviceError):
    """A device refused a job, and may take its circuits in smaller jobs."""


def retry(call: Callable[[], T]) -> T:
    """The value of a call that is safe to repeat, tried again while IBM is unavailable."""
    for pause in PAUSES:
        try:
            return call()
        except Unavailable:
            time.sleep(pause)
    return call()
