import numpy as np
import pytest
from qiskit_aer import AerSimulator

import qattn
from tests.oracle import assert_same, problem


@pytest.mark.parametrize("softmax", [qattn.FeedForward(2), qattn.PostSelect(2)], ids=str)
@pytest.mark.parametrize("values", ["channel", "feedforward"])
def test_a_simulator_gets_a_narrower_circuit_with_the_same_outcomes(softmax, values):
    (layer, x), options = problem(3, 4), {"softmax": softmax, "values": values, "shots": None}
    wide, narrow = (qattn.resources(layer, x, backend=one, **options) for one in (None, AerSimulator()))
    assert narrow["row"].qubits <= 7 < wide["row"].qubits
    result, expected = (qattn.run(layer, x, backend=one, **options) for one in (AerSimulator(), "aer"))
    assert_same(result, expected)
    np.testing.assert_allclose(result.success_rate, expected.success_rate, atol=1e-9)
