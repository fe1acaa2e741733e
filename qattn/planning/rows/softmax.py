"""The softmax routes: how each prepares a row's source register, and what it costs in kept shots."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from qattn._util.arrays import Floats, Integers
from qattn._util.storage import Document
from qattn.circuits.amplification import fixed_point_phases, standard_phases
from qattn.circuits.encoding import encoding_angles
from qattn.circuits.feedforward import MAX_BETA, MAX_TESTS, feedforward_table
from qattn.circuits.postselect import stage_angles
from qattn.circuits.qsvt import qsvt_phases
from qattn.circuits.tree import tree_angles, width
from qattn.experiments.row_templates import FeedForwardSource, LoadedSource, PostSelectedSource, QSVTSource
from qattn.experiments.template import Template
from qattn.model.problem import RowProblem
from qattn.model.routes import QSVT, FeedForward, PostSelect
from qattn.planning.scores.encoding import ScoreEncoding
from qattn.planning.settings import Settings

_WANTED_BIAS, _MOST_BIAS = 1e-3, 5e-3


@dataclass(frozen=True, eq=False)
class Sources:
    """The circuits that prepare the source register of every row. Rows are counted through all sequences.

    Attributes:
        groups: Rows that share a template, each with that template.
        kept_share: The share of each row's shots that is expected to be kept, for planning.
        tests: The uses of the Hadamard test in one shot.
        bias_bound: The bound on the relative bias of the attention weights.
        route: The settings that were worked out, for the result.
    """

    groups: list[tuple[Integers, Template]]
    kept_share: Floats
    tests: int = 0
    bias_bound: float = 0.0
    route: Document = field(default_factory=dict)


def check_route(problem: RowProblem, settings: Settings) -> None:
    """Refuse a route that cannot work, before any score is paid for."""
    route = settings.options.softmax
    if isinstance(route, PostSelect):
        stages = len(_stage_fractions(route, problem.beta))
        if route.amplify:
            _check_memory(width(problem.mask.shape[-1]) + stages, settings, "amplified stages")
    if settings.options.values == "feedforward":
        # Each reading of the feature register is a branch with a state of its own.
        _check_memory(3 * width(problem.d) + 3, settings, "branches of values", 'values="channel"')


def reloaded_sources(problem: RowProblem, scores: Floats, settings: Settings) -> Sources:
    """The sources that turn measured scores into attention rows."""
    mask, route = problem.mask.reshape(-1, problem.mask.shape[-1]), settings.options.softmax
    logits, rows = problem.logits(scores).reshape(mask.shape).clip(-1e300), np.arange(len(mask))
    if not isinstance(route, PostSelect):
        load = tree_angles(np.exp(logits / 2)[:, None], 0)
        return Sources([(rows, LoadedSource(load))], np.ones(len(rows)))
    stages = stage_angles(logits, _stage_fractions(route, problem.beta), mask)
    start, allowed = encoding_angles(mask, simplify=True), mask.sum(axis=1)
    share = (np.exp(logits).sum(axis=1) / allowed).clip(max=1)
    if route.amplify is None or not stages:
        return Sources([(rows, PostSelectedSource(start, stages))], share, route={"stages": len(stages)})
    if route.amplify == "fixed-point":
        # A row's best source is always kept, so the template need not depend on the scores.
        phases, share = [fixed_point_phases(1 / allowed.max())] * len(rows), np.full(len(rows), 0.95)
    else:
        phases = [standard_phases(one) for one in share]
        share = np.sin((2 * np.array([len(one) for one in phases]) + 1) * np.arcsin(np.sqrt(share))) ** 2
    iterations = np.array([len(one) for one in phases])
    groups: list[tuple[Integers, Template]] = []
    for count in np.unique(iterations):
        alike = rows[iterations == count]
        groups.append((alike, PostSelectedSource(start, stages, tuple(phases[alike[0]])).bound(alike)))
    settled = {"stages": len(stages), "amplify": route.amplify, "iterations": int(iterations.max())}
    return Sources(groups, share, route=settled)


def coherent_sources(problem: RowProblem, encoding: ScoreEncoding, settings: Settings) -> Sources:
    """The sources that run the Hadamard tests inside the row circuit: feed-forward or QSVT."""
    route, beta, m = settings.options.softmax, problem.beta, problem.mask.shape[-1]
    if beta is None:
        raise ValueError(
            f'softmax="{settings.options.names()["softmax"]}" has one temperature for all pairs and no '
            'additive mask; softmax="compiled" and "postselect" take both'
        )
    start = encoding_angles(problem.mask.reshape(-1, m), simplify=True)
    pairs = np.stack(np.broadcast_arrays(encoding.queries[:, :, None], encoding.keys[:, None]), axis=-2)
    tests = tree_angles(pairs.reshape(-1, 2 * m, pairs.shape[-1]), width(m) + 1, simplify=True)
    template: Template
    if isinstance(route, QSVT):
        try:
            phases, bias = qsvt_phases(beta, route.tolerance)
        except ValueError as error:
            raise ValueError(f"{error}. At this beta {_shots_for_zero(beta)}") from None
        template, uses = QSVTSource(start, tests, phases), len(phases) - 1
        top, settled = 0.99, {"degree": uses, "tolerance": route.tolerance}
    else:
        assert isinstance(route, FeedForward)
        table, bias = _table(beta, route.tests)
        template, uses = FeedForwardSource(start, tests, table), len(table) - 1
        top, settled = table[0 if beta < 0 else -1], {"tests": uses}
        _check_memory(width(m) + tests.targets + uses + 3, settings, "feed-forward branches")
    scores = encoding.queries @ encoding.keys.swapaxes(-1, -2)
    share = top * np.mean(np.exp(beta * scores - abs(beta)), axis=-1, where=problem.mask).ravel()
    return Sources([(np.arange(len(share)), template)], share, uses, float(bias), settled)


def _stage_fractions(route: PostSelect, beta: float | None) -> list[float]:
    """Each stage's part of the logits."""
    if isinstance(route.stages, int):
        weights = [1.0] * route.stages
    else:
        weights = list(route.stages)
        if weights and not math.isclose(sum(weights), 1 if beta is None else abs(beta), rel_tol=1e-6):
            raise ValueError(
                f"the stage weights sum to {sum(weights):g}, but must sum to "
                + (
                    "1 where pairs have temperatures of their own"
                    if beta is None
                    else f"|beta| = {abs(beta):g}"
                )
            )
    if not weights and beta != 0:
        raise ValueError(
            "no stages give the uniform row, which is the layer only at beta = 0; use at least one"
        )
    return [weight / sum(weights) for weight in weights]


