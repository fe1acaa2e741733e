"""The layer as a PyTorch module, whose parameters are the angles of its circuits."""

from __future__ import annotations

import math
import numbers
from typing import Any, Literal, Self

import numpy as np
import torch
from torch import Tensor

from qattn import Ansatz, Attention, MultiHead, ParameterShift
from qattn.torch.convert import NAMES, angles_from, heads_from
from qattn.torch.inputs import MaskLike, on_simplex
from qattn.torch.modes import Mode, TwinOrCircuits
from qattn.torch.shifted import Inputs
from qattn.torch.transforms import as_array, uncompiled
from qattn.torch.twin import Twin, evaluate


class QuantumAttention(TwinOrCircuits):
    """Heads of :class:`qattn.Attention` to train, on batches of tokens that are probability vectors.

    In the mode ``"twin"``, outputs and gradients come from the formula on the host, and no circuit is
    run. In the mode ``"circuits"``, outputs are measured, and gradients are by default too, by the
    parameter-shift rule. Measured gradients are first derivatives; any other raises ``RuntimeError``.

    Args:
        d: The number of features in a token.
        heads: The number of heads.
        layers: The depth of the :class:`qattn.Ansatz` for queries and for keys.
        combine: ``"mean"`` or ``"concat"``, as in :class:`qattn.MultiHead`.
        beta: The first inverse temperature of each head.
        eta: The first gate angle of each head.
        mode: ``"twin"`` or ``"circuits"``.
        seed: Sets the first angles and the shot noise. Without it the angles follow
            ``torch.manual_seed``, as in other modules, and the noise is new each time.
        device: Where the parameters are kept.
        dtype: Their type.
        **run_options: As in :meth:`set_mode`, ``gradient`` included.

    Attributes:
        query_angles: ``(heads, angles)``, the values of each head's ansatz for queries.
        key_angles: The same for keys.
        value_angles: ``(heads, d, d - 1)``, as :func:`qattn.circuits.value_matrix` takes them.
        beta: ``(heads,)``.
        eta: ``(heads,)``.

    Example:
        >>> module = QuantumAttention(4, heads=2, seed=0)
        >>> x = torch.full((5, 3, 4), 0.25)  # 5 sequences of 3 tokens
        >>> module(x, mask="causal").shape
        torch.Size([5, 3, 4])
    """

    def __init__(
        self,
        d: int,
        heads: int = 1,
        layers: int = 2,
        *,
        combine: Literal["mean", "concat"] = "mean",
        beta: float = 1.0,
        eta: float = math.pi / 2,
        mode: Mode = "twin",
        seed: int | np.random.Generator | None = None,
        device: torch.device | str | int | None = None,
        dtype: torch.dtype | None = None,
        **run_options: Any,
    ) -> None:
        super().__init__(seed)
        for name, count, least in (("d", d, 1), ("heads", heads, 1), ("layers", layers, 0)):
            if isinstance(count, bool) or not isinstance(count, numbers.Integral) or int(count) < least:
                raise ValueError(f"{name} must be a whole number of at least {least}, but is {count!r}")
        self.d, self.heads, self.layers, self.combine = int(d), int(heads), int(layers), combine
        rng = self._first_angles()
        first = [
            Attention(Ansatz.random(d, layers, rng), Ansatz.random(d, layers, rng), columns.T, beta, eta)
            for columns in rng.dirichlet(np.ones(d), (heads, d))
        ]
        self._set_parameters(angles_from(MultiHead(first, combine), None)[0], device, dtype)
        self.set_mode(mode, **run_options)

    @classmethod
    def from_layer(cls, layer: Attention | MultiHead, layers: int | None = None, **options: Any) -> Self:
        """The module that computes the same as a layer.

        Args:
            layer: Weights that are matrices are turned into angles by :meth:`qattn.Ansatz.fit`.
            layers: The depth of the ansatz. The default is the layer's own, or enough for the fit.
            **options: ``mode``, ``seed``, ``device``, ``dtype`` and run options, as for the class.

        Returns:
            A new module, with a head for each of the layer's.
        """
        if taken := sorted(options.keys() & {"heads", "combine", "beta", "eta"}):
            raise TypeError(f"{taken[0]} comes from the layer, so it is not an option here")
        arrays, depth = angles_from(layer, layers)
        module = cls(layer.d, len(arrays[0]), depth, combine=getattr(layer, "combine", "mean"), **options)
        module.load_state_dict(dict(zip(NAMES, map(torch.from_numpy, arrays), strict=True)))
        return module

    def to_layer(self) -> Attention | MultiHead:
        """A copy to save or run on any backend: an ``Attention`` for one head, or else a ``MultiHead``."""
        heads = heads_from([as_array(one) for one in self._angles()])
        return heads[0] if self.heads == 1 else MultiHead(heads, self.combine)

    @uncompiled
    def forward(
        self, x: Tensor, mask: MaskLike = None, *, context: Tensor | None = None, bias: Tensor | None = None
    ) -> Tensor:
        """The output rows, each a probability vector.

        Args:
            x: Shape ``(..., n, d)``. Each row is a probability vector.
            mask: ``"causal"``, or booleans that broadcast to ``(..., n, n)`` and are True where a token
                may attend.
            context: ``(..., m, d)``, from which keys and values come. Pairs are then ``(..., n, m)``.
            bias: Broadcasts as the mask does, and is added to ``beta * scores`` in every head.

        Returns:
            Shape ``(..., n, d)``, or ``(..., n, heads * d)`` if heads are concatenated.
        """
        if self._rule is None:
            return self.twin(x, mask, context=context, bias=bias).output
        return self._combined(self._measured(self._inputs(x, mask, context, bias)), x)

    @uncompiled
    def twin(
        self, x: Tensor, mask: MaskLike = None, *, context: Tensor | None = None, bias: Tensor | None = None
    ) -> Twin:
        """The twin's ``scores``, ``attention``, ``output`` and post-selection ``rates``, in either mode.

        Args:
            x: Shape ``(..., n, d)``, as in :meth:`forward`.
            mask: As in :meth:`forward`, like ``context`` and ``bias``.

        Returns:
            A named tuple. ``scores`` and ``attention`` have shape ``(..., heads, n, n)``, ``output`` that
            of :meth:`forward`, and ``rates`` ``(..., heads, 2, n)``, for queries and keys. With a context,
            the shorter of those two is filled up with ones.
        """
        heads = self._formula(self._inputs(x, mask, context, bias))
        scores, attention, _, rates = (one.reshape(*x.shape[:-2], *one.shape[1:]) for one in heads)
        return Twin(scores, attention, self._combined(heads.output, x), rates)

    def extra_repr(self) -> str:
        """The settings, as ``print`` shows them."""
        return ", ".join(
            f"{name}={getattr(self, name)!r}" for name in ("d", "heads", "layers", "combine", "mode")
        )

    def _new_rule(self, **run_options: Any) -> ParameterShift:
        return ParameterShift(**run_options)

    def _checked_tokens(self, x: Tensor, name: str) -> Tensor:
        return on_simplex(x, self.d, name)

    def _formula(self, inputs: Inputs) -> Twin:
        # The circuits do not round to half precision, so their twin must not.
        with torch.autocast(inputs.x.device.type, enabled=False):
            return evaluate(inputs)

    def _combined(self, outputs: Tensor, x: Tensor) -> Tensor:
        """Outputs ``(batch, heads, n, d)`` as one, with the batch axes and the type of ``x``."""
        joined = outputs.sum(dim=1) if self.combine == "mean" else outputs.transpose(1, 2).flatten(2)
        joined = joined.reshape(*x.shape[:-1], joined.shape[-1]) / self.heads
        return joined.to(x.dtype) if x.is_floating_point() else joined
