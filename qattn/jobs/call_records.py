"""The records of gradients and PyTorch calls, which a call finds again by its content.

Counts must reach one caller only. So a call's record is ``unfinished-KEY.json``, for the same call to take
up, until the pass that it is part of has returned. A training run is of no use unless it ends, so the records
of its passes then wait in a folder ``training-…`` of their process. If that process is killed, the next one
to make the same calls takes them, each once and in their order. If it ends, they become ``call-….json``.
"""

from __future__ import annotations

import logging
import os
import secrets
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from multiprocessing.util import Finalize
from pathlib import Path
from typing import ClassVar
from weakref import WeakSet

from filelock import FileLock, Timeout

from qattn.backends.record import Record, RecordFile, default_path, jobs_directory

logger = logging.getLogger("qattn")


class Pass:
    """The calls whose counts a caller gets together, or not at all.

    Args:
        trainer: What is being trained, if the pass is a step of a training run.
    """

    def __init__(self, trainer: object = None) -> None:
        self._run = None if trainer is None else _TrainingRun.of(trainer)
        if (block := _BLOCK.get()) is not None:
            self._run = block.joined(self._run)
        self._claims = ExitStack()
        #: The key and the file of each call, and where it was if it came from a killed run.
        self._calls: list[tuple[str, Path, Path | None]] = []

    def open(self, key: str, new: Record) -> RecordFile:
        """The record of the call with this key: one that nobody has had the counts of, or else ``new``."""
        if self._run is not None and (found := self._run.adopt(key)):
            self._calls.append((key, *found))
            return RecordFile(found[0])
        path = jobs_directory() / f"unfinished-{key}.json"
        if not _locked(path, self._claims):  # The same call is running elsewhere.
            path = default_path(new, "call")
        file = RecordFile(path)
        if path.exists() and file.read().stages:
            logger.warning("Taking up the jobs of an unfinished call from %s.", path)
        else:
            path.unlink(missing_ok=True)  # The call was refused, and sent nothing.
            file.create(new)
        self._calls.append((key, path, None))
        return file

    def close(self, *, failed: bool) -> None:
        """File the records away or, if the pass ``failed``, leave them to be taken up."""
        with self._claims:
            if self._run is not None:
                self._run.interrupted = failed
            for key, path, origin in self._calls:
                if failed:
                    if origin is not None:
                        origin.parent.mkdir(exist_ok=True)
                        path.replace(origin)
                elif self._run is None:
                    logger.info("The counts are kept in %s.", _file_away(path, jobs_directory()))
                elif origin is None:
                    path.replace(self._run.next_path(key))


class Block:
    """Calls that are of use only together, as those of a model's layers are.

    Their records wait as those of a training run do, until the block has ended well.
    """

    def __init__(self) -> None:
        self._own: _TrainingRun | None = None
        self._training: _TrainingRun | None = None

    @contextmanager
    def call(self) -> Iterator[None]:
        """The passes in this ``with`` statement belong to the block."""
        token = _BLOCK.set(self)
        try:
            yield
        finally:
            _BLOCK.reset(token)

    def joined(self, training: _TrainingRun | None) -> _TrainingRun:
        """Where a pass keeps its records: with the training run that it is a step of, or with the block."""
        if training is not None:
            self._training = training
            return training
        self._own = self._own or _TrainingRun(jobs_directory())
        return self._own

    def close(self, *, failed: bool) -> None:
        """File the records away or, if the block ``failed``, leave them for the next try."""
        for run in filter(None, (self._own, self._training)):
            run.interrupted |= failed
        if self._own is not None:
            self._own._end()


_BLOCK: ContextVar[Block | None] = ContextVar("block", default=None)


class _TrainingRun:
    """The folder of this process's finished training calls, which is locked while the process lives."""

    _current: ClassVar[dict[tuple[Path, int], _TrainingRun]] = {}

    def __init__(self, jobs: Path) -> None:
        self._folder = jobs / f"training-{time.time_ns()}-{secrets.token_hex(2)}"
        self._lock, self._count, self._told = ExitStack(), 0, set[Path]()
        self._trainers: WeakSet[object] = WeakSet()
        #: Whether its last pass ended in an exception.
        self.interrupted = False
        _locked(self._folder, self._lock)
        # Unlike atexit, this also runs at the end of a worker process, and not in a forked child.
        Finalize(None, self._end, exitpriority=0)

    @classmethod
    def of(cls, trainer: object) -> _TrainingRun:
        """The run of this process. A new model after an interruption, as in a notebook, starts over."""
        place = jobs_directory(), os.getpid()
        run = cls._current.get(place)
        if run is not None and run.interrupted and trainer not in run._trainers:
            run._end()
            run = None
        cls._current[place] = run = run or cls(place[0])
        run._trainers.add(trainer)
        return run

    def next_path(self, key: str) -> Path:
        """Where the next finished call goes."""
        self._folder.mkdir(exist_ok=True)
        self._count += 1
        return self._folder / f"{key}-{self._count:09}.json"

    def adopt(self, key: str) -> tuple[Path, Path] | None:
        """Move a killed run's earliest call with this key to this run, and return where to and from."""
        # A later run has adopted the earlier calls of the runs before it.
        for folder in sorted(self._folder.parent.glob("training-*"), reverse=True):
            with ExitStack() as stack:
                if folder == self._folder or not folder.is_dir() or not _locked(folder, stack):
                    continue
                if origin := min(folder.glob(f"{key}-*.json"), default=None):
                    if folder not in self._told:
                        logger.warning(
                            "Taking up the finished calls of a killed training run from %s.", folder
                        )
                    self._told.add(folder)
                    path = origin.replace(self.next_path(key))
                    with suppress(OSError):
                        folder.rmdir()
                    return path, origin
        return None

    def _end(self) -> None:
        crashed = hasattr(sys, "last_value") and not hasattr(sys, "ps1")
        with self._lock, suppress(OSError):
            if not (self.interrupted or crashed):
                for path in self._folder.glob("*.json"):
                    _file_away(path, self._folder.parent)
                self._folder.rmdir()


def _locked(path: Path, until: ExitStack) -> bool:
    """Claim a path until the stack is closed, unless someone else has."""
    lock = FileLock(path.with_name(f".{path.name}.claim"), thread_local=False)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        return False
    until.callback(lock.release)
    return True


def _file_away(path: Path, jobs: Path) -> Path:
    made = time.strftime("%Y%m%d-%H%M%S", time.localtime(path.stat().st_mtime))
    return path.replace(jobs / f"call-{made}-{secrets.token_hex(4)}.json")
