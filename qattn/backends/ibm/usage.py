"""Reading what IBM tells of usage, in seconds or in the resource units that are replacing them."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from qattn._util.errors import DeviceError
from qattn._util.storage import Document

#: IBM fixes no rate, so an earlier bill gives it. Without one, it is that of the example in IBM's guide.
ASSUMED_UNIT_SECONDS = 60.0


def billed_seconds(usage: Document) -> float | None:
    """The device time in the ``usage`` of a job's metrics, or None while the bill is open.

    ``job.usage()`` reads the same, but gives 0 both for an open bill and for a job that was free.
    """
    if usage.get("status", "pending") == "pending":
        return None
    if (seconds := usage.get("qpu_charge_time_seconds")) is not None:
        return float(seconds)
    # A job's only metric is the device's, whose unit is the second.
    if details := usage.get("details"):
        return float(sum(entry["metric"]["value"] for entry in details))
    return 0.0 if usage.get("value") == 0 else None


def check_allowance(usage: Document, seconds: float, bills: Callable[[], Iterable[Document]]) -> None:
    """Raise ``DeviceError`` unless an instance's limit leaves that much device time.

    Its allocation, which the client's ``usage_remaining_seconds`` falls back on, only sets its priority.

    Args:
        usage: What ``service.usage()`` tells.
        seconds: The device time that is needed.
        bills: Fetches the ``usage`` of some earlier jobs on the device, newest first.
    """
    cure = "Wait until it is renewed, raise it, or start a run with fewer shots."
    if usage.get("usage_limit_reached"):
        raise DeviceError(f"The instance's allowance of device time is used up. {cure}")
    if limit := usage.get("usage_limit_seconds"):
        left, basis = max(limit - (usage.get("usage_consumed_seconds") or 0), 0), ""
    elif limit := usage.get("usage_limit_ru"):
        units, rate = max(limit - (usage.get("usage_consumed_ru") or 0), 0), _unit_seconds(bills())
        left = units * (rate or ASSUMED_UNIT_SECONDS)
        source = (
            f"{rate:.3g} s each, as last billed" if rate else f"an assumed {ASSUMED_UNIT_SECONDS:g} s each"
        )
        basis = f" ({units:.3g} resource units at {source})"
    else:
        return
    if left < seconds:
        raise DeviceError(
            f"This needs about {seconds:.0f} s of device time, and the allowance has {left:.0f} s left"
            f"{basis}. {cure}"
        )


def _unit_seconds(bills: Iterable[Document]) -> float | None:
    """The device time that one resource unit paid for, in the first bill that tells."""
    for usage in bills:
        if (seconds := billed_seconds(usage)) and usage.get("value"):
            return float(seconds / usage["value"])
    return None
