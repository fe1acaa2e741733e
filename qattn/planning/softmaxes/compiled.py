"""``softmax="compiled"``: the host takes the exponentials, and a circuit loads them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qattn._util.arrays import Floats
from qattn.circuits.tree import prepared_states, tree_angles
from qattn.experiments.capabilities import Capabilities
from qattn.experiments.row_templates import LoadedSource
from qattn.experiments.template import Template
from qattn.model.problem import RowProblem
from qattn.planning.scores.score import Score
from qattn.planning.softmaxes.softmax import Softmax, Sources, row_logits


@dataclass(frozen=True)
class Compiled(Softmax):
    """Each attention row is one load, and every shot is kept."""

    name = "compiled"
    is_load = True

    def sources(
        self, problem: RowProblem, score: Score | None, scores: Floats, capabilities: Capabilities
    ) -> Sources:
        amplitudes = np.exp(row_logits(problem, scores) / 2)
        load, rows = LoadedSource(tree_angles(amplitudes[:, None], 0)), len(amplitudes)
        return Sources([(np.arange(rows), load)], np.ones(rows), probes=_probes)


def _probes(
    source: LoadedSource, trials: LoadedSource, rng: np.random.Generator
) -> tuple[Template, dict[str, Floats]]:
    return trials, {"source_bits": prepared_states(trials.row)[:, 0] ** 2}
