import math
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qattn

torch = pytest.importorskip("torch")

from torch.nn.attention import SDPBackend, sdpa_kernel  # noqa: E402

from qattn.torch import cosine_softmax  # noqa: E402
from qattn.torch import scaled_dot_product_attention as sdpa  # noqa: E402


def pytorch(*arguments, **keywords):
    with sdpa_kernel(SDPBackend.MATH):
        return torch.nn.functional.scaled_dot_product_attention(*arguments, **keywords)


def normal(*shapes, seed=0):
    rng = np.random.default_rng(seed)
    return [torch.tensor(rng.normal(size=shape)) for shape in shapes]


BATCHES = [((), (), ()), ((2,), (2,), (2,)), ((2, 1), (1, 2), (2,)), ((), (1,), (2, 1))]
MASKS = ["none", "causal", "boolean", "padding", "additive", "-inf", "min"]
SCALES = [None, 0.0, -0.7, 3.0, 40.0]


@pytest.mark.parametrize("seed", range(70))
def test_it_matches_pytorch(seed):
    rng = np.random.default_rng(seed)
    (n, m, e, width), kind = rng.integers(1, 8, 4), MASKS[seed % 7]
    batches = BATCHES[rng.integers(4)]
    q, k, v, bias = normal(
        *((*b, *s) for b, s in zip(batches, [(n, e), (m, e), (m, width)], strict=True)), (n, m), seed=seed
    )
    for vectors in (q, k, v):
        vectors[torch.tensor(rng.random(vectors.shape[:-1]) < 0.15)] = 0
    allowed = torch.tensor(rng.random((*batches[0], n, m)) < 0.6)
    allowed[..., rng.integers(n), :] = False
    mask = {
        "boolean": allowed,
        "padding": torch.tensor(rng.random((1, m)) < 0.7),
        "additive": 3 * bias,
        "-inf": torch.where(allowed, bias, -torch.inf),
        "min": torch.where(allowed, bias, torch.finfo(torch.float64).min),
    }.get(kind)
    flags = {"attn_mask": mask, "is_causal": kind == "causal", "scale": SCALES[seed % 5]}
    found = sdpa(q, k, 10 * v, shots=None, dropout_p=0.0, **flags)
    torch.testing.assert_close(found, pytorch(q, k, 10 * v, **flags), rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    "shapes",
    [
        [(0, 3), (2, 3), (2, 2)],
        [(2, 3), (0, 3), (0, 2)],
        [(2, 0), (3, 0), (3, 2)],
        [(2, 3), (2, 3), (2, 0)],
        [(0, 2, 3), (0, 2, 3), (0, 2, 2)],
    ],
)
def test_empty_axes(shapes):
    torch.testing.assert_close(sdpa(*normal(*shapes), shots=None), pytorch(*normal(*shapes)))


def test_heads_that_share_keys():
    operands = normal((4, 2, 3), (2, 3, 3), (1, 3, 2))
    torch.testing.assert_close(
        sdpa(*operands, enable_gqa=True, shots=None), pytorch(*operands, enable_gqa=True)
    )
    with pytest.raises(ValueError, match="divide"):
        sdpa(operands[0][:3], *operands[1:], enable_gqa=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_types_are_kept(dtype):
    operands = [one.to(dtype) for one in normal((2, 3), (4, 3), (4, 2), (2, 4))]
    result = sdpa(*operands, shots=None, details=True)
    torch.testing.assert_close(result.output, pytorch(*(one.double() for one in operands)).to(dtype))
    assert result.attention.dtype == dtype
    assert result.attention.shape == (2, 4)


def test_arguments_come_in_pytorchs_order_or_with_is_causal_fifth():
    operands = normal((3, 2), (3, 2), (3, 2))
    expected = pytorch(*operands, None, 0.0, True, scale=2.0)
    torch.testing.assert_close(sdpa(*operands, None, 0.0, True, scale=2.0, shots=None), expected)
    torch.testing.assert_close(sdpa(*operands, None, True, 2.0, shots=None), expected)
    torch.testing.assert_close(sdpa(*operands, None, 0, False, shots=None), pytorch(*operands))


@pytest.mark.parametrize("dropout_p", [0.4, 1.0])
def test_dropout_and_its_gradient_are_pytorchs_under_one_seed(dropout_p):
    operands, found = [one.requires_grad_() for one in normal((4, 3, 2), (2, 3, 2), (2, 3, 2))], []
    for attention in (pytorch, partial(sdpa, shots=None, gradient="twin")):
        torch.manual_seed(0)
        output = attention(*operands, None, dropout_p, True, enable_gqa=True)
        found.append((output, torch.autograd.grad(output.square().sum(), operands), torch.rand(())))
    torch.testing.assert_close(*found)


def test_a_seed_fixes_the_dropout_and_the_twin_follows_it():
    q, k, v = normal((5, 2), (5, 2), (5, 2))
    one, other = (
        sdpa(q, k, v.requires_grad_(), None, 0.5, shots=None, seed=1, gradient="twin", details=True)
        for _ in range(2)
    )
    assert torch.equal(one.output, other.output)
    assert 0 < (one.attention == 0).sum() < 25
    (slope,) = torch.autograd.grad(one.output.sum(), v)
    torch.testing.assert_close(slope[:, 0], one.attention.sum(dim=0))


@pytest.mark.parametrize("dtype", [torch.float16, torch.float32, torch.float64])
def test_autocast_gives_pytorchs_type(dtype):
    operands = [one.to(dtype).requires_grad_() for one in normal((2, 3), (4, 3), (4, 2), (2, 4))]
    with torch.autocast("cpu", torch.bfloat16):
        outputs = sdpa(*operands, shots=None, gradient="twin"), pytorch(*operands)
    found, expected = ((one, torch.autograd.grad(one.sum(), operands)) for one in outputs)
    torch.testing.assert_close(found, expected, rtol=0.02, atol=0.02)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("entry", [-1e9, -1e30, torch.finfo(torch.float32).min, -math.inf])
def test_a_row_that_is_masked_throughout_is_as_in_pytorch(entry, dtype):
    operands = [one.to(dtype).requires_grad_() for one in normal((2, 3), (4, 3), (4, 2))]
    mask = torch.tensor([[entry] * 4, [0, 0, entry, 0]], dtype=dtype)
    outputs = sdpa(*operands, mask, shots=None, gradient="twin"), pytorch(*operands, mask)
    found, expected = ((one, torch.autograd.grad(one.square().sum(), operands)) for one in outputs)
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-5)


