"""The job record: what a run has sent and got back, in a file that outlives the process."""

from __future__ import annotations

import os
import re
import secrets
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Annotated, Literal

from filelock import FileLock, Timeout
from pydantic import BaseModel, Field, ValidationError

from qattn._util.errors import DeviceError
from qattn._util.packing import digest
from qattn._util.storage import Document, read_json, write_json
from qattn.backends.errors import Unavailable
from qattn.compilation.stage import Count, JobEntry, Stage

#: How long to wait for another process to finish its step.
LOCK_SECONDS = 30.0
#: The fields that a record of version 1 lacks. Their defaults serve it.
_NEW_IN_VERSION_2 = {"digest", "checksum", "cap", "billed", "timed_out", "discarded", "replaced", "forecast"}
_NEW_IN_VERSION_2 |= {"use_fractional_gates", "calibration_id", "mode", "entropy"}


class Charge(BaseModel):
    """What a job that was sent costs.

    Attributes:
        stage: The number of its stage.
        id: IBM's id of the job, or None while its reply is missing.
        seconds: Its estimate.
        cap: Its ``max_execution_time``.
        billed: The seconds that IBM billed, once that is known.
        done: Whether its counts are in the record.
        timed_out: Whether it was cancelled at its cap.
        executions: Its rows times shots.
    """

    stage: int
    id: Annotated[str, Field(min_length=1)] | None
    seconds: float
    cap: Count | None
    billed: Annotated[float, Field(ge=0)] | None = None
    done: bool = False
    timed_out: bool = False
    executions: Annotated[int, Field(ge=0)] = 0

    @classmethod
    def of(cls, number: int, job: JobEntry) -> Charge:
        """The charge for a job of stage ``number``."""
        facts = {name: getattr(job, name) for name in ("id", "seconds", "cap", "billed", "timed_out")}
        return cls(stage=number, done=job.counts is not None, executions=job.executions, **facts)

    @property
    def runs(self) -> int:
        """The executions that may have been billed."""
        return self.executions if self.done or self.billed != 0 else 0

    @property
    def cost(self) -> float:
        """The bill. While that is open it is the cap, or without one the estimate."""
        return (self.cap or self.seconds) if self.billed is None else self.billed


class ReplacedStage(BaseModel):
    """A stage that could not be finished on its qubits.

    Attributes:
        number: Its place in the run.
        stage: The stage, with the counts that it has.
        again: For each of its experiments, the bindings that its successor runs. None if the successor runs
            the whole round, and these counts go unused.
    """

    number: Count
    stage: Stage
    again: list[list[Count]] | None


class Mode(BaseModel):
    """A caller's ``Session`` or ``Batch``."""

    kind: Literal["session", "batch"]
    id: Annotated[str, Field(pattern=r"^[\w-]+$")]


