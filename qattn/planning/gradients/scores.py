"""Derivatives of the scores, by the parameter-shift rule on the Hadamard tests and the norm circuits.

The rule for an angle ``t`` follows from the frequencies in ``t`` of the statistic that is measured.

- The test's statistic ``P(ancilla=0, test=0) - P(ancilla=0, test=1)`` is ``Re <u|w_q† w_k|v>``. That is
  linear in each gate, so a rotation and a CRY alike give it the one frequency 1/2. The probabilities
  themselves have the frequency 1 as well, but it cancels in their difference.
- A post-selection rate is quadratic in each gate. A rotation gives it the frequency 1. The generator of
  a CRY also has the eigenvalue 0, which adds the frequency 1/2 and needs four terms.

A token is moved by the rotations ``cos(t/2) |token> + sin(t/2) |direction>`` of its load, one for each
direction at right angles to it. The rules for a plain rotation hold for these too.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from qattn.circuits.ansatz import Ansatz
from qattn.circuits.composed import both_encodings, composed_hadamard_test, encoded, projection_circuit
from qattn.circuits.hadamard import pair_angles
from qattn.circuits.swap import state_angles
from qattn.estimation.calibration import calibrated, warn_if_swamped
from qattn.estimation.means import FLAGGED_TEST, RATE
from qattn.experiments.experiment import Outcomes
from qattn.model.problem import MAX_BOUND_WORK
from qattn.planning.scores.encoding import Form, Weights
from qattn.planning.scores.experiments import norm_batch, overlap_batch
from qattn.stages.steps import Batch, Context, Floats, gather
from qattn.stages.sweep import Call, sweep

#: A derivative is the sum of ``weight * (f(t + shift) - f(t - shift))`` over a rule's ``(shift, weight)``.
Rule = tuple[tuple[float, float], ...]
HALF_FREQUENCY: Rule = ((np.pi, 1 / 4),)
WHOLE_FREQUENCY: Rule = ((np.pi / 2, 1 / 2),)
BOTH_FREQUENCIES: Rule = ((np.pi / 2, (2 + 2**0.5) / 8), (3 * np.pi / 2, (2**0.5 - 2) / 8))


class Side(NamedTuple):
    """The queries or the keys: an ansatz, and the amplitudes ``(batch, n, d)`` that it acts on."""

    ansatz: Ansatz
    states: Floats


class Term(NamedTuple):
    """A shifted side, the derivative that it belongs to (the angles, then the directions), and its weight."""

    side: Side
    slot: int
    weight: float


@dataclass(frozen=True, eq=False)
class Slopes:
    """Measured derivatives for one side. The first axis counts its angles, and then the tokens' directions.

    Attributes:
        overlap: ``(slots, batch, n, n)``, with queries before keys.
        rate: ``(slots, batch, n)``.
        rates: The post-selection rates themselves, ``(batch, n)``, and 1 for a token that is in no pair.
    """

    overlap: Floats
    rate: Floats
    rates: Floats


def directions(states: Floats) -> Floats:
    """For each unit vector, orthonormal rows that are at right angles to it: ``(..., d - 1, d)``."""
    return np.linalg.svd(states[..., None, :])[2][..., 1:, :]


def _terms(side: Side, angles: bool, tokens: bool, of_rate: bool) -> list[Term]:
    ansatz, states = side
    terms, plain = [], WHOLE_FREQUENCY if of_rate else HALF_FREQUENCY

    def signed(rule: Rule) -> list[tuple[float, float]]:
        return [(sign * shift, sign * weight) for shift, weight in rule for sign in (1, -1)]

    for slot, rotation in enumerate(ansatz.rotations if angles else []):
        for shift, weight in signed(BOTH_FREQUENCIES if of_rate and rotation.control is not None else plain):
            shifted = ansatz.with_values(ansatz.values + shift * (np.arange(ansatz.size) == slot))
            terms.append(Term(Side(shifted, states), slot, weight))
    for slot, towards in enumerate(np.moveaxis(directions(states), -2, 0) if tokens else [], ansatz.size):
        for shift, weight in signed(plain):
            turned = np.cos(shift / 2) * states + np.sin(shift / 2) * towards
            terms.append(Term(Side(ansatz, turned), slot, weight))
    return terms


def slope_batch(
    sides: tuple[Side, Side], mask: NDArray[np.bool_], angles: Sequence[bool], tokens: bool, context: Context
) -> Batch[list[Slopes]]:
    """The slopes of queries and of keys, by the ``angles`` of each where wanted, and by the ``tokens``."""
    tests, rates = (
        [_terms(side, wanted, tokens, of_rate) for side, wanted in zip(sides, angles, strict=True)]
        for of_rate in (False, True)
    )
    pairs = [(term.side, sides[1]) for term in tests[0]] + [(sides[0], term.side) for term in tests[1]]
    singles = [(side,) for side in (*sides, *(term.side for terms in rates for term in terms))]
    owners = np.repeat([0, 1, 0, 1], [1, 1, *map(len, rates)])
    used = np.stack([mask.any(axis=2), mask.any(axis=1)])
    means = _pairwise if context.options.tokens == "pairwise" else _superposed

    def read(parts: list[Floats]) -> list[Slopes]:
        overlaps = np.split(parts[0], [len(tests[0])])
        own, *shifted = np.split(parts[1], [2, 2 + len(rates[0])])
        if (lost := used & (own <= 0)).any():
            side, _, row = np.argwhere(lost)[0]
            raise ValueError(
                f"the {('query', 'key')[side]} angles nearly send the token in row {row} to zero, so its "
                "post-selection rate is lost in the noise; take more shots, or start from other angles"
            )
        return [
            Slopes(_summed(side, tests[k], overlaps[k]), _summed(side, rates[k], shifted[k]), rate)
            for k, (side, rate) in enumerate(zip(sides, np.where(used, own, 1), strict=True))
        ]

    everywhere = np.broadcast_to(mask, (len(pairs), *mask.shape))
    if not pairs:
        return Batch([], lambda _: read([np.zeros(everywhere.shape), np.ones((2, *used.shape[1:]))]))
    return gather([means(pairs, everywhere, context), means(singles, used[owners], context)]).then(read)


def _summed(side: Side, terms: Sequence[Term], means: Floats) -> Floats:
    slopes = np.zeros((side.ansatz.size + side.ansatz.d - 1, *means.shape[1:]))
    for term, mean in zip(terms, means, strict=True):
        slopes[term.slot] += term.weight * mean
    return slopes


def _pairwise(
    settings: Sequence[tuple[Side, ...]], used: NDArray[np.bool_], context: Context
) -> Batch[Floats]:
    """The statistic of each setting on each pair or token that is used, as bindings of one template."""
    first, count = settings[0], int(used.sum())
    check_bound(count * sum(side.ansatz.size + side.ansatz.d for side in first))
    setting, sequence, *rows = np.nonzero(used)
    columns = list(zip(*settings, strict=True))
    values = [np.array([side.ansatz.values for side in column])[setting] for column in columns]
    loaded = [np.array([side.states for side in column]) for column in columns]
    states = np.stack([one[setting, sequence, row] for one, row in zip(loaded, rows, strict=True)], axis=1)
    known = None
    if context.mitigated:
        probes, known = _probes([side.ansatz for side in first])
        states = np.concatenate([states, probes])
        values = [
            np.concatenate([one, np.tile(side.ansatz.values, (len(probes), 1))])
            for one, side in zip(values, first, strict=True)
        ]
    weights = [side.ansatz.with_values(one) for side, one in zip(first, values, strict=True)]
    if len(first) == 2:
        name, observable, call = (
            "score",
            FLAGGED_TEST,
            Call(composed_hadamard_test, pair_angles(states), *weights),
        )
    else:
        name, observable, call = "norm", RATE, Call(projection_circuit, state_angles(states[:, 0]), *weights)

    def read(outcomes: list[Outcomes]) -> Floats:
        mean, gain, _ = calibrated(outcomes[0], observable.registers, observable.values[:, None], known)
        warn_if_swamped(gain, name)
        whole = np.zeros(used.shape)
        whole[used] = mean[:, 0]
        return whole

    shots = None if context.options.shots is None else np.full(count, context.options.shots)
    return Batch(
        sweep(name, call, count, shots, probes=len(states) - count, mitigated=context.mitigated), read
    )


def _probes(weights: Sequence[Ansatz]) -> tuple[Floats, Floats]:
    """States that span the statistic's range and owe nothing to the tokens, and its mean on each."""
    u, known, vt = np.linalg.svd((weights[0].matrix().conj().T @ weights[-1].matrix()).real)
    chosen = np.linspace(0, len(known) - 1, 3).round().astype(int)
    if len(weights) == 1:
        return vt[chosen, None], known[chosen, None]
    pairs = [np.stack([u.T[chosen], sign * vt[chosen]], axis=1) for sign in (1, -1)]
    return np.concatenate(pairs), np.concatenate([known[chosen], -known[chosen]])[:, None]


