"""What the trainable modules share: their parameters, their seed, and the choice of twin or circuits."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, NoReturn, Self, get_args

import numpy as np
import torch
from torch import Tensor, nn

from qattn._util.arrays import Floats
from qattn.torch.convert import NAMES
from qattn.torch.inputs import MaskLike, as_generator, as_mask, check_tensor, refuse
from qattn.torch.shifted import Inputs, Rule, measure
from qattn.torch.transforms import refuse_graph

if TYPE_CHECKING:
    from qattn.report import Report

Mode = Literal["twin", "circuits"]
Gradient = Literal["shift", "twin", "spsa"]


class TwinOrCircuits(nn.Module, ABC):
    """A module whose outputs and gradients come from a formula on the host, or from circuits."""

    query_angles: nn.Parameter
    key_angles: nn.Parameter
    value_angles: nn.Parameter
    beta: nn.Parameter
    eta: nn.Parameter
    #: Where gradients come from in the mode ``"circuits"``.
    gradient: Gradient = "shift"

    def __init__(self, seed: int | np.random.Generator | None) -> None:
        super().__init__()
        self._noise = None if seed is None else as_generator(seed)
        self._rule: Rule | None = None

    def set_mode(self, mode: Mode, *, gradient: Gradient | None = None, **run_options: Any) -> Self:
        """Choose where outputs and gradients come from.

        Args:
            mode: ``"twin"`` or ``"circuits"``.
            gradient: For circuits. ``"shift"`` (default) measures every derivative by the parameter-shift
                rule. ``"twin"`` takes the formula's derivatives, and runs no more circuits. ``"spsa"``
                estimates the gradient from two more forward passes, whatever the number of parameters.
            **run_options: For circuits, those of :func:`qattn.run`, less ``record`` and those that describe
                the tokens. Each pass draws new noise from the stream that ``seed`` starts.

        Returns:
            The module itself.
        """
        if mode not in ("twin", "circuits"):
            raise ValueError(
                f'mode must be "twin", or "circuits" for the parameter-shift rule, but is {mode!r}'
            )
        if gradient not in (None, *get_args(Gradient)):
            raise ValueError(f'gradient must be "shift", "twin" or "spsa", but is {gradient!r}')
        if mode == "twin" and (run_options or gradient):
            raise ValueError(
                f"{next(iter(run_options), 'gradient')} would have no effect, since the twin runs no "
                'circuit; leave it out, or use mode="circuits"'
            )
        self._rule = None if mode == "twin" else self._new_rule(**{"seed": self._noise} | run_options)
        self.gradient = gradient or "shift"
        return self

    @property
    def mode(self) -> Mode:
        """Where outputs and gradients come from."""
        return "twin" if self._rule is None else "circuits"

    @property
    def shots_spent(self) -> int:
        """The shots of all forward and backward passes since the mode was set."""
        return 0 if self._rule is None else self._rule.shots

    @property
    def seconds_spent(self) -> float:
        """The estimated device time of those passes. It is 0 without a device's timing."""
        return 0.0 if self._rule is None else self._rule.seconds

    def resources(
        self, x: Tensor, mask: MaskLike = None, *, context: Tensor | None = None, bias: Tensor | None = None
    ) -> Report:
        """The cost of one training step on these inputs, as :func:`qattn.resources` gives it. Nothing is run.

        A step is a forward pass, and the module's kind of gradient by all that requires one. Under
        ``torch.no_grad()`` it is the forward pass alone.
        """
        if self._rule is None:
            raise ValueError('the twin runs no circuit; call set_mode("circuits", backend=...) first')
        inputs = self._inputs(x, mask, context, bias)
        if not inputs.x.numel():
            raise ValueError("x holds no sequence, so there is no step to count")
        return self._rule.step_report(*inputs.on_host(), self.gradient, inputs.wanted())

    def _measured(self, inputs: Inputs) -> Tensor:
        """Each head's output from circuits, tied to the inputs by the module's kind of gradient."""
        assert self._rule is not None
        if self.gradient != "twin":
            return measure(self._rule, inputs, spsa=self.gradient == "spsa")
        exact = self._formula(inputs).output
        output = measure(self._rule, Inputs._make(one if one is None else one.detach() for one in inputs))
        # This adds exactly 0, and with it the twin's derivatives of every order.
        return output + (exact - exact.detach())

    @abstractmethod
    def _formula(self, inputs: Inputs) -> Any:
        """The twin, with one batch axis and before any heads are combined."""

    @abstractmethod
    def _new_rule(self, **run_options: Any) -> Rule:
        """What measures the passes."""

    @abstractmethod
    def _checked_tokens(self, x: Tensor, name: str) -> Tensor:
        """The tokens, if the module can take them."""

    def _first_angles(self) -> np.random.Generator:
        """What the first angles are drawn from."""
        return self._noise or np.random.default_rng(int(torch.randint(2**62, (), device="cpu")))

    def _set_parameters(
        self, arrays: Sequence[Floats], device: torch.device | str | int | None, dtype: torch.dtype | None
    ) -> None:
        for name, array in zip(NAMES, arrays, strict=True):
            setattr(
                self,
                name,
                nn.Parameter(torch.tensor(array, dtype=dtype or torch.get_default_dtype(), device=device)),
            )

    def __prepare_scriptable__(self) -> NoReturn:
        refuse_graph()

    def _angles(self) -> list[Tensor]:
        for name in NAMES:
            values = getattr(self, name)
            refuse(values, ~values.isfinite(), name, "is {:g}; training has diverged, so lower its step size")
        return [getattr(self, name) for name in NAMES]

    def _inputs(self, x: Tensor, mask: MaskLike, context: Tensor | None, bias: Tensor | None) -> Inputs:
        """The arguments of ``forward`` and the parameters, checked, in at least single precision."""
        check_tensor(x, "x")
        kind = torch.promote_types(torch.promote_types(x.dtype, self.beta.dtype), torch.float32)
        keys = tokens = self._checked_tokens(x.to(kind), "x")

        def batch(tensor: Tensor, name: str, rows: int, columns: int) -> Tensor:
            shape = (*x.shape[:-2], rows, columns)
            try:
                return tensor.expand(shape).reshape(-1, rows, columns)
            except RuntimeError:
                raise ValueError(
                    f"{name} has shape {tuple(tensor.shape)}, which does not broadcast to {shape}"
                ) from None

        if context is not None:
            check_tensor(context, "context")
            keys = self._checked_tokens(context.to(kind), "context")
            context = batch(keys, "context", *keys.shape[-2:])
        (n, d), m = x.shape[-2:], keys.shape[-2]
        if bias is not None:
            check_tensor(bias, "bias")
            if bias.dtype == torch.bool:
                raise ValueError(
                    "bias holds booleans; give numbers to add to the logits, or pass these as the mask"
                )
            refuse(bias, ~bias.isfinite(), "bias", "is {:g}; it must be finite, and mask hides a pair")
            bias = batch(bias.to(kind), "bias", n, m)
        allowed = as_mask(mask, (*x.shape[:-1], m), x.device)
        some = allowed.any(dim=-1)
        refuse(some, ~some, "mask", "allows nothing; let each token attend to at least one, such as itself")
        angles = [one.to(kind) for one in self._angles()]
        return Inputs._make([allowed.reshape(-1, n, m), tokens.reshape(-1, n, d), *angles, context, bias])
