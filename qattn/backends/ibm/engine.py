"""The engine for a real IBM device."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit.transpiler import PassManager, Target

from qattn._util.packing import digest
from qattn._util.storage import Document
from qattn._util.versions import require
from qattn.backends.budget import Budget, check_job_cap
from qattn.backends.engine import CompilingEngine, Engine, Progress
from qattn.backends.errors import retry
from qattn.backends.ibm.account import Account
from qattn.backends.ibm.call_records import Pass
from qattn.backends.ibm.device import Device
from qattn.backends.ibm.modes import enclosing_mode, mode_and_backend
from qattn.backends.record import Record, RecordFile
from qattn.backends.relocation import measurements
from qattn.backends.submission import Round, Submission
from qattn.compilation.compiler import Compiler
from qattn.compilation.fingerprint import circuit_fingerprint, target_fingerprint
from qattn.compilation.sampler_options import CLIENT, checked_options, options_of
from qattn.compilation.stage import JobEntry, Stage
from qattn.compilation.staging import workload
from qattn.compilation.targets import capabilities_of, repetition_delay
from qattn.experiments.capabilities import Capabilities
from qattn.experiments.decoders import decoder_to_dict
from qattn.experiments.experiment import Experiment
from qattn.experiments.outcomes import Outcomes


class IBMEngine(CompilingEngine):
    """Runs experiments through IBM's sampler. It asks IBM for nothing until it has to.

    Args:
        device: Where to run.
        pass_manager: Transpiles in place of qattn's own choice.
        sampler_options: Options of the sampler, which win over qattn's own.
    """

    remote = True
    #: Whether its calls are the steps of a training run, which another takes up if it is killed.
    training = False
    #: Whether its device was chosen for its queue, and not by the caller.
    least_busy = False

    def __init__(
        self, device: Device, *, pass_manager: PassManager | None = None, sampler_options: object = None
    ) -> None:
        self.device, self.pass_manager = device, pass_manager
        self.sampler_options = checked_options(sampler_options)
        self._compiler: Compiler | None = None
        self._target: Target | None = None

    @classmethod
    def open(
        cls,
        backend: object,
        account: Account,
        *,
        pass_manager: PassManager | None,
        sampler_options: object,
        needs_feedforward: bool,
        fits: Callable[[Engine], bool] | None,
    ) -> IBMEngine:
        """The engine for a device's name, ``"least_busy"``, an ``IBMBackend``, a mode, or IBM's sampler."""
        require(*CLIENT, "real devices")
        if isinstance(backend, BaseSamplerV2):
            sampler_options = options_of(backend)
        options = checked_options(sampler_options)

        def engine(device: Device) -> IBMEngine:
            return cls(device, pass_manager=pass_manager, sampler_options=options)

        def suits(found: BackendV2) -> bool:
            return fits is None or fits(engine(Device.opened(found, account.name)))

        mode, backend = mode_and_backend(backend)
        if mode is None and not (account.name or account.instance):
            # As IBM's sampler does, a run joins a `with` block on its device.
            around, own = mode_and_backend(enclosing_mode())
            if isinstance(own, BackendV2) and backend in (own, own.name):
                mode, backend = around, own
        if not isinstance(backend, str):
            return engine(Device.of(backend, mode))
        if backend == "least_busy":
            chosen = engine(Device.opened(account.least_busy(needs_feedforward, suits), account.name))
            chosen.least_busy = True
            return chosen
        return engine(Device.opened(account.device(backend), account.name))

    @property
    def job_cap(self) -> int | None:
        """The caller's own ``max_execution_time``."""
        return (self.sampler_options or {}).get("max_execution_time")

    @property
    def backend(self) -> BackendV2:  # type: ignore[override]
        """The ``IBMBackend``."""
        return self.device.backend

    @cached_property
    def capabilities(self) -> Capabilities:  # type: ignore[override]
        """What a plan may assume about the device."""
        return capabilities_of(self.device.backend)

    @property
    def compiler(self) -> Compiler:  # type: ignore[override]
        """Transpiles for the device as its calibration was last fetched."""
        if self._compiler is None or self._target is not self.backend.target:
            compiler = Compiler(self.backend, pass_manager=self.pass_manager, pack=True)
            compiler.delay = _delay(self.backend, (self.sampler_options or {}).get("execution", {}))
            self._compiler, self._target = compiler, self.backend.target
        return self._compiler

    def check(self, experiments: Sequence[Experiment]) -> None:
        """Raise ``ValueError`` if an experiment does not fit the device, a job or the sampler's options."""
        if any(experiment.shots is None for experiment in experiments):
            raise ValueError("A device gives no exact probabilities, so shots cannot be None.")
        self.jobs(experiments)

    def jobs(self, experiments: Sequence[Experiment]) -> list[JobEntry]:
        """The jobs that a round would take."""
        return workload(experiments, self.compiler, self.sampler_options).jobs

    def stage(self, experiments: Sequence[Experiment], context: str) -> Stage:
        stage = super().stage(experiments, context)
        stage.calibration = target_fingerprint(self.backend.target)
        return stage

    def new_record(self, task: Document | None) -> Record:
        """The record of a run on this engine that has not begun."""
        return Record(
            backend=self.device.name,
            account=self.device.account.name,
            instance=self.device.account.instance,
            use_fractional_gates=self.device.use_fractional_gates,
            calibration_id=self.device.calibration_id,
            mode=self.device.modes.given,
            sampler_options=self.sampler_options or {},
            task=task,
        )

    def for_record(self, record: Record) -> IBMEngine:
        """This engine, or one like it on the device where ``"least_busy"`` began that call."""
        if (record.backend, record.instance) == (self.device.name, self.device.account.instance):
            return self
        device = Device(record.backend, Account(record.account, record.instance))
        return IBMEngine(device, pass_manager=self.pass_manager, sampler_options=self.sampler_options)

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
        retry(self.device.recalibrate)
        self.check(experiments)
        check_job_cap(self.job_cap, [job.seconds for job in self.jobs(experiments)])
        budget = Budget(cure="make the same call again with a larger one", job_cap=self.job_cap)
        with Pass() as calls:
            file = calls.open(self.key(experiments), self.new_record(None))
            record = self.for_record(file.read()).call(file, lambda: experiments, budget, progress)
            with file.decoding():
                return [one.outcomes for one in measurements(record, 0)]

    def call(self, file: RecordFile, planned: Round, budget: Budget, progress: Progress | None) -> Record:
        """The record of a call, once it has all its counts. What failed before is sent again."""
        if (record := file.read()).finished:
            return record
        submission = Submission(file, self, self.device, budget)
        with submission.pointing_at_record("The same call, made again, carries on from it."):
            submission.renew()
            submission.collect(0, planned, None, progress)
        return file.finish()

    def key(self, experiments: Sequence[Experiment], seconds: float | None = None) -> str:
        """A hash that is equal for calls whose counts could stand in for each other.

        Where the shots come from a budget of ``seconds``, they change with the calibration and do not count.
        """
        device, options = self.device, dict(self.sampler_options or {})
        options.pop("max_execution_time", None)
        # The shortest queue may be another one when the call is made again.
        place = [device.account.name] if self.least_busy else [device.name, device.account.instance]
        facts: list[object] = [place, device.use_fractional_gates, device.calibration_id, options]
        for one in experiments:
            facts += [one.name, circuit_fingerprint(one.circuit), _hash(one.values), one.keep_counts]
            facts += [decoder_to_dict(one.decoder), one.probes, one.calibrate_readout]
            facts += [seconds] if seconds else [_hash(one.shots), int(one.calibration_shots)]
        return digest(facts)[:16]


def _hash(array: object) -> str:
    return hashlib.sha256(np.asarray(array).tobytes()).hexdigest()


def _delay(backend: BackendV2, execution: Document) -> float:
    """The seconds between executions, under the sampler's ``execution`` options."""
    delay = execution.get("rep_delay")
    low, high = getattr(backend.configuration(), "rep_delay_range", (0.0, float("inf")))
    if delay is None:
        delay = repetition_delay(backend)
    elif not low - 1e-12 <= delay <= high + 1e-12:
        raise ValueError(
            f"sampler_options set rep_delay={delay:g}, but {backend.name} takes from {low:g} to {high:g} s."
        )
    return float(delay + execution.get("init_qubits", True) * _reset_seconds(backend.target))


def _reset_seconds(target: Target) -> float:
    entries = target["reset"].values() if "reset" in target else ()
    return max((entry.duration or 0.0 for entry in entries if entry), default=0.0)
