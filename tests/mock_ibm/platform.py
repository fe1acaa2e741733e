"""The state of the mock: instances, devices, batches and jobs, and what has been paid for."""

import json
import math
import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tests.mock_ibm import devices, executor

INSTANCES = {
    name: f"crn:v1:bluemix:public:quantum-computing:us-east:a/mock:{name}::" for name in ("open", "lab")
}
#: Each device copies the fake one of its name. Lima cannot branch; the small ones keep tests quick.
QUEUES = {"ibm_kingston": 3, "ibm_lagos": 7, "ibm_lima": 9}
#: The status, the reason and its code for each way in which a job is lost.
SYSTEM_ERROR = "Failed", "The control electronics were reset.", 1517
TOO_LONG = "Cancelled", "RAN TOO LONG", 1305


class Refused(Exception):
    def __init__(self, status, message):
        super().__init__(message)
        self.status = status


@dataclass
class MockJob:
    id: str
    instance: str
    request: dict
    status: str
    #: How many more listings leave it out.
    unlisted: int = 0
    result: str | None = None
    reason: str | None = None
    code: int | None = None
    #: The device time that it takes, or took until it was stopped.
    seconds: float = 0.0
    #: How many more looks find its bill still open.
    unbilled: int = 0

    @cached_property
    def decoded(self):
        return executor.decode(self.request["params"])

    @property
    def program(self):
        return self.decoded[0]

    @property
    def cap(self):
        """Its ``max_execution_time``."""
        return self.request.get("cost")

    @property
    def bill(self):
        return math.ceil(self.seconds)

    @property
    def qubits(self):
        """The qubits that it measures."""
        steps = (step for item in self.program.items for step in devices.steps(item.circuit))
        return {qubits[0] for gate, qubits in steps if gate.startswith("measure")}

    @property
    def work(self):
        """What the job computes, whatever its tags."""
        program = self.request["params"]["quantum_program"]
        values = [item.get("circuit_arguments") or item["samplex_arguments"] for item in program["items"]]
        gates = [sorted(item.circuit.count_ops().items()) for item in self.program.items]
        return json.dumps([program["shots"], values, gates])

    def describe(self):
        reason = {"reason": self.reason, "reason_code": self.code}
        return {
            "id": self.id,
            "backend": self.request["backend"],
            "program": {"id": self.request["program_id"]},
            "tags": self.request.get("tags", []),
            "session_id": self.request.get("session_id"),
            "created": "2026-01-01T00:00:00Z",
            "state": {"status": self.status} | (reason if self.reason else {}),
        }


