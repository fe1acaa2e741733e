"""Rows that keep only some shots are calibrated, and what is not calibrated gives a warning."""

import numpy as np
import pytest
from qiskit.circuit.library import real_amplitudes
from qiskit.quantum_info import Statevector

import qattn
from qattn.circuits import amplitude_amplification, fixed_point_phases, postselect_register
from qattn.circuits.amplification import amplified_share

pytestmark = pytest.mark.filterwarnings("ignore:noise will swamp")
X = np.array([[0.95, 0.05], [0.1, 0.9]])
CENTRE = np.array([[1.0, -0.8], [-0.8, 1.0]])


def test_the_share_after_amplification_is_that_of_the_circuit():
    phases, step = fixed_point_phases(0.1), postselect_register(2, [[2.0, 2.7]], coherent=True)
    before, after = (
        Statevector(one).probabilities([1])[:1]
        for one in (step, amplitude_amplification(step, "flag", phases))
    )
    assert amplified_share(before, phases) == pytest.approx(after)


def test_post_selected_rows_hold_their_error_bars():
    options, z = {"projection": "compiled", "softmax": "postselect", "seconds": 300}, []
    for seed, cut in enumerate([3, False]):
        layer = qattn.Attention.random(4, seed=seed, beta=6.0)
        x = np.random.default_rng(seed).dirichlet(np.ones(4), 4)
        result = qattn.run(layer, x, backend="realistic_kingston", cut=cut, seed=seed, **options)
        z.append((result.attention - layer.reference(x).attention) / result.attention_stderr)
        assert "caveat" not in result.route
    # Of 32 intervals that each hold 95% of the time, 7 or more fail once in a thousand.
    assert (np.abs(z) > 1.96).sum() < 7
    assert np.sqrt(np.mean(np.square(z))) > 0.3


@pytest.mark.parametrize(
    ("layer", "x"),
    [
        (qattn.Attention(CENTRE, CENTRE, np.eye(2), beta=-0.5, eta=np.pi), X),
        (qattn.StateAttention(real_amplitudes(1, reps=0), beta=1.0), [[0.2], [2.9]]),
    ],
)
def test_calibration_takes_most_of_the_error_out_of_a_poisson_row(layer, x):
    options, exact = {"backend": "fake_manila", "softmax": "poisson", "seed": 0}, layer.reference(x).attention
    raw, result = (qattn.run(layer, x, shots=100_000, mitigate=on, **options) for on in (False, True))
    assert np.abs(result.attention - exact).mean() < np.abs(raw.attention - exact).mean() / 2
    assert (np.abs(result.attention - exact) < 4 * result.attention_stderr).all()
    assert "caveat" not in result.route


def test_rows_without_probes_give_a_warning():
    layer = qattn.Attention(CENTRE, CENTRE, np.eye(2), beta=0.5, eta=np.pi)
    with pytest.warns(UserWarning, match="the rows of this route cannot be calibrated"):
        qattn.run(layer, X, backend="fake_lagos", softmax=qattn.QSVT(0.1), shots=200, seed=0)
