"""The model that shares out the shots, against random draws of the layer and finite differences."""

import numpy as np
import pytest
from scipy.special import softmax

from qattn.estimation.allocation import best_shots, mean_error
from qattn.estimation.jacobian import SoftmaxJacobian
from qattn.estimation.logits import NoisyLogits
from qattn.estimation.means import Means
from qattn.estimation.scores import scores_of
from qattn.estimation.variance_model import VarianceModel
from qattn.model.problem import RowProblem

N, D, BETA, ETA, DRAWS = 3, 4, 2.0, 1.9, 20_000
GATE = np.sin(ETA / 2) ** 2
#: The circuits after the scores: a whole row, its cut parts, or tokens that are only read.
ROUTES = {
    "whole": ["source"],
    "cut": ["source", "tokens", "columns", "residual", "gate"],
    "host": ["tokens", "residual"],
}
SCORE_CIRCUITS = ("overlap", "query_norm", "key_norm")


class Head:
    """One sequence, with a different number of shots for every pair, token and column."""

    def __init__(self, route, scale=1e6):
        rng, self.route = np.random.default_rng(0), route
        x, w_v = rng.dirichlet(np.ones(D), (1, N)), rng.dirichlet(np.ones(D), D).T
        query, key = rng.uniform(0.2, 0.6, (2, 1, N))
        overlap = rng.uniform(-0.9, 0.9, (1, N, N)) * np.sqrt(query[..., None] * key[:, None])
        self.truth = dict(zip(SCORE_CIRCUITS, (overlap, query, key), strict=True))
        self.loads = {"tokens": x, "columns": w_v.T, "residual": x, "gate": np.array([[1 - GATE, GATE]])}
        shapes = {"overlap": (1, N, N), "columns": D, "gate": 1}
        self.shots = {
            name: np.rint(scale * rng.uniform(0.5, 2, shapes.get(name, (1, N))))
            for name in (*SCORE_CIRCUITS, *ROUTES[route])
        }
        self.one_shot = {name: rng.uniform(0.05, 0.2, mean.shape) for name, mean in self.truth.items()}
        means = {
            name: Means(mean, self.shots[name], self.one_shot[name] / self.shots[name])
            for name, mean in self.truth.items()
        }
        mask = np.ones((1, N, N), dtype=bool)
        rows = RowProblem(mask, BETA, 0.0, x, np.eye(D) if route == "host" else w_v, x, ETA)
        self.logits = NoisyLogits(rows, scores_of(means, mask, -1.0))
        loads = {name: self.loads[name] for name in ROUTES[route] if name != "source"}
        kept = None if route == "host" else np.ones((1, N))
        self.model = VarianceModel.of(self.logits, means, kept, ["output"], loads, cautious=False)

    def drawn_outputs(self):
        rng = np.random.default_rng(1)

        def sampled(name, chances):
            shots = self.shots[name].astype(int)
            return rng.multinomial(shots, chances, (DRAWS, *shots.shape)) / shots[..., None]

        overlap, query, key = (
            rng.normal(mean, np.sqrt(self.one_shot[name] / self.shots[name]), (DRAWS, *mean.shape))
            for name, mean in self.truth.items()
        )
        attention = softmax(BETA * overlap / np.sqrt(query[..., None] * key[..., None, :]), axis=-1)
        x, columns = self.loads["tokens"], self.loads["columns"]
        if self.route == "whole":
            return sampled("source", GATE * attention @ x @ columns + (1 - GATE) * x)
        if self.route == "host":
            return GATE * attention @ sampled("tokens", x) + (1 - GATE) * sampled("residual", x)
        attended = sampled("source", attention) @ sampled("tokens", x) @ sampled("columns", columns)[:, None]
        gate = sampled("gate", self.loads["gate"])[..., 1:, None]
        return gate * attended + (1 - gate) * sampled("residual", x)


@pytest.mark.parametrize("route", ROUTES)
def test_the_variance_is_that_of_draws(route):
    head = Head(route)
    # So that no term hides behind the others, each kind of circuit in turn has far fewer shots than they.
    for name, shots in head.shots.items():
        head.shots[name] = np.rint(shots / 100)
        (variance,) = head.model.variances(head.shots)
        drawn = head.drawn_outputs().var(axis=0)
        np.testing.assert_allclose(variance, drawn, rtol=5 * np.sqrt(2 / DRAWS), err_msg=name)
        head.shots[name] = shots


def slopes(head, name):
    """Twice the derivative of the summed standard errors by one over each number of shots of a kind."""

    def error(change):
        return np.sqrt(head.model.variances(head.shots | {name: 1 / (1 / head.shots[name] + change)})).sum()

    shape = head.shots[name].shape
    changes = 1e-10 * np.eye(np.prod(shape)).reshape(-1, *shape)
    return np.reshape([(error(change) - error(-change)) / 1e-10 for change in changes], shape)


@pytest.mark.parametrize("route", ROUTES)
def test_the_weights_are_the_slopes_of_the_error(route):
    head = Head(route)
    for name, weights in head.model.weights(head.shots).items():
        np.testing.assert_allclose(weights, slopes(head, name), rtol=1e-3, err_msg=name)


def test_with_few_shots_the_squared_bias_counts_too():
    head = Head("whole", scale=100)
    head.shots["source"] *= 10**9
    logits, values = head.logits, GATE * head.logits.problem.value_rows()
    jacobian = SoftmaxJacobian(logits.attention, values)
    shared = (jacobian.shift(BETA * logits.scores.shared) ** 2).sum(axis=0)
    tangent = jacobian.variance(BETA**2 * logits.scores.own) + shared
    (variance,) = head.model.variances(head.shots)
    np.testing.assert_allclose(variance - tangent, jacobian.moved(logits.bias()) ** 2, rtol=1e-3, atol=1e-10)
    # A pair whose noise would cancel some of the bias gets no credit for that. The others have their slope.
    ratios = head.model.weights(head.shots)["overlap"] / slopes(head, "overlap")
    assert ratios.min() == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("route", ROUTES)
def test_no_other_share_of_the_shots_gives_less_error(route):
    head = Head(route)

    def error(shots):
        return mean_error(head.model.variances(shots)[0])

    costs = {name: 1.0 + place for place, name in enumerate(head.shots)}
    floors = {name: np.ones_like(shots) for name, shots in head.shots.items()}
    best = best_shots(head.model, floors, lambda shots: error(shots) / 1e-3, costs)
    assert 0.999e-3 < error(best) <= 1e-3

    # The error falls with the root of the shots, so this product tells how well they are spent.
    def waste(shots):
        return error(shots) ** 2 * sum(costs[name] * own.sum() for name, own in shots.items())

    for name in best:
        for factor in (0.8, 1.25):
            assert waste(best) < waste(best | {name: factor * best[name]}), name


def test_the_mean_error_is_the_total_variation_of_normal_rows():
    rng = np.random.default_rng(0)
    variance = rng.random((3, 4))
    drawn = np.abs(rng.normal(0, np.sqrt(variance), (DRAWS, 3, 4))).sum(axis=-1).mean() / 2
    assert mean_error(variance) == pytest.approx(drawn, rel=4 / np.sqrt(12 * DRAWS))
