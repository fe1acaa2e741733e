"""Gradients and attention functions on an IBM device, where each round is a call with a record of its own."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TypeVar

from qattn.backends.budget import Budget
from qattn.backends.engine import Progress
from qattn.backends.errors import retry
from qattn.backends.ibm.call_records import Pass
from qattn.backends.ibm.engine import IBMEngine
from qattn.backends.record import Charge
from qattn.backends.relocation import measurements
from qattn.jobs.rounds import budget_seconds, forecast_seconds, next_round
from qattn.planning.plan import Plan

T = TypeVar("T")

_CURE = "make the same call again with a larger max_seconds, and max_execution_time if you set one"


def execute_calls(plan: Plan[T], engine: IBMEngine, progress: Progress | None) -> Plan[T]:
    """The plan, done within its budget. Calls whose counts reached nobody are taken up, not paid again."""
    options, first = plan.settings.options, plan.spent.rounds
    forecast = forecast_seconds(plan.forecast(), engine)
    charges: list[Charge] = []
    allowed = False
    with Pass(engine if engine.training else None) as calls:
        while not plan.done:
            # Probes are drawn from the seed, which must not keep a call from finding its record.
            if not (unseeded := _seeded(plan, 0).experiments):
                plan = plan.after([])
                continue
            number, new = plan.spent.rounds - first, engine.new_record(None)
            new.entropy = str(plan.settings.entropy)
            file = calls.open(engine.key(unseeded, options.seconds), new)
            record = file.read()
            if not (allowed or record.stages):
                retry(partial(engine.device.check_allowance, sum(map(sum, forecast[number:]))))
                allowed = True
            plan = _seeded(plan, int(record.entropy or 0))
            budget = Budget(budget_seconds(options), _CURE, forecast[number:], tuple(charges), engine.job_cap)
            begun = engine.for_record(record)
            record = begun.call(file, partial(next_round, plan, begun, budget, file, 0), budget, progress)
            with file.decoding():
                measured = measurements(record, 0)
            # Numbers below 0 keep the earlier calls apart from the next record's own stage.
            own = [one.model_copy(update={"stage": -1 - number}) for one in record.charges()]
            charges += own
            plan = plan.after(measured, sum(one.cost for one in own))
    return plan


def _seeded(plan: Plan[T], entropy: int) -> Plan[T]:
    return replace(plan, settings=replace(plan.settings, entropy=entropy))
