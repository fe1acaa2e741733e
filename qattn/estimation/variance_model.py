"""The variance of attention rows and outputs, as a function of the shots of every circuit."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from qattn._util.arrays import Floats, shares
from qattn.estimation.jacobian import SoftmaxJacobian
from qattn.estimation.logits import UNLIKELY, NoisyLogits
from qattn.estimation.means import Means
from qattn.estimation.scores import NORM_AXES
from qattn.experiments.decoders import Part, Quantity
from qattn.model.problem import RowProblem

#: The shots of each pair, token, row or column, by their kind of circuit: a ``Quantity`` or a ``Part``.
#: A whole row counts as its ``"source"``.
Shots: TypeAlias = dict[str, Floats]
Target: TypeAlias = Literal["attention", "output"]

# Past this standard error in its gap, a source is planned for as if it weighed more than was measured.
_TRUSTED_UP_TO = 1.5


class Term(NamedTuple):
    """What one kind of circuit adds to the variance of some rows, which is linear in one over its shots.

    Attributes:
        variance: The variance of each entry of the rows, from one over the shots.
        weight: Its adjoint: what one over each number of shots costs, from the importance of each entry.
    """

    variance: Callable[[Floats], Floats]
    weight: Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False)
class ScoreTerm:
    """What the score circuits add to the squared error of some rows: a variance, and a squared bias.

    Attributes:
        jacobian: The rows.
        one_shot: The variance that one shot of each kind of circuit leaves in each logit.
        by_query: The variance that one shot of a query's norm leaves in its row, which it moves as a whole.
        scale: What the variances of each row are multiplied by.
        bias: The weight that noise adds to each source, for each unit of variance in its logit.
    """

    jacobian: SoftmaxJacobian
    one_shot: dict[Quantity, Floats]
    by_query: Floats
    scale: Floats
    bias: Floats

    def variance(self, inverse: Shots) -> Floats:
        """The squared error of each entry, from one over the shots."""
        own, total = self._logit_variances(inverse)
        variance = self.jacobian.variance(own)
        if "query_norm" in self.one_shot:
            variance += self.by_query * inverse["query_norm"][..., None]
        return self.scale * variance + self.jacobian.moved(self.bias * total) ** 2

    def weights(self, inverse: Shots, importance: Floats) -> Shots:
        """What one over each number of shots costs. Fewer shots are never counted on to cancel a bias."""
        bias = self.jacobian.moved(self.bias * self._logit_variances(inverse)[1])
        by_bias = self.bias * self.jacobian.pull(2 * importance * bias)
        by_variance = self.jacobian.leverage(self.scale * importance)
        weights: Shots = {"overlap": (by_variance + by_bias.clip(0)) * self.one_shot["overlap"]}
        if "query_norm" in self.one_shot:
            query, key = self.one_shot["query_norm"], self.one_shot["key_norm"]
            by_query = (self.scale * importance * self.by_query).sum(axis=-1)
            weights["query_norm"] = by_query + (by_bias * query).sum(axis=-1).clip(0)
            weights["key_norm"] = (by_variance * key).sum(axis=-2) + (by_bias * key).sum(axis=-2).clip(0)
        return weights

    def _logit_variances(self, inverse: Shots) -> tuple[Floats, Floats]:
        """The part that is independent along a row, and the whole."""
        own = self.one_shot["overlap"] * inverse["overlap"]
        if "query_norm" not in self.one_shot:
            return own, own
        own += self.one_shot["key_norm"] * inverse["key_norm"][..., None, :]
        return own, own + self.one_shot["query_norm"] * inverse["query_norm"][..., None]


@dataclass(frozen=True, eq=False)
class VarianceModel:
    """A head's noise at some scores.

    Attributes:
        terms: For each kind of row whose error counts, the term of the scores, if they are measured, and
            that of each other kind of circuit.
        gap: The standard error of each logit against its row. The larger, the less this model can be trusted.
        one_shot: As in ``ScoreTerm``.
        worth: How much the error of each kind of row counts.
    """

    terms: list[tuple[ScoreTerm | None, dict[str, Term]]]
    gap: Floats
    one_shot: dict[Quantity, Floats]
    worth: Sequence[float]

    @classmethod
    def of(
        cls,
        logits: NoisyLogits,
        means: Mapping[Quantity, Means],
        kept_share: Floats | None,
        targets: Sequence[Target],
        loads: Mapping[Part, Floats],
        cautious: bool,
    ) -> VarianceModel:
        """The model at the scores that these means gave.

        Args:
            logits: The rows, and their scores so far.
            means: The overlaps and norms behind them.
            kept_share: The share of each row's shots that is kept, or None where no row runs.
            targets: The rows whose error counts.
            loads: The vectors of the parts after the source, if the rows are cut. Where no row runs,
                those of the tokens that are read.
            cautious: Whether a source that may weigh more than it seems adds to the error, as it must
                where an error is promised. Otherwise it only draws shots from the others.
        """
        problem = logits.problem
        # A source is planned for at an upper bound of its weight, so an underrated one is measured again.
        upper = np.exp(logits.raised(UNLIKELY * (logits.widest_gap - _TRUSTED_UP_TO).clip(0)).clip(max=0))
        attention, total = shares(upper), upper.sum(axis=-1, keepdims=True)
        scale = total**2 if cautious else np.ones_like(total)
        one_shot, query_slope = _one_shot_of_scores(logits, means)
        bias = logits.bias() / logits.variance.clip(1e-200)
        terms = []
        for target in targets:
            jacobian = SoftmaxJacobian(
                attention, None if target == "attention" else problem.gate * problem.value_rows()
            )
            if kept_share is None:
                own = _token_terms(problem, attention, loads) if target == "output" else {}
            elif loads and target == "output":
                own = _load_terms(problem, attention, kept_share, loads)
            else:
                mean = jacobian.mean
                if target == "output" and problem.quantum_input:
                    mean = np.full_like(mean, 1 / problem.d)
                elif target == "output" and problem.residual is not None:
                    mean = mean + (1 - problem.gate) * problem.residual
                own = {"source": _each_row(_one_shot(mean) / kept_share[..., None])}
            scores = ScoreTerm(jacobian, one_shot, jacobian.shift(query_slope) ** 2, scale, bias)
            terms.append((scores if means else None, own))
        return cls(terms, logits.gap, one_shot, [1.0] * len(terms))

    def variances(self, shots: Shots) -> list[Floats]:
        """The mean squared error of each entry, for each kind of row."""
        inverse = {name: 1 / own.clip(1) for name, own in shots.items()}
        return [
            np.sum([term.variance(inverse[name]) for name, term in others.items()], axis=0)
            + (scores.variance(inverse) if scores else 0)
            for scores, others in self.terms
        ]

    def weights(self, shots: Shots) -> Shots:
        """The derivative of the summed standard errors by one over each number of shots, up to a factor."""
        inverse = {name: 1 / own.clip(1) for name, own in shots.items()}
        weights: Shots = {}
        for (scores, others), variance, worth in zip(
            self.terms, self.variances(shots), self.worth, strict=True
        ):
            importance = worth / np.sqrt(variance + 1e-12 * variance.mean() + 1e-300)
            own = {name: term.weight(importance) for name, term in others.items()}
            for name, weight in (own | (scores.weights(inverse, importance) if scores else {})).items():
                weights[name] = weights.get(name, 0) + weight
        return weights


def _one_shot(chances: Floats) -> Floats:
    return (chances * (1 - chances)).clip(0)


def _each_row(variance: Floats) -> Term:
    """The term of circuits that each serve one row, and leave it this variance with one shot."""
    return Term(
        lambda inverse: variance * inverse[..., None], lambda importance: (importance * variance).sum(axis=-1)
    )


def mixed_term(mixture: Floats, variance: Floats) -> Term:
    """The term of loads whose vectors go into the rows by the weights ``mixture``."""
    squares = mixture**2
    return Term(
        lambda inverse: squares @ (variance * inverse[..., None]),
        lambda importance: (squares.swapaxes(-1, -2) @ importance * variance).sum(axis=-1),
    )


def _one_shot_of_scores(
    logits: NoisyLogits, means: Mapping[Quantity, Means]
) -> tuple[dict[Quantity, Floats], Floats]:
    """The variance that one shot of each kind leaves in each logit, and the query norm's signed root."""
    gain = logits.gain * logits.problem.mask
    factor, slopes = gain, {}
    for quantity, axis in NORM_AXES.items():
        if (norm := means.get(quantity)) is not None:
            rate = np.expand_dims(np.where(norm.mean > 0, norm.mean, 1), axis)
            factor = factor / np.sqrt(rate)
            deviation = np.expand_dims(np.sqrt(norm.variance * norm.shots), axis)
            slopes[quantity] = gain * logits.scores.values * deviation / (2 * rate)
    one_shot = {quantity: slope**2 for quantity, slope in slopes.items()}
    if (overlap := means.get("overlap")) is not None:
        one_shot["overlap"] = factor**2 * overlap.variance * overlap.shots
    return one_shot, slopes.get("query_norm", np.zeros(gain.shape))


