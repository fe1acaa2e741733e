from dataclasses import replace

import numpy as np

from qattn.backends.names import resolve
from qattn.experiments.statistics import histograms
from tests.device_cases import assert_sampled_from, fake, run
from tests.prepared_cases import along_a_line, bonds, bricks, each_z, experiment_on, local, pairs, turns


def test_a_twirled_job_of_a_hundred_qubits_comes_back_as_histograms(ibm):
    statistics = (local(100), bonds(100), *each_z(100)[::33])
    template = pairs(turns(100) + bricks("cz", 100), 100, 1, 3, spread=0.3)
    experiment = experiment_on(template, statistics, 512, calibrate_readout=True, calibration_shots=512)
    outcomes = run(resolve("ibm_kingston", pass_manager=along_a_line(fake("Kingston"), 100)), experiment)
    assert hasattr(ibm.paid[0].program.items[0], "samplex")
    assert (outcomes.own_shots, outcomes.shots) == (3 * 512, 5 * 512)
    exact = run(resolve("aer"), replace(experiment, shots=None))
    for counts, chances in zip(histograms(outcomes, statistics), histograms(exact, statistics), strict=True):
        assert_sampled_from(counts, chances)
    assert np.argmax(histograms(outcomes.readout[0], statistics)[0], axis=1).tolist() == [0, 100]