def _superposed(
    settings: Sequence[tuple[Side, ...]], used: NDArray[np.bool_], context: Context
) -> Batch[Floats]:
    """The same under index registers. The sequences go end to end, and no pair joins two of them."""
    batches, (batch, n), shots = [], used.shape[1:3], np.int64(context.options.shots or 1)
    for setting, wanted in zip(settings, used, strict=True):
        states = [side.states.reshape(batch * n, -1) for side in setting]
        ansatze = [side.ansatz for side in setting]
        # Only the probes of pairwise circuits look at the matrix of the weights.
        weights = Weights(np.empty((0, 0)), Call(both_encodings if len(setting) == 2 else encoded, *ansatze))
        if len(setting) == 2:
            form = Form(states[0], states[1], weights, (weights, weights))
            batches.append(overlap_batch("score", form, block_diag(*wanted) * shots, context))
        else:
            batches.append(norm_batch("norm", states[0], weights, wanted.ravel() * shots, context))

    def by_sequence(mean: Floats) -> Floats:
        if mean.ndim == 1:
            return mean.reshape(batch, n)
        return np.einsum("bibj->bij", mean.reshape(batch, n, batch, n))

    return gather(batches).then(lambda seen: np.array([by_sequence(one.mean) for one in seen]))


def check_bound(angles: int) -> None:
    """Refuse an experiment that would bind too many angles, before they are laid out."""
    if angles > MAX_BOUND_WORK:
        raise ValueError(
            f"this batch's shifted circuits need {angles:,} angles, and the limit is {MAX_BOUND_WORK:,}; "
            "take a smaller batch, fewer tokens or fewer layers, or freeze some parameters"
        )
