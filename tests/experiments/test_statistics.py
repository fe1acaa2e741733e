import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.primitives import StatevectorSampler
from qiskit_aer import AerSimulator

from qattn.backends import relocation
from qattn.backends.names import resolve
from qattn.compilation.slot_map import SlotMap
from qattn.compilation.stage import Stage
from qattn.experiments.outcomes import Outcomes
from qattn.experiments.statistics import Statistic, histograms
from tests.device_cases import assert_sampled_from, line, run
from tests.prepared_cases import (
    assert_same,
    assorted,
    counted,
    each_z,
    experiment_on,
    feature_map,
    ideal_chances,
    local,
    pairs,
    statistics_of,
)

NARROW = pairs(feature_map(3), 3, spread=0.4)


@given(statistics_of(5), st.integers(1, 32))
def test_histograms_of_ordinary_outcomes(statistics, largest):
    table = np.random.default_rng(largest).integers(0, 4, (3, largest))
    outcomes = Outcomes.from_table({"low": 2, "high": 3}, table)
    assert_same(histograms(outcomes, statistics), counted(table, statistics), 0)


def test_histograms_of_other_statistics_are_refused():
    outcomes = run(resolve("numpy"), experiment_on(NARROW, each_z(3)))
    with pytest.raises(ValueError, match="other statistics"):
        histograms(outcomes, (local(3),))


def test_a_slot_map_names_statistics_only_if_it_has_some():
    plain = SlotMap((("bits", 2),), 1, 0, False, False, [[[0]]])
    assert plain.possible == 4
    assert json.dumps(plain.to_dict()) == (
        '{"version": 1, "registers": [["bits", 2]], "bindings": 1, "probes": 0, "readout": false, '
        '"exact": false, "slots": [[[0]]], "pooled": false}'
    )
    wide = replace(plain, statistics=(Statistic(((0, 1), (1,)), 2),))
    assert SlotMap.from_dict(json.loads(json.dumps(wide.to_dict()))) == wide


@pytest.mark.parametrize(
    "backend",
    [AerSimulator(), StatevectorSampler(seed=np.random.default_rng(0))],
    ids=["aer", "sampler"],
)
def test_every_backend_returns_histograms(backend):
    statistics = assorted(3)
    experiment = experiment_on(NARROW, statistics, 2000, calibrate_readout=True, calibration_shots=2000)
    outcomes = run(resolve(backend), experiment)
    assert (outcomes.own_shots, outcomes.shots) == (4 * 2000, 6 * 2000)
    expected = counted(ideal_chances(experiment), statistics)
    for counts, chances in zip(histograms(outcomes, statistics), expected, strict=True):
        assert_sampled_from(counts, chances)
    assert histograms(outcomes.readout[0], statistics)[1].tolist() == [[2000, 0, 0, 0], [0, 0, 0, 2000]]


def test_exact_probabilities_from_a_backend():
    experiment = experiment_on(NARROW, assorted(3))
    found = histograms(run(resolve(AerSimulator()), experiment), assorted(3))
    assert_same(found, counted(ideal_chances(experiment), assorted(3)))


def test_packed_copies_on_a_backend_are_pooled():
    engine, experiment = resolve(line(7)), experiment_on(NARROW, assorted(3), 2000)
    assert engine.compiler.compile(experiment).copies == 2
    exact = histograms(run(engine, replace(experiment, shots=None, statistics=())), assorted(3))
    for counts, chances in zip(histograms(run(engine, experiment), assorted(3)), exact, strict=True):
        assert_sampled_from(counts, chances)


def test_aers_matrix_product_states_run_more_than_63_bits():
    experiment = experiment_on(pairs(feature_map(70), 70, 1, 2), (local(70),), 100)
    backend = AerSimulator(method="matrix_product_state", n_qubits=70)
    (counts,) = histograms(run(resolve(backend), experiment), experiment.statistics)
    (chances,) = histograms(run(resolve("aer"), replace(experiment, shots=None)), experiment.statistics)
    assert_sampled_from(counts, chances)


def test_a_stage_keeps_histograms_and_refuses_cells_that_they_lack():
    engine, experiment = resolve(AerSimulator()), experiment_on(NARROW, (local(3),), 50)
    stage = engine.stage([experiment], "")
    stage.jobs[0].receive([[[([0, 3], [20, 30])]] * 4])
    (outcomes,) = Stage.model_validate_json(stage.model_dump_json()).outcomes()
    assert histograms(outcomes, experiment.statistics)[0].tolist() == [[20, 0, 0, 30]] * 4
    stage.jobs[0].receive([[[([0, 4], [20, 30])]] * 4])
    with pytest.raises(ValueError, match="cannot give"):
        stage.outcomes()


def test_histograms_from_other_qubits_are_joined():
    engine, experiment = resolve(AerSimulator()), experiment_on(NARROW, each_z(3), 50)
    stage = engine.stage([experiment], "")
    assert relocation._runs(stage, [experiment])
    assert not relocation._runs(stage, [replace(experiment, statistics=each_z(3)[::-1])])
    old, new = run(engine, experiment), run(engine, relocation._some(experiment, [1, 3]), seed=1)
    joined = relocation._joined(old, [1, 3], new)
    assert joined.shots == 4 * 50
    assert_same([own[[1, 3]] for own in histograms(joined, each_z(3))], histograms(new, each_z(3)), 0)
