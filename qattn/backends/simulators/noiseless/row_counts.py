"""Every register of every shot of a row that is simulated in parts, for ``keep_counts``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qattn._util.arrays import Array, Floats, Integers, shares
from qattn._util.messages import Message
from qattn.backends.simulators.noiseless.shots import draw_without_replacement
from qattn.experiments.experiment import Experiment
from qattn.experiments.outcomes import Outcomes, draw, register_widths

_CELLS_AT_ONCE = 2**22


class Chances(NamedTuple):
    """What follows the source register.

    Attributes:
        values: ``(channels, sources, features, values)``. Unread features have an axis of length 1.
        channel: The value channel of each binding.
        choice: ``(bindings, 2)``: the residual's gate, which reads 1 for the value register.
        residual: ``(bindings, values)``.
    """

    values: Floats
    channel: Integers
    choice: Floats
    residual: Floats


class Shots(NamedTuple):
    """Groups of shots that agree so far: their binding, their readings, and their count or chance."""

    binding: Integers
    readings: dict[str, Integers]
    weight: Array

    @classmethod
    def of(cls, outcomes: Outcomes) -> Shots:
        """The entries of some outcomes."""
        return cls(
            outcomes.binding, {name: outcomes.read(name) for name in outcomes.registers}, outcomes.weight
        )

    @classmethod
    def joined(cls, parts: Sequence[Shots]) -> Shots:
        """Parts that have read the same registers, end to end."""
        binding, readings, weight = zip(*parts, strict=True)
        columns = {name: np.concatenate([part[name] for part in readings]) for name in readings[0]}
        return cls(np.concatenate(binding), columns, np.concatenate(weight))

    def read(self, entry: Integers, weight: Array, **readings: Integers) -> Shots:
        """Shots out of these entries, with further readings."""
        earlier = {name: column[entry] for name, column in self.readings.items()}
        return Shots(self.binding[entry], earlier | readings, weight)

    def finished(self, chances: Chances, rng: np.random.Generator) -> Shots:
        """The same shots once they have read all registers."""
        _, m, _, d = chances.values.shape

        def token(shots: Shots) -> Integers:
            return chances.channel[shots.binding] * m + shots.readings["source_bits"]

        shots = self._split("choice_bits", chances.choice, self.binding, rng)
        shots = shots._split("residual_bits", chances.residual, shots.binding, rng)
        shots = shots._split("value_bits", chances.values.sum(axis=2).reshape(-1, d), token(shots), rng)
        given_value = shares(chances.values.swapaxes(2, 3)).reshape(len(chances.values) * m * d, -1)
        return shots._split("feature_bits", given_value, token(shots) * d + shots.readings["value_bits"], rng)

    def outcomes(self, experiment: Experiment) -> Outcomes:
        """The outcomes, in the registers that the experiment's circuit has."""
        registers, outcome, offset = register_widths(experiment.circuit), 0 * self.binding, 0
        for name, bits in registers.items():
            outcome, offset = outcome | self.readings[name] << offset, offset + bits
        if offset > 63:
            raise ValueError(
                Message("{keep_counts} holds shots of up to 63 bits, and these have {bits}", bits=offset)
            )
        return Outcomes(registers, experiment.bindings, self.binding, outcome, self.weight)

    def _split(self, register: str, chances: Floats, which: Integers, rng: np.random.Generator) -> Shots:
        """The shots once they have read a register, entry ``k`` by row ``which[k]`` of ``chances``."""
        if register in self.readings:
            return self
        parts, step = [], _CELLS_AT_ONCE // chances.shape[1]
        for start in range(0, max(len(which), 1), step):
            weight, own = self.weight[start : start + step], chances[which[start : start + step]]
            table = weight[:, None] * own if weight.dtype.kind == "f" else draw(weight, own, rng)
            entry, reading = np.nonzero(table)
            parts.append(self.read(start + entry, table[entry, reading], **{register: reading}))
        return Shots.joined(parts)


def drawn_shots(
    sources: Outcomes, kept: Outcomes, moved: Integers, stayed: Integers, rng: np.random.Generator
) -> list[Shots]:
    """All shots, with the readings that were drawn for the result.

    Args:
        sources: The shots up to the source register.
        kept: Those of them that passed post-selection.
        moved: ``(entries of kept, features, values)``: the shots whose output is the value register.
        stayed: ``(bindings, values)``: the shots whose output is the residual.
        rng: Pairs the latter with their sources.
    """
    shots = Shots.of(kept)
    entry, feature, value = np.nonzero(moved)
    features = {"feature_bits": feature} if moved.shape[1] > 1 else {}
    parts = [
        shots.read(
            entry, moved[entry, feature, value], choice_bits=0 * entry + 1, value_bits=value, **features
        )
    ]

    # The residual does not depend on the source, so any way to pair their counts is as likely as any other.
    staying = kept.weight - moved.sum(axis=(1, 2))
    for reading, wanted in enumerate(stayed.T):
        taken = draw_without_replacement(staying, kept.binding, wanted, rng)
        staying, entry = staying - taken, np.flatnonzero(taken)
        parts.append(
            shots.read(entry, taken[entry], choice_bits=0 * entry, residual_bits=0 * entry + reading)
        )
    if "flag_bits" in sources.registers:
        parts.append(Shots.of(sources.where(sources.read("flag_bits") != 0)))
    return parts
