"""Catching the calls of PyTorch's attention that a model makes, without a change to its code.

Each module's ``forward`` is wrapped, which tells whose call it is. While one runs, a ``TorchFunctionMode``
sees PyTorch's functions under any name that they were imported by, and turns the fused fast paths off.
"""

from __future__ import annotations

import inspect
import threading
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial, update_wrapper
from types import FunctionType
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn
from torch.nn.functional import multi_head_attention_forward, scaled_dot_product_attention
from torch.overrides import TorchFunctionMode, _get_current_function_mode, _pop_mode_temporarily

from qattn.torch.transforms import uncompiled

#: Takes the arguments of PyTorch's attention function, and returns the output and the weights.
Attend: TypeAlias = Callable[..., tuple[Tensor, Tensor]]

_ATEN = torch.ops.aten.scaled_dot_product_attention
_ATTENTION = (scaled_dot_product_attention, _ATEN, _ATEN.default)
_SOFTMAX = (torch.softmax, Tensor.softmax, nn.functional.softmax)


class _Running(threading.local):
    """In one thread: the innermost module whose ``forward`` runs, and whether the mode is on."""

    module: nn.Module | None = None
    catching = False


class Redirect(TorchFunctionMode):
    """Hands the attention of the chosen modules to ``attend``.

    Attributes:
        chosen: The modules whose attention is wanted.
        ran: The modules whose ``forward`` was called.
        took_softmax: The chosen modules that worked out a softmax by themselves.
    """

    def __init__(self, chosen: Collection[nn.Module], attend: Attend) -> None:
        super().__init__()
        self.attend, self.chosen, self._running = attend, chosen, _Running()
        self.ran: set[nn.Module] = set()
        self.took_softmax: set[nn.Module] = set()

    @property
    def caller(self) -> nn.Module | None:
        """The module that is running in this thread, if it is a chosen one."""
        return self._running.module if self._running.module in self.chosen else None

    @contextmanager
    def installed(self, model: nn.Module) -> Iterator[None]:
        """Watch all the modules of a model, and leave each as it was."""
        with ExitStack() as undo:
            for module in model.modules():
                own = vars(module).get("forward")
                if isinstance(own, _Forward):
                    raise RuntimeError("this model is on circuits already; leave the other with block first")
                if isinstance(module, torch.jit.ScriptModule):
                    if module in self.chosen and "attention" in str(getattr(module, "inlined_graph", "")):
                        raise ValueError(
                            "attention in TorchScript cannot go on circuits; use the Python model"
                        )
                    continue
                if own is None and type(module).forward is nn.Module.forward:
                    continue
                vars(module)["forward"] = _Forward(self, module)
                if own is None:
                    undo.callback(vars(module).pop, "forward", None)
                else:
                    undo.callback(vars(module).update, forward=own)
            if hasattr(torch.compiler, "set_stance"):
                # A graph that was compiled earlier would not call the wrappers.
                undo.enter_context(torch.compiler.set_stance("force_eager"))
            yield

    @contextmanager
    def within(self, module: nn.Module) -> Iterator[None]:
        """Attribute calls to this module. The mode is on only here, so other models are left alone."""
        running = self._running
        before = running.module, running.catching
        self.ran.add(module)
        with ExitStack() as undo:
            # An encoder that sees no mode drops its padded tokens, as it does without circuits.
            if type(module).forward is nn.TransformerEncoder.forward:
                if _get_current_function_mode() is self:
                    undo.enter_context(_pop_mode_temporarily())
                    running.catching = False
            elif not running.catching:
                undo.enter_context(self)
                running.catching = True
            running.module = module
            try:
                yield
            finally:
                running.module, running.catching = before

    def __torch_function__(
        self, func: Callable[..., Any], types: object, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        if self.caller is not None:
            if func in _SOFTMAX:
                self.took_softmax.add(self.caller)
            if func in _ATTENTION:
                return self.attend(*args, **kwargs or {})[0]
            if func is multi_head_attention_forward:
                return _multi_head(self.attend, *args, **kwargs or {})
        return func(*args, **kwargs or {})


class _Forward:
    """Stands in for a module's ``forward``, whose signature it keeps."""

    __wrapped__: Callable[..., Any]

    def __init__(self, redirect: Redirect, module: nn.Module) -> None:
        update_wrapper(self, module.forward, updated=())
        self._redirect, self._module = redirect, module

    @uncompiled
    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        with self._redirect.within(self._module):
            nested = bool(args) and isinstance(args[0], Tensor) and args[0].is_nested
            if nested and isinstance(self._module, nn.TransformerEncoderLayer):
                return _padded(self.__wrapped__, *args, **kwargs)
            return self.__wrapped__(*args, **kwargs)

    def __reduce__(self) -> tuple[object, ...]:
        """A model that is saved or copied meanwhile is the plain one."""
        return partial, (self.__wrapped__,)


def _padded(forward: Callable[..., Tensor], sequences: Tensor, **options: Any) -> Tensor:
    """An encoder layer on a nested tensor, which only its fast path would take as it is."""
    lengths = [len(one) for one in sequences.unbind()]
    padding = torch.arange(max(lengths)) >= torch.tensor(lengths)[:, None]
    options["src_key_padding_mask"] = padding.to(sequences.device)
    rows = forward(sequences.to_padded_tensor(0.0), **options)
    return torch.nested.as_nested_tensor([one[:length] for one, length in zip(rows, lengths, strict=True)])


def _multi_head(attend: Attend, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor | None]:
    """PyTorch's own multi-head attention, with its projections, masks and checks, around ``attend``."""
    original = multi_head_attention_forward
    call = inspect.signature(original).bind(*args, **kwargs)
    call.apply_defaults()
    given, measured = call.arguments, []

    def attention(*operands: Any, **flags: Any) -> Tensor:
        output, weights = attend(*operands, **flags)
        measured.append(weights)
        return output

    # A mode does not see into the function that it has caught. So this copy of it finds ours by the name.
    names = original.__globals__ | {"scaled_dot_product_attention": attention}
    copy = names[original.__name__] = FunctionType(original.__code__, names)
    # Asked for weights, PyTorch would work them out itself, and go by the mask in place of is_causal.
    by_mask = given["need_weights"] and given["attn_mask"] is not None
    output, _ = copy(**given | {"need_weights": False, "is_causal": given["is_causal"] and not by_mask})
    (weights,) = measured
    if not given["need_weights"]:
        return output, None
    weights = weights.mean(dim=1) if given["average_attn_weights"] else weights
    return output, weights if given["query"].ndim == 3 else weights[0]
