"""What counts as input, and the errors for what does not."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from qiskit_aer import AerSimulator

import qattn
from tests.oracle import assert_same, formula, problem

EYE = np.eye(2)
X = np.array([[0.25, 0.75], [0.5, 0.5], [1.0, 0.0]])
LAYER = qattn.Attention.random(2, seed=0)


def tensor(array):
    torch = pytest.importorskip("torch")
    return torch.tensor(array, dtype=torch.bfloat16, requires_grad=True)


KINDS = {
    "list": np.ndarray.tolist,
    "float16": lambda array: array.astype(np.float16),
    "float32": lambda array: array.astype(np.float32),
    "objects": lambda array: array.astype(object),
    "fortran": np.asfortranarray,
    "strided": lambda array: np.repeat(array, 2, axis=1)[:, ::2],
    "DataFrame": pd.DataFrame,
    "nullable DataFrame": lambda array: pd.DataFrame(array, dtype="Float64"),
    "sparse matrix": scipy.sparse.csr_matrix,
    "sparse array": scipy.sparse.coo_array,
    "tensor": tensor,
}


@pytest.mark.parametrize("kind", KINDS)
def test_all_arrays_are_arrays(kind):
    weights = [np.array([[1.0, -2.0], [0.5, 3.0]]), EYE[::-1].copy(), X[:2].T.copy()]
    layer, convert = qattn.Attention(*weights), KINDS[kind]
    result = qattn.run(
        qattn.Attention(*map(convert, weights)), convert(X), shots=None, mask=convert(np.tri(3))
    )
    assert_same(result, formula(layer, X, "causal"))


def test_input_is_neither_changed_nor_shared():
    x, w = np.array([[0.33, 0.66], [-1e-12, 1.0]]), np.array([[0.5, 0.33], [0.5, 0.66]])
    before = x.copy(), w.copy()
    layer = qattn.Attention(w, w, w)
    assert_same(qattn.run(layer, x, shots=None), formula(layer, [[1 / 3, 2 / 3], [0, 1]]))
    np.testing.assert_array_equal((x, w), before)
    w[:] = 0
    np.testing.assert_allclose(layer.w_v, [[0.5, 1 / 3], [0.5, 2 / 3]])
    with pytest.raises(ValueError, match="read-only"):
        layer.w_q[0, 0] = 1


@pytest.mark.parametrize("scale", [4, 100, 1e-300, 1.7e308])
def test_normalize_scales_counts(scale):
    counts = (X * scale).astype(int) if scale == 4 else X * scale
    assert_same(qattn.run(LAYER, counts, normalize=True, shots=None), formula(LAYER, X))
    assert_same(LAYER.reference(counts, normalize=True), formula(LAYER, X))


def test_labels_come_from_the_caller_or_a_dataframe():
    assert qattn.run(LAYER, pd.DataFrame(X)).labels is None
    assert qattn.run(LAYER, pd.DataFrame(X, index=["a", "=1+1", 7])).labels == ("a", "=1+1", "7")
    assert qattn.run(LAYER, X, labels=np.arange(3)).labels == ("0", "1", "2")


@pytest.fixture
def nothing_runs(monkeypatch):
    monkeypatch.setattr(AerSimulator, "run", lambda *_, **__: pytest.fail("a circuit was run"))


@pytest.mark.usefixtures("nothing_runs")
@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        ([[0.5, 0.5], [np.nan, 1]], {}, "row 1, column 0 is NaN"),
        ([[np.inf, 0]], {"normalize": True}, "row 0, column 0 is inf"),
        ([[0.5, 0.5], [1.2, -0.2]], {}, "row 1, column 1 is -0.2; .*negative"),
        ([[0.5, 0.5], [0, 0]], {"normalize": True}, "row 1 of x is all zeros"),
        ([[0.5, 0.5], [30, 70]], {}, "row 1 of x sums to 100, not 1; pass normalize=True"),
        ([[0.5, 0.47]], {}, "sums to 0.97"),
        ([[0.5, 0.5j]], {}, "must be real"),
        ([["0.5", "0.5"]], {}, "not a number"),
        ([[0.5, None]], {}, "column 1 is None"),
        ([[0.5, 0.5], [1]], {}, "differ in length"),
        (np.ma.masked_equal(X, 0), {}, "masked entries"),
        ([0.5, 0.5], {}, r"shape \(2,\); write one row as \[x\]"),
        (np.zeros((0, 2)), {}, "non-empty"),
        (X.T, {}, "3 features .* takes 2; it looks transposed"),
        (X, {"mask": np.tri(3, k=-1)}, "row 0 of mask allows nothing"),
        (X, {"mask": np.tri(2)}, r"shape \(3, 3\)"),
        (X, {"mask": "casual"}, '"causal"'),
        (X, {"mask": np.tri(3) * 2}, "is 2; use True"),
        (X, {"labels": "abc"}, "list of 3 names"),
        (X, {"shots": 0}, "shots must be a whole number"),
        (X, {"shots": 2.5}, "shots must be a whole number"),
        (X, {"shots": True}, "shots must be a whole number"),
        (X, {"shots": 100, "precision": 0.1}, "shots and precision cannot go together"),
        (X, {"precision": 0}, "above 0 and below 1"),
        (X, {"seed": -1}, "seed must be"),
        (X, {"seed": 1.5}, "seed must be"),
        (X, {"projection": "blok"}, "'block', 'compiled'"),
        (X, {"softmax": qattn.PostSelect}, "softmax must be one of"),
        (X, {"softmax": qattn.PostSelect([0.3, 0.3])}, "stage weights sum to 0.6"),
        (X, {"softmax": "feedforward", "projection": "block"}, 'goes with projection="compiled"'),
        (X, {"softmax": "feedforward", "tokens": "superposed"}, 'goes with tokens="pairwise"'),
        (X, {"estimator": "amplitude", "projection": "block"}, 'goes with projection="compiled"'),
        (X, {"estimator": "amplitude", "softmax": "feedforward"}, 'goes with estimator="sampling"'),
        (X, {"mitigate": "no"}, "True or False"),
        (X, {"executor": 4}, "Executor or a Dask client"),
        (X, {"backend": None}, "runs nothing"),
    ],
)
def test_bad_input_is_refused_before_anything_runs(x, options, message):
    with pytest.raises(ValueError, match=message):
        qattn.run(LAYER, x, **options)


@pytest.mark.usefixtures("nothing_runs")
@pytest.mark.parametrize("projection", ["block", "compiled"])
def test_a_token_that_a_projection_sends_to_zero(projection):
    layer = qattn.Attention(EYE, [[1, -1], [2, -2]], EYE)
    with pytest.raises(ValueError, match="w_k sends the token in row 1 to zero"):
        qattn.run(layer, X, projection=projection)
    with pytest.raises(ValueError, match="w_k sends the token in row 1 to zero"):
        layer.reference(X)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: qattn.Attention(EYE, EYE, X[:2]), r"column 0 of w_v sums to 0.75.*transposed: pass w_v.T"),
        (lambda: qattn.Attention(EYE, EYE, 2 * EYE), "divide each column by its sum"),
        (lambda: qattn.Attention(EYE, EYE, [[1.5, 0], [-0.5, 1]]), "row 1, column 0 is -0.5"),
        (lambda: qattn.Attention(EYE, EYE, np.eye(3)), r"shape \(2, 2\)"),
        (lambda: qattn.Attention(EYE, X, EYE), r"\(2, 2\) and \(3, 2\)"),
        (lambda: qattn.Attention(EYE * np.nan, EYE, EYE), "w_q at row 0, column 0 is NaN"),
        (lambda: qattn.Attention(EYE, EYE, EYE, beta=np.inf), "beta must be a finite real number"),
        (lambda: qattn.Attention(EYE, EYE, EYE, eta="1"), "eta must be a finite real number"),
        (lambda: qattn.Attention(qattn.Ansatz.random(2).parameterized("t"), EYE, EYE), "no Parameters"),
        (lambda: qattn.Attention.random(0), "at least 1"),
        (lambda: qattn.PostSelect([1, -1]), "positive"),
        (lambda: qattn.PostSelect(25), "from 0 to 24"),
        (lambda: qattn.PostSelect(amplify="grover"), "fixed-point"),
        (lambda: qattn.FeedForward(13), "from 1 to 12"),
        (lambda: qattn.QSVT(0), "between 0 and 1"),
    ],
)
def test_bad_layers_and_settings_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.usefixtures("nothing_runs")
@pytest.mark.parametrize(
    ("n", "d", "options", "message"),
    [
        (4097, 2, {}, "4,097 tokens, and the limit is 4,096"),
        (4096, 257, {}, "4,096 queries × 4,096 keys × 257 features is past the limits"),
        (2048, 16, {"tokens": "pairwise"}, 'tokens="superposed" .* fits'),
        (2, 129, {"values": "feedforward"}, 'values="channel" fits'),
        (256, 16, {"softmax": qattn.FeedForward(12)}, 'memory of 27 qubits.*softmax="compiled" fits'),
        (
            64,
            2,
            {"softmax": qattn.PostSelect(24, "standard")},
            'memory of 30 qubits.*softmax="compiled" fits',
        ),
    ],
)
def test_sizes_past_the_limits_are_refused_at_once(n, d, options, message):
    with pytest.raises(ValueError, match=message):
        qattn.run(*problem(n, d), **options)
