"""Hugging Face models whose attention is not PyTorch's function. Nothing here imports transformers."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import wraps
from typing import Any

from torch import Tensor, nn

from qattn.torch.redirect import Redirect

# Each model's source file has a function of this name, which "eager" attention calls.
_EAGER = "eager_attention_forward"


@contextmanager
def redirected(model: nn.Module, redirect: Redirect) -> Iterator[None]:
    """Let ``redirect`` see the attention that is ``"eager"``, or that would run in a fused kernel."""
    with ExitStack() as undo:
        for module in model.modules():
            config: Any = getattr(module, "config", None)
            kernel = str(getattr(config, "_attn_implementation", None))
            if "flash" in kernel or "flex" in kernel:
                # The key "" leaves the configurations within this one as they are.
                config._attn_implementation = {"": "sdpa"}
                undo.callback(setattr, config, "_attn_implementation", {"": kernel})
        files = {sys.modules.get(base.__module__) for one in model.modules() for base in type(one).__mro__}
        for file in files:
            if eager := getattr(file, "__dict__", {}).get(_EAGER):
                setattr(file, _EAGER, _in_place_of(eager, redirect))
                undo.callback(setattr, file, _EAGER, eager)
        yield


def _in_place_of(eager: Callable[..., Any], redirect: Redirect) -> Callable[..., Any]:
    signature = inspect.signature(eager)

    @wraps(eager)
    def attention(*args: Any, **kwargs: Any) -> Any:
        if redirect.caller is None:
            return eager(*args, **kwargs)
        given = signature.bind(*args, **kwargs).arguments
        module, query, key, value, mask = list(given.values())[:5]
        if given.get("softcap") is not None:
            raise ValueError(f"{type(module).__name__} caps its logits, which the circuits do not do")
        if given.get("sinks", getattr(module, "sinks", None)) is not None:
            raise ValueError(f"{type(module).__name__} has attention sinks, which the circuits do not have")
        bias: Tensor | None = given.get("position_bias")
        if bias is not None:
            mask = bias if mask is None else bias + mask
        dropout_p = given.get("dropout", 0.0) if module.training else 0.0
        output, weights = redirect.attend(
            query, key, value, mask, dropout_p, scale=given.get("scaling"), enable_gqa=True
        )
        return output.transpose(1, 2).contiguous(), weights

    return attention
