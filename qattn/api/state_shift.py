"""Forward and backward passes of attention over states, for PyTorch's module to call."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from qattn._util.arrays import Flags, Floats
from qattn.api.passes import Forward, Given, Passes
from qattn.circuits.rotations import Rotations
from qattn.model.state_layer import WEIGHTS, StateAttention, state_problem
from qattn.options.routes import SCORES, class_in
from qattn.planning.gradients.states import Shifted, ShiftedPairs, ShiftedReadings
from qattn.planning.head import Estimate
from qattn.states.prepared import Gates, States
from qattn.states.values import StateValues

# A simulator has no queue to wait in, so it holds only about this many shifted angles at a time.
_ANGLES_AT_ONCE = 2**22


@dataclass(frozen=True, eq=False)
class StateTape:
    """A forward pass. ``gates`` has an entry for ``"x"``, any context, and each weight."""

    output: Floats
    estimate: Estimate
    given: Given
    gates: dict[str, Gates]
    values: StateValues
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
        self._rotations["context"] = self._rotations["x"]
        super().__init__(**run_options)

    def check_route(self) -> None:
        """Raise ``ValueError`` if the options allow forward passes alone."""
        if self._opened[0].options.planned:
            raise ValueError(
                "the parameter-shift rule needs a number of shots or None, and does not go with seconds or a "
                'precision. For outputs alone, use torch.no_grad(). gradient="twin" and '
                'gradient="spsa" take both'
            )

    def _forward(self, given: Given, mask: Flags) -> Forward[StateTape]:
        """For tokens ``(batch, n, d)``, under a mask ``(batch, n, m)``."""
        gates = {
            name: (one, one.angles(_rows(given[name])))
            for name, one in self._rotations.items()
            if name in given
        }
        weights = {name: gates[f"{name}_angles"] for name in WEIGHTS if f"{name}_angles" in gates}
        beta, eta, context = float(given["beta"]), float(given["eta"]), gates.get("context")
        problem = state_problem(
            self._layer, [gates["x"]], weights, beta, eta, mask, context and [context], given.get("bias", 0.0)
        )
        values = problem.values
        assert values is not None
        return Forward(
            [problem], lambda found: StateTape(found[0].output, found[0], given, gates, values, mask)
        )

    def backward(self, tape: StateTape, slope: Floats, wanted: Collection[str]) -> dict[str, Floats]:
        """Measure the gradient of ``sum(slope * tape.output)``. On a device that is one round of circuits."""
        parts, by_logit = self._shifted(tape, slope, wanted), _by_logit(tape, slope)
        moved = _moved(tape, slope)
        # The residual has readings of its own, unless it has no share or the same readings serve both.
        stayed = tape.estimate.readings.get("residual", 0.0 if "context" in tape.given else moved)
        found = {
            "bias": by_logit,
            "beta": (by_logit * np.nan_to_num(tape.estimate.scores)).sum(),
            "eta": np.sin(tape.values.eta) / 2 * (slope * (tape.estimate.attention @ moved - stayed)).sum(),
        }
        for name in set(wanted) - found.keys():
            values = tape.given[name]
            found[name] = np.zeros(values.shape)
            if own := [part[name] for part in parts if name in part]:
                by_value = self._rotations[name].gradient(_rows(values), np.sum(own, axis=0))
                found[name] += by_value.reshape(values.shape)
        return {name: found[name] for name in wanted}

    def _shifts(
        self, tape: StateTape, slope: Floats, wanted: Collection[str], in_parts: bool
    ) -> Iterator[Shifted]:
        """For each circuit that the output depends on, and each of its wanted gates, the shifts of those."""
        score, by_score = self._layer.score, tape.given["beta"] * _by_logit(tape, slope)
        # Each state is the gates of some tokens, and then those of a weight.
        of_keys = "context" if "context" in tape.given else "x"
        queries, keys = ("x", "query_angles"), (of_keys, "key_angles")

        def gates(state: tuple[str, ...]) -> dict[str, Gates]:
            return {name: tape.gates[name] for name in state if name in tape.gates}

        circuits: list[tuple[tuple[str, ...], partial[Any], Floats]] = []
        for own, other in ((queries, keys), (keys, queries)):
            token, *weights = gates(other).values()
            others = States.of([token], tape.given[other[0]].shape[:2], *weights)
            pairs = partial(
                ShiftedPairs, score=score, mask=tape.mask, others=others, are_queries=own is queries
            )
            circuits.append((own, pairs, by_score))
        for part, shares in tape.values.mixtures(tape.estimate.attention).items():
            of_part = partial(ShiftedReadings, values=tape.values, part=part)
            circuits.append(
                (
                    (of_keys, "value_angles") if part == "tokens" else ("x",),
                    of_part,
                    shares.swapaxes(-1, -2) @ slope,
                )
            )

        for state, make, by_circuit in circuits:
            own_gates, tokens = gates(state), tape.given[state[0]].shape[:2]
            size = 2 * tokens[0] * tokens[1] * sum(angles.shape[1] for _, angles in own_gates.values())
            for which, (name, (rotations, _)) in enumerate(own_gates.items()):
                # The last angle is the global phase, which only an amplitude shows.
                shows_phase = make.func is ShiftedPairs and class_in(SCORES, score).is_amplitude
                free = np.flatnonzero(rotations.free if shows_phase else rotations.free[:-1])
                step = max(_ANGLES_AT_ONCE // size if in_parts else len(free), 1)
                for start in range(0, len(free) if name in wanted else 0, step):
                    columns = free[start : start + step]
                    yield make(tuple(own_gates.values()), name, which, columns, tokens, by_circuit)


def _rows(values: Floats) -> Floats:
    """The tokens of all sequences end to end. A weight's values stay as they are."""
    return values.reshape(-1, values.shape[-1]) if values.ndim == 3 else values


def _moved(tape: StateTape, slope: Floats) -> Floats:
    """What was read of the tokens that are attended to."""
    return tape.estimate.readings.get("tokens", np.zeros((*tape.mask.shape[::2], slope.shape[-1])))


def _by_logit(tape: StateTape, slope: Floats) -> Floats:
    attention = tape.estimate.attention
    by_weight = tape.values.gate * slope @ _moved(tape, slope).swapaxes(-1, -2)
    return attention * (by_weight - (attention * by_weight).sum(axis=-1, keepdims=True))
