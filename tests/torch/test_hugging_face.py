"""Tiny models with random weights, so that nothing is downloaded."""

import sys
from functools import partial

import pytest

torch = pytest.importorskip("torch")
transformers = pytest.importorskip("transformers")

import qattn.torch  # noqa: E402

on_circuits = partial(qattn.torch.on_circuits, backend="numpy")

TOKENS = torch.tensor([[3, 1, 4, 1], [9, 2, 6, 5]])
LEFT = torch.tensor([[1, 1, 1, 1], [0, 0, 1, 1]])
SIZES = {"vocab_size": 12, "hidden_size": 8, "num_hidden_layers": 2, "num_attention_heads": 2}
SIZES |= {"initializer_range": 0.5, "bos_token_id": 0, "eos_token_id": 0, "pad_token_id": 0}
GROUPED = {"intermediate_size": 8, "num_attention_heads": 4, "num_key_value_heads": 2, "head_dim": 2}
MODELS = {
    "gpt2": ("GPT2LMHeadModel", {"max_position_embeddings": 8}),
    "bert": ("BertForMaskedLM", {"intermediate_size": 8}),
    "llama": ("LlamaForCausalLM", GROUPED | {"attention_dropout": 0.1}),
    "t5": (
        "T5ForConditionalGeneration",
        {"d_kv": 2, "d_ff": 8, "num_decoder_layers": 1, "decoder_start_token_id": 0},
    ),
    "gemma2": ("Gemma2ForCausalLM", GROUPED),
}
both_kinds = pytest.mark.parametrize("kind", ["sdpa", "eager"])


def build(name, kind="sdpa"):
    model, sizes = getattr(transformers, MODELS[name][0]), SIZES | MODELS[name][1]
    torch.manual_seed(0)
    return model(model.config_class(**sizes, attn_implementation=kind)).eval()


def same(found, expected):
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-4)


@both_kinds
@pytest.mark.parametrize("name", ["gpt2", "bert", "llama", "t5"])
@torch.no_grad()
def test_the_logits_are_the_models_own_with_and_without_padding(name, kind):
    model = build(name, kind)
    for padding in (None, LEFT):
        with on_circuits(model, shots=None) as usage:
            found = model(TOKENS, attention_mask=padding, labels=TOKENS).logits
        same(found, model(TOKENS, attention_mask=padding, labels=TOKENS).logits)
        assert usage.calls == (4 if name == "t5" else 2)


@both_kinds
@pytest.mark.parametrize("name", ["gpt2", "llama"])
def test_generate_with_its_cache(name, kind):
    model = build(name, kind)
    options = {
        "min_new_tokens": 2,
        "max_new_tokens": 2,
        "output_logits": True,
        "return_dict_in_generate": True,
    }
    for more in ({"attention_mask": LEFT}, {"cache_implementation": "static"}):
        with on_circuits(model, [-1], shots=None) as usage:
            found = model.generate(TOKENS, **options, **more)
        same(found.logits, model.generate(TOKENS, **options, **more).logits)
        assert list(usage.layers.values()) == [2]
        assert ".1." in next(iter(usage.layers))


@both_kinds
@pytest.mark.parametrize("name", ["gpt2", "bert", "llama"])
def test_a_training_step_with_dropout_is_the_models_own(name, kind):
    model = build(name, kind).train()
    if name == "llama":
        getattr(model, "activation_checkpointing_enable", model.gradient_checkpointing_enable)()

    def gradients():
        torch.manual_seed(1)
        model.zero_grad()
        model(TOKENS, labels=TOKENS).loss.backward()
        return [one.grad for one in model.parameters()]

    with on_circuits(model, shots=None, gradient="twin"):
        found = gradients()
    same(found, gradients())


@torch.no_grad()
def test_an_eager_model_returns_the_measured_weights_and_is_put_back():
    model = build("gpt2", "eager")
    source = sys.modules[type(model).__module__]
    eager, exact = source.eager_attention_forward, model(TOKENS, output_attentions=True).attentions
    with on_circuits(model, "transformer.h.1", shots=64, seed=0):
        first, second = model(TOKENS, output_attentions=True).attentions
    assert torch.equal(first, exact[0])
    same(64 * second, (64 * second).round())
    assert source.eager_attention_forward is eager


