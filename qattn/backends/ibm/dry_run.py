"""Having IBM check jobs on a device's mock counterpart, which takes no device time."""

from __future__ import annotations

import logging
import re
import time
from collections.abc import Sequence
from contextlib import suppress

from qattn._util.errors import DeviceError
from qattn._util.storage import Document
from qattn.backends.engine import Engine
from qattn.backends.ibm.device import Device
from qattn.backends.ibm.modes import enclosing_mode
from qattn.backends.ibm.no_retry import posting_once
from qattn.compilation.stage import SamplerPub

logger = logging.getLogger("qattn")

#: How long a run waits for all its dry runs, and the pause between two looks.
WAIT_SECONDS, POLL_SECONDS = 20.0, 1.0
#: IBM takes five jobs a minute, and the paid ones follow at once.
MOST_JOBS = 3
#: The only tag of a dry run, so that no search for a paid job finds one.
TAG = "qattn-dry-run"


def is_offered(device: Device) -> bool:
    """Whether the instance lists the device's mock, and a job can be sent outside any session or batch."""
    # The client keeps the list from opening the device. Each of its public calls would fetch it again.
    lists = getattr(device.account.service, "_backends_info_per_instance", {})
    mock = re.sub(r"^[^_]+", "mock", device.name)
    listed = any(one.get("name") == mock for one in lists.get(device.account.instance, ()))
    return listed and enclosing_mode() is None


def check(engine: Engine, device: Device, jobs: Sequence[tuple[list[SamplerPub], Document]]) -> None:
    """Raise if IBM refuses one of these jobs. Where it gives no verdict in time, the run goes on."""
    waiting: list[str] = []
    deadline = time.monotonic() + WAIT_SECONDS
    try:
        for pubs, options in jobs:
            waiting.append(_send(device, pubs, options))
        refusal = _verdict(engine, waiting, deadline)
    except DeviceError as error:
        # Any other status tells of the mock or of the access to it, and not of the job.
        if (refusal := str(error) if error.status in (400, 413, 422) else None) is None:
            logger.warning("The run goes on without IBM's dry run. %s", error)
    finally:
        for job_id in waiting:
            with suppress(DeviceError):
                engine.cancel(job_id)
    if refusal is not None:
        raise DeviceError(
            f"IBM refused this run in a dry run, so nothing was sent to {device.name} and nothing was "
            f"billed. {refusal}"
        )


def _send(device: Device, pubs: list[SamplerPub], options: Document) -> str:
    from qiskit_ibm_runtime import SamplerV2

    options = options | {"environment": options.get("environment", {}) | {"job_tags": [TAG]}}
    with posting_once():
        return device.account.call(
            "submit it", lambda: str(SamplerV2(device.backend, options).run(pubs, dry_run=True).job_id())
        )


def _verdict(engine: Engine, waiting: list[str], deadline: float) -> str | None:
    """Why IBM failed one of the jobs, if it did. Those that end are taken off the list."""
    while waiting:
        report = engine.state(waiting[0])
        if report.state in ("queued", "running"):
            if time.monotonic() >= deadline:
                raise DeviceError(f"It did not end within {WAIT_SECONDS:g} s.")
            time.sleep(POLL_SECONDS)
            continue
        job_id = waiting.pop(0)
        if report.state == "failed" and not re.search("internal error|no such job", report.reason, re.I):
            return f"Job {job_id} failed: {report.reason or 'IBM gave no reason.'}"
    return None
