"""Hugging Face models whose attention is not PyTorch's function. Nothing here imports transformers.

A model's eager attention function defines what it computes. A fused kernel is given more in its arguments
(windows, chosen keys, packed sequences), which the model puts into the mask for its eager function. So such a
model runs eagerly for the while, and what the circuits are asked is first checked against that function.
"""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import wraps
from types import ModuleType
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from qattn.torch.dot_product import on_host
from qattn.torch.inputs import refuse_first
from qattn.torch.redirect import Attend, Redirect

# How the names of the functions end that "eager" attention calls, in each model's source file.
_EAGER = "eager_attention_forward"
# What a fused kernel reads keys and values from, in place of its arguments.
_PAGED = ("cache", "block_table", "k_cache", "v_cache")
# The share of the largest value by which round-off may move an output.
_ROUND_OFF = 2e-3


@contextmanager
def redirected(model: nn.Module, redirect: Redirect, by_head: bool) -> Iterator[None]:
    """Let ``redirect`` see the attention that is ``"eager"``, or that would run in a fused kernel.

    With ``by_head``, ``"sdpa"`` runs eagerly too, since it may fold grouped heads into one.
    """
    with ExitStack() as undo:
        functions = {module: _eager_functions(type(module)) for module in model.modules()}
        flash: set[int] = set()
        for module, own in functions.items():
            config: Any = getattr(module, "config", None)
            kernel = str(getattr(config, "_attn_implementation", None))
            is_fused = "flash" in kernel or "flex" in kernel
            if is_fused or (by_head and kernel == "sdpa"):
                can_be_eager = own or any(functions[one] for one in module.modules())
                # The key "" leaves the configurations within this one as they are.
                config._attn_implementation = {"": "eager" if can_be_eager else "sdpa"}
                undo.callback(setattr, config, "_attn_implementation", {"": kernel})
                flash |= {id(config)} if "flash" in kernel else set()
        for file, name in set().union(*functions.values()):
            undo.callback(setattr, file, name, eager := getattr(file, name))
            setattr(file, name, _in_place_of(eager, redirect, flash))
        yield


def _eager_functions(kind: type) -> set[tuple[ModuleType, str]]:
    files = filter(None, (sys.modules.get(base.__module__) for base in kind.__mro__))
    return {
        (file, name)
        for file in files
        for name, one in vars(file).items()
        if name.endswith(_EAGER) and callable(one)
    }


def _in_place_of(eager: Callable[..., Any], redirect: Redirect, flash: set[int]) -> Callable[..., Any]:
    """``flash`` has the ids of the configurations that asked for flash attention."""
    signature = inspect.signature(eager)

    @wraps(eager)
    def attention(*args: Any, **kwargs: Any) -> Any:
        call = signature.bind(*args, **kwargs)
        module, mask_name = call.args[0], list(signature.parameters)[4]
        if id(getattr(module, "config", None)) in flash:
            call.arguments[mask_name] = _as_flash_reads(call.args[:5], kwargs)
        if redirect.caller is None:
            return eager(*call.args, **call.kwargs)
        given = kwargs | call.arguments
        if given.get("softcap") is not None:
            raise ValueError(f"{type(module).__name__} caps its logits, which the circuits do not do")
        _check_alike(eager, call, given)
        dropout_p = given.get("dropout", 0.0) if module.training else 0.0
        return _attention(redirect.attend, call.args[:5], given, dropout_p)

    return attention


def _attention(
    attend: Attend, operands: tuple[Any, ...], given: dict[str, Any], dropout_p: float
) -> tuple[Tensor, Tensor]:
    """What an eager function returns, by way of ``attend``."""
    module, query, key, value, mask = operands
    keys = key.shape[-2]
    if (bias := given.get("position_bias")) is not None:
        mask = bias if mask is None else bias + mask
    named = (given.get("s_aux"), given.get("sinks"), getattr(module, "sinks", None))
    if (sinks := next((one for one in named if one is not None), None)) is not None:
        # A sink is one more key, with a fixed logit and a value of zero.
        rows = query.shape[:-1]
        sinks = (sinks if sinks.ndim == 4 else sinks.reshape(1, -1, 1, 1)).expand(*rows, 1)
        mask = torch.cat([(query.new_zeros(()) if mask is None else mask).expand(*rows, keys), sinks], dim=-1)
        key, value = pad(key, (0, 0, 0, 1)), pad(value, (0, 0, 0, 1))
    output, weights = attend(query, key, value, mask, dropout_p, scale=given.get("scaling"), enable_gqa=True)
    return output.transpose(1, 2).contiguous(), weights[..., :keys]


def _check_alike(eager: Callable[..., Any], call: inspect.BoundArguments, given: dict[str, Any]) -> None:
    """Refuse an eager function that does something else than :func:`_attention`, before a shot is spent."""
    module, query = call.args[:2]
    kind = torch.promote_types(query.dtype, torch.float32)

    def widened(one: Any) -> Any:
        return one.detach().to(kind) if isinstance(one, Tensor) and one.is_floating_point() else one

    plain = call.signature.bind(*map(widened, call.args), **{k: widened(v) for k, v in call.kwargs.items()})
    if "dropout" in plain.arguments:
        plain.arguments["dropout"] = 0.0
    with torch.no_grad(), torch.autocast(query.device.type, enabled=False):
        theirs = eager(*plain.args, **plain.kwargs)[0]
        ours = _attention(on_host, plain.args[:5], given, 0.0)[0]
        gap = (ours - theirs).abs() if ours.shape == theirs.shape else torch.full_like(ours, torch.inf)
    refuse_first(
        gap,
        gap > _ROUND_OFF * plain.args[3].abs().amax(),
        lambda _, size: (
            f"the attention of {type(module).__name__} differs by {size:.2g} from a softmax of scaled dot "
            "products, which is all that the circuits do; choose other layers with layers="
        ),
    )


def _as_flash_reads(operands: tuple[Any, ...], given: dict[str, Any]) -> Tensor | None:
    """The eager function's mask, which also keeps apart the sequences that were packed for flash."""
    module, query, key, _, mask = operands
    if paged := [name for name in _PAGED if given.get(name) is not None]:
        raise ValueError(
            f"{type(module).__name__} was given {paged[0]}, a paged cache that only its fused kernel reads; "
            "use the model's ordinary cache"
        )
    ends = [given.get("cu_seq_lens_q"), given.get("cu_seq_lens_k")]
    if ends[0] is None or ends[1] is None:
        return mask
    owners = []
    for own, tokens in zip(ends, (query, key), strict=True):
        assert own is not None
        if len(tokens) != 1 or own[-1] != tokens.shape[-2]:
            raise ValueError(
                f"{type(module).__name__} was given cu_seq_lens that do not span one row of its tokens; pad "
                "the sequences into a batch, with an attention_mask"
            )
        owners.append(torch.repeat_interleave(own.diff().long()))
    apart = owners[0][:, None] != owners[1]
    return torch.where(
        apart, torch.finfo(query.dtype).min, query.new_zeros(1, 1, 1, 1) if mask is None else mask
    )
