"""Putting the attention of a whole, unchanged model on circuits."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

import qattn
from qattn._util.messages import Message
from qattn._util.storage import Document
from qattn.jobs.call_records import Block
from qattn.report import Report
from qattn.results.counts import ExperimentCounts
from qattn.results.routes import merged_route
from qattn.torch import hugging_face
from qattn.torch.dot_product import attend, check_gradient, on_host
from qattn.torch.inputs import as_generator
from qattn.torch.layers import Layers, attention_layers, choose
from qattn.torch.redirect import Redirect
from qattn.torch.transforms import as_array

_FROM_THE_MODEL = {"attn_mask", "dropout_p", "dropout_mask", "is_causal", "scale", "enable_gqa", "details"}


@dataclass
class Usage:
    """What has gone through circuits so far in a block of :func:`on_circuits`, or in a dry run would have.

    Attributes:
        calls: The calls of attention. Each has all the heads and sequences of one layer.
        shots: All shots spent, calibration included. It is 0 with ``shots=None``.
        seconds: The estimated device time. It is 0 without a device's timing.
        layers: The calls that each module made, by its name.
        route: As in :class:`qattn.Result`, over all calls.
        experiments: With ``keep_counts=True``, each circuit that ran with its raw counts.
        missed: After the block, the chosen attention modules that ran on the host, out of qattn's reach.
    """

    calls: int = 0
    shots: int = 0
    seconds: float = 0.0
    layers: dict[str, int] = field(default_factory=dict)
    route: Document = field(default_factory=dict)
    experiments: list[ExperimentCounts] = field(default_factory=list, repr=False)
    missed: list[str] = field(default_factory=list)


class _Call(NamedTuple):
    """The arguments of PyTorch's attention function."""

    query: Tensor
    key: Tensor
    value: Tensor
    attn_mask: Tensor | None
    dropout_p: float
    is_causal: bool
    scale: float | None
    enable_gqa: bool


