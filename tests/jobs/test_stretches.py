"""Decoupling in circuits with branches, as it arrives at IBM."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

import qattn
from qattn.backends.ibm.stretching import stretched


def erasure():
    """Qubit 1 waits while qubit 0 is read and copied. All three bits agree if it keeps its phase."""
    circuit = QuantumCircuit(3, 3)
    circuit.ry(Parameter("angle"), 0)
    circuit.cx(0, 1)
    circuit.h(0)
    circuit.measure(0, 0)
    with circuit.if_test((circuit.clbits[0], 1)):
        circuit.x(2)
    circuit.cx(2, 1)
    circuit.h(1)
    circuit.measure([1, 2], [1, 2])
    return circuit


def test_only_the_qubit_that_waits_is_pulsed_and_between_barriers():
    circuit = stretched(erasure())
    on = [[item.name for item in circuit.data if qubit in item.qubits] for qubit in circuit.qubits]
    pulses = ["delay", "x", "delay", "rz", "x", "rz", "delay"]
    assert on[0] == ["ry", "cx", "h", "barrier", "measure", "barrier"]
    assert on[1] == ["cx", "barrier", *pulses, "barrier", "cx", "h", "measure"]
    assert on[2] == ["barrier", "if_else", "barrier", "cx", "measure"]


@pytest.mark.parametrize(
    ("options", "pulsed"),
    [
        ({"mitigate": True}, True),
        ({"mitigate": False}, False),
        ({"mitigate": True, "sampler_options": {"dynamical_decoupling": {"enable": False}}}, False),
    ],
)
def test_the_client_sends_stretches_and_the_result_stays_right(ibm, options, pulsed):
    ibm.mocks = True
    samples = qattn.sample(erasure(), [np.pi / 2], backend="ibm_lagos", shots=200, **options)
    assert samples.probabilities[0, [0b000, 0b111]].sum() == pytest.approx(1)
    for jobs in (ibm.jobs, ibm.dry_runs):
        assert (
            any(item.circuit.num_stretches for job in jobs.values() for item in job.program.items) == pulsed
        )