class Record(BaseModel):
    """A run.

    Attributes:
        backend: The name of the device.
        account: The name of the saved account, or None for the default. Never its token.
        instance: The CRN of the instance that pays, or None for a backend on this machine.
        use_fractional_gates: As the backend was opened with, like ``calibration_id``.
        mode: Where the caller wants the jobs sent.
        transpiled: What a caller's own pass manager made of each template, as packed QPY by fingerprint.
            None if qattn transpiles.
        task: The layer, the tokens and the options. None for a bare call to the engine.
        entropy: For such a call, the number that its probes were drawn from.
        forecast: For each stage, the estimates that its jobs were expected to have when the run began.
        discarded: The jobs that failed, were cancelled or repeated another, and are no longer in a stage.
        replaced: The stages that were placed anew, oldest first.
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
    use_fractional_gates: bool | None = False
    calibration_id: str | None = None
    mode: Mode | None = None
    sampler_options: Document = {}
    transpiled: dict[str, str] | None = None
    cancelled: bool = False
    finished: bool = False
    task: Document | None = None
    entropy: Annotated[str, Field(pattern=r"^\d+$")] | None = None
    forecast: list[list[float]] = []
    stages: list[Stage] = []
    discarded: list[Charge] = []
    replaced: list[ReplacedStage] = []
    result: Document | None = None

    @property
    def needs_device(self) -> bool:
        """Whether its jobs are paid for on a device that cannot be opened by its name."""
        return bool(self.forecast) and self.instance is None

    def context(self, number: int, before: int | None = None) -> str:
        """What ties the stage of that number to this run, and to the stages in ``replaced[:before]``."""
        own = (one for one in self.replaced[:before] if one.number == number)
        return digest(self.task, number, *((one.again, one.stage.digests()) for one in own))

    def numbered_stages(self) -> list[tuple[int, Stage]]:
        """Every stage with its number, each after those that it replaces."""
        stages = [*((one.number, one.stage) for one in self.replaced), *enumerate(self.stages)]
        return sorted(stages, key=lambda pair: pair[0])

    def jobs(self) -> list[tuple[int, JobEntry]]:
        """Every job of those stages, with the number of its stage."""
        return [(number, job) for number, stage in self.numbered_stages() for job in stage.jobs]

    def charges(self) -> list[Charge]:
        """The charge for every job that has gone to IBM, or may have."""
        sent = [Charge.of(number, job) for number, job in self.jobs() if job.state != "unsent"]
        return [*self.discarded, *sent]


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
        self._needs_device = False

    def command(self, words: str) -> str:
        """A command for this record, as one would type it. Only Python can give it another maker's device."""
        if self._needs_device:
            method = "resend" if "--resend" in words else words.replace("collect", "result")
            return f"`Job.load({str(self.path)!r}, backend=device).{method}()`"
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
        self._id, self._needs_device = record.id, record.needs_device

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
        models = [record, *(job for _, job in record.jobs())]
        lost = {name for one in models for name in type(one).model_fields.keys() - one.model_fields_set}
        if lost := lost - (_NEW_IN_VERSION_2 if version == 1 else set()):
            raise self.damaged(f"it lacks {', '.join(sorted(lost))}")
        # IBM's client puts an id in a URL. Other makers' ids have any form.
        for charge in record.charges() if record.instance else ():
            if not re.fullmatch(r"[\w-]+", charge.id or "-"):
                raise self.damaged(f"the id {charge.id!r:.40} is not one of IBM's")
        if version == 1 and record.task is not None and isinstance(record.task.get("traits"), dict):
            traits = record.task.pop("traits")
            record.task["capabilities"] = {name: value for name, value in traits.items() if name != "ideal"}
        replaced = [(one.number, one.stage, place) for place, one in enumerate(record.replaced)]
        for number, stage, before in [*replaced, *((*pair, None) for pair in enumerate(record.stages))]:
            try:
                stage.verify(record.context(number, before))
            except ValueError as error:
                raise self.damaged(f"stage {number + 1} {error}") from None
        if self._id not in (None, record.id):
            raise ValueError(f"{self.path} now holds the record of another run. Put the earlier file back.")
        self._id, self._needs_device = record.id, record.needs_device
        return record

    def write(self, record: Record) -> None:
        """Replace the record. Call this inside :meth:`editing`."""
        version = 3 if _is_new(record) else (record.task or {}).get("version", 2)
        write_json(self.path, "job", {"version": version} | record.model_dump(mode="json"))

    def finish(self) -> Record:
        """The record, marked as having all its stages."""
        if not (record := self.read()).finished:
            with self.editing() as record:
                record.finished = True
                self.write(record)
        return record

    def failure(self, message: str) -> DeviceError:
        """An error whose message says how to go on from this record."""
        error = DeviceError(message)
        error.record = self.path
        return error

    @contextmanager
    def pointed_at(self, resume: str) -> Iterator[None]:
        """Make whatever ends the block early say where the record is, and how to ``resume``."""
        note = f"Nothing is lost: the job record is {self.path}. {resume}"
        try:
            yield
        except DeviceError as error:
            if error.record is None:
                error.record, error.resume = self.path, note
            raise
        except KeyboardInterrupt as interruption:
            interruption.add_note(f"Jobs that were sent go on. {note}")
            raise
        except OSError as error:
            if error.filename == os.fspath(self.path):
                error.add_note(
                    "The record is as it was, and jobs that were sent go on. Once it can be written: "
                    f"{resume}"
                )
            raise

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
        except ImportError:  # The circuits need a newer Qiskit.
            raise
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


class UnwrittenRecord(RecordFile):
    """A record that stays in memory, so that it can be neither damaged nor taken up."""

    def __init__(self, record: Record) -> None:
        super().__init__(os.devnull)
        self._record = record

    def read(self) -> Record:
        return self._record

    def write(self, record: Record) -> None:
        """It was changed in place."""

    @contextmanager
    def pointed_at(self, resume: str) -> Iterator[None]:
        yield

    @contextmanager
    def decoding(self) -> Iterator[None]:
        yield

    @contextmanager
    def _locked(self) -> Iterator[None]:
        yield


def _is_new(record: Record) -> bool:
    """Whether releases that know only version 2 would misread a record. All others still open there."""
    options = (record.task or {}).get("options", {})
    softmax = options.get("softmax", {}).get("name", "compiled")
    return (
        record.needs_device
        or "total_shots" in options
        or "noise" in options
        or softmax not in ("compiled", "postselect", "feedforward", "qsvt")
        or any("statistics" in key for stage in record.stages for key in stage.keys)
        or any(one["kind"] == "term" for stage in record.stages for one in stage.decoders or ())
    )
