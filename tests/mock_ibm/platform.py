"""The state of the mock: instances, devices, batches and jobs, and what has been paid for."""

import json
import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from qattn.backends.simulators.choice import fake_device
from tests.mock_ibm import executor

INSTANCES = {
    name: f"crn:v1:bluemix:public:quantum-computing:us-east:a/mock:{name}::" for name in ("open", "lab")
}
#: Each device copies the fake one of its name. Lima cannot branch; the small ones keep tests quick.
QUEUES = {"ibm_kingston": 3, "ibm_lagos": 7, "ibm_lima": 9}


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

    @property
    def program(self):
        return executor.decode(self.request["params"])

    @property
    def work(self):
        """What the job computes, whatever its tags."""
        program = self.request["params"]["quantum_program"]
        values = [item.get("circuit_arguments") or item["samplex_arguments"] for item in program["items"]]
        gates = [sorted(item.circuit.count_ops().items()) for item in self.program.items]
        return json.dumps([program["shots"], values, gates])

    def describe(self):
        reason = {"reason": "The control electronics were reset.", "reason_code": 1517}
        return {
            "id": self.id,
            "backend": self.request["backend"],
            "program": {"id": self.request["program_id"]},
            "tags": self.request.get("tags", []),
            "session_id": self.request.get("session_id"),
            "created": "2026-01-01T00:00:00Z",
            "state": {"status": self.status} | (reason if self.status == "Failed" else {}),
        }


class Platform:
    """A job completes as soon as it is accepted, unless ``fates`` has another status in store for it."""

    def __init__(self):
        self.jobs = {}
        self.batches = {}
        self.queues = dict(QUEUES)
        self.fates = []
        self.listing_lag = 0
        self.allowance = 600
        self.readout_error = 0.0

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
            return {
                "usage_limit_seconds": 600,
                "usage_consumed_seconds": 600 - self.allowance,
                "usage_limit_reached": self.allowance <= 0,
            }
        if route == "GET /backends":
            return {"devices": [self._device(name) for name in self.queues]}
        if match := re.fullmatch(r"GET /backends/(\w+)/(configuration|properties|status)", route):
            if match[2] == "status":
                return {"state": True, "status": "active", "length_queue": self.queues[match[1]]}
            return _device_file(*match.groups())
        if route == "POST /sessions":
            self.batches[name := f"batch{len(self.batches)}"] = body | {"accepting_jobs": True}
            return {"id": name}
        if match := re.fullmatch(r"PATCH /sessions/(\w+)", route):
            self.batches[match[1]] |= body
            return {}
        if route == "POST /jobs":
            return self._accept(instance, body)
        if route == "GET /jobs":
            return self._list(instance, query)
        if match := re.fullmatch(r"(?:GET|POST) /jobs/(\w+)(|/results|/cancel)", route):
            job = self.jobs.get(match[1])
            if job is not None and job.instance == instance:
                return self._act(job, match[2])
        raise Refused(404, f"Not found: {route}")

    def _device(self, name):
        qubits = _fake(name).num_qubits
        return {
            "name": name,
            "status": {"name": "online"},
            "qubits": qubits,
            "queue_length": self.queues[name],
        }

    def _accept(self, instance, body):
        if "session_id" in body and not self.batches[body["session_id"]]["accepting_jobs"]:
            raise Refused(409, "The batch is closed.")
        status = self.fates.pop(0) if self.fates else "Completed"
        job = MockJob(f"job{len(self.jobs)}", instance, body, status, self.listing_lag)
        self.jobs[job.id] = job
        return {"id": job.id, "backend": body["backend"]}

    def _list(self, instance, query):
        found = []
        for job in self.jobs.values():
            if job.instance == instance and set(query.get("tags", [])) <= set(job.request.get("tags", [])):
                job.unlisted -= 1
                found += [job.describe()] if job.unlisted < 0 else []
        start = int(query.get("offset", [0])[0])
        return {"jobs": found[start : start + int(query.get("limit", [200])[0])], "count": len(found)}

    def _act(self, job, action):
        if action == "/cancel":
            if job.status not in ("Queued", "Running"):
                raise Refused(409, "The job has ended.")
            job.status = "Cancelled"
        if action != "/results":
            return job.describe()
        if job.status == "Completed" and job.result is None:
            _check_instructions(job)
            rng = np.random.default_rng(int(job.id.removeprefix("job")))
            job.result = executor.execute(job.request["params"], rng, self.readout_error)
        return job.result or ""


def _check_instructions(job):
    """A device runs only its own gates on its own couplings."""
    target = _fake(job.request["backend"]).target
    for item in job.program.items:
        for step in item.circuit.data:
            qubits = tuple(item.circuit.find_bit(qubit).index for qubit in step.qubits)
            if step.name != "barrier" and not target.instruction_supported(step.name, qubits):
                raise Refused(400, f"The device has no {step.name} on qubits {qubits}.")


def _fake(name):
    return fake_device(name.replace("ibm_", "fake_"))


@cache
def _device_file(name, kind):
    fake = _fake(name)
    path = Path(fake.dirname, fake.conf_filename if kind == "configuration" else fake.props_filename)
    return json.dumps(json.loads(path.read_text()) | {"backend_name": name})
