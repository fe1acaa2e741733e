"""Attention over states as a PyTorch module, whose parameters are those of its circuits."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from qiskit.circuit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from torch import Tensor

from qattn.api.state_shift import StateShift
from qattn.circuits.rotations import Rotations
from qattn.model.state_layer import WEIGHTS, StateAttention, as_circuit
from qattn.torch import state_twin
from qattn.torch.inputs import MaskLike, refuse
from qattn.torch.modes import Mode, TwinOrCircuits
from qattn.torch.shifted import Inputs
from qattn.torch.transforms import as_array, uncompiled

# The spread of the first angles. Weights near the identity keep the scores of wide states from vanishing.
_FIRST_ANGLES = 0.1


class StateTwin(NamedTuple):
    """What the twin gives: ``scores`` and ``attention`` of shape ``(..., n, n)``, and the ``output``."""

    scores: Tensor
    attention: Tensor
    output: Tensor


class QuantumStateAttention(TwinOrCircuits):
    """A :class:`qattn.StateAttention` to train, on batches of tokens that are values for a feature map.

    In the mode ``"twin"``, outputs and gradients come from statevectors on the host, of up to 20 qubits. In
    the mode ``"circuits"``, both are measured, at any width. Gradients reach ``x`` in either.

    Args:
        feature_map: A circuit whose parameters take a token's values.
        query: A unitary circuit whose free parameters are trained, or None. Each of the three weights has
            values of its own, even if they share Parameters. The values start near 0.
        key: Likewise.
        value: Likewise.
        observables: As for the layer, like ``score``.
        beta: The first inverse temperature.
        eta: The first gate angle.
        mode: As for :class:`QuantumAttention`, like ``seed``, ``device``, ``dtype``, ``gradient`` and
            the run options.

    Attributes:
        query_angles: A value for each of ``query.parameters``.
        key_angles: The same for ``key``.
        value_angles: The same for ``value``.
        beta: One number, like ``eta``.

    Example:
        >>> from qiskit.circuit.library import real_amplitudes, zz_feature_map
        >>> module = QuantumStateAttention(zz_feature_map(3), query=real_amplitudes(3), seed=0)
        >>> module(torch.rand(5, 4, 3)).shape  # 5 sequences of 4 tokens, and Z on each qubit
        torch.Size([5, 4, 3])
    """

    def __init__(
        self,
        feature_map: QuantumCircuit,
        query: QuantumCircuit | None = None,
        key: QuantumCircuit | None = None,
        value: QuantumCircuit | None = None,
        observables: Sequence[SparsePauliOp | str] | None = None,
        score: str = "fidelity",
        beta: float = 1.0,
        eta: float = math.pi / 2,
        *,
        mode: Mode = "twin",
        seed: int | np.random.Generator | None = None,
        device: torch.device | str | int | None = None,
        dtype: torch.dtype | None = None,
        **run_options: Any,
    ) -> None:
        super().__init__(seed)
        if feature_map is None:
            raise ValueError(
                "feature_map is None, but a module takes its tokens as a tensor of values for one"
            )
        given = zip(WEIGHTS, (query, key, value), strict=True)
        self._weights = {name: as_circuit(one, name) for name, one in given if one is not None}
        rng, first = self._first_angles(), {}
        for name in WEIGHTS:
            count = self._weights[name].num_parameters if name in self._weights else 0
            first[f"{name}_angles"] = rng.normal(0, _FIRST_ANGLES, count)
        self._layer = layer = StateAttention(feature_map, *self._bound(first), observables, score, beta, eta)
        self._rotations = layer.rotations | {
            name: Rotations.of(one, name) for name, one in self._weights.items()
        }
        self._set_parameters([*first.values(), np.array(layer.beta), np.array(layer.eta)], device, dtype)
        self.set_mode(mode, **run_options)

    def to_layer(self) -> StateAttention:
        """A copy with the present values bound, to save or run on any backend."""
        *angles, beta, eta = (as_array(one) for one in self._angles())
        weights = self._bound({f"{name}_angles": own for name, own in zip(WEIGHTS, angles, strict=True)})
        layer = self._layer
        return StateAttention(
            layer.feature_map, *weights, layer.observables, layer.score, float(beta), float(eta)
        )

    @uncompiled
    def forward(
        self, x: Tensor, mask: MaskLike = None, *, context: Tensor | None = None, bias: Tensor | None = None
    ) -> Tensor:
        """The output rows, ``(..., n, observables)``.

        Args:
            x: Shape ``(..., n, feature_map.num_parameters)``.
            mask: As for :class:`QuantumAttention`, like ``context`` and ``bias``.
        """
        if self._rule is None or not x.numel():
            return self.twin(x, mask, context=context, bias=bias).output
        return _like(self._measured(self._inputs(x, mask, context, bias)), x)

    @uncompiled
    def twin(
        self, x: Tensor, mask: MaskLike = None, *, context: Tensor | None = None, bias: Tensor | None = None
    ) -> StateTwin:
        """The twin's ``scores``, ``attention`` and ``output``, in either mode."""
        return StateTwin(*(_like(one, x) for one in self._formula(self._inputs(x, mask, context, bias))))

    def _formula(self, inputs: Inputs) -> StateTwin:
        layer, qubits = self._layer, self._rotations["feature_map"].qubits
        if qubits > state_twin.MAX_QUBITS:
            raise ValueError(
                f"the twin holds states of up to {state_twin.MAX_QUBITS} qubits, and these have {qubits}; "
                'mode="circuits" takes any width, with gradient="shift" or "spsa"'
            )
        x, context, angles = inputs.x, inputs.context, inputs[2:5]
        with torch.autocast(x.device.type, enabled=False):
            token = state_twin.with_angles(self._rotations["feature_map"], x)
            query, key, value = (
                state_twin.with_angles(self._rotations[name], own) if name in self._weights else None
                for name, own in zip(WEIGHTS, angles, strict=True)
            )
            zeros = torch.eye(1, 2**qubits, dtype=x.dtype.to_complex(), device=x.device)
            attended = states = state_twin.applied(token, zeros.expand(*x.shape[:2], -1))
            if context is not None:
                gates = state_twin.with_angles(self._rotations["feature_map"], context)
                attended = state_twin.applied(gates, zeros.expand(*context.shape[:2], -1))
            keys, moved = (
                attended if one is None else state_twin.applied(one, attended) for one in (key, value)
            )
            scores = state_twin.scores_of(layer.score, token, query, keys, states)
            logits = inputs.beta * scores + (0 if inputs.bias is None else inputs.bias)
            attention = logits.masked_fill(~inputs.mask, -torch.inf).softmax(dim=-1)
            stay, move = (state_twin.expectations(layer.observables or (), one) for one in (states, moved))
            return StateTwin(
                scores, attention, torch.lerp(stay, attention @ move, (inputs.eta / 2).sin() ** 2)
            )

    def extra_repr(self) -> str:
        """The settings, as ``print`` shows them."""
        return (
            f"qubits={self._rotations['feature_map'].qubits}, score={self._layer.score!r}, mode={self.mode!r}"
        )

    def _new_rule(self, **run_options: Any) -> StateShift:
        return StateShift(self._layer, self._rotations, **run_options)

    def _bound(
        self, angles: dict[str, Any]
    ) -> tuple[QuantumCircuit | None, QuantumCircuit | None, QuantumCircuit | None]:
        bound = {name: one.assign_parameters(angles[f"{name}_angles"]) for name, one in self._weights.items()}
        return bound.get("query"), bound.get("key"), bound.get("value")

    def _checked_tokens(self, x: Tensor, name: str) -> Tensor:
        if x.ndim < 2 or x.shape[-1] != self._layer.d or not x.shape[-2]:
            raise ValueError(
                f"{name} must have shape (..., tokens, {self._layer.d}), with at least one token and a "
                f"column for each parameter of the feature map, but has {tuple(x.shape)}"
            )
        refuse(x, ~x.isfinite(), name, "is {:g}; every entry must be finite")
        return x


def _like(rows: Tensor, x: Tensor) -> Tensor:
    """Rows ``(batch, n, columns)`` with the batch axes and the type of ``x``."""
    rows = rows.reshape(*x.shape[:-1], rows.shape[-1])
    return rows.to(x.dtype) if x.is_floating_point() else rows
