"""What the trainable modules share: their parameters, their seed, and the choice of twin or circuits."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Literal, NoReturn, Self

import numpy as np
import torch
from torch import Tensor, nn

from qattn._util.arrays import Floats
from qattn.torch.convert import NAMES
from qattn.torch.inputs import MaskLike, as_generator, as_mask, check_tensor, refuse
from qattn.torch.shifted import Rule
from qattn.torch.transforms import refuse_graph

Mode = Literal["twin", "circuits"]


class TwinOrCircuits(nn.Module, ABC):
    """A module whose outputs and gradients come from a formula on the host, or from circuits."""

    query_angles: nn.Parameter
    key_angles: nn.Parameter
    value_angles: nn.Parameter
    beta: nn.Parameter
    eta: nn.Parameter

    def __init__(self, seed: int | np.random.Generator | None) -> None:
        super().__init__()
        self._noise = None if seed is None else as_generator(seed)
        self._rule: Rule | None = None

    def set_mode(self, mode: Mode, **run_options: Any) -> Self:
        """Choose where outputs and gradients come from.

        Args:
            mode: ``"twin"`` or ``"circuits"``.
            **run_options: For circuits, those of :func:`qattn.run`, less ``mask``, ``normalize``,
                ``labels`` and ``record``. Each pass draws new noise from the stream that ``seed`` starts.

        Returns:
            The module itself.
        """
        if mode not in ("twin", "circuits"):
            raise ValueError(
                f'mode must be "twin", or "circuits" for the parameter-shift rule, but is {mode!r}'
            )
        if mode == "twin" and run_options:
            raise ValueError(
                f"{next(iter(run_options))} would have no effect, since the twin runs no circuit; "
                'leave it out, or use mode="circuits"'
            )
        self._rule = None if mode == "twin" else self._new_rule(**{"seed": self._noise} | run_options)
        return self

    @property
    def mode(self) -> Mode:
        """Where outputs and gradients come from."""
        return "twin" if self._rule is None else "circuits"

    @property
    def shots_spent(self) -> int:
        """The shots of all forward and backward passes since the mode was set."""
        return 0 if self._rule is None else self._rule.shots

    @abstractmethod
    def _new_rule(self, **run_options: Any) -> Rule:
        """What measures the passes."""

    @abstractmethod
    def _checked_tokens(self, x: Tensor) -> Tensor:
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

    def _inputs(self, x: Tensor, mask: MaskLike) -> list[Tensor]:
        """Tokens and mask with one batch axis, and the parameters, in at least single precision."""
        check_tensor(x, "x")
        kind = torch.promote_types(torch.promote_types(x.dtype, self.beta.dtype), torch.float32)
        tokens = self._checked_tokens(x.to(kind))
        n = x.shape[-2]
        allowed = as_mask(mask, (*x.shape[:-1], n), x.device)
        some = allowed.any(dim=-1)
        refuse(some, ~some, "mask", "allows nothing; let each token attend to at least one, such as itself")
        angles = [one.to(kind) for one in self._angles()]
        return [tokens.reshape(-1, n, x.shape[-1]), allowed.reshape(-1, n, n), *angles]
