"""A small device of another maker: strict about what it is sent, with a queue, and with results to spoil."""

from itertools import pairwise

import numpy as np
from qiskit.circuit import Measure, Parameter, QuantumCircuit
from qiskit.circuit.library import CZGate, IGate, RZGate, SXGate, XGate
from qiskit.providers import BackendV2, JobStatus, JobV1, Options
from qiskit.quantum_info import Statevector
from qiskit.result import Result
from qiskit.transpiler import InstructionProperties, Target

RZ = RZGate(Parameter("angle"))


def line_target(gates=None, qubits=range(6), error=0.001, duration=None):
    """Qubits in a line. ``error`` is that of the two-qubit gates, and the others have a tenth of it."""
    target, pairs = Target(num_qubits=max(qubits) + 1), list(pairwise(qubits))
    for gate in [*(gates or (RZ, SXGate(), XGate(), IGate(), CZGate())), Measure()]:
        places = [(one,) for one in qubits] if gate.num_qubits == 1 else pairs + [one[::-1] for one in pairs]
        stated = InstructionProperties(duration, error and error / (10 if gate.num_qubits == 1 else 1))
        target.add_instruction(gate, dict.fromkeys(places, stated))
    return target


class QueuedJob(JobV1):
    def __init__(self, backend, job_id, result):
        super().__init__(backend, job_id)
        self.state, self._result = JobStatus.QUEUED if backend.holds else JobStatus.DONE, result

    def submit(self):
        raise NotImplementedError

    def status(self):
        return self.state

    def cancel(self):
        self.state = JobStatus.CANCELLED if self.state is JobStatus.QUEUED else self.state

    def result(self):
        assert self.state is JobStatus.DONE, "this would block"
        return self._result


class Forgetful(BackendV2):
    """It has no noise but ``spoil``, which is given each circuit's bits, as ``(shots, clbits)``.

    Attributes:
        holds: Whether new jobs wait until ``finish``.
        dies_at: The number of jobs after which the process is killed as it sends one more.
        limit: The most circuits in a job, which it does not state.
        edit: Changes the list of a job's results.
    """

    holds, dies_at, limit, max_circuits = False, None, 10**6, None

    def __init__(self, target=None, spoil=None, edit=None):
        super().__init__(name="maker")
        self._own, self._rng = target or line_target(), np.random.default_rng(0)
        self.spoil, self.edit, self.jobs, self.sent = spoil, edit, {}, []

    @property
    def target(self):
        return self._own

    @classmethod
    def _default_options(cls):
        return Options(shots=100)

    @property
    def executions(self):
        return sum(shots for _, shots in self.sent)

    def finish(self):
        self.holds = False
        for job in self.jobs.values():
            job.state = JobStatus.DONE if job.state is JobStatus.QUEUED else job.state

    def run(self, circuits, *, shots):
        circuits = [circuits] if isinstance(circuits, QuantumCircuit) else circuits
        if len(self.jobs) == self.dies_at:
            raise KeyboardInterrupt
        if len(circuits) > (self.max_circuits or self.limit):
            raise RuntimeError("too many circuits")
        assert shots <= min(
            getattr(self, "max_shots", shots), self.options.validator.get("shots", [shots])[-1]
        )
        results = [self._result(circuit, shots) for circuit in circuits]
        self.sent += [(circuit, shots) for circuit in circuits]
        job_id = f"arn:maker:task/{len(self.jobs)}"
        told = {"backend_name": "maker", "backend_version": "1", "job_id": job_id, "success": True}
        result = Result.from_dict(told | {"results": self.edit(results) if self.edit else results})
        self.jobs[job_id] = QueuedJob(self, job_id, result)
        return self.jobs[job_id]

    def _result(self, circuit, shots):
        gates, reads = QuantumCircuit(circuit.num_qubits), {}
        for item in (item for item in circuit.data if item.name != "barrier"):
            qubits = tuple(circuit.find_bit(qubit).index for qubit in item.qubits)
            assert self.target.instruction_supported(item.name, qubits, parameters=item.params), item
            if item.name == "measure":
                reads[circuit.find_bit(item.clbits[0]).index] = qubits[0]
            else:
                gates.append(item.operation, qubits)
        chances = Statevector(gates).probabilities([reads[bit] for bit in sorted(reads)])
        places = np.arange(len(reads))
        bits = self._rng.choice(len(chances), shots, p=chances)[:, None] >> places & 1
        bits = self.spoil(bits, self._rng) if self.spoil else bits
        outcomes, counts = np.unique(bits @ (1 << np.arange(bits.shape[1])), return_counts=True)
        data = {"counts": dict(zip(map(hex, outcomes), counts.tolist(), strict=True))}
        return {"shots": shots, "success": True, "data": data, "header": {"name": circuit.name}}


class Device(Forgetful):
    """It finds its jobs again."""

    def retrieve_job(self, job_id):
        return self.jobs[job_id]
