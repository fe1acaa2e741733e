"""What the scores of ``StateAttention`` share: one circuit for each form of pair, and one statistic of it."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import ClassVar, Self

import numpy as np

from qattn._util.arrays import Flags, Floats, Integers
from qattn._util.messages import Mention, Message
from qattn.compilation.compiler import MAX_CLBITS
from qattn.estimation.means import Means
from qattn.estimation.states import pair_means
from qattn.experiments.decoders import PairDecoder, Quantity, ReadingDecoder
from qattn.experiments.experiment import Experiment, Measurement, probe_count, typical_shots
from qattn.experiments.state_templates import Preparation
from qattn.experiments.statistics import Statistic
from qattn.experiments.template import Template
from qattn.model.problem import StatePairs
from qattn.planning.scores.score import Score
from qattn.planning.settings import Settings
from qattn.planning.signal import expected_gain
from qattn.states.prepared import Pairs, extended, pairs_by_form, picked

#: The states on both sides of some probes, and their scores.
Probes = tuple[Preparation, Preparation, Floats]


class StateScore(Score):
    """A score of two states that is the mean parity of one statistic, on a scale of its own.

    On a noisy device each circuit also runs probes, whose scores are known without simulating anything.

    Attributes:
        test: Makes the template for some queries and keys.
        unrelated: The score of two wide states that have nothing in common.
        is_amplitude: The score is linear in each state, and not an expectation value.
        symmetric: Swapping query and key leaves the score as it is.
        mirrored: A probe needs the same gates on both sides, so a query and a key of different forms are
            calibrated by one circuit for each form.
        near_misses: Under noise, shots whose statistic is just 1 are counted apart, to calibrate by.
        missed: About what calibration misses in a score far from 1, as a share of the signal that noise
            takes.
    """

    test: ClassVar[type]
    lowest: ClassVar[float] = 0.0
    unrelated: ClassVar[float] = 0.0
    is_amplitude: ClassVar[bool] = False
    symmetric: ClassVar[bool] = True
    mirrored: ClassVar[bool] = True
    near_misses: ClassVar[bool] = False
    missed: ClassVar[float]

    def __init__(self, pairs: StatePairs) -> None:
        self.pairs, self.qubits = pairs, pairs.queries.qubits

    @staticmethod
    @abstractmethod
    def statistic(qubits: int) -> Statistic:
        """What is kept of a shot."""

    @abstractmethod
    def probes(self, query: Preparation, key: Preparation, count: int, rng: np.random.Generator) -> Probes:
        """That many pairs of these forms, with scores that span the range."""

    @abstractmethod
    def one_shot(self, scores: Floats, gain: float) -> Floats:
        """About the variance of one shot, where noise leaves that share of the signal."""

    def exposure(self) -> float:
        """The share of the circuit's errors that reach the score."""
        return 1.0

    @classmethod
    def from_parity(cls, parity: Floats) -> Floats:
        """The score for a mean parity."""
        return cls.lowest + (1 - cls.lowest) * (1 + parity) / 2

    @classmethod
    def of(cls, problem: StatePairs, settings: Settings) -> Self:
        for option, only in (("tokens", "pairwise"), ("values", "channel")):
            if (choice := settings.options.names()[option]) != only:
                raise ValueError(
                    Message(
                        "{option} does not apply to a StateAttention, which compares its states pair by pair "
                        "and reads observables of each; leave it out",
                        option=Mention(option, choice),
                    )
                )
        if settings.options.keep_counts and problem.queries.qubits > MAX_CLBITS:
            raise ValueError(
                Message(
                    "{keep_counts} holds shots of up to {most} bits, and these states have {qubits} qubits",
                    most=MAX_CLBITS,
                    qubits=problem.queries.qubits,
                )
            )
        return cls(problem)

    def experiments(
        self,
        head: int,
        shots: Mapping[Quantity, Integers],
        settings: Settings,
        rng: np.random.Generator,
        name: str | None = None,
        cut: int | None = None,
    ) -> list[Experiment]:
        due, cells = self._once_each(shots["overlap"])
        groups = list(pairs_by_form(self.pairs.queries, self.pairs.keys, due > 0))
        each = typical_shots(due[due > 0]) if groups else 0
        forms: list[Preparation] = []

        def form_of(states: Preparation) -> int:
            if not any(one.form == states.form for one in forms):
                forms.append(states)
            return [one.form for one in forms].index(states.form)

        numbered = [(pairs, (form_of(pairs.query), form_of(pairs.key))) for pairs in groups]
        if settings.mitigated and self.mirrored:
            # A form that is in no pair with itself gets a circuit for its probes, with a mirror as its
            # binding.
            have = {both for _, both in numbered}
            mirrors = [
                (number, picked(one, np.zeros(1, int)))
                for number, one in enumerate(forms)
                if (number, number) not in have
            ]
            numbered += [(Pairs(np.array([-1]), one, one), (number, number)) for number, one in mirrors]

        experiments, statistic = [], self.statistic(self.qubits)
        near_misses = self.near_misses and settings.mitigated and self.qubits > 1
        for (own, query, key), both in numbered:
            known, measured = None, own >= 0
            if settings.mitigated and (both[0] == both[1] or not self.mirrored):
                of_query, of_key, known = self.probes(query, key, probe_count(len(own)), rng)
                query, key = extended(query, of_query), extended(key, of_key)
            decoder = PairDecoder(
                head,
                replace(statistic, most=2) if near_misses else statistic,
                np.where(measured[:, None], cells[own], -1),
                self.lowest,
                both,
                known,
                near_misses,
                self.missed,
                self.exposure(),
            )
            own_shots = np.where(measured, due.ravel()[own], each)
            experiments.append(
                state_experiment(name or "score", self.test(query, key), decoder, own_shots, each, settings)
            )
        family = tuple(one.template for one in experiments)
        return [replace(one, placed_with=family) for one in experiments]

    def _once_each(self, due: Integers) -> tuple[Integers, Integers]:
        """The shots of the pairs to measure, and for each pair the cells that its score goes to.

        Where swapping the tokens changes nothing, a pair below the diagonal gets its score from the one
        above.
        """
        cells = np.where(due > 0, np.arange(due.size).reshape(due.shape), -1)
        if not (self.symmetric and self.pairs.queries is self.pairs.keys):
            return due, cells.reshape(-1, 1)
        below = np.where(np.tri(due.shape[-1], dtype=bool), -1, cells.swapaxes(1, 2))
        return np.triu(np.maximum(due, due.swapaxes(1, 2))), np.column_stack([cells.ravel(), below.ravel()])

    def measured(
        self, measurements: Sequence[Measurement], mask: Flags, rng: np.random.Generator
    ) -> dict[Quantity, Means]:
        own = [
            (decoder, outcomes)
            for _, decoder, outcomes, _ in measurements
            if isinstance(decoder, PairDecoder)
        ]
        return {"overlap": pair_means(own, mask.shape, rng)} if own else {}

    def expected(
        self, experiments: Sequence[Experiment], mask: Flags, settings: Settings
    ) -> dict[Quantity, Means]:
        """The host does not know these scores, so middling ones stand in for them."""
        scores = np.random.default_rng(0).uniform(0.3, 0.7, mask.size)
        shots, variance, missed = np.zeros((3, mask.size))
        for experiment in experiments:
            if isinstance(decoder := experiment.decoder, PairDecoder):
                used, gain = decoder.cells >= 0, expected_gain(experiment, settings)
                cells = decoder.cells[used]
                shots[cells] = np.broadcast_to(experiment.shots_by_index(), used.shape)[used]
                variance[cells] = (
                    self.one_shot(scores[cells], gain) / shots[cells] * (not settings.options.exact)
                )
                missed[cells] = (self.missed * (1 - gain) / 3) ** 2 * settings.mitigated
        if not shots.any():
            return {}
        mean, shots, variance, missed = (
            one.reshape(mask.shape) for one in (scores * (shots > 0), shots, variance, missed)
        )
        return {"overlap": Means(mean, shots, variance, missed=missed)}


def state_experiment(
    name: str,
    template: Template,
    decoder: PairDecoder | ReadingDecoder,
    shots: Integers,
    of_probes: int,
    settings: Settings,
) -> Experiment:
    """An experiment on states, whose probes each get ``of_probes`` shots."""
    return Experiment(
        name,
        template,
        decoder,
        len(shots),
        None if settings.options.exact else shots,
        probes=0 if decoder.known is None else len(decoder.known),
        calibrate_readout=settings.mitigated,
        calibration_shots=of_probes,
        pooled=True,
        statistics=() if settings.options.keep_counts else decoder.statistics,
    )


def turned_mirrors(
    query: Preparation, key: Preparation, zeros: Floats, rng: np.random.Generator
) -> tuple[Preparation, Preparation]:
    """Pairs of one state with itself, where the key's qubits are first turned to have these chances of a 0.

    The gates of the state cancel without noise, so those chances are what the circuit reads.
    """
    known = query.joined(key)
    some = replace(known, turns=known.turns[rng.choice(len(known.rows), len(zeros))], picks={})
    return some, some.turned(2 * np.arccos(np.sqrt(zeros)) * rng.choice([-1, 1], zeros.shape))
