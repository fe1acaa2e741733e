"""Forward and backward passes of attention over states, for PyTorch's module to call."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from qattn._util.arrays import Flags, Floats
from qattn.api.calls import measure_in_turn
from qattn.api.passes import Passes
from qattn.circuits.rotations import Rotations
from qattn.model.state_layer import WEIGHTS, StateAttention, state_problem
from qattn.options.routes import SCORES, class_in
from qattn.planning.gradients.backward import Backward
from qattn.planning.gradients.states import Shifted, ShiftedPairs, ShiftedReadings
from qattn.planning.head import Estimate
from qattn.states.prepared import Gates, States
from qattn.states.values import StateValues

# A simulator has no queue to wait in, so it holds only about this many shifted angles at a time.
_ANGLES_AT_ONCE = 2**22


@dataclass(frozen=True, eq=False)
class StateTape:
    """A forward pass. ``given`` and ``gates`` have an entry for ``"x"``, and for each weight's angles."""

    output: Floats
    estimate: Estimate
    given: dict[str, Floats]
    gates: dict[str, Gates]
    values: StateValues
    beta: float
    mask: Flags


class StateShift(Passes):
    """As ``ParameterShift``, for one head over states.

    Args:
        layer: Has the score and the observables.
        rotations: The feature map and the weights by name, with their parameters free.
        **run_options: As for ``ParameterShift``.
    """

    quantum_input = True

    def __init__(self, layer: StateAttention, rotations: Mapping[str, Rotations], **run_options: Any) -> None:
        self._layer = layer
        self._rotations = {
            "x" if name == "feature_map" else f"{name}_angles": one for name, one in rotations.items()
        }
        super().__init__(**run_options)

    def check_route(self) -> None:
        """Raise ``ValueError`` if the options allow forward passes alone."""
        if self._opened[0].options.planned:
            raise ValueError(
                "the parameter-shift rule needs a number of shots or None, and does not go with seconds or a "
                "precision. For outputs alone, use torch.no_grad()"
            )

    def forward(
        self, x: Floats, query: Floats, key: Floats, value: Floats, beta: Floats, eta: Floats, *, mask: Flags
    ) -> StateTape:
        """Measure the head on tokens ``(batch, n, d)``, under a mask ``(batch, n, n)``."""
        given = {
            "x": x.reshape(-1, x.shape[-1]),
            "query_angles": query,
            "key_angles": key,
            "value_angles": value,
        }
        gates = {name: (one, one.angles(given[name])) for name, one in self._rotations.items()}
        weights = {name: gates[f"{name}_angles"] for name in WEIGHTS if f"{name}_angles" in gates}
        problem = state_problem(self._layer, [gates["x"]], weights, float(beta), float(eta), mask)
        (estimate,) = self._measured([problem])
        assert problem.values is not None
        return StateTape(estimate.output, estimate, given, gates, problem.values, float(beta), mask)

    def backward(self, tape: StateTape, slope: Floats, wanted: Collection[str]) -> dict[str, Floats]:
        """Measure the gradient of ``sum(slope * tape.output)``. On a device that is one round of circuits."""
        self.check_route()
        if not np.isfinite(slope).all():
            raise ValueError(f"slope holds {slope[~np.isfinite(slope)][0]}; the loss must be finite")
        attention, values, seen = tape.estimate.attention, tape.values, tape.estimate.readings
        moved = seen.get("tokens", np.zeros(slope.shape))
        by_weight = values.gate * slope @ moved.swapaxes(-1, -2)
        by_logit = attention * (by_weight - (attention * by_weight).sum(axis=-1, keepdims=True))
        found = {
            "beta": (by_logit * np.nan_to_num(tape.estimate.scores)).sum(),
            "eta": np.sin(values.eta) / 2 * (slope * (attention @ moved - seen.get("residual", moved))).sum(),
        }

        settings, engine = self._next_pass()
        simulated = settings.compiler is None
        shifted = self._shifted(tape, tape.beta * by_logit, slope, wanted, simulated)
        works = (Backward([one]) for one in shifted) if simulated else [Backward(list(shifted))]
        parts, spent = measure_in_turn(works, settings, engine, self._given)
        self.shots += spent.shots
        for name in tape.given.keys() & wanted:
            found[name] = np.zeros(tape.given[name].shape)
            if own := [part[name] for part in parts if name in part]:
                found[name] += (
                    self._rotations[name]
                    .gradient(tape.given[name], np.sum(own, axis=0))
                    .reshape(found[name].shape)
                )
        return {
            name: found[name].reshape(*slope.shape[:2], -1) if name == "x" else found[name] for name in wanted
        }

    def _shifted(
        self, tape: StateTape, by_score: Floats, slope: Floats, wanted: Collection[str], in_parts: bool
    ) -> Iterator[Shifted]:
        """For each circuit that the output depends on, and each of its wanted gates, the shifts of those."""
        score, shape = self._layer.score, tape.mask.shape[:2]

        def gates(weights: str) -> dict[str, Gates]:
            return {name: tape.gates[name] for name in ("x", weights) if name in tape.gates}

        circuits: list[tuple[str, partial[Any], Floats]] = []
        for own, other in (("query_angles", "key_angles"), ("key_angles", "query_angles")):
            token, *weights = gates(other).values()
            others = States.of([token], shape, *weights)
            circuits.append(
                (
                    own,
                    partial(ShiftedPairs, score=score, others=others, are_queries=own == "query_angles"),
                    by_score,
                )
            )
        for part, shares in tape.values.mixtures(tape.estimate.attention).items():
            of_part = partial(ShiftedReadings, values=tape.values, part=part)
            circuits.append(
                ("value_angles" if part == "tokens" else "", of_part, shares.swapaxes(-1, -2) @ slope)
            )

        for name_of_weights, make, by_circuit in circuits:
            own_gates = gates(name_of_weights)
            size = 2 * tape.mask[..., 0].size * sum(angles.shape[1] for _, angles in own_gates.values())
            for which, (name, (rotations, _)) in enumerate(own_gates.items()):
                # The last angle is the global phase, which only an amplitude shows.
                shows_phase = make.func is ShiftedPairs and class_in(SCORES, score).is_amplitude
                free = np.flatnonzero(rotations.free if shows_phase else rotations.free[:-1])
                step = max(_ANGLES_AT_ONCE // size if in_parts else len(free), 1)
                for start in range(0, len(free) if name in wanted else 0, step):
                    yield make(
                        tuple(own_gates.values()),
                        name,
                        which,
                        free[start : start + step],
                        tape.mask,
                        by_circuit,
                    )
