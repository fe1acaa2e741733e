"""What a result's provenance says of the device that it ran on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from typing import TypeVar

from qattn._util.storage import Document
from qattn.backends.engine import Engine
from qattn.backends.record import Record
from qattn.compilation.circuit_analysis import used_qubits
from qattn.experiments.experiment import Measurement
from qattn.jobs.journals import Journal, Page
from qattn.results.result import Result

T = TypeVar("T")


class KeepingJournal(Journal):
    """Keeps the records of its rounds in memory, to say afterwards where they ran."""

    def __init__(self) -> None:
        super().__init__()
        self.records: list[Record] = []

    def read(self, page: Page) -> tuple[list[Measurement], float, int]:
        self.records.append(page.file.read())
        return super().read(page)


def calibration_date(engine: Engine) -> str | None:
    """When the engine's device was last calibrated, if it says."""
    properties = getattr(engine.backend, "properties", None)
    date = getattr(properties() if callable(properties) else None, "last_update_date", None)
    return date.isoformat() if isinstance(date, datetime) else None


def with_device(result: T, records: Sequence[Record], calibrated: str | None) -> T:
    """A layer's result, whose provenance names the device, the qubits and the jobs of these records."""
    stages = [stage for record in records for _, stage in record.numbered_stages()]
    if not (stages and isinstance(result, Result)):
        return result
    paid = [
        job
        for record in records
        if record.instance is not None or record.needs_device
        for _, job in record.jobs()
    ]
    try:
        qubits = sorted({q for stage in stages for one in stage.transpiled for q in used_qubits(one)})
    except Exception:  # QPY raises many kinds, and counts that were paid for are read without the circuits.
        qubits = None
    device: Document = {
        "name": records[0].backend,
        "calibrated": calibrated,
        "qubits": qubits,
        "jobs": [job.id for job in paid if job.counts is not None],
        "sampler_options": records[0].sampler_options,
    }
    return replace(result, provenance=result.provenance | {"device": device})
