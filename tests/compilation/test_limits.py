import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Measure, ParameterVector
from qiskit.transpiler import InstructionProperties, Target

from qattn.backends.simulators.local import LocalEngine
from qattn.backends.simulators.noiseless.engine import AerEngine
from qattn.compilation import limits
from qattn.compilation.dispatch import Pub
from qattn.compilation.limits import Limits
from tests.device_cases import experiment, fake

TARGET = Target(num_qubits=1)
TARGET.add_instruction(Measure(), {(0,): InstructionProperties(duration=50e-6)})


def pub(bindings, shots, angles=0, conditions=0):
    circuit = QuantumCircuit(1, 3, name="row")
    for angle in ParameterVector("angle", angles):
        circuit.rz(angle, 0)
    circuit.measure(0, 0)
    for _ in range(conditions):
        with circuit.if_test((circuit.cregs[0], 1)):
            circuit.x(0)
    return Pub(circuit, np.zeros((bindings, angles)), shots, np.arange(bindings)[:, None])


def split_jobs(pubs, target, bounds=None, delay=250e-6):
    return limits.split_jobs(pubs, target, delay, bounds or Limits())


def estimate_seconds(engine, rounds):
    return sum(sum(engine.estimates(one)) for one in rounds)


def sizes(jobs):
    return [sum(part.stop - part.start for part in job.slices) for job in jobs]


def test_a_job_has_one_shot_count_and_its_time_adds_up():
    first, second = split_jobs([pub(3, 100), pub(2, 50), pub(1, 100)], TARGET)
    assert first.slices == ((0, 0, 3, 100), (2, 0, 1, 100))
    assert (first.executions, second.executions, second.shots) == (400, 100, 50)
    assert first.seconds == pytest.approx(1.7 + 400 * 300e-6)


def test_each_of_ibms_limits_splits():
    assert sizes(split_jobs([pub(25, 10**6)], TARGET)) == [10, 10, 5]
    # At 4 ms a repetition, three hours hold 2.67 million executions.
    assert sizes(split_jobs([pub(5, 10**6)], TARGET, delay=4e-3)) == [2, 2, 1]
    assert sizes(split_jobs([pub(100, 1, conditions=20)], TARGET)) == [40, 40, 20]
    first, *_ = sizes(split_jobs([pub(50_000, 1, angles=100)], TARGET))
    assert 2e6 < first * 100 < 2.3e6


def test_one_binding_with_too_many_shots_is_shared_out():
    jobs = split_jobs([pub(1, 25_000_001)], TARGET)
    assert [job.executions for job in jobs] == [8_333_334, 8_333_334, 8_333_333]


def test_what_no_job_can_hold_is_refused():
    with pytest.raises(
        ValueError, match="row circuit takes 2,403 condition bits, but a job holds at most 2,400"
    ):
        split_jobs([pub(1, 1, conditions=801)], TARGET)
    for name, cure in [("row", 'values="compiled"'), ("score", "shorter circuits")]:
        large = pub(1, 1)
        large.circuit.name = name
        with pytest.raises(ValueError, match=f"bytes, but a job holds at most 100.*{cure}"):
            split_jobs([large], TARGET, Limits(payload=100))


@given(
    st.lists(
        st.tuples(st.integers(1, 12), st.sampled_from([7, 40, 333]), st.integers(0, 2)),
        min_size=1,
        max_size=4,
    ),
    st.integers(20, 900),
    st.floats(2.01, 2.3),
    st.integers(6, 40),
)
def test_jobs_keep_the_limits_and_merge_back_to_all_the_shots(shapes, executions, seconds, bits):
    pubs = [pub(bindings, shots, conditions=conditions) for bindings, shots, conditions in shapes]
    jobs = split_jobs(pubs, TARGET, Limits(executions=executions, seconds=seconds, condition_bits=bits))
    for job in jobs:
        assert job.executions <= executions
        assert job.seconds <= seconds + 1e-12
        assert {part.shots for part in job.slices} == {job.shots}
        assert sum(3 * shapes[part.pub][2] * (part.stop - part.start) for part in job.slices) <= bits
    sent = [[0] * count for count, _, _ in shapes]
    for part in (part for job in jobs for part in job.slices):
        for binding in range(part.start, part.stop):
            sent[part.pub][binding] += part.shots
    assert sent == [[shots] * count for count, shots, _ in shapes]


def test_the_estimate_has_a_job_for_each_round_and_the_devices_own_delay():
    device = fake("ManilaV2")
    engine, one = LocalEngine(device), experiment(bindings=4, shots=1000)
    each = 4000 * (device.configuration().default_rep_delay + 9e-6 + engine.compiler.compile(one).duration)
    assert estimate_seconds(engine, [[one, one], [one]]) == pytest.approx(2 * 1.7 + 3 * each)
    assert estimate_seconds(engine, [[experiment(shots=None)]]) == estimate_seconds(AerEngine(), [[one]]) == 0
    slow = LocalEngine(fake("Miami"))
    assert estimate_seconds(slow, [[experiment(bindings=1, shots=1000)]]) == pytest.approx(1.7 + 4, rel=0.01)
