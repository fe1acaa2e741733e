"""Cross-attention and a bias, against self-attention over the joined tokens and against plain NumPy."""

import json
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.circuit.library import real_amplitudes, zz_feature_map

import qattn
from qattn.cli import main

RNG = np.random.default_rng(0)
X, Y, BIAS = RNG.dirichlet(np.ones(2), 2), RNG.dirichlet(np.ones(2), 3), RNG.normal(size=(2, 3))
HEAD = qattn.Attention.random(2, seed=0, beta=2.0)
WEIGHTS = [real_amplitudes(2, reps=1).assign_parameters(RNG.normal(size=4)) for _ in range(3)]
STATES = qattn.StateAttention(zz_feature_map(2, reps=1), *WEIGHTS, beta=2.0)
BARE = qattn.StateAttention(zz_feature_map(2, reps=1), score="local", beta=2.0)
run = partial(qattn.run, backend="numpy")


def assert_exact(result, exact):
    for name in ("scores", "attention", "output"):
        np.testing.assert_allclose(getattr(result, name), getattr(exact, name), atol=1e-8)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.sampled_from([HEAD, STATES, BARE]), st.integers(1, 4), st.integers(1, 4), st.integers(0, 99))
def test_a_context_is_the_joined_tokens_under_a_mask_and_a_bias_reweighs_the_rows(layer, n, m, seed):
    rng = np.random.default_rng(seed)
    x, y, bias = rng.dirichlet([1, 1], n), rng.dirichlet([1, 1], m), rng.normal(size=(n, m))
    joined = layer.reference(np.vstack([x, y]), np.tile(np.arange(n + m) >= n, (n + m, 1)))
    plain = run(layer, x, context=y, shots=None)
    np.testing.assert_allclose(plain.output, joined.output[:n], atol=1e-8)
    weights = joined.attention[:n, n:] * np.exp(bias)
    result = run(layer, x, context=y, bias=bias, shots=None)
    np.testing.assert_allclose(result.attention, weights / weights.sum(axis=1, keepdims=True), atol=1e-8)
    assert_exact(result, result.reference())


@pytest.mark.parametrize(
    "options",
    [
        {"softmax": "postselect"},
        {"values": "feedforward"},
        {"projection": "compiled", "values": "compiled"},
        {"cut": 3},
    ],
    ids=str,
)
def test_other_routes(options):
    more = {"context": Y, "bias": BIAS, "mask": "causal"}
    assert_exact(run(HEAD, X, shots=None, **more, **options), HEAD.reference(X, **more))


@pytest.mark.parametrize("layer", [HEAD, STATES])
def test_tokens_that_are_circuits(layer):
    form = real_amplitudes(1 if layer is HEAD else 2, reps=0)
    x, y = ([form.assign_parameters(row[: form.num_parameters]) for row in rows] for rows in (X, Y))
    assert_exact(run(layer, x, context=y, bias=BIAS, shots=None), layer.reference(x, context=y, bias=BIAS))
    assert run(layer, x, context=y, precision=0.05, seed=0).attention.shape == (2, 3)
    with pytest.raises(ValueError, match="give both in one way"):
        run(layer, x, context=Y)


@pytest.mark.parametrize("head", [HEAD, STATES])
@pytest.mark.parametrize("budget", [{"shots": 4000}, {"precision": 0.02}], ids=str)
def test_error_bars_in_a_batch_through_heads_and_a_stack(head, budget):
    layer, more = qattn.Stack([qattn.MultiHead([head, head]), head]), {"context": Y, "bias": [BIAS, -BIAS]}
    result, exact = run(layer, [X, X], seed=1, **more, **budget), layer.reference([X, X], **more)
    assert result.attention.shape == (2, 3, 2, 3)
    assert (np.abs(result.output - exact.output) < 5 * result.output_stderr).all()
    assert result.output_stderr.max() < 3 / np.sqrt(4000)


def test_the_bias_of_a_route_is_bounded_through_a_stack():
    layer = qattn.Stack([HEAD, HEAD])
    result = run(layer, X, context=Y, softmax="feedforward", shots=None)
    assert 0 < np.abs(result.attention / result.reference().attention - 1).max() <= result.bias_bound
    with pytest.raises(ValueError, match="one temperature"):
        run(HEAD, X, context=Y, bias=BIAS, softmax="feedforward")


@pytest.mark.parametrize("layer", [HEAD, STATES])
def test_a_record_and_a_saved_result_keep_them(layer, tmp_path):
    options = {"context": Y, "bias": BIAS, "backend": "fake_manila", "shots": 1000, "seed": 1}
    job = qattn.submit(layer, X, record=tmp_path / "run.json", **options)
    result = qattn.Job.load(job.record).result()
    assert result.shots == qattn.resources(layer, X, **options).shots
    exact = layer.reference(X, context=Y, bias=BIAS)
    assert (np.abs(result.attention - exact.attention) < 5 * result.attention_stderr).all()
    result.save(tmp_path / "result.json")
    assert qattn.Result.load(tmp_path / "result.json").to_dict() == result.to_dict()
    # An earlier release would misread both.
    assert json.loads(job.record.read_text())["version"] == result.to_dict()["version"] == 3


@pytest.mark.parametrize(
    ("options", "fault"),
    [
        ({"context": Y, "mask": np.ones((2, 2))}, r"mask must have shape \(2, 3\)"),
        ({"bias": BIAS}, r"bias must have shape \(2, 2\)"),
        ({"bias": [[0, -np.inf], [0, 0]]}, "bias"),
        ({"bias": np.eye(2, dtype=bool)}, "as the mask"),
        ({"context": 2 * Y}, "context.*sums to 2"),
        ({"context": [Y, Y]}, "context has 2 sequences"),
    ],
)
def test_bad_input(options, fault):
    with pytest.raises(ValueError, match=fault):
        run(HEAD, X, **options)


def test_the_flags_take_files(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    HEAD.save("layer.npz")
    np.savez("all.npz", x=X, context=Y, bias=BIAS, labels=["a", "b"])
    (tmp_path / "y.csv").write_text("".join(f"{k},{a},{b}\n" for k, (a, b) in zip("uvw", Y, strict=True)))
    for context, names in (("all.npz", ["0", "1", "2"]), ("y.csv", ["u", "v", "w"])):
        with pytest.raises(SystemExit):
            main(f"run all.npz --layer layer.npz --context {context} --bias all.npz --exact --json".split())
        result = qattn.Result.from_dict(json.loads(capsys.readouterr().out))
        assert_exact(result, HEAD.reference(X, context=Y, bias=BIAS))
        frame = result.to_frame().query("quantity == 'attention' and row_label == 'b'")
        assert list(frame["column_label"]) == names
        assert list(frame["value"]) == list(result.attention[1])
