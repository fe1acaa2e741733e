"""The job record: what a run has sent and got back, in a file that outlives the process."""

from __future__ import annotations

import os
import secrets
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path

from filelock import FileLock, Timeout
from pydantic import BaseModel, Field, ValidationError

from qattn._util.packing import digest
from qattn._util.storage import Document, read_json, write_json
from qattn.backends.errors import Unavailable
from qattn.compilation.stage import Stage

#: How long to wait for another process to finish its step.
LOCK_SECONDS = 30.0
#: The fields that a record of version 1 lacks. Their defaults serve it.
_NEW_IN_VERSION_2 = {"digest", "checksum"}


class Record(BaseModel):
    """A run.

    Attributes:
        backend: The name of the device.
        account: The name of the saved account, or None for the default. Never its token.
        instance: The CRN of the instance that pays, or None for a backend on this machine.
        transpiled: What a caller's own pass manager made of each template, as packed QPY by fingerprint.
            None if qattn transpiles.
        task: The layer, the tokens and the options. None for a bare call to the engine.
        cancelled: No more jobs may be sent.
        finished: Every stage is here.
        result: The result of a run that has no jobs: on "aer", or with exact probabilities.
    """

    id: str = Field(default_factory=lambda: secrets.token_hex(8))
    created: str = Field(default_factory=lambda: datetime.now(UTC).isoformat(timespec="seconds"))
    qattn: str = Field(default_factory=lambda: metadata.version("qiskit-qattn"))
    backend: str
    account: str | None = None
    instance: str | None = None
    sampler_options: Document = {}
    transpiled: dict[str, str] | None = None
    cancelled: bool = False
    finished: bool = False
    task: Document | None = None
    stages: list[Stage] = []
    result: Document | None = None

    def context(self, number: int) -> str:
        """What ties the stage of that number to this run."""
        return digest(self.task, number)


def jobs_directory() -> Path:
    """Where records go when the caller names no file. It is created."""
    directory = Path(os.environ.get("QATTN_JOBS") or "~/.qattn/jobs").expanduser()
    directory.mkdir(parents=True, exist_ok=True)
    return directory


def default_path(record: Record, kind: str = "run") -> Path:
    """A new path for a record."""
    return jobs_directory() / f"{kind}-{datetime.now():%Y%m%d-%H%M%S}-{record.id[:8]}.json"


class RecordFile:
    """The file of one record. Readers need no lock, since every write replaces the file in one step."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser().resolve()
        self._id: str | None = None

    def command(self, words: str) -> str:
        """A command for this record, as one would type it."""
        return f"`qattn {words} {shlex.quote(str(self.path))}`"

    def check_free(self) -> None:
        """Raise unless a new record can be made here."""
        if self.path.exists():
            raise FileExistsError(
                f"{self.path} exists, and a job record never replaces a file. Give another path or, if it is "
                f"the record of an earlier run, carry that on with {self.command('collect')}."
            )
        if not self.path.parent.is_dir():
            raise FileNotFoundError(
                f"The job record cannot be written: there is no directory {self.path.parent}."
            )

    def create(self, record: Record) -> None:
        """Write a new record, where no file is."""
        self.check_free()
        with self._locked():
            self.check_free()
            self.write(record)
        self._id = record.id

    def read(self) -> Record:
        """The record as it is now."""
        document = read_json(self.path, "job")
        version = document["version"]
        try:
            record = Record.model_validate(document)
        except ValidationError as error:
            fault = error.errors()[0]
            raise self.damaged(f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}") from None
        # A default in place of a lost field could make a paid job look unsent.
        models = [record, *(job for stage in record.stages for job in stage.jobs)]
        lost = {name for one in models for name in type(one).model_fields.keys() - one.model_fields_set}
        if lost := lost - (_NEW_IN_VERSION_2 if version == 1 else set()):
            raise self.damaged(f"it lacks {', '.join(sorted(lost))}")
        if version == 1 and record.task is not None and isinstance(record.task.get("traits"), dict):
            traits = record.task.pop("traits")
            record.task["capabilities"] = {name: value for name, value in traits.items() if name != "ideal"}
        for number, stage in enumerate(record.stages):
            try:
                stage.verify(record.context(number))
            except ValueError as error:
                raise self.damaged(f"stage {number + 1} {error}") from None
        if self._id not in (None, record.id):
            raise ValueError(f"{self.path} now holds the record of another run. Put the earlier file back.")
        self._id = record.id
        return record

    def write(self, record: Record) -> None:
        """Replace the record. Call this inside :meth:`editing`."""
        write_json(self.path, "job", record.model_dump(mode="json"))

    @contextmanager
    def editing(self) -> Iterator[Record]:
        """The record as it is now, which no other process changes until the block ends."""
        with self._locked():
            yield self.read()

    def damaged(self, fault: object) -> ValueError:
        """The error for content that qattn did not write."""
        return ValueError(f"The job record {self.path} is damaged ({fault}). Restore it from a copy.")

    @contextmanager
    def decoding(self) -> Iterator[None]:
        """Report whatever goes wrong in the block as damage to the record."""
        try:
            yield
        except Exception as error:  # QPY raises many kinds.
            raise self.damaged(error) from None

    @contextmanager
    def _locked(self) -> Iterator[None]:
        lock = FileLock(self.path.with_name(f".{self.path.name}.lock"))
        try:
            lock.acquire(timeout=LOCK_SECONDS)
        except Timeout:
            raise Unavailable(f"Another process is working on {self.path}. Try again shortly.") from None
        try:
            yield
        finally:
            lock.release()
