"""The softmax routes: how each prepares a row's source register, and what it costs in kept shots."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit.circuit import QuantumCircuit

from qattn.backends.engine import MAX_QUBITS
from qattn.circuits.amplification import amplitude_amplification, fixed_point_phases, standard_phases
from qattn.circuits.angles import LoadAngles
from qattn.circuits.encoding import encoding_angles
from qattn.circuits.feedforward import (
    MAX_BETA,
    MAX_TESTS,
    feedforward_register,
    feedforward_table,
    row_test_angles,
)
from qattn.circuits.postselect import postselect_register, stage_angles
from qattn.circuits.qsvt import qsvt_phases, qsvt_register
from qattn.circuits.softmax import softmax_angles, softmax_register
from qattn.circuits.tree import width
from qattn.model.problem import Problem
from qattn.model.routes import QSVT, FeedForward, PostSelect
from qattn.planning.scores.encoding import Form
from qattn.stages.steps import Context, Floats
from qattn.stages.sweep import Call

_WANTED_BIAS, _MOST_BIAS = 1e-3, 5e-3


@dataclass(frozen=True, eq=False)
class Selector:
    """The circuits that prepare the source register of every row.

    Attributes:
        groups: Rows that share a template, each with the call that builds it.
        share: The share of each row's shots that is expected to be kept, for planning.
        qubits: The circuit's width, plus the bits that it branches on.
        weights: The attention rows, where they are loaded as they are.
        tests: The uses of the Hadamard test in one shot.
        bias: The bound on the relative bias of the attention weights.
        settings: What was worked out, for the result's route.
    """

    groups: list[tuple[NDArray[np.int64], Call]]
    share: Floats
    qubits: int
    weights: Floats | None = None
    tests: int = 0
    bias: float = 0.0
    settings: dict[str, Any] = field(default_factory=dict)


def check_route(problem: Problem, context: Context) -> None:
    """Refuse post-selection settings that cannot work, before any score is paid for."""
    route = context.options.softmax
    if isinstance(route, PostSelect):
        stages = len(_stage_fractions(route, problem.beta))
        if route.amplify:
            _check_width(width(problem.mask.shape[1]) + stages, context, "amplified stages")


def reloading_selector(problem: Problem, logits: Floats, context: Context) -> Selector:
    """The selector that turns logits, shifted as by ``Problem.logits``, into attention rows."""
    (n, m), route = logits.shape, context.options.softmax
    logits = logits.clip(-1e300)
    if not isinstance(route, PostSelect):
        call = Call(softmax_register, softmax_angles(logits, 1.0, problem.mask))
        return Selector([(np.arange(n), call)], np.ones(n), width(m), weights=np.exp(logits))
    fractions = _stage_fractions(route, problem.beta)
    start, stages = (
        encoding_angles(problem.mask, simplify=True),
        stage_angles(logits, fractions, problem.mask),
    )
    allowed = problem.mask.sum(axis=1)
    share = (np.exp(logits).sum(axis=1) / allowed).clip(max=1)
    settings: dict[str, Any] = {"stages": len(stages)}
    if route.amplify is None or not stages:
        call = Call(postselect_register, start, list(stages))
        return Selector([(np.arange(n), call)], share, width(m) + 1, settings=settings)
    if route.amplify == "fixed-point":
        # A row's best source is always kept, so the template need not depend on the scores.
        phases, share = [fixed_point_phases(1 / allowed.max())] * n, np.full(n, 0.95)
    else:
        phases = [standard_phases(one) for one in share]
        share = np.sin((2 * np.array([len(one) for one in phases]) + 1) * np.arcsin(np.sqrt(share))) ** 2
    counts, groups = np.array([len(one) for one in phases]), []
    for count in np.unique(counts):
        rows = np.flatnonzero(counts == count)
        groups.append(
            (rows, Call(_amplified, start[rows], [one[rows] for one in stages], tuple(phases[rows[0]])))
        )
    settings |= {"amplify": route.amplify, "iterations": int(counts.max())}
    return Selector(groups, share, width(m) + len(stages), settings=settings)


def _amplified(start: LoadAngles, stages: list[LoadAngles], phases: Any) -> QuantumCircuit:
    return amplitude_amplification(postselect_register(start, stages, coherent=True), "flag", phases)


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


def coherent_selector(problem: Problem, form: Form, context: Context) -> Selector:
    """The selector that runs the Hadamard tests inside the row circuit: feed-forward or QSVT."""
    route, beta, (n, m) = context.options.softmax, problem.beta, problem.mask.shape
    if beta is None:
        raise ValueError(
            f'softmax="{context.options.names()["softmax"]}" has one temperature for all pairs and no '
            'additive mask; softmax="compiled" and "postselect" take both'
        )
    start = encoding_angles(problem.mask, simplify=True)
    tests = row_test_angles(np.asarray(form.queries), np.asarray(form.keys), simplify=True)
    qubits = width(m) + tests.targets + 2
    if isinstance(route, QSVT):
        try:
            phases, bias = qsvt_phases(beta, route.tolerance)
        except ValueError as error:
            raise ValueError(f"{error}. At this beta {_shots_for_zero(beta)}") from None
        call, uses = Call(qsvt_register, start, tests, phases), len(phases) - 1
        top, settings = 0.99, {"degree": uses, "tolerance": route.tolerance}
    else:
        assert isinstance(route, FeedForward)
        table, bias = _table(beta, route.tests)
        call, uses = Call(feedforward_register, start, tests, table), len(table) - 1
        top, settings, qubits = table[0 if beta < 0 else -1], {"tests": uses}, qubits + uses
        _check_width(qubits + 1, context, "feed-forward branches")
    scores = np.asarray(form.queries) @ np.asarray(form.keys).T
    share = top * np.mean(np.exp(beta * scores - abs(beta)), axis=1, where=problem.mask)
    return Selector([(np.arange(n), call)], share, qubits, tests=uses, bias=bias, settings=settings)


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


def _check_width(qubits: int, context: Context, what: str) -> None:
    if context.capabilities.ideal and qubits > MAX_QUBITS:
        raise ValueError(
            f"simulating these {what} needs the memory of {qubits} qubits, and the limit is {MAX_QUBITS}; "
            'softmax="compiled" fits'
        )
