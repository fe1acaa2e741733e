"""The mock's devices: their descriptions, what they refuse, and how long a job takes on them."""

import json
from collections import Counter, defaultdict
from functools import cache
from pathlib import Path

import numpy as np

from qattn.backends.simulators.choice import fake_device

#: IBM's count of control instructions, from its guide to job limits. A two-qubit gate counts 5.
INSTRUCTIONS = {"barrier": 0, "rz": 1, "delay": 1, "sx": 2, "x": 2, "rx": 2, "reset": 17}
INSTRUCTIONS |= {"measure": 10, "measure_2": 10}
#: IBM splits a large job as it likes. The mock runs this many executions in each part.
PART_EXECUTIONS = 200_000


def fake(name):
    return fake_device("fake_" + name.partition("_")[2])


@cache
def description(name, kind, dead=frozenset()):
    """The JSON of a configuration or of properties. ``dead`` holds qubits, and pairs for their gates."""
    device = fake(name)
    path = Path(device.dirname, device.conf_filename if kind == "configuration" else device.props_filename)
    document = json.loads(path.read_text()) | {"backend_name": name}
    off = {"date": "2026-01-01T00:00:00Z", "name": "operational", "unit": "", "value": 0}
    if kind == "properties":
        for qubit, facts in enumerate(document["qubits"]):
            facts += [off] * (qubit in dead)
        for gate in document["gates"]:
            gate["parameters"] += [off] * (tuple(sorted(gate["qubits"])) in dead)
    return json.dumps(document)


def steps(circuit):
    """The name and the qubits of each instruction."""
    return [
        (step.name, tuple(circuit.find_bit(qubit).index for qubit in step.qubits)) for step in circuit.data
    ]


def fault(name, program, dead, most_instructions):
    """Why the device fails this program, or None."""
    target, load = fake(name).target, Counter()
    for item in program.items:
        own = Counter()
        angles = [step.params[0] for step in item.circuit.data if step.name == "rzz"]
        if not all(isinstance(angle, float) and 0 <= angle <= np.pi / 2 + 1e-10 for angle in angles):
            return "The angle of an rzz gate may be outside [0, pi/2]."
        for gate, qubits in steps(item.circuit):
            if gate in ("barrier", "delay"):
                continue
            if dead & {*qubits, tuple(sorted(qubits))}:
                return f"The instruction {gate} on qubits {qubits} uses a faulty part."
            if not target.instruction_supported(gate, qubits):
                return f"The device has no {gate} on qubits {qubits}."
            own.update(dict.fromkeys(qubits, INSTRUCTIONS.get(gate, 5)))
        load.update({qubit: (50 + count) * int(np.prod(item.shape)) for qubit, count in own.items()})
    if max(load.values()) > most_instructions:
        return "The job has too many control instructions on a qubit."
    return None


def seconds(name, program, options):
    """The device time of a job, by the fit to published bills, and with a start for each further part."""
    device = fake(name)

    def duration(gate, qubits):
        entry = device.target[gate].get(qubits) if gate in device.target else None
        return (entry and entry.duration) or 0.0

    between = (options.rep_delay or device.default_rep_delay) + 9e-6
    executions = sum(int(np.prod(item.shape)) for item in program.items) * program.shots
    total = 1.7 + 2.0 * ((executions - 1) // PART_EXECUTIONS)
    for item in program.items:
        clock = defaultdict(float)
        for gate, qubits in steps(item.circuit):
            if gate != "barrier":
                end = max(clock[qubit] for qubit in qubits) + duration(gate, qubits)
                clock.update(dict.fromkeys(qubits, end))
        total += (between + max(clock.values())) * int(np.prod(item.shape)) * program.shots
    return total
