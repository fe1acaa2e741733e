import copy
import inspect
import io
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
from hypothesis import given
from hypothesis import strategies as st

torch = pytest.importorskip("torch")

from torch import nn  # noqa: E402
from torch.nn.attention.bias import causal_lower_right  # noqa: E402
from torch.nn.functional import scaled_dot_product_attention as imported_early  # noqa: E402

import qattn.torch  # noqa: E402

on_circuits = partial(qattn.torch.on_circuits, backend="numpy")

pytestmark = pytest.mark.filterwarnings("ignore:The PyTorch API of nested tensors")

PADDING = torch.tensor([[False, False, False], [False, False, True]])
LATER = torch.ones(3, 3, dtype=torch.bool).triu(1)


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def tokens(*shape):
    return torch.randn(shape, dtype=torch.float64)


def encoder(layers=2):
    model = nn.TransformerEncoder(nn.TransformerEncoderLayer(4, 2, 8, batch_first=True), layers)
    for weights in model.parameters():
        nn.init.normal_(weights, std=0.5)
    return model.double().eval()


def same(found, expected):
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-9)


def helper(x, **flags):
    return imported_early(query=x, key=x, value=x, **flags)


class Own(nn.Module):
    def __init__(self, **flags):
        super().__init__()
        self.flags = flags

    def forward(self, x):
        return helper(x, **self.flags)


class ByHand(nn.Module):
    def forward(self, x):
        return (x @ x.mT).softmax(dim=-1) @ x


@given(st.data())
def test_multi_head_attention_in_all_its_forms(data):
    def flip():
        return data.draw(st.booleans())

    torch.manual_seed(0)
    batched, first, width = flip(), flip(), 3 if flip() else 4
    settings = {"add_bias_kv": flip(), "add_zero_attn": flip(), "kdim": width, "vdim": width}
    model = nn.MultiheadAttention(4, 2, 0.3, flip(), batch_first=first, **settings).double().train(flip())
    shape = ((2, 3) if first else (3, 2)) if batched else (3,)
    query, key = tokens(*shape, 4), tokens(*shape, width)
    flags = {"need_weights": flip(), "average_attn_weights": flip()}
    flags |= data.draw(
        st.sampled_from(
            [
                {},
                {"attn_mask": LATER, "is_causal": True},
                {"attn_mask": tokens(4 if batched else 2, 3, 3)},
                {"attn_mask": LATER, "key_padding_mask": PADDING if batched else PADDING[1]},
            ]
        )
    )

    def values_and_gradients():
        torch.manual_seed(1)
        output, weights = model(query, key, key, **flags)
        loss = output.square().sum() + (0 if weights is None else weights.square().sum())
        return output, weights, torch.autograd.grad(loss, list(model.parameters()))

    with on_circuits(model, shots=None, gradient="twin") as usage:
        found = values_and_gradients()
    same(found, values_and_gradients())
    assert (usage.calls, usage.shots) == (1, 0)


@torch.no_grad()
def test_the_weights_that_a_layer_returns_are_the_measured_ones():
    model, x = nn.MultiheadAttention(4, 2, batch_first=True).double().eval(), tokens(1, 3, 4)
    with on_circuits(model, shots=64, seed=0):
        counts = 64 * model(x, x, x, average_attn_weights=False)[1]
    same(counts, counts.round())


@pytest.mark.parametrize("layers", [None, 1])
@pytest.mark.parametrize("flags", [{}, {"src_key_padding_mask": PADDING}, {"mask": LATER}])
@torch.no_grad()
def test_the_fast_path_does_not_slip_past(flags, layers):
    model, x = encoder(), tokens(2, 3, 4)
    with on_circuits(model, layers, shots=None) as usage:
        found = model(x, **flags)
    same(found, model(x, **flags))
    assert usage.calls == (2 if layers is None else 1)


@pytest.mark.parametrize("training", [False, True])
def test_a_whole_transformer(training):
    model = nn.Transformer(4, 2, 1, 1, 8, batch_first=True).double().train(training)
    source, target = tokens(2, 3, 4), tokens(2, 3, 4)

    @torch.set_grad_enabled(training)
    def output():
        torch.manual_seed(1)
        return model(source, target, tgt_mask=LATER, src_key_padding_mask=PADDING)

    with on_circuits(model, shots=None) as usage:
        found = output()
    same(found, output())
    decoder = "decoder.layers.0"
    assert list(usage.layers) == [
        "encoder.layers.0.self_attn",
        f"{decoder}.self_attn",
        f"{decoder}.multihead_attn",
    ]


