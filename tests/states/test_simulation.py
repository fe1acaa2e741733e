from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.quantum_info import Statevector

from qattn.backends.names import resolve
from qattn.circuits.angles import Angles
from qattn.experiments.state_templates import FidelityTest, OverlapTest, Preparation, Slot, StateReading
from qattn.experiments.statistics import Statistic, histograms
from qattn.states import matrix_product, simulation
from tests.device_cases import assert_sampled_from, run, table
from tests.prepared_cases import (
    assert_same,
    assorted,
    bricks,
    counted,
    each_z,
    experiment_on,
    feature_map,
    fidelity,
    ideal_chances,
    local,
    pairs,
    prepared,
    statistics_of,
    turns,
)

QUBITS = 6
ONE = st.tuples(st.integers(0, QUBITS - 1))
TWO = st.permutations(range(QUBITS)).map(lambda order: tuple(order[:2]))
SLOTS = st.lists(
    st.builds(Slot, st.sampled_from(["u", "rz"]), ONE) | st.builds(Slot, st.sampled_from(["rzz", "cz"]), TWO),
    min_size=4,
    max_size=20,
).map(lambda some: [*turns(QUBITS), *some, Slot("phase", ()), *turns(QUBITS)])


def simulated(experiment):
    return histograms(run(resolve("aer"), experiment), experiment.statistics)


def ising(qubits, steps, fields):
    """Trotter steps of 0.1 under each transverse field."""
    slots = (turns(qubits) + bricks("rzz", qubits)) * steps
    step = [[0.1 * field, -np.pi / 2, np.pi / 2] * qubits + [0.1] * (qubits - 1) for field in fields]
    return Preparation(qubits, slots, Angles(np.tile(step, steps)), picks={"turns": np.arange(len(fields))})


@pytest.mark.parametrize("widest", [0, QUBITS], ids=["matrix products", "statevectors"])
@given(SLOTS, SLOTS, statistics_of(QUBITS))
def test_any_gates_and_statistics_agree_with_qiskit(widest, first, second, statistics):
    query, key = prepared(first, QUBITS, [1, 0, 1], 1), prepared(second, QUBITS, [0, 0, 1], 2)
    vectors = [[Statevector(side.bound(k).circuit()) for k in range(3)] for side in (query, key)]
    overlaps = np.array([bra.inner(ket) for bra, ket in zip(*vectors, strict=True)])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(simulation, "MAX_QUBITS", widest)
        patch.setattr(matrix_product, "_SHORT_BOND", 1 if widest else 2)
        for template in (FidelityTest(query, key), StateReading(key)):
            experiment = experiment_on(template, statistics)
            assert_same(simulated(experiment), counted(ideal_chances(experiment), statistics))
        (hits,) = simulated(experiment_on(FidelityTest(query, key), (fidelity(QUBITS),)))
        (test,) = simulated(experiment_on(OverlapTest(query, key), each_z(1)))
    assert_same([hits[:, 0], test[:, 0]], [abs(overlaps) ** 2, (1 + overlaps.real) / 2])


@pytest.mark.parametrize("qubits", [1, 2])
def test_the_narrowest_states(qubits):
    for statistics in ((fidelity(qubits),), (local(qubits), *each_z(qubits))):
        experiment = experiment_on(pairs(feature_map(qubits), qubits), statistics)
        assert_same(simulated(experiment), counted(ideal_chances(experiment), statistics))


def test_what_is_cut_from_a_deep_circuit_stays_within_the_bound(monkeypatch):
    monkeypatch.setattr(simulation, "MAX_QUBITS", 0)
    monkeypatch.setattr(simulation, "MAX_BOND", 40)  # Nothing but truncation keeps the bonds below 64.
    statistics = (local(12), *each_z(12)[5:7])
    experiment = experiment_on(FidelityTest(ising(12, 12, [0.5, 1.5]), ising(12, 12, [1, 1])), statistics)
    assert_same(simulated(experiment), counted(ideal_chances(experiment), statistics))


def test_a_wide_line_agrees_with_the_short_lines_that_it_falls_into():
    slots = [slot for slot in feature_map(100) if len({qubit // 10 for qubit in slot.qubits}) == 1]
    template = pairs(slots, 100, 1, 1)
    expected = np.ones(1)
    for first in range(0, 100, 10):
        whole = template.bound(0).circuit().remove_final_measurements(False)
        state = Statevector.from_int(0, 2**10)
        for step in whole.data:
            qubits = [whole.find_bit(qubit).index - first for qubit in step.qubits]
            if step.name != "barrier" and 0 <= qubits[0] < 10:
                state = state.evolve(step.operation, qubits)
        expected = np.convolve(expected, counted(state.probabilities()[None], [local(10)])[0][0])
    assert_same(simulated(experiment_on(template, (local(100),))), [expected[None]])
    assert simulated(experiment_on(template, (fidelity(100),)))[0][0, 0] == pytest.approx(expected[0])


@pytest.mark.parametrize("statistic", [fidelity(8), local(8)])
def test_small_stacks_give_the_same(monkeypatch, statistic):
    experiment = experiment_on(pairs(feature_map(8), 8, 5, 3), (statistic,))
    together = simulated(experiment)
    for module in (simulation, matrix_product):
        monkeypatch.setattr(module, "MAX_SIZE", 400)
    assert_same(simulated(experiment), together, 1e-12)


@pytest.mark.parametrize("depth", [1, 6])
def test_shots_follow_the_probabilities(depth):
    experiment = experiment_on(pairs((turns(5) + bricks("cz", 5)) * depth, 5), assorted(5), 5000)
    chances, outcomes = ideal_chances(experiment), run(resolve("numpy"), experiment)
    assert outcomes.shots == 4 * 5000
    for counts, own in zip(histograms(outcomes, assorted(5)), counted(chances, assorted(5)), strict=True):
        assert_sampled_from(counts, own)
    assert_sampled_from(table(run(resolve("numpy"), replace(experiment, statistics=()))), chances)


def test_parities_between_all_qubits_fall_back_on_statevectors():
    every_pair = Statistic(tuple((a, b) for a in range(15) for b in range(a)), 105)
    experiment = experiment_on(StateReading(prepared(turns(15), 15, [0], 1)), (every_pair,))
    ones = np.array([outcome.bit_count() for outcome in range(2**15)])
    expected = np.bincount(ones * (15 - ones), ideal_chances(experiment)[0], 106)
    assert_same(simulated(experiment), [expected[None]])


def test_what_cannot_be_simulated_is_refused_with_the_reason():
    deep = pairs((turns(50) + bricks("cz", 50)) * 20, 50)
    with pytest.raises(ValueError, match=r"too entangled.*bond above 128.*qattn.resources, and sent to a"):
        simulated(experiment_on(deep, (fidelity(50),)))
    with pytest.raises(ValueError, match=r"too many outcomes to list.*keep_counts"):
        simulated(experiment_on(pairs(feature_map(30), 30), (), 100))
