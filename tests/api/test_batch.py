"""A batch is its sequences side by side, with noise of their own."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.primitives import StatevectorSampler

import qattn
from qattn.results.sections import sections
from tests.oracle import assert_same

HEADS = [qattn.Attention.random(3, seed, beta=2.0) for seed in range(3)]
LAYERS = {
    "head": HEADS[0],
    "heads": qattn.MultiHead(HEADS[:2], "concat"),
    "stack": qattn.Stack([qattn.MultiHead(HEADS[:2]), HEADS[2]]),
}
X = np.random.default_rng(0).dirichlet(np.ones(3), (2, 4))
MASKS = np.array([np.tri(4), np.tri(4).T], dtype=bool)


def assert_as_alone(found, layer, x, masks, tolerance=1e-9):
    for name in ("scores", "attention", "output"):
        alone = [getattr(layer.reference(one, mask), name) for one, mask in zip(x, masks, strict=True)]
        np.testing.assert_allclose(getattr(found, name), np.array(alone), atol=tolerance, strict=True)


@pytest.mark.parametrize("kind", LAYERS)
def test_a_batch_gives_what_its_sequences_give_alone(kind):
    layer = LAYERS[kind]
    result = qattn.run(layer, X, mask=MASKS, shots=None)
    for found in (result, result.reference(), layer.reference(X.tolist(), MASKS.tolist())):
        assert_as_alone(found, layer, X, MASKS)
    assert result.success_rate.shape == result.attention.shape[:-1]
    assert_as_alone(qattn.run(layer, X[:1], mask="causal", shots=None), layer, X[:1], ["causal"])


@pytest.mark.parametrize(
    "options",
    [
        {"tokens": "pairwise"},
        {"projection": "compiled", "values": "compiled"},
        {"softmax": "postselect", "values": "feedforward"},
        {"softmax": qattn.PostSelect(amplify="standard")},
        {"softmax": "qsvt"},
        {"estimator": "amplitude"},
    ],
    ids=str,
)
def test_every_route_takes_a_batch(options):
    result = qattn.run(HEADS[0], X, mask=MASKS, shots=None, **options)
    assert_as_alone(result, HEADS[0], X, MASKS, 1e-9 + result.bias_bound)


def test_equal_sequences_get_independent_noise_of_the_stated_size():
    result = qattn.run(HEADS[0], np.tile(X[0], (400, 1, 1)), shots=2000, seed=0)
    for name in ("scores", "attention", "output"):
        # A standard deviation from 400 draws is within 5 / sqrt(800) of its value.
        stated = getattr(result, f"{name}_stderr").mean(axis=0)
        np.testing.assert_allclose(getattr(result, name).std(axis=0), stated, rtol=0.18)


def test_plans_reports_and_jobs_take_a_batch(tmp_path):
    layer, x = qattn.Attention.random(2, 0), np.random.default_rng(1).dirichlet(np.ones(2), (3, 2))
    assert qattn.resources(layer, x, shots=100).shots == 3 * qattn.resources(layer, x[0], shots=100).shots
    plan, sampler = qattn.plan(layer, x, shots=500), StatevectorSampler(seed=np.random.default_rng(0))
    while not plan.done:
        plan = plan.advance(sampler.run(plan.pubs()).result())
    job = qattn.submit(layer, x, backend="fake_manila", shots=500, seed=0, record=tmp_path / "job.json")
    for result in (plan.result(), qattn.Job.load(job.record).result()):
        assert (np.abs(result.output - result.reference().output) < 5 * result.output_stderr).all()
        assert result.output.shape == x.shape


def test_a_batch_is_saved_printed_and_drawn(tmp_path):
    result = qattn.run(LAYERS["stack"], X, mask=MASKS, labels=["a", "b", "c", "d"], seed=0)
    result.save(tmp_path / "result.json")
    loaded = qattn.Result.load(tmp_path / "result.json")
    assert_same(loaded, result, 0)
    assert loaded.to_dict() == result.to_dict()
    assert result.to_dict()["version"] == 2
    last = sections(loaded, "attention")[-1]
    assert (last.title, last.sequence, last.head) == ("attention, sequence 1, layer 1", 1, 2)
    np.testing.assert_array_equal(last.values, result.attention[1, 2])
    assert "output, sequence 1" in str(loaded)
    assert "output, sequence 1" in loaded._repr_html_()
    assert "output, sequence 0" in [axes.get_title() for axes in result.plot().axes]
    with pytest.raises(ValueError, match="does not go with"):
        qattn.Result.from_dict(result.to_dict() | {"output": result.output[:1].tolist()})


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (X * [[[1]], [[2]]], {}, "in sequence 1, row 0 of x sums to 2"),
        ([X[0], X[1, :3]], {}, r"sequence 1 of x has shape \(3, 3\)"),
        (X[:0], {}, "must not be empty"),
        (X, {"mask": MASKS[[0, 1, 0]]}, "3 matrices, but x has 2"),
        (X, {"mask": MASKS * [[[1]], [[0]]]}, "in sequence 1, row 0 of mask allows nothing"),
        (X, {"labels": [list("abcd")] * 2}, "share their labels"),
        ([[QuantumCircuit(1)]], {}, "cannot be a batch"),
    ],
)
def test_a_bad_batch_is_refused_with_its_cause(x, options, message):
    with pytest.raises(ValueError, match=message):
        qattn.run(HEADS[0], x, **options)


def test_a_batch_with_too_many_pairs_is_refused():
    with pytest.raises(ValueError, match="run at most 512 of them at a time"):
        qattn.run(qattn.Attention.random(2, seed=0), np.full((513, 256, 2), 0.5))