@pytest.mark.parametrize(
    "flags",
    [{}, {"is_causal": True, "scale": 2.0}, {"attn_mask": ~PADDING[1:], "is_causal": True}],
)
def test_a_model_that_calls_pytorchs_function_itself(flags):
    model, x = nn.Sequential(nn.Tanh(), Own(**flags), Own(**flags)), tokens(1, 1, 3, 2)
    with on_circuits(model, [1], shots=None) as usage:
        found = model.forward(x)
    same(found, model(x))
    assert usage.layers == {"2": 1}


def test_a_causal_bias_is_a_mask():
    class Cached(nn.Module):
        def forward(self, x):
            return imported_early(x[..., 1:, :], x, x, causal_lower_right(2, 3))

    model, x = Cached(), tokens(1, 1, 3, 2)
    with on_circuits(model, shots=None):
        found = model(x)
    same(found, model(x))


@pytest.mark.parametrize(
    ("layers", "expected"),
    [
        (0, [0]),
        (-1, [2]),
        (range(1, 3), [1, 2]),
        ("layers.1", [1]),
        (["layers.2.self_attn", 0, 0], [0, 2]),
        ("layers", [0, 1, 2]),
    ],
)
def test_layers_are_chosen_by_index_or_name(layers, expected):
    model = encoder(3)
    with on_circuits(model, layers, shots=10) as usage:
        model(tokens(1, 2, 4))
    assert usage.layers == {f"layers.{index}.self_attn": 1 for index in expected}
    # Two heads, each with four pairs and two rows.
    assert usage.shots == len(expected) * 10 * 2 * (4 + 2)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"layers": 2}, ValueError, "from 0 to 1"),
        ({"layers": []}, ValueError, "empty"),
        ({"layers": "layer.1"}, ValueError, "such as 'layers.1'"),
        ({"layers": [True]}, TypeError, "indices and names"),
        ({"shot": 10}, TypeError, "did you mean 'shots'"),
        ({"seed": -1}, ValueError, "seed must be"),
        ({"gradient": "shift"}, ValueError, "gradient must be"),
        ({"is_causal": True}, TypeError, "up to the model"),
    ],
)
def test_bad_options_are_refused_before_the_block(options, error, message):
    with pytest.raises(error, match=message):
        on_circuits(encoder(), **options).__enter__()


def test_it_is_an_error_if_nothing_went_through_circuits():
    model, x = nn.Sequential(Own(), ByHand()), tokens(2, 2)
    with pytest.raises(RuntimeError, match="not called"), on_circuits(model):
        Own()(x)
    with pytest.raises(RuntimeError, match="in the model, which never"), on_circuits(model[1]):
        model(x)
    with pytest.raises(RuntimeError, match="in '1', which never"), on_circuits(model, ["0", "1"]):
        model(x)


def test_a_seed_repeats_a_run_with_fresh_noise_in_each_call():
    model, x, runs = Own(dropout_p=0.2), tokens(4, 2), []
    for _ in range(2):
        with on_circuits(model, shots=10**6, seed=3):
            runs.append(torch.stack([model(x), model(x)]))
    assert torch.equal(*runs)
    assert not torch.equal(*runs[0])


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_the_model_is_put_back_after_an_error(error):
    def fail(*_):
        raise error

    model, x = encoder(), tokens(1, 2, 4)
    model.layers[0].forward = model.layers[0].forward
    expected, before = model(x), [dict(vars(module)) for module in model.modules()]
    with pytest.raises(error), on_circuits(model, shots=10, progress=fail):
        model(x)
    assert [vars(module) for module in model.modules()] == before
    assert not torch.overrides.has_torch_function((x,))
    assert torch.equal(model(x), expected)


