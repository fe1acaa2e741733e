"""Calibration of the row circuit, by binding its template to angles that owe nothing to the layer."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from qattn.circuits.angles import LoadAngles
from qattn.circuits.multiplexer import walsh_hadamard
from qattn.circuits.tree import prepared_states
from qattn.estimation.calibration import calibrated, corrected, shares
from qattn.experiments.experiment import Outcomes
from qattn.stages.steps import Floats
from qattn.stages.sweep import Call

PROBES = 8
# Flat outcomes say little about how noise flattens, so the probes are the most peaked of this many.
_CANDIDATES = 128


def with_probes(row: Call, count: int, rng: np.random.Generator) -> tuple[Call, dict[str, Floats]]:
    """A call of ``row_circuit`` with probes after its bindings, and what each register reads in them."""
    softmax, values, residual = row.arguments
    loads: list[LoadAngles] = [
        *softmax.arguments,
        *values.arguments,
        *(residual.arguments[:1] if residual else ()),
    ]
    trials = [load.with_values(rng.uniform(-np.pi, np.pi, (_CANDIDATES, load.size))) for load in loads]
    source, *tables = (prepared_states(trial) ** 2 for trial in trials)
    known = {"source_bits": source[:, 0]}
    if residual:
        known["residual_bits"] = tables.pop()[:, 0]
    for table in tables:
        source = source @ table
    known["value_bits"] = source[:, 0]
    peaked = np.prod(
        [(known[name] ** 2).sum(axis=1) for name in ("value_bits", "value_bits", "source_bits")], axis=0
    )
    chosen = np.argsort(-peaked)[:PROBES]
    longer = iter(
        load.with_values(
            np.concatenate([np.broadcast_to(load.values, (count, load.size)), trial.values[chosen]])
        )
        for load, trial in zip(loads, trials, strict=True)
    )

    def extend(part: Any) -> Any:
        return part and Call(
            part.function, *(next(longer) if isinstance(a, LoadAngles) else a for a in part.arguments)
        )

    return Call(row.function, *map(extend, row.arguments)), {name: one[chosen] for name, one in known.items()}


def calibrated_rows(
    outcomes: Outcomes, mask: NDArray[np.bool_], d: int, known: dict[str, Floats] | None
) -> Floats:
    """For each row, attention and output side by side, and the variance of what the calibration misses.

    Each parity of each register's bits gets its own gain and offset.
    """

    def distribution(part: Outcomes, register: str, size: int) -> Floats:
        signs = walsh_hadamard(np.eye(2 ** part.registers[register]))
        parities, _, misfit = calibrated(
            part, [register], signs, None if known is None else known[register] @ signs
        )
        chances = parities @ signs / len(signs)
        missed = np.broadcast_to(misfit.sum(axis=1, keepdims=True) / len(signs) ** 2, chances.shape)
        return np.stack([chances, missed], axis=1)[..., :size]

    attention = distribution(outcomes, "source_bits", mask.shape[1]) * mask[:, None]
    # A shot that noise sent to a masked source carries that token's value, and must not reach the output.
    output = distribution(outcomes.among("source_bits", mask), "value_bits", d)
    if "choice_bits" in outcomes.registers:
        gate = shares(corrected(outcomes, "choice_bits").clip(0))[:, 1, None, None]
        powers = np.array([[1], [2]])
        output = gate**powers * output + (1 - gate) ** powers * distribution(outcomes, "residual_bits", d)
    for part in (attention, output):
        part[:, 0] = shares(part[:, 0].clip(0))
    return np.concatenate([attention, output], axis=-1)