@contextmanager
def on_circuits(
    model: nn.Module,
    layers: Layers = None,
    *,
    heads: int | Iterable[int] | None = None,
    dry_run: bool = False,
    gradient: Literal["twin"] | None = None,
    **options: Any,
) -> Iterator[Usage]:
    """Within a ``with`` block, send a model's attention through :func:`scaled_dot_product_attention`.

    It serves ``nn.MultiheadAttention``, the ``nn.Transformer*`` modules, Hugging Face models, and any module
    that calls PyTorch's attention function. The model is put back afterwards, after an error too.

    Args:
        model: Any module. Other models are left alone.
        layers: None for all attention, or indices and names. An index counts the model's attention modules
            from 0. A name from ``named_modules()`` chooses all the attention within that module.
        heads: None for all heads of those layers, or their indices. The others stay on the host.
        dry_run: Run the model on the host and no circuit, and fill the usage with a forecast.
        gradient: ``"twin"`` to train, as in :func:`scaled_dot_product_attention`.
        **options: Those of that function, such as ``backend`` and ``shots``, for each call. ``seed`` starts a
            stream from which each call draws new noise, and ``max_seconds`` limits all calls together.

    Yields:
        A :class:`Usage`, which grows with each call.

    Raises:
        RuntimeError: At the end of the block, if no attention went through circuits.
        BudgetError: Before a call that would pass ``max_seconds``. The jobs that a real device has run are
            kept for the next try.

    Warns:
        UserWarning: If some of the chosen attention could not be reached.

    Example:
        >>> model = nn.TransformerEncoderLayer(d_model=4, nhead=2).eval()
        >>> x = torch.rand(3, 4)
        >>> with on_circuits(model, shots=None) as usage:
        ...     measured = model(x)
        >>> torch.allclose(measured, model(x), atol=1e-4), usage.calls
        (True, 1)
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, not {type(model).__name__}")
    if options.get("seed") is not None:
        options["seed"] = as_generator(options["seed"])
    _check_options(gradient, options)
    if not isinstance(dry_run, bool | np.bool_):
        raise ValueError(f"dry_run must be True or False, but is {dry_run!r}")
    chosen_heads = None if heads is None else _as_heads(heads)
    # torch.compile wraps a model, and its names are those of the model within.
    plain: nn.Module = getattr(model, "_orig_mod", model)
    chosen, usage = choose(plain, layers), Usage()
    names = {module: name for name, module in plain.named_modules()}

    block, failed = Block(), False

    def attended(call: _Call) -> tuple[Tensor, Tensor]:
        nonlocal failed
        assert redirect.caller is not None
        layer = names[redirect.caller]
        if dry_run:
            _count(usage, layer, _forecast(call, options))
            return on_host(*call)
        try:
            with block.call():
                result = _within_budget(usage, call, gradient, options)
        except qattn.DeviceError:
            # The caller may catch it within the block, and still try again.
            failed = True
            raise
        _count(usage, layer, result)
        usage.experiments += result.experiments or ()
        return result.output, result.attention

    def on_behalf(*operands: Any, **flags: Any) -> tuple[Tensor, Tensor]:
        call = _as_the_drop_in_takes(*operands, **flags)
        if chosen_heads is None:
            return attended(call)
        places, some = _of_heads(call, chosen_heads)
        output, weights = (
            whole.index_copy(-3, places, part)
            for whole, part in zip(on_host(*call), attended(some), strict=True)
        )
        return output, weights

    redirect = Redirect({module for one in chosen.values() for module in one.modules()}, on_behalf)
    try:
        with redirect.installed(plain), hugging_face.redirected(plain, redirect, by_head=heads is not None):
            yield usage
    except BaseException:
        failed = True
        raise
    finally:
        block.close(failed=failed)

    for name, module in chosen.items():
        ran = [names[one] for one in module.modules() if one in redirect.ran]
        if ran and usage.layers.keys().isdisjoint(ran):
            raise RuntimeError(
                f"no attention went through circuits in {repr(name) if name else 'the model'}, which never "
                "called PyTorch's scaled_dot_product_attention, nn.MultiheadAttention or the attention "
                "functions of Hugging Face. A softmax that a model works out by itself cannot be redirected"
            )
    if not usage.calls:
        what = "the model was" if layers is None else "the chosen layers were"
        raise RuntimeError(f"no attention went through circuits, since {what} not called in the with block")
    usage.missed = _missed(plain, redirect, usage)
    if usage.missed:
        warnings.warn(
            f"the attention of {', '.join(map(repr, usage.missed))} stayed on the host, since it calls no "
            "function that qattn can redirect; choose the other layers with layers=",
            stacklevel=3,
        )
    if dry_run and usage.seconds > (budget := options.get("max_seconds") or np.inf):
        warnings.warn(str(qattn.BudgetError("max_seconds", budget, usage.seconds)), stacklevel=3)


def _missed(model: nn.Module, redirect: Redirect, usage: Usage) -> list[str]:
    """The chosen modules that ran and look like attention, and within which nothing went through circuits."""
    known, reached = attention_layers(model), {model.get_submodule(name) for name in usage.layers}

    def attends(name: str, module: nn.Module) -> bool:
        # Experts' routers and classifiers take a softmax too, so the name must say so as well.
        called = f"{name.rpartition('.')[2]} {type(module).__name__}".lower()
        return name in known or (
            module in redirect.took_softmax and ("attention" in called or "attn" in called)
        )

    ran = redirect.ran.intersection(redirect.chosen)
    return [
        name
        for name, module in model.named_modules()
        if module in ran and attends(name, module) and reached.isdisjoint(module.modules())
    ]


def _as_heads(heads: int | Iterable[int]) -> list[int]:
    wanted = list(heads) if isinstance(heads, Iterable) else [heads]
    if not wanted or any(isinstance(one, bool) or not isinstance(one, numbers.Integral) for one in wanted):
        raise ValueError(f"heads must be None, an index or a non-empty list of indices, but is {heads!r:.60}")
    return list(map(int, wanted))


def _of_heads(call: _Call, heads: list[int]) -> tuple[Tensor, _Call]:
    """The places of some heads, and the call for those alone."""
    if call.query.ndim < 4:
        raise ValueError(
            "heads needs queries of shape (batch, heads, tokens, features), but they have "
            f"{tuple(call.query.shape)}"
        )
    count = max(one.shape[-3] for one in call[:3] if one.ndim > 2)
    if outside := [one for one in heads if not -count <= one < count]:
        raise ValueError(f"heads holds {outside[0]}, but this layer has heads from 0 to {count - 1}")
    places = torch.tensor(sorted({one % count for one in heads}), device=call.query.device)
    # A head of keys, values or mask may serve a group of query heads, or all of them.
    query, key, value, mask = (
        one if one is None or one.ndim < 3 else one.index_select(-3, places * one.shape[-3] // count)
        for one in call[:4]
    )
    return places, _Call._make([query, key, value, mask, *call[4:7], False])


def _forecast(call: _Call, options: dict[str, Any]) -> Report:
    """The cost of a call. The budget is that of the whole block, which is held against the sum."""
    q, k, v, mask = (None if one is None else as_array(one, torch.float32) for one in call[:4])
    flags: dict[str, Any] = {"max_seconds": None, "enable_gqa": call.enable_gqa, "dry_run": True}
    return qattn.scaled_dot_product_attention(q, k, v, mask, *call[4:7], **options | flags)


def _check_options(gradient: object, options: dict[str, Any]) -> None:
    """Refuse bad options before the model runs, by attention over no tokens."""
    check_gradient(gradient)
    if taken := sorted(options.keys() & _FROM_THE_MODEL):
        raise TypeError(f"{taken[0]} is up to the model, so it is not an option of on_circuits")
    nothing = np.zeros((0, 1))
    qattn.scaled_dot_product_attention(nothing, nothing, nothing, **options)


def _as_the_drop_in_takes(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attn_mask: Any = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    scale: float | None = None,
    enable_gqa: bool = False,
) -> _Call:
    """A model's call, with one plain mask for the forms that only some of PyTorch's kernels take."""
    if type(attn_mask).__name__ == "CausalBias":
        rows, columns = attn_mask.seq_len_q, attn_mask.seq_len_kv
        offset = columns - rows if attn_mask.variant.name == "LOWER_RIGHT" else 0
        attn_mask = torch.ones(rows, columns, dtype=torch.bool, device=query.device).tril(offset)
    if is_causal and attn_mask is not None:
        earlier = torch.ones(query.shape[-2], key.shape[-2], dtype=torch.bool, device=query.device).tril()
        attn_mask = (
            attn_mask.where(earlier, -torch.inf) if attn_mask.is_floating_point() else attn_mask & earlier
        )
        is_causal = False
    return _Call(query, key, value, attn_mask, dropout_p, is_causal, scale, enable_gqa)


def _within_budget(
    usage: Usage, call: _Call, gradient: str | None, options: dict[str, Any]
) -> qattn.DotProductResult:
    """One call, which may take what the earlier ones have left of ``max_seconds``."""
    budget = options.get("max_seconds")
    if budget is None or not usage.seconds:
        return attend(*call, gradient=gradient, **options)
    left: dict[str, Any] = {"max_seconds": max(budget - usage.seconds, 1e-9)}
    try:
        return attend(*call, gradient=gradient, **options | left)
    except qattn.BudgetError as error:
        if error.option == "max_seconds":
            error.budget, error.spent = budget, error.spent + usage.seconds
            error.cure = Message(
                "the block's earlier calls have taken {spent:.3g} s. A real device's jobs are kept, so "
                "the same block with a larger {max_seconds} pays for none of them again. dry_run=True "
                "forecasts the whole",
                spent=usage.seconds,
            )
        raise


def _count(usage: Usage, layer: str, result: qattn.DotProductResult | Report) -> None:
    usage.calls += 1
    usage.shots += result.shots
    usage.seconds += result.seconds or 0.0
    usage.layers[layer] = usage.layers.get(layer, 0) + 1
    usage.route = merged_route([usage.route, result.route])