def test_copies_and_other_models_stay_off_circuits():
    model, x, buffer = encoder(1), tokens(1, 2, 4), io.BytesIO()
    expected, signature = model(x), inspect.signature(model.forward)
    with on_circuits(model, shots=10) as usage:
        assert inspect.signature(model.forward) == signature
        torch.save(model, buffer)
        twin = copy.deepcopy(model)
        assert torch.equal(twin(x), expected)
        assert not torch.equal(model(x), expected)
        with pytest.raises(RuntimeError, match="already"), on_circuits(model.layers[0]):
            pass
    assert usage.calls == 1
    nn.init.zeros_(model.layers[0].linear1.weight)
    assert torch.equal(twin(x), expected)
    assert torch.equal(torch.load(io.BytesIO(buffer.getvalue()), weights_only=False)(x), expected)


def test_another_thread_and_a_default_device():
    model, x = encoder(1), tokens(1, 2, 4)
    with on_circuits(model, shots=None) as usage, ThreadPoolExecutor(1) as thread, torch.device("cpu"):
        found = [thread.submit(model, x).result(), model(x)]
    same(found, [model(x)] * 2)
    assert usage.calls == 2


@pytest.mark.filterwarnings("ignore:.*torch.jit.*:DeprecationWarning")
def test_compiled_models():
    torch.compiler.reset()
    model, x = nn.Sequential(Own()), tokens(3, 2)
    compiled = torch.compile(model, backend="eager")
    expected = compiled(x)
    for given_model in (model, compiled):
        with on_circuits(given_model, "0", shots=10**8) as usage:
            assert 0 < (compiled(x) - expected).abs().max() < 0.01
        assert usage.calls == 1
    assert torch.equal(compiled(x), expected)
    with pytest.raises(ValueError, match="TorchScript"), on_circuits(torch.jit.trace(model, x)):
        pass


def test_gradients_of_each_sample_and_autocast():
    model, x = encoder(1), tokens(2, 3, 4)
    expected = [torch.func.grad(lambda one: model(one)[0, 0])(one) for one in x]
    with on_circuits(model, shots=None, gradient="twin"):
        same(list(torch.func.vmap(torch.func.grad(lambda one: model(one)[0, 0]))(x)), expected)
    model, x = nn.MultiheadAttention(4, 2), x.float()
    with torch.autocast("cpu"):
        with on_circuits(model, shots=None):
            found = model(x, x, x)
        torch.testing.assert_close(found, model(x, x, x), rtol=0, atol=0.02)


def test_usage_has_the_counts_the_route_and_the_device_time():
    model, x = Own(), torch.tensor([[1.0, 0.0], [0.6, -0.8]])
    options = {"backend": "fake_manila", "shots": 100, "mitigate": False}
    with on_circuits(model, keep_counts=True, **options) as usage:
        model(x)
    assert sum(sum(table.values()) for one in usage.experiments for table in one.counts) == usage.shots
    assert "gate errors" in usage.route["caveat"]
    with on_circuits(model, max_seconds=1.5 * usage.seconds, **options):
        model(x)
        with pytest.raises(ValueError, match="earlier calls have taken"):
            model(x)


def test_a_dry_run_gives_the_hosts_output_and_forecasts_the_usage():
    model, x = nn.MultiheadAttention(4, 2), torch.randn(3, 4)
    options = {"backend": "fake_manila", "shots": 100, "heads": [-1]}
    with (
        pytest.warns(UserWarning, match="over max_seconds=1"),
        on_circuits(model, dry_run=True, max_seconds=1, **options) as forecast,
    ):
        torch.testing.assert_close(model(x, x, x), nn.MultiheadAttention.forward(model, x, x, x))
    with on_circuits(model, **options) as usage:
        model(x, x, x)
    assert (forecast.shots, forecast.seconds) == (usage.shots, pytest.approx(usage.seconds, rel=0.01))
    with pytest.raises(ValueError, match="heads from 0 to 1"), on_circuits(model, heads=2):
        model(x, x, x)


def test_attention_that_is_out_of_reach_is_named():
    class PlainAttention(nn.Module):
        def forward(self, x):
            return (x @ x.mT).softmax(-1) @ x

    model = nn.Sequential(Own(), PlainAttention(), nn.Softmax(-1))
    with pytest.warns(UserWarning, match="'1' stayed on the host"), on_circuits(model, shots=None) as usage:
        model(torch.eye(2))
    assert usage.missed == ["1"]