@torch.no_grad()
def test_a_fused_kernel_gives_way_for_the_while():
    model, expected = build("llama", "flex_attention"), build("llama")(TOKENS).logits
    with on_circuits(model, shots=None):
        same(model(TOKENS).logits, expected)
    assert model.config._attn_implementation == "flex_attention"


def test_attention_that_is_no_plain_softmax_is_refused():
    model = build("gemma2", "eager")
    with pytest.raises(ValueError, match="caps its logits"), on_circuits(model):
        model(TOKENS)


def test_the_next_tokens_converge_with_the_shots():
    from benchmarks.distilgpt2 import measure

    few, many = (measure(build("gpt2"), TOKENS, seeds=1, shots=shots) for shots in (10**4, 10**8))
    # The divergence falls as 1 / shots.
    assert 0 < many.divergence < few.divergence / 1000


def gpt_oss(kind):
    sizes = SIZES | GROUPED | {"num_local_experts": 2, "num_experts_per_tok": 1, "sliding_window": 2}
    torch.manual_seed(0)
    model = transformers.GptOssModel(transformers.GptOssConfig(**sizes, attn_implementation="eager")).eval()
    model.config._attn_implementation = kind
    return model


@pytest.mark.parametrize("kind", ["eager", "flex_attention", "flash_attention_2"])
@pytest.mark.parametrize("chosen", [{}, {"layers": 1, "heads": [1, 2]}], ids=str)
def test_sinks_and_windows_are_kept_in_every_layer(kind, chosen):
    def step(model):
        states = model(TOKENS).last_hidden_state
        return states, torch.autograd.grad(states[..., 0].sum(), model.layers[1].self_attn.sinks)

    with on_circuits(model := gpt_oss(kind), shots=None, gradient="twin", **chosen) as usage:
        found = step(model)
    same(found, step(gpt_oss("eager")))
    assert (usage.calls, usage.missed) == (1 if chosen else 2, [])


@torch.no_grad()
def test_sequences_that_are_packed_for_flash_attention_stay_apart():
    model, ends = build("llama"), torch.tensor([0, 4, 8])
    expected = model(TOKENS).logits.reshape(1, 8, -1)
    model.config._attn_implementation = "flash_attention_2"
    with on_circuits(model, 0, shots=None):
        same(model(TOKENS.reshape(1, 8), cu_seq_lens_q=ends, cu_seq_lens_k=ends).logits, expected)
        with pytest.raises(ValueError, match="paged cache"):
            model(TOKENS, block_table=ends)


@torch.no_grad()
def test_an_eager_function_of_another_name_is_reached():
    from transformers.models.timesfm.modeling_timesfm import TimesFmAttention

    sizes = {"hidden_size": 4, "num_attention_heads": 2, "head_dim": 2, "attn_implementation": "eager"}
    layer, x = TimesFmAttention(transformers.TimesFmConfig(**sizes), 0).eval(), torch.randn(1, 3, 4)
    layer.scaling.fill_(1)
    with on_circuits(layer, shots=None) as usage:
        found = layer(x)
    same(found, layer(x))
    assert usage.calls == 1


def test_an_eager_function_that_does_something_else_is_refused(monkeypatch):
    model = build("llama", "eager")
    source = sys.modules[type(model).__module__]
    eager = source.eager_attention_forward

    def sharper(module, query, key, value, attention_mask, **kwargs):
        return eager(module, 2 * query, key, value, attention_mask, **kwargs)

    monkeypatch.setattr(source, "eager_attention_forward", sharper)
    with pytest.raises(ValueError, match="LlamaAttention differs by"), on_circuits(model) as usage:
        model(TOKENS)
    assert usage.shots == 0


@torch.no_grad()
def test_one_of_some_grouped_heads_is_measured_while_generating():
    model, options = build("llama"), {"attention_mask": LEFT, "min_new_tokens": 2, "max_new_tokens": 2}
    with on_circuits(model, 0, heads=3, shots=None):
        found = model.generate(TOKENS, **options)
    assert torch.equal(found, model.generate(TOKENS, **options))
    exact = build("llama", "eager")(TOKENS, output_attentions=True).attentions[0]
    with on_circuits(model := build("llama", "eager"), 0, heads=3, shots=64, seed=0):
        weights = model(TOKENS, output_attentions=True).attentions[0]
    same(weights[:, :3], exact[:, :3])
    same(64 * weights[:, 3], (64 * weights[:, 3]).round())
