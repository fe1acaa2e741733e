"""The engine for a real IBM device."""

from __future__ import annotations

import hashlib
import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path

import numpy as np
from filelock import FileLock, Timeout
from qiskit.providers import BackendV2
from qiskit.transpiler import PassManager

from qattn._util.storage import Document
from qattn.backends.engine import CompilingEngine, Progress
from qattn.backends.ibm.account import Account
from qattn.backends.ibm.device import Device
from qattn.backends.record import Record, RecordFile, default_path, jobs_directory
from qattn.backends.submission import Submission
from qattn.compilation.compiler import Compiler
from qattn.compilation.fingerprint import circuit_fingerprint
from qattn.compilation.sampler_options import checked_options
from qattn.compilation.targets import capabilities_of
from qattn.experiments.capabilities import Capabilities
from qattn.experiments.experiment import Experiment
from qattn.experiments.outcomes import Outcomes

logger = logging.getLogger("qattn")


class IBMEngine(CompilingEngine):
    """Runs experiments through IBM's sampler. It asks IBM for nothing until it has to.

    Args:
        device: Where to run.
        pass_manager: Transpiles in place of qattn's own choice.
        sampler_options: Options of the sampler, which win over qattn's own.
    """

    remote = True

    def __init__(
        self, device: Device, *, pass_manager: PassManager | None = None, sampler_options: object = None
    ) -> None:
        self.device, self.pass_manager = device, pass_manager
        self.sampler_options = checked_options(sampler_options)

    @classmethod
    def open(
        cls,
        backend: str | BackendV2,
        account: Account,
        *,
        pass_manager: PassManager | None,
        sampler_options: object,
        needs_feedforward: bool,
    ) -> IBMEngine:
        """The engine for an ``IBMBackend``, for a device's name, or for ``"least_busy"``."""
        sampler_options = checked_options(sampler_options)
        named = isinstance(backend, str)
        device = Device.open(backend, account, needs_feedforward) if named else Device.of(backend)
        return cls(device, pass_manager=pass_manager, sampler_options=sampler_options)

    @property
    def backend(self) -> BackendV2:  # type: ignore[override]
        """The ``IBMBackend``."""
        return self.device.backend

    @cached_property
    def capabilities(self) -> Capabilities:  # type: ignore[override]
        """What a plan may assume about the device."""
        return capabilities_of(self.device.backend)

    @cached_property
    def compiler(self) -> Compiler:  # type: ignore[override]
        """Transpiles for the device as it was calibrated when the engine first asked."""
        return Compiler(self.device.backend, pass_manager=self.pass_manager, pack=True)

    def check(self, experiments: Sequence[Experiment]) -> None:
        """Raise ``ValueError`` if an experiment does not fit the device, a job or the sampler's options."""
        if any(experiment.shots is None for experiment in experiments):
            raise ValueError("A device gives no exact probabilities, so shots cannot be None.")
        self.seconds(experiments)

    def new_record(self, task: Document | None) -> Record:
        """The record of a run on this engine that has not begun."""
        return Record(
            backend=self.device.name,
            account=self.device.account.name,
            instance=self.device.account.instance,
            sampler_options=self.sampler_options or {},
            task=task,
        )

    def execute(
        self,
        experiments: Sequence[Experiment],
        seed: np.random.SeedSequence,
        progress: Progress | None = None,
    ) -> list[Outcomes]:
        """The outcomes of each experiment, with a record in the jobs directory. A device takes no seed.

        If the call fails or is killed, the same call made again takes up its jobs, and sends only what is
        missing. Counts that were returned once stay in their record, and are never returned again.
        """
        self.check(experiments)
        record = self.new_record(None)
        with _claimed(jobs_directory() / f"unfinished-{self._digest(experiments)}.json") as path:
            submission = Submission(RecordFile(path or default_path(record, "call")), self.device)
            with submission.pointing_at_record("The same call, made again, carries on from it."):
                if submission.file.path.exists():
                    logger.warning("Taking up the jobs of an unfinished call from %s.", submission.file.path)
                    submission.renew()
                else:
                    submission.file.create(record)
                submission.add(0, lambda context: self.stage(experiments, context))
                stage = submission.collect(0, None, progress)
            with submission.file.decoding():
                outcomes = stage.outcomes()
            with submission.file.editing() as record:
                record.finished = True
                submission.file.write(record)
                kept = submission.file.path.replace(default_path(record, "call"))
        logger.info("The counts are kept in %s.", kept)
        return outcomes

    def _digest(self, experiments: Sequence[Experiment]) -> str:
        digest = hashlib.sha256(
            repr((self.device.name, self.device.account.instance, self.sampler_options)).encode()
        )
        for one in experiments:
            values, probes = np.split(one.values, [one.bindings])
            given = (values, one.shots, probes if one.probes else None)
            arrays = [None if array is None else (array.shape, array.tobytes()) for array in given]
            calibration = one.calibration_shots * one.calibrate_readout
            facts = one.name, circuit_fingerprint(one.circuit), calibration, one.calibrate_readout
            digest.update(repr((facts, arrays)).encode())
        return digest.hexdigest()[:16]


@contextmanager
def _claimed(path: Path) -> Iterator[Path | None]:
    """The path, or None while the same call runs elsewhere: two calls must not share their shots."""
    lock = FileLock(path.with_name(f".{path.name}.claim"))
    with suppress(Timeout):
        lock.acquire(timeout=0)
    try:
        yield path if lock.is_locked else None
    finally:
        lock.release()
