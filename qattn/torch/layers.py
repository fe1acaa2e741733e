"""The attention layers of any model, and the choice among them by index or name."""

from __future__ import annotations

import inspect
import numbers
from collections.abc import Iterable
from difflib import get_close_matches
from typing import TypeAlias

from torch import nn

#: One index or name, several, or None for all layers.
Layers: TypeAlias = int | str | Iterable[int | str] | None

# What the code of an attention layer calls, in PyTorch and in Hugging Face transformers.
_ATTENTION = {"scaled_dot_product_attention", "multi_head_attention_forward", "ALL_ATTENTION_FUNCTIONS"}


def attention_layers(model: nn.Module) -> list[str]:
    """The names of the modules whose own code calls an attention function, in the model's order."""
    kinds = set(filter(_attends, {type(module) for module in model.modules()}))
    return [name for name, module in model.named_modules() if type(module) in kinds]


def _attends(kind: type) -> bool:
    """Whether ``forward`` names an attention function, itself or in a method or function that it names."""
    forwards = [vars(base)["forward"] for base in kind.__mro__ if "forward" in vars(base)]
    named = [one for forward in forwards for one in _named_by(forward, kind)]
    named += [one for _, helper in named for one in _named_by(helper, kind)]
    return any(
        name in _ATTENTION or (inspect.isbuiltin(one) and one.__name__ in _ATTENTION) for name, one in named
    )


def _named_by(function: object, kind: type) -> list[tuple[str, object]]:
    """The names in a function's code, each with the method or global that it may stand for."""
    if not inspect.isfunction(function) or not inspect.isfunction(plain := inspect.unwrap(function)):
        return []
    return [(name, getattr(kind, name, plain.__globals__.get(name))) for name in plain.__code__.co_names]


def choose(model: nn.Module, layers: Layers) -> dict[str, nn.Module]:
    """The modules, by name, within which all attention is to go through circuits."""
    if layers is None:
        return {"": model}
    wanted = list(layers) if isinstance(layers, Iterable) and not isinstance(layers, str) else [layers]
    if not wanted:
        raise ValueError("layers is empty, so nothing would go through circuits; None chooses all layers")
    modules, found = dict(model.named_modules(remove_duplicate=False)), attention_layers(model)
    names = []
    for layer in wanted:
        if isinstance(layer, str):
            if layer not in modules:
                near = get_close_matches(layer, modules, 1) or found[:1]
                hint = "".join(f", such as {name!r}" for name in near)
                raise ValueError(f"the model has no module {layer!r}; give a name from named_modules(){hint}")
            names.append(layer)
        elif isinstance(layer, bool) or not isinstance(layer, numbers.Integral):
            raise TypeError(f"layers takes indices and names of modules, but holds {layer!r:.60}")
        elif -len(found) <= int(layer) < len(found):
            names.append(found[int(layer)])
        else:
            known = (
                f"has attention layers from 0 to {len(found) - 1}" if found else "shows no attention layer"
            )
            raise ValueError(
                f"layers holds {layer}, but the model {known}; choose others by their module's name"
            )
    return {name: modules[name] for name in names}
