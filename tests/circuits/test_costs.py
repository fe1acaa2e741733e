"""The cost in each builder's docstring, and the headline counts, against the circuits as built."""

import numpy as np
import pytest

from qattn import circuits
from qattn.cli.circuit.catalogue import Example, build
from qattn.cli.circuit.gallery import gate_counts
from tests.circuits.oracles import cx, simplex

#: The words of the docstring, and the CX gates that they give the catalogue's example.
COSTS = {
    "amplitude_encoding": ("``2^b - 1 - b`` CX", lambda a, b: 2**b - 1 - b),
    "sequence_encoding": ("``2^a (2^b - 1) - b`` CX", lambda a, b: 2**a * (2**b - 1) - b),
    "ansatz_circuit": ("``2 (2b - 1)`` CX for each layer", lambda a, b: 2 * (2 * b - 1)),
    "hadamard_test": ("``2 (2^b - 1) - b`` CX", lambda a, b: 2 * (2**b - 1) - b),
    "superposed_hadamard_test": ("``4 n (2^b - 1)`` CX", lambda a, b: 4 * 2**a * (2**b - 1)),
    "composed_hadamard_test": (
        "2 CX for each turn and 4 for each CRY",
        lambda a, b: 2 * (2**b - 1) - b + 2 * 6 * (b + 1) + 4 * (2 * b - 1),
    ),
    "swap_test": ("two loads and ``b`` controlled swaps", lambda a, b: 2 * (2**b - 1 - b) + 8 * b),
    "attention_map": ("``2^a (2^a - 1) - a`` CX", lambda a, b: 2**a * (2**a - 1) - a),
    "softmax_register": ("``2^a - 1 - a`` CX", lambda a, b: 2**a - 1 - a),
    "cosine_softmax_register": ("that of :func:`softmax_register`", lambda a, b: 2**a - 1 - a),
    "postselect_register": ("A stage takes ``2^a - 1`` CX", lambda a, b: 2 * (2**a - 1)),
    "superposed_postselect": ("A stage takes ``4^a - 1`` CX", lambda a, b: 4**a - 1),
    "feedforward_register": (
        "``2^(a+1) (2^b - 1) - b`` CX",
        lambda a, b: 4 * (2 ** (a + 1) * (2**b - 1) - b),
    ),
    "poisson_register": ("``2^(a+1) (2^b - 1) - b`` CX", lambda a, b: 2 * (2 ** (a + 1) * (2**b - 1) - b)),
    "value_channel": ("``(2^a + 2^b) (2^b - 1) - 2b`` CX", lambda a, b: (2**a + 2**b) * (2**b - 1) - 2 * b),
    "learnable_value_channel": (
        "``(2^a + 2^b) (2^b - 1) - 2b`` CX",
        lambda a, b: (2**a + 2**b) * (2**b - 1) - 2 * b,
    ),
    "compiled_values": ("``2^a (2^b - 1) - b`` CX", lambda a, b: 2**a * (2**b - 1) - b),
    "feedforward_values": (
        "``n + d`` flat branches, and a shot takes two of them. Each takes 0, 1, 3, 7, 14 and 30 CX",
        lambda a, b: (2**a + 2**b) * (0, 1, 3)[b - 1],
    ),
    "gated_residual": ("no more than its load", lambda a, b: 2**b - 1 - b),
}


@pytest.mark.parametrize("name", COSTS)
def test_a_docstrings_cost_is_the_circuits(name):
    words, formula = COSTS[name]
    assert words in " ".join(getattr(circuits, name).__doc__.split())
    for a, b, parameterized in [(1, 1, False), (1, 3, False), (3, 2, False), (2, 2, True)]:
        circuit = build(name, Example(2**a, 2**b, parameterized=parameterized))
        assert (gate_counts(circuit)["cx"] if "if_else" in circuit.count_ops() else cx(circuit)) == formula(
            a, b
        )


def row(sample, values):
    return circuits.row_circuit(
        *(build(name, sample) for name in ("softmax_register", values, "gated_residual"))
    )


@pytest.mark.parametrize("parameterized", [False, True])
@pytest.mark.parametrize(
    ("size", "score", "channel", "compiled"),
    [(2, 1, 2, 1), (4, 4, 22, 12), (8, 11, 114, 61), (16, 26, 494, 258)],
)
def test_the_headline_counts(size, score, channel, compiled, parameterized):
    sample = Example(size, size, parameterized=parameterized)
    assert cx(build("hadamard_test", sample)) == score
    assert cx(row(sample, "value_channel")) == channel
    assert cx(row(sample, "compiled_values")) == compiled


def test_feedforward_values_join_no_two_registers():
    circuit = row(Example(8, 8), "feedforward_values")
    assert circuit.count_ops()["if_else"] == 16
    for step in circuit.data:
        assert len({circuit.find_bit(qubit).registers[0][0] for qubit in step.qubits}) == 1


def test_structure_in_the_data_saves_gates():
    rng = np.random.default_rng(0)
    x, w_v = simplex(rng, 8, 8), simplex(rng, 8, 8).T
    dense = cx(circuits.value_channel(x, w_v))
    assert cx(circuits.value_channel(simplex(rng, 8, 8, sparse=True), w_v)) < dense
    assert cx(circuits.value_channel(x[:5], w_v)) < dense
    assert cx(circuits.value_channel(x, np.eye(8))) == cx(circuits.sequence_encoding(x)) + 3 < dense
    assert cx(circuits.sequence_encoding(np.eye(8))) == 3
    assert cx(circuits.sequence_encoding([x[0]] * 8)) == cx(circuits.amplitude_encoding(x[0]))
    assert cx(circuits.amplitude_encoding(np.eye(8)[5])) == 0