def _table(beta: float, tests: int | None) -> tuple[Floats, float]:
    if abs(beta) <= MAX_BETA:
        for count in range(1, MAX_TESTS + 1) if tests is None else [tests]:
            table, bias = feedforward_table(beta, count)
            if bias < (_WANTED_BIAS if count < MAX_TESTS else _MOST_BIAS) or (tests and np.isfinite(bias)):
                return table, bias
    raise ValueError(
        f'beta = {beta:g} is too large for softmax="feedforward": {tests or MAX_TESTS} tests leave it '
        f'biased, and {_shots_for_zero(beta)}. It works up to |beta| = 6; softmax="compiled" and '
        'softmax="postselect" work at any beta'
    )


def _shots_for_zero(beta: float) -> str:
    digits = 2 + abs(beta) / math.log(10)
    shots = f"{10**digits:,.0f}" if digits < 12 else f"1e{digits:.0f}"
    return f"a score of 0 would need about {shots} shots to keep 100"


def _check_memory(qubits: int, settings: Settings, what: str, cure: str = 'softmax="compiled"') -> None:
    limit = settings.capabilities.memory_qubits
    if limit is not None and qubits > limit:
        raise ValueError(
            f"simulating these {what} needs the memory of {qubits} qubits, and the limit is {limit}; "
            f"{cure} fits"
        )
