"""What planning expects of a circuit, without running it, is what the circuit gives."""

from dataclasses import replace

import numpy as np
import pytest
from qiskit.circuit.library import real_amplitudes

import qattn
from qattn.backends.simulators.noiseless.engine import NumpyEngine
from qattn.estimation import calibration
from qattn.planning.scores.fidelity import Fidelity
from qattn.planning.scores.overlap import Overlap
from tests.device_cases import forecast
from tests.estimation.test_mitigation import noisy
from tests.oracle import formula, problem

pytestmark = pytest.mark.filterwarnings("ignore:noise will swamp|the rows of this route")
MASK = np.array([[1, 1, 0], [1, 1, 1], [0, 1, 1]], dtype=bool)
POST_SELECTED = [qattn.PostSelect(2), qattn.PostSelect(1, "standard"), "feedforward"]


def rows_of(layer, x, **options):
    """Each row experiment, with ``(bindings and probes, sources)``: the chance of a kept shot of each."""
    for experiment in forecast(layer, x, seed=0, **options)[-1]:
        if experiment.name == "row":
            every = experiment.bindings + experiment.probes
            exact = replace(experiment, bindings=every, probes=0, shots=None)
            (outcomes,) = NumpyEngine().execute([exact], np.random.SeedSequence(0))
            yield experiment, calibration.kept(outcomes, "flag_bits").table("source_bits")


def assert_probes_are_known(layer, x, **options):
    rows = list(rows_of(layer, x, backend=noisy(0.01), shots=2000, **options))
    assert rows
    for experiment, kept in rows:
        known, probes = experiment.decoder.known, kept[experiment.bindings :]
        share = probes.sum(axis=1)
        np.testing.assert_allclose(known["source_bits"] * share[:, None], probes, atol=1e-9)
        np.testing.assert_allclose(known.get("kept", share), share, atol=1e-9)


@pytest.mark.parametrize("beta", [0.7, -0.7])
@pytest.mark.parametrize("softmax", [*POST_SELECTED, "poisson"], ids=str)
def test_the_probes_of_a_row_give_their_known_values(softmax, beta):
    assert_probes_are_known(*problem(3, 3, beta=beta), softmax=softmax, mask=MASK)


def test_the_probes_of_a_row_with_no_stage_give_their_known_values():
    assert_probes_are_known(*problem(3, 3, beta=0), softmax=qattn.PostSelect(0))


@pytest.mark.parametrize("score", ["fidelity", "overlap"])
def test_the_probes_of_a_row_that_tests_states_give_their_known_values(score):
    layer = qattn.StateAttention(real_amplitudes(1, reps=0), score=score, beta=0.5)
    assert_probes_are_known(layer, [[0.2], [2.9]], softmax="poisson")


@pytest.mark.parametrize("beta", [3.0, -3.0])
@pytest.mark.parametrize("softmax", [*POST_SELECTED, "qsvt"], ids=str)
def test_a_row_keeps_the_share_of_its_shots_that_was_planned_for(softmax, beta):
    layer, x = problem(3, 3, beta=beta)
    rows = list(rows_of(layer, x, softmax=softmax, mask=MASK, shots=10**8))
    assert rows
    for experiment, kept in rows:
        np.testing.assert_allclose(experiment.decoder.kept_share, kept.sum(axis=1), rtol=0.02)


def test_each_row_gets_the_grover_iterations_of_its_own_share():
    layer, x = qattn.Attention(*[np.eye(8)] * 3, beta=9.0), np.eye(8)[[0, 0, 0, 0, 0, 1, 2, 2]]
    result = qattn.run(layer, x, softmax=qattn.PostSelect(1, "standard"), shots=None)
    angles = np.arcsin(np.sqrt(np.exp(9 * (result.scores - 1)).mean(axis=1)))
    # These rows keep about 5/8, 1/8 and 2/8 of their shots before any iteration.
    iterations = np.array([0, 0, 0, 0, 0, 2, 1, 1])
    np.testing.assert_allclose(result.success_rate, np.sin((2 * iterations + 1) * angles) ** 2)


@pytest.mark.parametrize("score", [Fidelity, Overlap])
def test_the_variance_of_one_shot_is_that_of_a_coin(score):
    scores, gain = np.linspace(0.1, 0.9, 5), 0.6
    # A shot reads 1 or the lowest score, and its mean has faded by the gain.
    ones = (gain * scores - score.lowest) / (1 - score.lowest)
    variance = ones * (1 - ones) * (1 - score.lowest) ** 2 / gain**2
    np.testing.assert_allclose(score.one_shot(None, scores, gain), variance)


def test_queries_count_the_tests_in_every_shot():
    layer, x = problem(2, 2)
    estimator = qattn.AmplitudeEstimation(2)
    result = qattn.run(layer, x, estimator=estimator, shots=302, seed=0)
    # The circuits with 0, 1 and 2 iterations share a pair's shots, and hold 1, 3 and 5 tests.
    assert result.queries == 4 * (101 * 1 + 101 * 3 + 100 * 5)
    result = qattn.run(layer, x, softmax="qsvt", shots=1000, seed=0)
    assert result.queries == 4 * 1000 + 2 * 1000 * result.route["degree"]
    assert result.route["degree"] == len(qattn.circuits.qsvt_phases(layer.beta, 1e-3)[0]) - 1


def test_the_terms_of_a_poisson_row_share_its_shots():
    result = qattn.run(*problem(2, 2), softmax="poisson", shots=10_000, seed=0)
    # Four pairs and two rows. Each of about ten terms is rounded.
    assert result.shots == pytest.approx(6 * 10_000, abs=20)


def test_each_sequence_of_a_batch_has_its_own_keys_in_a_poisson_row():
    layer, batch = problem(2, 2)[0], [problem(2, 2, seed)[1] for seed in range(2)]
    result = qattn.run(layer, batch, softmax="poisson", shots=None)
    np.testing.assert_allclose(result.attention, [formula(layer, x).attention for x in batch], atol=1e-9)


def test_feed_forward_reaches_the_beta_that_its_error_message_names():
    result = qattn.run(*problem(2, 2, beta=6.0), softmax="feedforward", shots=None)
    assert result.route["tests"] == 12
