"""Putting the attention of a whole, unchanged model on circuits."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

import qattn
from qattn._util.storage import Document
from qattn.results.counts import ExperimentCounts
from qattn.results.routes import merged_route
from qattn.torch import hugging_face
from qattn.torch.dot_product import attend, check_gradient
from qattn.torch.inputs import as_generator
from qattn.torch.layers import Layers, choose
from qattn.torch.redirect import Redirect

_FROM_THE_MODEL = {"attn_mask", "dropout_p", "dropout_mask", "is_causal", "scale", "enable_gqa", "details"}


@dataclass
class Usage:
    """What has gone through circuits so far in a block of :func:`on_circuits`.

    Attributes:
        calls: The calls of attention. Each has all the heads and sequences of one layer.
        shots: All shots spent, calibration included. It is 0 with ``shots=None``.
        seconds: The estimated device time. It is 0 without a device's timing.
        layers: The calls that each module made, by its name.
        route: As in :class:`qattn.Result`, over all calls.
        experiments: With ``keep_counts=True``, each circuit that ran with its raw counts.
    """

    calls: int = 0
    shots: int = 0
    seconds: float = 0.0
    layers: dict[str, int] = field(default_factory=dict)
    route: Document = field(default_factory=dict)
    experiments: list[ExperimentCounts] = field(default_factory=list, repr=False)


@contextmanager
def on_circuits(
    model: nn.Module, layers: Layers = None, *, gradient: Literal["twin"] | None = None, **options: Any
) -> Iterator[Usage]:
    """Within a ``with`` block, send a model's attention through :func:`scaled_dot_product_attention`.

    It serves ``nn.MultiheadAttention``, the ``nn.Transformer*`` modules, Hugging Face models, and any module
    that calls PyTorch's attention function. The model is put back afterwards, after an error too.

    Args:
        model: Any module. Other models are left alone.
        layers: None for all attention, or indices and names. An index counts the model's attention modules
            from 0. A name from ``named_modules()`` chooses all the attention within that module.
        gradient: ``"twin"`` to train, as in :func:`scaled_dot_product_attention`.
        **options: Those of that function, such as ``backend`` and ``shots``, for each call. ``seed`` starts a
            stream from which each call draws new noise, and ``max_seconds`` limits all calls together.

    Yields:
        A :class:`Usage`, which grows with each call.

    Raises:
        RuntimeError: At the end of the block, if no attention went through circuits.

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
    # torch.compile wraps a model, and its names are those of the model within.
    plain: nn.Module = getattr(model, "_orig_mod", model)
    chosen, usage = choose(plain, layers), Usage()
    names = {module: name for name, module in plain.named_modules()}

    def on_behalf(*operands: Any, **flags: Any) -> tuple[Tensor, Tensor]:
        assert redirect.caller is not None
        result = _within_budget(usage, _as_the_drop_in_takes(*operands, **flags), gradient, options)
        _count(usage, names[redirect.caller], result)
        return result.output, result.attention

    redirect = Redirect({module for one in chosen.values() for module in one.modules()}, on_behalf)
    with redirect.installed(plain), hugging_face.redirected(plain, redirect):
        yield usage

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
) -> tuple[Any, ...]:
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
    return query, key, value, attn_mask, dropout_p, is_causal, scale, enable_gqa


def _within_budget(
    usage: Usage, call: tuple[Any, ...], gradient: str | None, options: dict[str, Any]
) -> qattn.DotProductResult:
    """One call, which may take what the earlier ones have left of ``max_seconds``."""
    budget = options.get("max_seconds")
    if budget is None or not usage.seconds:
        return attend(*call, gradient=gradient, **options)
    left: dict[str, Any] = {"max_seconds": max(budget - usage.seconds, 1e-9)}
    try:
        return attend(*call, gradient=gradient, **options | left)
    except qattn.BudgetError as error:
        error.add_note(
            f"earlier calls have taken {usage.seconds:.3g} s of the block's max_seconds={budget:g}"
        )
        raise


def _count(usage: Usage, layer: str, result: qattn.DotProductResult) -> None:
    usage.calls += 1
    usage.shots += result.shots
    usage.seconds += result.seconds or 0.0
    usage.layers[layer] = usage.layers.get(layer, 0) + 1
    usage.route = merged_route([usage.route, result.route])
    usage.experiments += result.experiments or ()
