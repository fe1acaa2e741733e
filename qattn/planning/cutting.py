"""Which of a head's circuits are cut, and into parts of how many qubits."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qattn.circuits.ansatz import Ansatz
from qattn.circuits.tree import width
from qattn.model.problem import Problem, are_circuits
from qattn.model.routes import PostSelect
from qattn.planning.scores.encoding import ScoreEncoding
from qattn.planning.settings import Settings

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


class _Size(NamedTuple):
    """The qubits of a circuit's widest connected part, about how many CX gates it takes, and their limit."""

    qubits: int
    gates: float
    most_error: float = MOST_ERROR


def choose_cut(problem: Problem, encoding: ScoreEncoding | None, settings: Settings) -> Cut:
    """What the option ``cut`` means for this head on this backend."""
    options, capabilities = settings.options, settings.capabilities
    if options.cut is None or (options.cut == "auto" and capabilities.gate_error is None):
        return Cut()
    score, row = _whole_score(problem, encoding, settings), _whole_row(problem, encoding, settings)
    score_obstacle, row_obstacle = _obstacles(problem, settings)
    if options.cut != "auto":
        source = _source_qubits(problem, encoding, settings) if options.softmax else 0
        narrowest_score = 2 + (encoding is not None and len(encoding.quantities) > 1)
        for name, qubits, obstacle in [
            (
                "score",
                score.qubits,
                score_obstacle or (narrowest_score > options.cut and 'projection="block" further'),
            ),
            ("row", row.qubits, row_obstacle),
            ("row", source, f'softmax="{options.names()["softmax"]}" before its source register'),
        ]:
            if qubits > options.cut and obstacle:
                raise ValueError(
                    f"cut={options.cut} is narrower than the {qubits} connected qubits of the {name} "
                    f"circuit, and qattn cannot cut {obstacle}; give a larger cut, or change that option"
                )
        return Cut(*(options.cut if size.qubits > options.cut else None for size in (score, row)))

    # A route that the user chose for its circuits keeps them.
    can_cut = [score_obstacle is None, row_obstacle is None and options.softmax is None]
    a, b = width(problem.rows.mask.shape[-1]), width(problem.rows.d)
    all_row_qubits = row.qubits + (problem.rows.residual is not None) * (b + 1)
    too_wide = [False, all_row_qubits > (capabilities.qubits or np.inf)]
    for qubits in range(max(score.qubits, row.qubits, NARROWEST), NARROWEST - 1, -1):
        cuts = [
            can and (size.qubits > qubits or wide)
            for can, size, wide in zip(can_cut, (score, row), too_wide, strict=True)
        ]
        tile = (
            _block_test(qubits - 2)
            if encoding is not None and len(encoding.quantities) > 1
            else _load(qubits)
        )
        parts = [
            tile if cuts[0] else score,
            _row_load(max(level_bits(a, qubits) + level_bits(b, qubits))) if cuts[1] else row,
        ]
        parts = [part for part, can in zip(parts, can_cut, strict=True) if can]
        if all(_comes_through(part, settings) for part in parts):
            break
    widest = max([NARROWEST, *(min(part.qubits, qubits) for part in parts)])
    return Cut(*(widest if is_cut else None for is_cut in cuts))


def level_bits(bits: int, qubits: int) -> list[int]:
    """The bits of an index in the fewest nearly equal groups of at most ``qubits``, the highest first."""
    levels = -(-bits // qubits)
    return [(bits + level) // levels for level in range(levels)]


def _comes_through(size: _Size, settings: Settings) -> bool:
    capabilities = settings.capabilities
    return size.gates * (capabilities.gate_error or 0) <= size.most_error and size.qubits <= (
        capabilities.qubits or np.inf
    )


def _obstacles(problem: Problem, settings: Settings) -> tuple[str | None, str | None]:
    """What keeps the scores from being cut, and what keeps the rows."""
    options = settings.options
    if problem.scores is not None and are_circuits(problem.scores.queries):
        return "tokens that are circuits", "tokens that are circuits"
    score = None
    if not options.reloads:
        score = f'the tests of softmax="{options.names()["softmax"]}"'
    elif options.estimator is not None:
        score = 'estimator="amplitude"'
    elif options.tokens == "superposed":
        score = 'tokens="superposed"'
    return score, 'values="feedforward"' if options.values == "feedforward" else None


def _load(qubits: int) -> _Size:
    return _Size(qubits, 2 ** (qubits - 1))


def _row_load(qubits: int) -> _Size:
    return _load(qubits)._replace(most_error=MOST_ERROR_IN_A_LOAD)


def _block_test(data_qubits: int) -> _Size:
    return _Size(data_qubits + 2, 0.65 * 4**data_qubits)


def _whole_score(problem: Problem, encoding: ScoreEncoding | None, settings: Settings) -> _Size:
    if problem.scores is None or encoding is None:
        return _Size(0, 0)
    ansatz_angles = [w.size for w in (problem.scores.w_q, problem.scores.w_k) if isinstance(w, Ansatz)]
    b = width(problem.scores.d)
    if len(encoding.quantities) == 1:
        size = _load(width(encoding.keys.shape[-1]) + 1)
    elif len(ansatz_angles) == 2:
        size = _Size(b + 2, 2.5 * max(ansatz_angles) + 2 ** (b + 1))
    else:
        # A matrix beside an ansatz is synthesised whole under the test qubit.
        size = _Size(b + 2, _block_test(b).gates * (8 if ansatz_angles else 1))
    if settings.options.tokens == "superposed":
        indices = sum(width(count) for count in problem.rows.mask.shape[1:])
        return size._replace(
            qubits=size.qubits + max(2, min(indices, settings.capabilities.tile_qubits - size.qubits))
        )
    return size


def _source_qubits(problem: Problem, encoding: ScoreEncoding | None, settings: Settings) -> int:
    """The source register, with the qubits that prepare it."""
    route, a = settings.options.softmax, width(problem.rows.mask.shape[-1])
    if route is None:
        return a
    if isinstance(route, PostSelect):
        stages = route.stages if isinstance(route.stages, int) else len(route.stages)
        return a + (stages if route.amplify else min(stages, 1))
    assert encoding is not None
    return a + width(encoding.keys.shape[-1]) + 2


def _whole_row(problem: Problem, encoding: ScoreEncoding | None, settings: Settings) -> _Size:
    source, a = _source_qubits(problem, encoding, settings), width(problem.rows.mask.shape[-1])
    b, route = width(problem.rows.d), settings.options.values
    if problem.rows.values is None:
        return _Size(source, 2**a, MOST_ERROR_IN_A_LOAD)
    if route == "feedforward":
        return _Size(max(source, b), 2**a + 2 ** (b + 1))
    if route == "compiled":
        return _Size(source + b, 2 ** (a + b) - a - b)
    return _Size(source + 2 * b, 2 ** (a + b) + 4**b - 2**b - a - 2 * b)
