import warnings

import pytest
from qiskit import QuantumCircuit
from qiskit.primitives import BackendSamplerV2, BaseSamplerV2, StatevectorSampler
from qiskit.providers.basic_provider import BasicSimulator
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import SamplerV2

from qattn.backends.names import resolve
from tests.device_cases import Foreign, coins, dynamic, experiment, fake, line, run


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
        (BasicSimulator(), experiment(bindings=5000, shots=10**7)),
        (StatevectorSampler(), experiment(bindings=5000, shots=10**6)),
        (AerSampler(), experiment(chain, 5000, 100, angles=24)),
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


class UnknownSampler(BaseSamplerV2):
    def run(self, pubs, *, shots=None):
        raise AssertionError("it was asked for the shots")


@pytest.mark.parametrize(
    "make",
    [
        AerSimulator,
        BasicSimulator,
        lambda: line(3),
        StatevectorSampler,
        AerSampler,
        lambda: BackendSamplerV2(backend=AerSimulator()),
        lambda: SamplerV2(fake("ManilaV2")),
        UnknownSampler,
    ],
)
def test_more_shots_than_memory_holds_are_refused_wherever_each_is_drawn(make):
    with pytest.raises(ValueError, match=r"1,000,000,000,000 shots .* GiB\. Use fewer shots"):
        run(resolve(make()), experiment(bindings=1, shots=10**12))


def test_an_unknown_backend_that_runs_out_of_memory_gets_the_same_advice():
    # So many shots pass any address space, so Aer fails at once on every machine.
    with pytest.raises(ValueError, match=r"foreign ran out of memory for .* shots .*\. Use fewer shots"):
        run(resolve(Foreign(line(3).target)), experiment(bindings=1, shots=10**15))


def test_a_fake_draws_any_number_of_shots_at_once_unless_its_outcomes_are_too_many():
    engine = resolve("fake_kolkata")
    assert run(engine, experiment(bindings=1, shots=10**12)).shots == 10**12
    with pytest.raises(ValueError, match=r"1,000,000,000,000 shots .* GiB\. Use fewer shots"):
        run(engine, experiment(coins, 1, 10**12, angles=22))
