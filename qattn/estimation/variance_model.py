"""The variance of attention rows and outputs, as a function of the shots of every circuit."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from qattn._util.arrays import Flags, Floats, shares
from qattn.estimation.jacobian import SoftmaxJacobian, bounded_gain
from qattn.estimation.means import Means
from qattn.estimation.scores import NORM_AXES, Scores
from qattn.experiments.decoders import Part, Quantity
from qattn.model.problem import RowProblem

#: The shots of each pair, token, row or column, by their kind of circuit: a ``Quantity`` or a ``Part``.
#: A whole row counts as its ``"source"``.
Shots: TypeAlias = dict[str, Floats]
Target: TypeAlias = Literal["attention", "output"]

#: Past this standard error in the gap between two logits, their order is in doubt.
DOUBT = 0.6


class Term(NamedTuple):
    """What one kind of circuit adds to the variance of some rows, which is linear in one over its shots.

    Attributes:
        variance: The variance of each entry of the rows, from one over the shots.
        weight: Its adjoint: what one over each number of shots costs, from the importance of each entry.
    """

    variance: Callable[[Floats], Floats]
    weight: Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False)
class VarianceModel:
    """A head's noise at some scores.

    Attributes:
        terms: For each kind of row whose error counts, the term of each kind of circuit.
        doubtful: The pairs whose logits are too uncertain for this model to be trusted far.
    """

    terms: list[dict[str, Term]]
    doubtful: Flags

    @classmethod
    def of(
        cls,
        problem: RowProblem,
        scores: Scores,
        means: Mapping[Quantity, Means],
        kept_share: Floats,
        targets: Sequence[Target],
        loads: Mapping[Part, Floats],
    ) -> VarianceModel:
        """The model at the scores that these means gave.

        Args:
            problem: The rows.
            scores: The scores so far.
            means: The overlaps and norms behind them.
            kept_share: The share of each row's shots that is kept.
            targets: The rows whose error counts.
            loads: The vectors of the parts after the source, if the rows are cut.
        """
        gain, logits = bounded_gain(problem), problem.logits(scores.values)
        noise = gain**2 * scores.variance
        gap = np.sqrt(noise + np.take_along_axis(noise, logits.argmax(axis=-1)[..., None], axis=-1))
        # A source that might yet turn out to lead is planned for as if it did.
        attention = shares(np.exp(np.minimum(logits + 3 * (gap - DOUBT).clip(0), 0)))
        terms = []
        for target in targets:
            jacobian = SoftmaxJacobian(
                attention, None if target == "attention" else problem.gate * problem.value_rows()
            )
            own = _score_terms(jacobian, gain * problem.mask, scores.values, means)
            if loads and target == "output":
                own |= _load_terms(problem, attention, kept_share, loads)
            else:
                mean = jacobian.mean()
                if target == "output" and problem.quantum_input:
                    mean = np.full_like(mean, 1 / problem.d)
                elif target == "output" and problem.residual is not None:
                    mean = mean + (1 - problem.gate) * problem.residual
                own["source"] = _each_row(_one_shot(mean) / kept_share[..., None])
            terms.append(own)
        return cls(terms, gap > DOUBT)

    def variances(self, shots: Shots) -> list[Floats]:
        """The variance of each entry, for each kind of row."""
        return [
            np.sum([term.variance(1 / shots[name].clip(1)) for name, term in own.items()], axis=0)
            for own in self.terms
        ]

    def weights(self, shots: Shots) -> Shots:
        """The derivative of the summed standard errors by one over each number of shots, up to a factor."""
        weights: Shots = {}
        for own, variance in zip(self.terms, self.variances(shots), strict=True):
            importance = 1 / np.sqrt(variance + 1e-12 * variance.mean() + 1e-300)
            for name, term in own.items():
                weights[name] = weights.get(name, 0) + term.weight(importance)
        return weights


def _one_shot(chances: Floats) -> Floats:
    return (chances * (1 - chances)).clip(0)


def _each_row(variance: Floats) -> Term:
    """The term of circuits that each serve one row, and leave it this variance with one shot."""
    return Term(
        lambda inverse: variance * inverse[..., None], lambda importance: (importance * variance).sum(axis=-1)
    )


def _mixed(mixture: Floats, variance: Floats) -> Term:
    """The term of loads whose vectors go into the rows by the weights ``mixture``."""
    squares = mixture**2
    return Term(
        lambda inverse: squares @ (variance * inverse[..., None]),
        lambda importance: (squares.swapaxes(-1, -2) @ importance * variance).sum(axis=-1),
    )


def _score_terms(
    jacobian: SoftmaxJacobian, gain: Floats, scores: Floats, means: Mapping[Quantity, Means]
) -> dict[str, Term]:
    terms: dict[str, Term] = {}
    if not means:
        return terms
    factor, by_norm = gain, []
    for quantity, axis in NORM_AXES.items():
        if (norm := means.get(quantity)) is not None:
            rate = np.expand_dims(np.where(norm.mean > 0, norm.mean, 1), axis)
            factor = factor / np.sqrt(rate)
            # The deviation that one shot of the norm leaves in each logit.
            by_norm.append(
                gain * scores * np.expand_dims(np.sqrt(norm.variance * norm.shots), axis) / (2 * rate)
            )
    pair = factor**2 * means["overlap"].variance * means["overlap"].shots
    terms["overlap"] = Term(
        lambda inverse: jacobian.variance(pair * inverse),
        lambda importance: jacobian.leverage(importance) * pair,
    )
    if by_norm:
        by_query, by_key = by_norm
        terms["query_norm"] = _each_row(jacobian.shift(by_query) ** 2)
        terms["key_norm"] = Term(
            lambda inverse: jacobian.variance(by_key**2 * inverse[..., None, :]),
            lambda importance: (jacobian.leverage(importance) * by_key**2).sum(axis=-2),
        )
    return terms


def _load_terms(
    problem: RowProblem, attention: Floats, kept_share: Floats, loads: Mapping[Part, Floats]
) -> dict[str, Term]:
    gate, values = problem.gate, problem.value_rows()
    attended = attention @ values
    by_source = gate**2 * (attention @ values**2 - attended**2).clip(0) / kept_share[..., None]
    terms: dict[str, Term] = {"source": _each_row(by_source)}
    if "columns" in loads:
        by_token = (loads["tokens"] @ loads["columns"] ** 2 - values**2).clip(0)
        by_column = _mixed(gate * attention @ loads["tokens"], _one_shot(loads["columns"]))
        terms["tokens"] = _mixed(gate * attention, by_token)
        terms["columns"] = Term(
            by_column.variance, lambda importance: by_column.weight(importance).sum(axis=0)
        )
    else:
        terms["tokens"] = _mixed(gate * attention, _one_shot(values))
    if "gate" in loads:
        by_gate = gate * (1 - gate) * (attended - loads["residual"]) ** 2
        terms["residual"] = _each_row((1 - gate) ** 2 * _one_shot(loads["residual"]))
        terms["gate"] = Term(
            lambda inverse: by_gate * inverse, lambda importance: np.array([(importance * by_gate).sum()])
        )
    return terms
