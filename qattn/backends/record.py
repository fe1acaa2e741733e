"""The job record: what a run has sent and got back, in a file that outlives the process."""

from __future__ import annotations

import os
import secrets
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any, Literal, TypeAlias

from filelock import FileLock, Timeout
from pydantic import BaseModel, Field, ValidationError

from qattn._util.storage import read_json, write_json
from qattn.backends.ibm.errors import Unavailable

#: How long to wait for another process to finish its step.
LOCK_SECONDS = 30.0

Count: TypeAlias = Annotated[int, Field(ge=0, lt=2**63)]
#: The outcomes that one copy gave in one row of a pub, and how often it gave each.
Tally: TypeAlias = tuple[list[Count], list[Count]]
State: TypeAlias = Literal["unsent", "sending", "queued", "running", "done", "failed", "cancelled"]


class JobEntry(BaseModel):
    """One IBM job.

    Attributes:
        slices: For each of its parts, a pub of the stage and the rows ``start:stop`` of its values.
        shots: The shots of every row.
        options: The sampler's options.
        seconds: The estimated device time.
        tag: Names this work at IBM. Only a deliberate resend changes it.
        state: ``sending`` from before the request leaves until its fate is known.
        sends: How many requests with this tag may have reached IBM.
        missing_since: When a job in the state ``sending`` was first looked for in vain.
        id: IBM's id of the job.
        reason: Why it failed.
        earlier: The ids of the failed or cancelled jobs that it replaces.
        counts: A tally for each slice, row and copy.
    """

    slices: list[tuple[Count, Count, Count]]
    shots: Count
    options: dict[str, Any]
    seconds: float
    tag: str = ""
    state: State = "unsent"
    sends: Count = 0
    missing_since: float | None = None
    id: Annotated[str, Field(pattern=r"^[\w-]+$")] | None = None
    reason: str = ""
    earlier: list[str] = []
    counts: list[list[list[Tally]]] | None = None


class PubEntry(BaseModel):
    """A circuit of the stage with its bindings.

    Attributes:
        experiment: The experiment that it belongs to.
        circuit: Its place among the stage's circuits.
        registers: The names of the circuit's classical registers, copy after copy.
        rows: The number of bindings.
        values: The bindings, as packed little-endian doubles.
    """

    experiment: Count
    circuit: Count
    registers: list[str]
    rows: Count
    values: str


class Stage(BaseModel):
    """Experiments that run together, with all that is needed to send them and to decode their counts.

    Attributes:
        names: The name of each experiment.
        keys: The decoding key of each experiment.
        circuits: The transpiled circuits, as packed QPY.
    """

    names: Annotated[list[str], Field(min_length=1)]
    keys: list[dict[str, Any]]
    circuits: str
    pubs: list[PubEntry]
    jobs: list[JobEntry]

    @property
    def missing(self) -> list[JobEntry]:
        """The jobs whose counts are not here yet."""
        return [job for job in self.jobs if job.counts is None]


class Record(BaseModel):
    """A run.

    Attributes:
        backend: The name of the device.
        account: The name of the saved account, or None for the default. Never its token.
        instance: The CRN of the instance that pays.
        transpiled: What a caller's own pass manager made of each template, as packed QPY by fingerprint.
            None if qattn transpiles.
        task: The layer, the tokens and the options. None for a bare call to the engine.
        cancelled: No more jobs may be sent.
        finished: Every stage is here.
        result: The result of a run on a simulator, which has no stages.
    """

    id: str = Field(default_factory=lambda: secrets.token_hex(8))
    created: str = Field(default_factory=lambda: datetime.now(UTC).isoformat(timespec="seconds"))
    qattn: str = Field(default_factory=lambda: version("qiskit-qattn"))
    backend: str
    account: str | None = None
    instance: str | None = None
    sampler_options: dict[str, Any] = {}
    transpiled: dict[str, str] | None = None
    cancelled: bool = False
    finished: bool = False
    task: dict[str, Any] | None = None
    stages: list[Stage] = []
    result: dict[str, Any] | None = None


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
        try:
            record = Record.model_validate(document)
        except ValidationError as error:
            fault = error.errors()[0]
            raise self.damaged(f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}") from None
        # A default in place of a lost field could make a paid job look unsent.
        models = [record, *(job for stage in record.stages for job in stage.jobs)]
        if lost := {name for one in models for name in type(one).model_fields.keys() - one.model_fields_set}:
            raise self.damaged(f"it lacks {', '.join(sorted(lost))}")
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
