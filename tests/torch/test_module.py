import copy
import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qattn

torch = pytest.importorskip("torch")

from qattn.torch import QuantumAttention  # noqa: E402

DOUBLE = torch.float64


def tokens(*shape, seed=0):
    return torch.tensor(np.random.default_rng(seed).dirichlet(np.ones(shape[-1]), shape[:-1]))


@given(
    st.integers(1, 9),
    st.integers(1, 3),
    st.integers(0, 2),
    st.integers(1, 4),
    st.sampled_from(["mean", "concat"]),
    st.sampled_from([None, "causal"]),
)
def test_the_twin_is_the_layer(d, heads, layers, n, combine, mask):
    module = QuantumAttention(d, heads, layers, combine=combine, beta=-2.0, eta=1.0, seed=d, dtype=DOUBLE)
    x, layer = tokens(2, 1, n, d), module.to_layer()
    with torch.no_grad():
        twin, expected = module.twin(x, mask), layer.reference(x[1, 0], mask)
        np.testing.assert_allclose(module(x[1, 0], mask), expected.output, atol=1e-12)
    np.testing.assert_allclose(twin.output[1, 0], expected.output, atol=1e-12)
    np.testing.assert_allclose(twin.attention[1, 0], expected.attention.reshape(heads, n, n), atol=1e-12)
    keys = (layer if heads == 1 else layer.heads[0]).w_k.matrix() @ x[1, 0].sqrt().numpy().T
    np.testing.assert_allclose(twin.rates[1, 0, 0, 1], np.linalg.norm(keys, axis=0) ** 2, atol=1e-12)


def test_the_twins_gradients_match_finite_differences():
    module = QuantumAttention(3, 2, 1, seed=0, dtype=DOUBLE)
    names = [name for name, _ in module.named_parameters()]
    assert names == ["query_angles", "key_angles", "value_angles", "beta", "eta"]

    def call(x, *angles):
        return torch.func.functional_call(module, dict(zip(names, angles, strict=True)), x)

    assert torch.autograd.gradcheck(
        call, (tokens(2, 3).requires_grad_(), *module.parameters()), fast_mode=True
    )


def test_stacked_layers_get_the_twins_gradients_from_circuits_also_at_zeros():
    first = QuantumAttention(2, 2, 0, combine="concat", beta=2.0, seed=0, dtype=DOUBLE)
    stack = torch.nn.Sequential(first, QuantumAttention(4, 1, 1, beta=2.0, seed=1, dtype=DOUBLE))
    x = tokens(2, 2, 2)
    x[0, 0] = torch.tensor([0.0, 1.0])
    inputs, found = [x.requires_grad_(), *stack.parameters()], []
    for options in ({"mode": "twin"}, {"mode": "circuits", "shots": None}):
        for layer in stack:
            layer.set_mode(**options)
        found.append(torch.autograd.grad((stack(x) * tokens(2, 2, 4)).sum(), inputs))
    torch.testing.assert_close(*found, rtol=0, atol=1e-12)
    assert all(gradient.abs().max() > 1e-6 for gradient in found[0])


def test_training_on_shots_lowers_the_loss():
    x, teacher = tokens(3, 2), QuantumAttention(2, 1, 0, eta=2.5, seed=1)
    module = QuantumAttention(2, 1, 0, seed=0, mode="circuits", shots=10_000)
    module.query_angles.requires_grad_(False)
    module.key_angles.requires_grad_(False)
    target, optimizer, losses = teacher(x).detach(), torch.optim.Adam(module.parameters(), 0.15), []
    for _ in range(8):
        optimizer.zero_grad()
        losses.append((module(x) - target).square().sum())
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0] / 4
    assert module.query_angles.grad is None
    assert module.shots_spent == 8 * 10_000 * ((9 + 6 + 3) + (3 + 6 + 6))


@torch.no_grad()
def test_a_seed_repeats_a_run_but_no_noise_within_it():
    x = tokens(2, 2).expand(2, 2, 2)
    one, other = (QuantumAttention(2, seed=3, mode="circuits", shots=10_000) for _ in range(2))
    first, second = one(x), one(x)
    assert torch.equal(first, other(x))
    assert torch.equal(second, other(x))
    third = one.set_mode("circuits", shots=10_000)(x)
    assert len(torch.cat([first, second, third]).unique(dim=0)) == 6
    assert (first - one.twin(x).output).abs().max() < 5 / np.sqrt(10_000)


def test_without_a_seed_the_angles_follow_pytorchs():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        first, second = QuantumAttention(2), QuantumAttention(2)
        torch.manual_seed(0)
        assert torch.equal(QuantumAttention(2).key_angles, first.key_angles)
    assert not torch.equal(first.key_angles, second.key_angles)