class Platform:
    """A job completes as soon as it is accepted, unless it breaks a rule or ``fates`` has more in store.

    Attributes:
        fates: For each of the next jobs, a status, or a status with its reason and code.
        allowance: The seconds that the instance's limit leaves, before the bills of ``jobs``.
        limited: Whether the instance has a limit. Else ``allowance`` is what is left of its allocation.
        unit_seconds: If set, usage is told in resource units alone, each of this much device time.
        slowness: How many times longer than IBM's formula a job takes.
        billing_lag: How many looks find the bill of a job that has ended still open.
        batch_life: The default ``max_ttl`` of a batch.
        rate_limit: If set, after each five jobs this many submissions are answered with 429.
        dead: The qubits, and the sorted pairs, that are not operational.
        mocks: Whether the plan lists a ``mock_`` counterpart of each device, for dry runs.
        dry_runs: The jobs that went to those. They are checked like any other, and are free.
        dry_fates: As ``fates``, for dry runs.
    """

    def __init__(self):
        self.jobs = {}
        self.mocks, self.dry_runs, self.dry_fates = False, {}, []
        self.batches = {}
        self.queues = dict(QUEUES)
        self.fates = []
        self.listing_lag = 0
        self.allowance, self.limited, self.unit_seconds = 600, True, None
        self.slowness, self.billing_lag = 1.0, 0
        self.batch_life = 8 * 3600
        self.rate_limit, self._submissions = 0, 0
        self.dead = set()
        self.most_instructions = 26_800_000
        self.readout_error = 0.0
        #: The calibration that each request for a device's properties named.
        self.calibrations_read = []

    @property
    def billed(self):
        return sum(job.bill for job in self.jobs.values())

    @property
    def caps(self):
        return [job.cap for job in self.jobs.values()]

    @property
    def paid(self):
        """The jobs that ran, or will."""
        return [job for job in self.jobs.values() if job.status not in ("Failed", "Cancelled")]

    def assert_paid_once(self):
        work = [job.work for job in self.paid]
        assert len(set(work)) == len(work), "the same work was paid for twice"

    def finish(self):
        """Complete the jobs that wait."""
        for job in self.paid:
            job.status = "Completed"

    def serve(self, route, query, instance, body):
        if route == "POST /v3/resources/search":
            found = {"service_plan_unique_id": "plan", "tags": [], "doc": {"extensions": {"usage": 1}}}
            return {"items": [found | {"crn": crn, "name": name} for name, crn in INSTANCES.items()]}
        if route == "GET /catalog/plan":
            return {
                "overview_ui": {"en": {"display_name": "Open"}},
                "metadata": {"pricing": {"type": "free"}},
            }
        if route == "GET /instances/usage":
            return self._usage()
        if route == "GET /backends":
            real = [self._device(name) for name in self.queues]
            mocks = [one | {"name": one["name"].replace("ibm_", "mock_"), "class": "mock"} for one in real]
            return {"devices": real + mocks * self.mocks}
        if match := re.fullmatch(r"GET /backends/(\w+)/(configuration|properties|status)", route):
            if match[2] == "status":
                return {"state": True, "status": "active", "length_queue": self.queues.get(match[1], 0)}
            if match[2] == "configuration":
                return devices.description(match[1], "configuration")
            self.calibrations_read += query.get("calibration_id", [None])
            return devices.description(match[1], "properties", frozenset(self.dead))
        if route == "POST /sessions":
            name, state = f"batch{len(self.batches)}", {"accepting_jobs": True, "state": "open"}
            self.batches[name] = {"max_ttl": self.batch_life, "backend_name": body["backend"]} | body | state
            return {"id": name}
        if (match := re.fullmatch(r"(?:GET|PATCH) /sessions/(\w+)", route)) and match[1] in self.batches:
            self.batches[match[1]] |= body
            return self.batches[match[1]] | {"id": match[1]}
        if route == "POST /jobs":
            return self._accept(instance, body)
        if route == "GET /jobs":
            return self._list(instance, query)
        if match := re.fullmatch(r"(?:GET|POST) /jobs/(\w+)(|/results|/cancel|/metrics)", route):
            job = (self.jobs | self.dry_runs).get(match[1])
            if job is not None and job.instance == instance:
                return self._act(job, match[2])
        raise Refused(404, f"Not found: {route}")

    def _device(self, name):
        qubits = devices.fake(name).num_qubits
        return {
            "name": name,
            "status": {"name": "online"},
            "qubits": qubits,
            "queue_length": self.queues[name],
        }

    def _usage(self):
        unit, size = ("ru", self.unit_seconds) if self.unit_seconds else ("seconds", 1)
        whole = max(self.allowance, 600)
        return {
            f"usage_{'limit' if self.limited else 'allocation'}_{unit}": whole / size,
            f"usage_consumed_{unit}": (whole - self.allowance + self.billed) / size,
            "usage_limit_reached": self.limited and self.allowance <= self.billed,
        }

    def _accept(self, instance, body):
        self._submissions += 1
        if self.rate_limit and (self._submissions - 1) % (5 + self.rate_limit) >= 5:
            raise Refused(429, "Too many requests: five jobs a minute.")
        if "session_id" in body and not self.batches[body["session_id"]]["accepting_jobs"]:
            raise Refused(409, "The batch is closed.")
        if body["backend"].startswith("mock_"):
            return self._dry_run(instance, body)
        job = MockJob(f"job{len(self.jobs)}", instance, body, "Queued", self.listing_lag)
        job.unbilled = self.billing_lag
        job.status, job.reason, job.code = self._fate(job)
        self.jobs[job.id] = job
        return {"id": job.id, "backend": body["backend"]}

    def _dry_run(self, instance, body):
        job = MockJob(f"dry{len(self.dry_runs)}", instance, body, "Queued")
        reason = devices.fault(body["backend"], job.program, self.dead, self.most_instructions)
        fate = (
            self.dry_fates.pop(0) if self.dry_fates else ("Failed", reason, 1520) if reason else "Completed"
        )
        job.status, job.reason, job.code = fate if isinstance(fate, tuple) else (fate, None, None)
        self.dry_runs[job.id] = job
        return {"id": job.id, "backend": body["backend"]}

    def _fate(self, job):
        """How a job ends, and what it is billed. A system error, or a job that never starts, is free."""
        fate = self.fates.pop(0) if self.fates else "Completed"
        if fate == "Failed":
            return SYSTEM_ERROR
        if fate == "Cancelled":
            return fate, None, None
        (program, options), name = job.decoded, job.request["backend"]
        if reason := devices.fault(name, program, self.dead, self.most_instructions):
            return "Failed", reason, 1520
        if batch := job.request.get("session_id"):
            before = (one.seconds for one in self.jobs.values() if one.request.get("session_id") == batch)
            if sum(before) >= self.batches[batch]["max_ttl"]:
                return "Failed", "The session reached its maximum time to live.", 1217
        job.seconds = self.slowness * devices.seconds(name, program, options.execution)
        if job.seconds > (cap := job.cap or 3 * 3600):
            job.seconds = cap
            return TOO_LONG
        return fate if isinstance(fate, tuple) else (fate, None, None)

    def _bill(self, job):
        job.unbilled -= 1
        if job.status in ("Queued", "Running") or job.unbilled >= 0:
            return {"status": "pending", "qpu_charge_time_seconds": 0}
        units = {"value": job.bill / (self.unit_seconds or 60), "unit": "resource_units"}
        usage = units | {
            "status": "complete",
            "details": [units | {"metric": {"id": "qpu", "value": job.bill}}],
        }
        return usage if self.unit_seconds else usage | {"qpu_charge_time_seconds": job.bill}

    def _list(self, instance, query):
        found = []
        for job in (self.dry_runs | self.jobs).values():
            if job.instance == instance and set(query.get("tags", [])) <= set(job.request.get("tags", [])):
                job.unlisted -= 1
                found += [job.describe()] if job.unlisted < 0 else []
        start = int(query.get("offset", [0])[0])
        return {"jobs": found[start : start + int(query.get("limit", [200])[0])], "count": len(found)}

    def _act(self, job, action):
        if action == "/cancel":
            if job.status not in ("Queued", "Running"):
                raise Refused(409, "The job has ended.")
            job.status, job.seconds = "Cancelled", job.seconds / 2 if job.status == "Running" else 0
        if action == "/metrics":
            return {"usage": self._bill(job)}
        if action != "/results":
            return job.describe()
        if job.status == "Completed" and job.result is None:
            rng = np.random.default_rng(int(job.id.removeprefix("job")))
            job.result = executor.execute(job.request["params"], rng, self.readout_error)
        return job.result or ""
