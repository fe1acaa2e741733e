"""Raw counts: they are the circuits' own, they add up, and they are enough to redo the analysis."""

import numpy as np
import pytest
from qiskit.primitives import StatevectorSampler

import qattn
from tests.device_cases import assert_sampled_from, ideal
from tests.mock_ibm import hurried, mock_ibm  # noqa: F401
from tests.oracle import assert_same, problem


def dense(experiment):
    table = np.zeros((len(experiment.counts), 2**experiment.circuit.num_clbits))
    for row, counts in zip(table, experiment.counts, strict=True):
        row[[int(bits, 2) for bits in counts]] = list(counts.values())
    return table


def register(experiment, name):
    """What a register reads in each column of :func:`dense`."""
    bits = next(one for one in experiment.circuit.cregs if one.name == name)
    return (
        np.arange(2**experiment.circuit.num_clbits) >> experiment.circuit.find_bit(bits[0]).index
        & 2 ** len(bits) - 1
    )


@pytest.mark.parametrize(
    "options", [{}, {"tokens": "pairwise", "softmax": "postselect"}, {"values": "compiled"}]
)
@pytest.mark.parametrize("shots", [None, 20_000])
def test_the_counts_are_those_of_the_circuit_and_change_no_result(options, shots):
    layer, x = problem(4, 3)
    result = qattn.run(layer, x, shots=shots, seed=0, keep_counts=True, **options)
    plain = qattn.run(layer, x, shots=shots, seed=0, **options)
    assert_same(result, plain)
    assert plain.experiments is None
    assert [one.name for one in result.experiments] == ["score", "norm", "norm", "row"]
    for one in result.experiments:
        chances = ideal(one.circuit.assign_parameters, one.bindings)
        if shots is None:
            np.testing.assert_allclose(dense(one), chances, atol=1e-12)
        else:
            assert_sampled_from(dense(one), chances)


@pytest.mark.usefixtures("mock_ibm", "hurried")
@pytest.mark.parametrize("backend", ["aer", StatevectorSampler(), "fake_guadalupe", "ibm_kingston"])
def test_saved_counts_hold_every_shot(tmp_path, backend):
    result = qattn.run(*problem(3, 2), backend=backend, shots=500, keep_counts=True, seed=0)
    result.save(tmp_path / "result.json")
    loaded = qattn.Result.load(tmp_path / "result.json")
    assert sum(dense(one).sum() for one in loaded.experiments) == result.shots
    assert ("score probe" in [one.name for one in loaded.experiments]) == result.route["mitigated"]
    for before, after in zip(result.experiments, loaded.experiments, strict=True):
        assert (after.name, after.counts, after.decoder) == (before.name, before.counts, before.decoder)
        assert after.circuit == before.circuit
        assert np.array_equal(after.bindings, before.bindings)
        assert len(after.bindings) == len(after.counts) == len(after.copies)
    if result.record:
        assert qattn.Job.load(result.record).result().experiments[0].counts == result.experiments[0].counts


def test_the_analysis_can_be_redone_from_the_counts_alone():
    layer, x = problem(3, 4)
    result = qattn.run(layer, x, tokens="pairwise", mask="causal", seed=0, keep_counts=True)
    *parts, row = result.experiments
    means = []
    for one, size in zip(parts, (9, 3, 3), strict=True):
        passed = register(one, "ancilla_bits") == 0
        values = passed * (1 - 2 * register(one, "test_bits")) if one.name == "score" else passed
        means.append(np.full(size, np.nan))
        means[-1][np.ravel(one.decoder["cells"])] = one.decoder["scale"] * dense(one) @ values / 10_000
    np.testing.assert_allclose(means[0].reshape(3, 3) / np.sqrt(np.outer(*means[1:])), result.scores)
    output = np.where(
        register(row, "choice_bits"), register(row, "value_bits"), register(row, "residual_bits")
    )
    np.testing.assert_allclose(dense(row) @ np.eye(4)[output] / 10_000, result.output)