def _token_terms(problem: RowProblem, attention: Floats, loads: Mapping[Part, Floats]) -> dict[str, Term]:
    return {
        part: mixed_term(problem.gate * attention, _one_shot(vectors))
        if part == "tokens"
        else _each_row((1 - problem.gate) ** 2 * _one_shot(vectors))
        for part, vectors in loads.items()
    }


def _load_terms(
    problem: RowProblem, attention: Floats, kept_share: Floats, loads: Mapping[Part, Floats]
) -> dict[str, Term]:
    gate, values = problem.gate, problem.value_rows()
    attended = attention @ values
    by_source = gate**2 * (attention @ values**2 - attended**2).clip(0) / kept_share[..., None]
    terms: dict[str, Term] = {"source": _each_row(by_source)}
    if "columns" in loads:
        by_token = (loads["tokens"] @ loads["columns"] ** 2 - values**2).clip(0)
        by_column = mixed_term(gate * attention @ loads["tokens"], _one_shot(loads["columns"]))
        terms["tokens"] = mixed_term(gate * attention, by_token)
        terms["columns"] = Term(
            by_column.variance, lambda importance: by_column.weight(importance).sum(axis=0)
        )
    else:
        terms["tokens"] = mixed_term(gate * attention, _one_shot(values))
    if "gate" in loads:
        by_gate = gate * (1 - gate) * (attended - loads["residual"]) ** 2
        terms["residual"] = _each_row((1 - gate) ** 2 * _one_shot(loads["residual"]))
        terms["gate"] = Term(
            lambda inverse: by_gate * inverse, lambda importance: np.array([(importance * by_gate).sum()])
        )
    return terms
