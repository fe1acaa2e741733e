"""What lets code that leaves PyTorch for NumPy live under PyTorch's transforms, or refuse them clearly.

Circuits run inside ``autograd.Function`` classes, which ``torch.func`` hands plain tensors. ``torch.compile``
breaks its graph around them, and whatever would store one run's outcomes as constants is refused.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import NoReturn, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.fx.experimental import proxy_tensor
from torch.utils.module_tracker import ModuleTracker

from qattn._util.arrays import Array

P = ParamSpec("P")
T = TypeVar("T")

_NO_GRAPH = (
    "qattn reads the values of its tensors in Python, so it cannot be part of a traced, scripted or exported "
    "graph. Call it eagerly, or through torch.compile without fullgraph=True"
)


def uncompiled(function: Callable[P, T]) -> Callable[P, T]:
    """Make ``torch.compile`` call a function as it is, where it would trace the NumPy code within."""
    try:
        disabled = torch.compiler.disable(function, reason=_NO_GRAPH)
    except TypeError:  # An older PyTorch takes no reason.
        disabled = torch.compiler.disable(function)

    # torch.compile would unwrap a disabled function that it is handed directly.
    @wraps(function)
    def eagerly(*arguments: P.args, **keywords: P.kwargs) -> T:
        return disabled(*arguments, **keywords)

    vars(eagerly)["__prepare_scriptable__"] = refuse_graph
    return eagerly


def refuse_graph() -> NoReturn:
    """Say that qattn cannot be captured in a graph."""
    raise RuntimeError(_NO_GRAPH)


def refuse_tracing() -> None:
    """Refuse a tracer, which would replay this call's outcomes for every input."""
    # The second name is that of PyTorch 2.4.
    make_fx_mode = vars(proxy_tensor).get("get_proxy_mode") or vars(proxy_tensor)["get_innermost_proxy_mode"]
    if torch.jit.is_tracing() or make_fx_mode() is not None:
        refuse_graph()


def refuse_recomputation() -> None:
    """Refuse a forward pass with new noise that checkpointing makes in the middle of a backward pass."""
    # A backward pass that measures for its own ends runs with gradients off.
    if torch.is_grad_enabled() and ModuleTracker().is_bw:
        raise RuntimeError(
            "gradient checkpointing ran the circuits a second time, with new noise, so the gradient would "
            "not be that of the first pass; turn checkpointing off, or use shots=None without a seed"
        )


def as_array(tensor: Tensor, least: torch.dtype = torch.float64) -> Array:
    """A copy on the host. Floating-point numbers get at least the precision ``least``."""
    kind = torch.promote_types(tensor.dtype, least) if tensor.is_floating_point() else tensor.dtype
    try:
        return tensor.detach().cpu().to(kind, copy=True).numpy()
    except (RuntimeError, TypeError) as error:
        raise RuntimeError(
            "qattn needs the values of its tensors, and one of them has none to read. That is so on the meta "
            "device, under torch.export, and with vectorize=True or is_grads_batched=True, in whose place "
            "torch.func.jacrev works"
        ) from error