def test_a_gradient_is_neither_dropped_nor_made_up():
    q, k, v = normal((2, 3), (4, 3), (4, 2))
    output = sdpa(q.requires_grad_(), k, v, shots=100)
    with pytest.raises(RuntimeError, match='gradient="twin"'):
        (output.sum() + q.sum()).backward()
    with pytest.raises(ValueError, match="requires a gradient"):
        qattn.scaled_dot_product_attention(q, k, v)
    with pytest.raises(ValueError, match="scale requires a gradient"):
        sdpa(q, k, v, scale=torch.ones((), requires_grad=True))
    with pytest.raises(ValueError, match="gradient must be"):
        sdpa(q, k, v, gradient="shift")


def test_the_twin_gives_gradients_to_a_measured_output(monkeypatch):
    operands = [one.float().requires_grad_() for one in normal((2, 2, 3), (4, 3), (4, 2), (2, 4))]
    exact = pytorch(*operands, scale=-1)
    monkeypatch.setattr(torch.nn.functional, "scaled_dot_product_attention", sdpa)
    output = sdpa(*operands, scale=-1, shots=100, seed=0, gradient="twin")
    assert (output - exact).abs().max() > 1e-3
    torch.testing.assert_close(*(torch.autograd.grad(one.sum(), operands) for one in (output, exact)))


def test_what_is_no_plain_tensor_is_refused():
    from torch.nn.attention.bias import causal_lower_right

    q, k, v = normal((2, 3), (4, 3), (4, 2))
    with pytest.raises(TypeError, match="key must be a tensor"):
        sdpa(q, k.numpy(), v)
    with pytest.raises(ValueError, match="floating point"):
        sdpa(q.long(), k, v)
    with pytest.raises(ValueError, match="sparse tensor"):
        sdpa(q, k, v.to_sparse())
    with pytest.raises(ValueError, match="CausalBias"):
        sdpa(q, k, v, causal_lower_right(2, 4))


@given(st.lists(st.floats(-20, 20), min_size=1, max_size=5))
def test_cosine_softmax_is_what_the_circuit_measures(angles):
    theta = torch.tensor([0.5, *angles], dtype=torch.float64)
    measured = qattn.cosine_softmax(theta.numpy(), shots=None).attention
    np.testing.assert_allclose(cosine_softmax(theta), measured, atol=1e-12)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float32, torch.float64])
def test_cosine_softmax_has_exact_zeros(dtype):
    theta = torch.tensor([[0, math.pi, -math.pi, math.pi / 2, 0]], dtype=dtype).T
    weights = cosine_softmax(theta, 0, mask=[[True]] * 4 + [[False]])[:, 0]
    assert weights[[1, 2, 4]].tolist() == [0, 0, 0]
    torch.testing.assert_close(weights[[0, 3]], torch.tensor([2 / 3, 1 / 3], dtype=dtype))
    with pytest.raises(ValueError, match="no weight"):
        cosine_softmax(theta)
    with pytest.raises(ValueError, match=r"theta\[1\] is nan"):
        cosine_softmax(torch.tensor([0, torch.nan]))


def test_cosine_softmax_is_smooth_at_zero_and_pi():
    theta = torch.tensor([0, math.pi, -1.0, 5.0], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(cosine_softmax, theta)
    assert torch.autograd.gradgradcheck(cosine_softmax, theta)
