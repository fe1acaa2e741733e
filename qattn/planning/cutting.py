"""Which of a head's circuits are cut, and into parts of how many qubits."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qattn._util.messages import Message
from qattn.circuits.tree import width
from qattn.model.problem import RowProblem
from qattn.planning.scores.score import Score, Size
from qattn.planning.settings import Settings
from qattn.planning.softmaxes.softmax import Softmax

#: A circuit comes through while its CX gates add no more than this to its chance of an error. Past that,
#: the errors that depend on the data outgrow what calibration takes out.
MOST_ERROR = 0.1
#: A row's load may add only this. All its qubits are read as one distribution, so no sum averages its errors.
MOST_ERROR_IN_A_LOAD = 0.05
#: ``"auto"`` cuts no finer. The narrower the parts, the more of the work is the host's.
NARROWEST = 4


class Cut(NamedTuple):
    """The most qubits in a part of the scores and in a part of the rows, or None where those run whole."""

    scores: int | None = None
    rows: int | None = None


def choose_cut(problem: RowProblem, score: Score | None, softmax: Softmax, settings: Settings) -> Cut:
    """What the option ``cut`` means for this head on this backend."""
    options, capabilities = settings.options, settings.capabilities
    if options.cut is None or (options.cut == "auto" and capabilities.gate_error is None):
        return Cut()
    source = softmax.qubits(problem, score)
    test, row = (
        Size(0, 0) if score is None else score.size(settings),
        _whole_row(problem, source, options.values) if softmax.runs_rows else Size(0, 0),
    )
    row_obstacle = "tokens that are circuits" if problem.quantum_input else None
    if options.values == "feedforward":
        row_obstacle = row_obstacle or Message("{values:feedforward}")
    a, b = width(problem.mask.shape[-1]), width(problem.d)
    too_wide = row.qubits + (problem.residual is not None) * (b + 1) > (capabilities.qubits or np.inf)
    if options.cut != "auto":
        before_source = Message("{softmax:{name}} before its source register", name=softmax.name)
        for name, qubits, obstacle in [
            ("score", test.qubits, score and score.obstacle(settings, options.cut)),
            ("row", row.qubits, row_obstacle),
            ("row", 0 if softmax.is_load else source, before_source),
        ]:
            if qubits > options.cut and obstacle:
                raise ValueError(
                    Message(
                        "{cut:{most}} is narrower than the {qubits} connected qubits of the {name} circuit, "
                        "and qattn cannot cut {obstacle}; give a larger cut, or change that option",
                        most=options.cut,
                        qubits=qubits,
                        name=name,
                        obstacle=obstacle,
                    )
                )
        cuts = test.qubits > options.cut, row.qubits > options.cut or (too_wide and not row_obstacle)
        return Cut(*(options.cut if is_cut else None for is_cut in cuts))

    # A route that the user chose for its circuits keeps them.
    can_cut_scores = score is not None and score.obstacle(settings) is None
    can_cut_rows = row_obstacle is None and softmax.is_load
    for qubits in range(max(test.qubits, row.qubits, NARROWEST), NARROWEST - 1, -1):
        cuts = can_cut_scores and test.qubits > qubits, can_cut_rows and (row.qubits > qubits or too_wide)
        # Each circuit that may be cut, as it would then run, with the chance of an error that it may have.
        parts: list[tuple[Size, float]] = []
        if score is not None and can_cut_scores:
            parts.append((score.size(settings, qubits) if cuts[0] else test, MOST_ERROR))
        if cuts[1]:
            bits = max(level_bits(a, qubits) + level_bits(b, qubits))
            parts.append((Size(bits, 2 ** (bits - 1)), MOST_ERROR_IN_A_LOAD))
        elif can_cut_rows:
            parts.append((row, MOST_ERROR_IN_A_LOAD if problem.values is None else MOST_ERROR))
        if all(
            size.gates * (capabilities.gate_error or 0) <= most
            and size.qubits <= (capabilities.qubits or np.inf)
            for size, most in parts
        ):
            break
    widest = max([NARROWEST, *(min(size.qubits, qubits) for size, _ in parts)])
    return Cut(*(widest if is_cut else None for is_cut in cuts))


def level_bits(bits: int, qubits: int) -> list[int]:
    """The bits of an index in the fewest nearly equal groups of at most ``qubits``, the highest first."""
    levels = -(-bits // qubits)
    return [(bits + level) // levels for level in range(levels)]


def _whole_row(problem: RowProblem, source: int, values: str) -> Size:
    """A whole row whose source takes that many qubits."""
    a, b = width(problem.mask.shape[-1]), width(problem.d)
    if problem.values is None:
        return Size(source, 2**a)
    if values == "feedforward":
        return Size(max(source, b), 2**a + 2 ** (b + 1))
    if values == "compiled":
        return Size(source + b, 2 ** (a + b) - a - b)
    return Size(source + 2 * b, 2 ** (a + b) + 4**b - 2**b - a - 2 * b)
