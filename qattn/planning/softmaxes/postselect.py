"""``softmax="postselect"``: the paper's flag rotations, driven by measured scores."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np

from qattn._util.arrays import Flags, Floats, Integers, shares
from qattn._util.checks import as_count, as_real
from qattn._util.messages import Mention, Message
from qattn.circuits.amplification import amplified_share, fixed_point_phases, standard_phases
from qattn.circuits.encoding import encoding_angles
from qattn.circuits.postselect import stage_angles
from qattn.circuits.tree import pad, prepared_states
from qattn.experiments.capabilities import Capabilities
from qattn.experiments.row_templates import PostSelectedSource
from qattn.experiments.template import Template
from qattn.model.problem import RowProblem
from qattn.planning.scores.score import Score
from qattn.planning.softmaxes.softmax import Softmax, Sources, row_logits

#: A shot's classical bits must fit one integer, beside those of the other registers.
MAX_STAGES = 24


@dataclass(frozen=True)
class PostSelect(Softmax):
    """``softmax="postselect"`` with settings: measured scores drive flag rotations.

    Args:
        stages: A number of equal stages, or positive weights that sum to ``|beta|``. No stage gives
            the uniform row, which is the layer only at ``beta = 0``.
        amplify: ``"fixed-point"`` lifts every row's kept share to at least 0.95. ``"standard"`` gives
            each row the Grover iterations that suit its own share. Both use a flag qubit for each
            stage, and measure only at the end.
    """

    stages: int | Sequence[float] = 1
    amplify: Literal["standard", "fixed-point"] | None = None

    name = "postselect"

    def __post_init__(self) -> None:
        stages: Any = self.stages
        if hasattr(stages, "__len__"):
            stages = tuple(as_real(weight, "a stage weight") for weight in stages)
            as_count(len(stages), "the number of stages", 0, MAX_STAGES)
            if min(stages, default=1) <= 0:
                raise ValueError(f"stage weights must be positive, but they are {list(stages)}")
        else:
            stages = as_count(stages, "stages", 0, MAX_STAGES)
        object.__setattr__(self, "stages", stages)
        if self.amplify not in (None, "standard", "fixed-point"):
            raise ValueError(f'amplify must be None, "standard" or "fixed-point", but is {self.amplify!r}')

    def check(self, problem: RowProblem, capabilities: Capabilities) -> None:
        stages = len(self._fractions(problem.beta))
        if self.amplify:
            capabilities.check_memory(
                self.qubits(problem, None), "amplified stages", Mention("softmax", "compiled")
            )
        elif stages > 1 and not capabilities.reset:
            raise ValueError(
                Message(
                    "{name} cannot reset a qubit, which {count} post-selection stages need; "
                    "{stages:1} and {softmax:compiled} work there",
                    name=capabilities.name,
                    count=stages,
                )
            )

    def qubits(self, problem: RowProblem, score: Score | None) -> int:
        stages = self.stages if isinstance(self.stages, int) else len(self.stages)
        return super().qubits(problem, score) + (stages if self.amplify else min(stages, 1))

    def sources(
        self, problem: RowProblem, score: Score | None, scores: Floats, capabilities: Capabilities
    ) -> Sources:
        logits = row_logits(problem, scores)
        mask, rows = problem.mask.reshape(logits.shape), np.arange(len(logits))
        fractions = self._fractions(problem.beta)
        stages, probes = stage_angles(logits, fractions, mask), partial(_probes, logits, mask, fractions)
        start, allowed = encoding_angles(mask, simplify=True), mask.sum(axis=1)
        share = (np.exp(logits).sum(axis=1) / allowed).clip(max=1)
        if self.amplify is None or not stages:
            source = PostSelectedSource(start, stages)
            return Sources([(rows, source)], share, route={"stages": len(stages)}, probes=probes)
        if self.amplify == "fixed-point":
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
        settled = {"stages": len(stages), "amplify": self.amplify, "iterations": int(iterations.max())}
        return Sources(groups, share, route=settled, probes=probes)

    def _fractions(self, beta: float | None) -> list[float]:
        """Each stage's part of the logits."""
        if isinstance(self.stages, int):
            weights = [1.0] * self.stages
        else:
            weights = list(self.stages)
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


def _probes(
    logits: Floats,
    mask: Flags,
    fractions: Sequence[float],
    source: PostSelectedSource,
    trials: PostSelectedSource,
    rng: np.random.Generator,
) -> tuple[Template, dict[str, Floats]]:
    """The rows themselves, shuffled and a little warmer or colder. Errors depend on how peaked a row is."""
    if not fractions:
        return trials, {"source_bits": prepared_states(trials.start)[:, 0] ** 2}
    like = rng.choice(len(logits), len(trials.start.values))
    allowed, own = mask[like], logits[like] * rng.uniform(0.7, 1.3, (len(like), 1))
    for row, places in zip(own, allowed, strict=True):
        row[places] = rng.permutation(row[places])
    kept = pad(np.exp(own) * shares(allowed.astype(float)), 2**source.start.targets)
    known = {"source_bits": shares(kept), "kept": amplified_share(kept.sum(axis=1), source.phases or ())}
    start = encoding_angles(mask, simplify=True)[like]
    return replace(trials, start=start, stages=stage_angles(own, fractions, allowed)), known
