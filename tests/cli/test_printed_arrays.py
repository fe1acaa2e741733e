"""Arrays as they are printed, and as they are typed in code."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes
from numpy.testing import assert_allclose, assert_array_equal

from qattn.cli.readers import Request
from qattn.cli.readers.sources import parse_table

X = np.array([[0.25, 0.75], [1.0, 0.0]])


def read(text, role="x"):
    return parse_table(text.encode(), Request(role, axes=3))


@pytest.mark.parametrize(
    "text",
    [
        "tensor([[0.25, 0.75], [1., 0.]])",
        "tensor([[2.5000e-01, 7.5000e-01],\r\n        [1.0000e+00, 0.0000e+00]], device='cuda:0',\r\n"
        "       dtype=torch.float64, grad_fn=<SoftmaxBackward0>)\r\n",
        "Parameter containing:\ntensor([[0.25, 0.75], [1., 0.]], requires_grad=True)",
        "Out[3]: \narray([[0.25, 0.75],\n       [1.  , 0.  ]], dtype=float32)",
        "Array([[0.25, 0.75], [1., 0.]], dtype=float32, weak_type=True)",
        "tf.Tensor(\n[[0.25 0.75]\n [1.   0.  ]], shape=(2, 2), dtype=float32)",
        "<tf.Tensor: shape=(2, 2), dtype=float32, numpy=\narray([[0.25, 0.75], [1., 0.]], dtype=float32)>",
        "```python\nx = np.array([\n    [.25, .75],  # the\n    [1, 0],  # cat\n])\n```",
        "my tokens: [[0.25 0.75]\n [1.   0.  ]]",
        "[[0.25, 0.75], [1, 0],]",
        "((0.25, 0.75), (1, 0))",
        "[(0.25, 0.75), (1, 0)]",
        "[array([0.25, 0.75]), array([1., 0.])]",
        "[[np.float64(0.25), np.float64(0.75)], [np.int64(1), np.False_]]",
        "tensor([0.25, 0.75])\ntensor([1., 0.])\n",
        "[0.25 0.75]\n[1. 0.]\n",
    ],
)
def test_what_is_printed_or_typed(text):
    table = read(text)
    assert_array_equal(table.values, X)
    assert (table.labels, table.features) == (None, None)


@given(
    array_shapes(max_dims=3, max_side=9),
    st.sampled_from([1.0, 1e-9, 1 + 2j]),
    st.integers(0, 99),
    st.sampled_from([str, repr, lambda array: str(array.tolist())]),
)
def test_whatever_numpy_prints_reads_back(shape, scale, seed, show):
    array = scale * np.random.default_rng(seed).normal(size=shape).round(seed % 4)
    assert_allclose(read(show(array), "w_q").values, np.atleast_2d(array), rtol=1e-7)


def test_whatever_pytorch_prints_reads_back():
    torch = pytest.importorskip("torch")
    x = torch.tensor(X, requires_grad=True)
    for tensor in (x, x.bfloat16(), x[None], x * (1 - 2j), x > 0, torch.nn.Parameter(x), (4 * x).long()):
        assert_array_equal(read(repr(tensor), "w_q").values, tensor.tolist())


def test_whole_numbers_in_brackets_are_never_a_header_or_an_index():
    assert_array_equal(read("[[0 1]\n [1 0]]").values, [[0, 1], [1, 0]])


@pytest.mark.parametrize("label", ["[", "(", "((", "array", "x=", "tensor("])
@pytest.mark.parametrize("delimiter", [",", "\t", " "])
def test_a_token_that_looks_like_code_is_a_label(label, delimiter):
    table = read(f"{label} 0.25 0.75\n] 1.0 0.0\n".replace(" ", delimiter))
    assert_array_equal(table.values, X)
    assert table.labels == (label, "]")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (repr(np.ones((100, 100))), r"line 1, column 21: printing left out entries.*numpy\.save"),
        (str(np.ones((300, 4))), "line 4, column 2: printing left out entries"),
        ("array([[0.25, 0.75], [1., 0.]]).T", r"column 32: '\.T' does not belong"),
        ("array([[1, 3], [4, 0]]) / 4", "'/ 4' does not belong"),
        ("np.array([[1/4, 3/4]])", "'1/4, 3/4]]\\)' does not belong"),
        ("np.array([[1 - 0.75, 0.75]])", "does not belong"),
        ("np.array(np.diag([1, 1]))", "'np.diag.* does not belong"),
        ("tensor([[0.25, 0.75],\n [0.5, ", "line 2, .*ends before its closing"),
        ("tensor([[0.25, 0.75)]", "does not belong"),
        ("array([[0.25,, 0.75]])", "missing between two commas"),
        ("[[0,25 0,75]]", "commas part some numbers and blanks others"),
        ("tensor([[0.25, nan]])", "row 1, column 2: nan"),
        ("tensor([[0.25, 0.75], [1.]])", "row 2 has 1 values"),
        ("tensor(0.25)", "not a list of rows"),
        ("array(" + "[" * 50, "nested too deeply"),
    ],
    ids=lambda value: value[:30],
)
def test_what_is_more_or_less_than_an_array_is_refused(text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text)