@pytest.mark.parametrize("mode", ["twin", "circuits"])
def test_masks_for_each_sequence_types_and_empty_batches(mode):
    module = QuantumAttention(2, 2, 0, combine="concat", seed=0)
    module.set_mode(mode, **({"shots": None} if mode == "circuits" else {}))
    x, mask = tokens(2, 3, 2), torch.tensor([[[True, True, False]], [[False, True, True]]])
    output = module(x.half(), mask).detach()
    assert output.dtype == torch.float16
    np.testing.assert_allclose(
        output[1], module.to_layer().reference(x[1], mask[1].expand(3, 3)).output, atol=2e-3
    )
    empty = module(x[:0])
    empty.sum().backward()
    assert empty.shape == (0, 3, 4)
    assert not module.beta.grad.any()


def test_a_module_is_saved_as_a_layer_and_runs(tmp_path):
    module, x = QuantumAttention(3, 2, 1, combine="concat", seed=0, dtype=DOUBLE), tokens(2, 3)
    module.to_layer().save(tmp_path / "layer.npz")
    layer = qattn.load(tmp_path / "layer.npz")
    np.testing.assert_allclose(qattn.run(layer, x, shots=None).output, module(x).detach(), atol=1e-12)
    torch.testing.assert_close(
        QuantumAttention.from_layer(layer, dtype=DOUBLE).state_dict(), module.state_dict()
    )


def test_matrices_and_ansatze_of_any_depth_convert():
    dense, x = qattn.Attention.random(2, 0, beta=2.0, eta=1.0), tokens(3, 2)
    shallow = qattn.Attention(qattn.Ansatz.random(2, 0, 0), 1e3 * dense.w_k, np.eye(2))
    layer = qattn.MultiHead([dense, shallow])
    module = QuantumAttention.from_layer(layer, dtype=DOUBLE)
    np.testing.assert_allclose(module(x).detach(), layer.reference(x).output, atol=1e-6)
    with pytest.raises(ValueError, match="holds an ansatz of 3"):
        QuantumAttention.from_layer(module.to_layer(), 1)
    with pytest.raises(TypeError, match="Sequential"):
        QuantumAttention.from_layer(qattn.Stack([dense]))
    with pytest.raises(TypeError, match="beta comes from the layer"):
        QuantumAttention.from_layer(dense, beta=1)


@torch.no_grad()
def test_a_module_on_circuits_can_be_copied_and_pickled():
    module, buffer, x = QuantumAttention(2, seed=0, mode="circuits", shots=100), io.BytesIO(), tokens(2, 2)
    torch.save(module, buffer)
    copies = [copy.deepcopy(module), torch.load(io.BytesIO(buffer.getvalue()), weights_only=False)]
    expected = module(x)
    assert all(torch.equal(one(x), expected) for one in copies)


@pytest.mark.parametrize(
    "options", [{"projection": "compiled"}, {"softmax": "postselect"}, {"precision": 0.005}]
)
def test_other_routes_give_outputs_but_refuse_gradients_before_spending_shots(options):
    module, x = QuantumAttention(2, 1, 0, seed=0, mode="circuits", **options), tokens(2, 2)
    with pytest.raises(ValueError, match=next(iter(options))):
        module(x)
    assert module.shots_spent == 0
    with torch.no_grad():
        # Five standard errors of a row that keeps at least half of its 10,000 shots.
        assert (module(x) - module.twin(x).output).abs().max() < 5 * 0.5 / 5000**0.5
    assert module.shots_spent > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"d": 0}, "d must be"),
        ({"heads": 1.5}, "heads must be"),
        ({"layers": -1}, "layers must be"),
        ({"combine": "sum"}, "combine must be"),
        ({"beta": np.inf}, "beta must be"),
        ({"mode": "fast"}, "mode must be"),
        ({"seed": -1}, "seed must be"),
        ({"backend": "aer"}, "backend would have no effect"),
        ({"mode": "circuits", "shots": 0}, "shots must be"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        QuantumAttention(**{"d": 2} | options)


@pytest.mark.parametrize(
    ("x", "mask", "message"),
    [
        ([0.5, 0.5], None, "must have shape"),
        ([[0.2, 0.3, 0.5]], None, "must have shape"),
        ([[0.5, np.nan]], None, r"x\[0, 1\] is nan"),
        ([[1.5, -0.5]], None, r"x\[0, 1\] is -0.5"),
        ([[0.5, 0.5], [2.0, 1.0]], None, r"x\[1\] sums to 3"),
        ([[0.5, 0.5]], [[False]], r"mask\[0\] allows nothing"),
        ([[0.5, 0.5]], [[-np.inf]], "use True"),
        ([[0.5, 0.5]], [True, True], "does not broadcast"),
        ([[0.5, 0.5]], "future", "mask must be"),
    ],
)
def test_bad_tokens_and_masks_are_named(x, mask, message):
    with pytest.raises(ValueError, match=message):
        QuantumAttention(2, seed=0)(torch.tensor(x), mask)


@torch.no_grad()
def test_parameters_that_give_no_answer_are_named():
    module = QuantumAttention(2, 1, 0, seed=0)
    module.key_angles.copy_(torch.tensor([0, 0, 0, 0, np.pi, 0]))
    with pytest.raises(ValueError, match="key angles of head 0 send token 0"):
        module(tokens(2, 2).float())
    module.eta.fill_(np.nan)
    with pytest.raises(ValueError, match=r"eta\[0\] is nan"):
        module(tokens(2, 2))
