import warnings

import pytest
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator

from qattn.backends.names import resolve
from tests.device_cases import dynamic, experiment, fake, run


def chain(angles):
    circuit = QuantumCircuit(len(angles))
    for qubit, angle in enumerate(angles):
        circuit.ry(angle, qubit)
    for _ in range(12):
        circuit.cx(range(len(angles) - 1), range(1, len(angles)))
    circuit.measure_all()
    return circuit


@pytest.mark.parametrize(
    ("backend", "one"),
    [
        ("realistic_kingston", experiment(chain, 4, 10_000, angles=20)),
        ("fake_kingston", experiment(chain, 4, 10_000, angles=20)),
        (AerSimulator(), experiment(dynamic, 500, 10**7)),
    ],
)
def test_a_long_simulation_is_announced_once_with_a_cure(backend, one):
    engine = resolve(backend)
    with pytest.warns(UserWarning, match=r"about \d+ (hours|days), mostly for the test circuits\. Use"):
        engine.check([experiment(), one])
    with warnings.catch_warnings(action="error"):
        engine.check([one])


@pytest.mark.parametrize("backend", ["realistic_kingston", AerSimulator()])
def test_a_short_simulation_is_not_announced(backend):
    with warnings.catch_warnings(action="error"):
        resolve(backend).check([experiment(bindings=3000, shots=10_000), experiment(dynamic, 50, 10_000)])


def test_more_shots_than_aer_can_hold_are_refused_and_a_fake_draws_them_at_once():
    one = experiment(bindings=1, shots=10**12)
    with pytest.raises(ValueError, match=r"1,000,000,000,000 shots .* GiB\. Use fewer shots"):
        run(resolve(AerSimulator()), one)
    assert run(resolve(fake("ManilaV2")), one).shots == 10**12
