"""Where a run's jobs are written down: nowhere, in one record, or in a record for each round."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from types import TracebackType
from typing import Any

import numpy as np

from qattn._util.messages import Message
from qattn._util.packing import digest
from qattn.backends.budget import Budget
from qattn.backends.engine import Engine
from qattn.backends.errors import retry
from qattn.backends.record import Charge, RecordFile, UnwrittenRecord
from qattn.backends.relocation import measurements
from qattn.compilation.fingerprint import circuit_fingerprint
from qattn.experiments.decoders import decoder_to_dict
from qattn.experiments.experiment import Experiment, Measurement
from qattn.jobs.call_records import Pass
from qattn.jobs.version_1 import Version1Reader
from qattn.planning.plan import Plan


@dataclass(frozen=True)
class Page:
    """Where one round is written down.

    Attributes:
        plan: The plan before the round.
        file: The record.
        number: The place of the round's stage in it.
        budget: What the round's jobs are held to.
    """

    plan: Plan[Any]
    file: RecordFile
    number: int
    budget: Budget

    def seed(self, number: int) -> np.random.SeedSequence:
        """What a simulator draws the shots of the record's stage of that number from."""
        return self.plan.settings.shot_seed(self.plan.spent.rounds - self.number + number)


class Journal:
    """Keeps each round in memory until it is read, which suits jobs that cost nothing.

    Attributes:
        resume: How to go on after an error.
        resends: Whether jobs that failed before are sent again unasked.
    """

    resume = ""
    resends = False

    def __init__(self) -> None:
        #: What the rounds that have records of their own have cost, and their number.
        self._earlier: list[Charge] = []
        self._rounds = 0

    def __enter__(self) -> None:
        """The run begins."""

    def __exit__(self, kind: object, error: BaseException | None, traceback: TracebackType | None) -> None:
        """The run has ended."""

    def page(self, plan: Plan[Any], engine: Engine | None) -> Page:
        """The place for the plan's next round."""
        assert engine is not None
        budget = replace(Budget.of(plan.settings.options), earlier=tuple(self._earlier))
        return Page(plan, UnwrittenRecord(engine.new_record(None)), 0, budget)

    def read(self, page: Page) -> tuple[list[Measurement], float, int]:
        """The measurements of a round that has all its counts, its device seconds and its executions."""
        record = page.file.finish()
        with page.file.decoding():
            measured = measurements(record, 0) if record.stages else []
        # Numbers below 0 keep the earlier rounds apart from the next record's own stage.
        self._rounds += 1
        charges = [one.model_copy(update={"stage": -self._rounds}) for one in record.charges()]
        self._earlier += charges
        seconds = 0.0 if page.plan.settings.options.exact else sum(one.cost for one in charges)
        return measured, seconds, sum(stage.executions for stage in record.stages)


class RunJournal(Journal):
    """Keeps all rounds in the record of a run, which any process can take up."""

    def __init__(self, file: RecordFile, budget: Budget) -> None:
        self._file, self._budget, self._version_1 = file, budget, Version1Reader()
        self.resume = f"{file.command('collect')} carries on from it."

    def page(self, plan: Plan[Any], engine: Engine | None) -> Page:
        return Page(plan, self._file, plan.spent.rounds, self._budget)

    def read(self, page: Page) -> tuple[list[Measurement], float, int]:
        record = self._file.read()
        stage = record.stages[page.number]
        with self._file.decoding():
            decoders = self._version_1.decoders(stage, page.plan) if stage.decoders is None else None
            measured = measurements(record, page.number, decoders)
        seconds = sum(one.cost for one in record.charges() if one.stage == page.number)
        return measured, seconds, stage.executions


class CallJournal(Journal):
    """Keeps each round of a gradient or an attention function in a record that the same call finds again.

    Args:
        forecast: For each round, the estimates of its jobs.
        engine: Runs them.
        training: Whether the call is a step of a training run.
    """

    resume = "The same call, made again, carries on from it."
    resends = True

    def __init__(self, forecast: Sequence[Sequence[float]], engine: Engine, training: bool) -> None:
        super().__init__()
        self._forecast, self._engine, self._allowed = forecast, engine, False
        self._pass = Pass(engine if training else None)

    def __exit__(self, kind: object, error: BaseException | None, traceback: TracebackType | None) -> None:
        self._pass.close(failed=error is not None)

    def page(self, plan: Plan[Any], engine: Engine | None) -> Page:
        # Probes are drawn from the seed, which must not keep a call from finding its record.
        if not (unseeded := _seeded(plan, 0).experiments):
            return super().page(plan, engine)
        options, forecast = plan.settings.options, self._forecast[self._rounds :]
        new = self._engine.new_record(None)
        new.entropy = str(plan.settings.entropy)
        file = self._pass.open(_key(self._engine, unseeded, options.budget), new)
        record = file.read()
        if not (self._allowed or record.stages):
            retry(partial(self._engine.check_allowance, sum(map(sum, forecast))))
            self._allowed = True
        cure = Message(
            "make the same call again with a larger {max_seconds}, and max_execution_time if you set one"
        )
        budget = replace(Budget.of(options, forecast), cure=cure, earlier=tuple(self._earlier))
        return Page(_seeded(plan, int(record.entropy or 0)), file, 0, budget)


def _seeded(plan: Plan[Any], entropy: int) -> Plan[Any]:
    return replace(plan, settings=replace(plan.settings, entropy=entropy))


def _key(engine: Engine, experiments: Sequence[Experiment], budget: float | None) -> str:
    """A hash that is equal for rounds whose counts could stand in for each other.

    Saved records are named by it, so it must never change. Where the shots come from a ``budget``,
    they change with the calibration and do not count.
    """

    def hashed(array: object) -> str:
        return hashlib.sha256(np.asarray(array).tobytes()).hexdigest()

    facts = engine.identity()
    for one in experiments:
        facts += [one.name, circuit_fingerprint(one.circuit), hashed(one.values), one.keep_counts]
        facts += [decoder_to_dict(one.decoder), one.probes, one.calibrate_readout]
        facts += [budget] if budget else [hashed(one.shots), int(one.calibration_shots)]
    return digest(facts)[:16]
