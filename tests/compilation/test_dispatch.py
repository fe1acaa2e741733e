import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qattn.backends.simulators.local import LocalEngine
from qattn.compilation import schedule
from qattn.compilation.circuit_analysis import measurements
from qattn.compilation.compiler import Compiler
from qattn.compilation.dispatch import dispatch
from qattn.compilation.slot_map import SlotMap
from qattn.compilation.staging import workload
from tests.device_cases import coins, dynamic, experiment, experiment_of, fake, line, run, table


def spelling(numbers):
    """The angles with which four coins read each number."""
    return np.pi * (np.array(numbers)[:, None] >> np.arange(4) & 1)


def perfect_counts(pub):
    """What a noiseless device returns for coins: Parameter ``k`` decides bit ``k``."""
    if not pub.circuit.num_parameters:
        return [{2**pub.circuit.num_clbits - 1 if "x" in pub.circuit.count_ops() else 0: pub.shots}] * len(
            pub.values
        )
    indices = [parameter.index for parameter in pub.circuit.parameters]
    return [{sum(1 << k for k, v in zip(indices, row, strict=True) if v): pub.shots} for row in pub.values]


def assemble(slot_map, counts):
    return slot_map.gather([[slot_map.by_copy(row) for row in pub] for pub in counts])


@pytest.fixture(scope="module")
def packer():
    return Compiler(fake("Kingston"), pack=True)


@pytest.mark.parametrize(
    ("shots", "calibration"),
    [([50] * 61, 50), ([10, 30, 20, 70] * 9, 30), ([1000, 1001, 1003] * 3, 77), ([5], 1000)],
)
def test_every_binding_and_calibration_comes_back_to_its_place(packer, shots, calibration):
    numbers = np.arange(len(shots)) * 7 % 16
    one = experiment_of(
        coins,
        spelling(numbers),
        shots,
        spelling([9, 6]),
        calibration_shots=calibration,
        calibrate_readout=True,
    )
    compiled = packer.compile(one)
    pubs, slot_map = dispatch(one, compiled)
    key = SlotMap.from_dict(json.loads(json.dumps(slot_map.to_dict())))
    assert key == slot_map
    outcomes = assemble(key, [perfect_counts(pub) for pub in pubs])
    assert (outcomes.outcome.tolist(), outcomes.weight.tolist()) == (numbers.tolist(), shots)
    assert len(outcomes.probes) == len(outcomes.readout) == compiled.copies
    for probes, readout in zip(outcomes.probes, outcomes.readout, strict=True):
        assert (probes.outcome.tolist(), readout.outcome.tolist()) == ([9, 6], [0, 15])
        assert {*probes.weight, *readout.weight} == {calibration}
    assert (
        outcomes.shots
        == sum(pub.total_shots for pub in pubs)
        == sum(shots) + 4 * calibration * compiled.copies
    )
    assert sum(pub.executions for pub in pubs) == schedule.executions(one, compiled.copies)
    assert all(measurements(pub.circuit) == measurements(compiled.circuit) for pub in pubs)
    if len(shots) == 61:
        assert compiled.circuit.num_clbits > 64
        assert -1 in np.array(key.slots[0])
        assert set(outcomes.copy) == set(range(compiled.copies))


@given(st.lists(st.integers(1, 9), min_size=1, max_size=30), st.integers(1, 30), st.integers(1, 500))
def test_a_binding_keeps_to_one_copy_and_copies_finish_together(multiples, copies, unit):
    copies = min(copies, len(multiples))
    one = experiment(bindings=len(multiples), shots=np.array(multiples) * unit)
    ((shots, slots),) = schedule.slots_by_shots(one, copies).items()
    for binding, copy in enumerate(schedule.assign_copies(one, copies)):
        assert (
            (slots[:, copy] == binding).sum() * shots
            == (slots == binding).sum() * shots
            == one.shots[binding]
        )
    assert len(slots) * shots <= one.shots.sum() / copies + one.shots.max()
    assert (slots[0] >= 0).all()


def test_the_shots_that_came_back_are_counted():
    one = experiment(bindings=2, shots=[10, 20])
    key = dispatch(one, Compiler(None).compile(one))[1]
    outcomes = assemble(key, [[{5: 12}, {5: 3, 1: 9}, {5: 4}]])
    assert (outcomes.shots, outcomes.copy, outcomes.exact) == (28, None, False)
    assert outcomes.table("high", "low")[1].tolist() == [[0, 9], [0, 0], [0, 7], [0, 0]]
    with pytest.raises(ValueError, match=r"for \[2\] bindings in each pub, but \[3\] were sent"):
        assemble(key, [[{0: 1}, {0: 1}]])
    with pytest.raises(ValueError, match="outcome 8 came back from a circuit of 3"):
        assemble(key, [[{8: 1}] * 3])
    with pytest.raises(ValueError, match="version 2"):
        SlotMap.from_dict(key.to_dict() | {"version": 2})
    with pytest.raises(ValueError, match="damaged"):
        SlotMap.from_dict({"version": 1})


@pytest.mark.parametrize("gates", [["cx", "u"], ["cz", "rz", "sx"]])
def test_readout_is_calibrated_without_an_x_gate_and_on_reused_qubits(gates):
    backend = line(basis_gates=gates, noise_info=False, control_flow=True)
    assert "x" not in backend.target
    (readout,) = run(LocalEngine(backend), experiment(dynamic, 1, None, calibrate_readout=True)).readout
    assert table(readout) == pytest.approx(np.eye(16)[[0, 15]])


def test_every_copy_runs_every_pooled_binding_and_a_round_shares_one_job(packer):
    numbers, shots = np.array([3, 12, 6]), np.array([4000, 9000, 4100])
    options = {"calibration_shots": 5000, "calibrate_readout": True, "pooled": True}
    one = experiment_of(coins, spelling(numbers), shots, spelling([9]), **options)
    other = experiment(bindings=2, shots=7000, **options)
    (pubs, _), (slot_map, _), jobs = workload([one, other], packer, None)
    copies = packer.compile(one).copies
    assert (len(jobs), pubs[0].circuit.num_parameters, copies > 10) == (1, 4, True)
    counts = [
        [sum(outcome << 4 * copy for copy in range(copies)) for outcome in numbers_read]
        for numbers_read in (
            np.append(numbers, 9)[pubs[0].slots[:, 0]].tolist(),
            [0] * len(pubs[1].slots),
            [15] * len(pubs[2].slots),
        )
    ]
    assert np.array_equal(pubs[0].values, spelling(np.append(numbers, 9))[pubs[0].slots[:, 0]])
    outcomes = assemble(slot_map, [[{outcome: jobs[0].shots} for outcome in pub] for pub in counts])
    assert (outcomes.outcome.tolist(), outcomes.copy) == (numbers.tolist(), None)
    assert (np.abs(outcomes.weight - shots) <= copies * jobs[0].shots / 2).all()
    assert [part.outcome.tolist() for part in (*outcomes.probes, *outcomes.readout)] == [[9], [0, 15]]
