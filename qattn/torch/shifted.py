"""Gradients from circuits, by shifts or by SPSA, as PyTorch's automatic differentiation takes them."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple, NoReturn, TypeAlias

import torch
from torch import Tensor

from qattn import ParameterShift
from qattn.api.state_shift import StateShift
from qattn.torch.transforms import as_array, refuse_recomputation, refuse_tracing, uncompiled

Rule: TypeAlias = ParameterShift | StateShift


class Inputs(NamedTuple):
    """All that a module's output depends on. Tokens, mask and bias have one batch axis."""

    mask: Tensor
    x: Tensor
    query_angles: Tensor
    key_angles: Tensor
    value_angles: Tensor
    beta: Tensor
    eta: Tensor
    context: Tensor | None
    bias: Tensor | None

    def wanted(self) -> frozenset[str]:
        """The names of those that a backward pass would differentiate by."""
        named = self._asdict().items() if torch.is_grad_enabled() else ()
        return frozenset(name for name, one in named if one is not None and one.requires_grad)

    def on_host(self) -> tuple[dict[str, Any], Any]:
        """The numbers that are given, by name, and the mask."""
        arrays = {name: as_array(one) for name, one in self._asdict().items() if one is not None}
        mask = arrays.pop("mask")
        return arrays, mask


@dataclass
class _Passes:
    """The forward passes of one call of a module: one, or under ``vmap`` one for each entry.

    A pass is known by its place in ``tapes``. That number travels as a tensor, so ``vmap`` keeps track of it.
    """

    rule: Rule
    spsa: bool
    tapes: list[Any] = field(default_factory=list)


def _each_in_turn(
    function: type[torch.autograd.Function], count: int, axes: tuple[object, ...], inputs: tuple[Any, ...]
) -> tuple[tuple[Tensor, ...], int]:
    """A rule for ``vmap``, whose entries may each have angles of their own."""
    outputs = [
        function.apply(
            *(
                one.select(axis, entry) if isinstance(axis, int) else one
                for one, axis in zip(inputs, axes, strict=True)
            )
        )
        for entry in range(count)
    ]
    return tuple(torch.stack(parts) for parts in zip(*outputs, strict=True)), 0


class _Output(torch.autograd.Function):
    """Each head's output from circuits, and the number of its pass."""

    @staticmethod
    def forward(passes: _Passes, *inputs: Any) -> tuple[Tensor, Tensor]:
        given = Inputs(*inputs)
        tape = passes.rule.measure(*(on_host := given.on_host()))
        passes.tapes.append(on_host if passes.spsa else tape)
        return torch.tensor(tape.output).to(given.x), torch.tensor(len(passes.tapes) - 1, device="cpu")

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        # The tape has the values. The inputs are kept only to tie the gradient to them.
        ctx.passes, ctx.number, ctx.inputs = inputs[0], output[1], inputs[2:]

    @staticmethod
    @uncompiled
    def backward(ctx: Any, slope: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        names = Inputs._fields[1:]
        wanted = frozenset(name for name, need in zip(names, ctx.needs_input_grad[2:], strict=True) if need)
        gradients = _Gradient.apply(ctx.passes, wanted, ctx.number, slope, *ctx.inputs)
        found = dict(zip(sorted(wanted), gradients, strict=True))
        return None, None, *(found.get(name) for name in names)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> NoReturn:
        raise RuntimeError(
            'mode="circuits" measures gradients in a backward pass, and has no forward-mode derivatives; '
            'use backward(), torch.func.grad or torch.func.jacrev, or set_mode("twin")'
        )

    @staticmethod
    def vmap(info: Any, axes: tuple[object, ...], *inputs: Any) -> tuple[tuple[Tensor, ...], int]:
        return _each_in_turn(_Output, info.batch_size, axes, inputs)


class _Gradient(torch.autograd.Function):
    """The wanted gradients from circuits, by name. They depend on the inputs, but cannot say how."""

    @staticmethod
    def forward(
        passes: _Passes, wanted: frozenset[str], number: Tensor, slope: Tensor, *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        rule, tape = passes.rule, passes.tapes[int(number)]
        if passes.spsa:
            found = rule.spsa(tape[0], tape[1], as_array(slope), wanted)
        else:
            found = rule.backward(tape, as_array(slope), wanted)
        return tuple(torch.tensor(found[name]).to(slope) for name in sorted(wanted))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        """There is no backward pass to prepare."""

    @staticmethod
    def backward(ctx: Any, *slopes: Tensor) -> NoReturn:
        raise RuntimeError(
            'mode="circuits" measures first derivatives only, so its gradient cannot be differentiated; '
            'for second derivatives use set_mode("twin")'
        )

    jvp = backward

    @staticmethod
    def vmap(info: Any, axes: tuple[object, ...], *inputs: Any) -> tuple[tuple[Tensor, ...], int]:
        return _each_in_turn(_Gradient, info.batch_size, axes, inputs)


def measure(rule: Rule, inputs: Inputs, *, spsa: bool = False) -> Tensor:
    """The rule's output from circuits, with gradients from shifted circuits or from SPSA."""
    refuse_tracing()
    if inputs.wanted() and not spsa:
        rule.check_route()
    shots_before = rule.shots
    output, _ = _Output.apply(_Passes(rule, spsa), *inputs)
    if rule.shots > shots_before:
        refuse_recomputation()
    return output
