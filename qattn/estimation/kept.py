"""The chance that a shot is kept and gives a reading, with noise taken out.

Noise acts linearly on that chance, but not on the distribution among the kept shots: the fewer shots a row
keeps, the more of them are errors. So post-selected rows are calibrated before they are normalised.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from qattn._util.arrays import Floats, Integers
from qattn.circuits.multiplexer import walsh_hadamard
from qattn.estimation.calibration import calibrated, corrected, kept
from qattn.experiments.outcomes import Outcomes


def kept_chances(outcomes: Outcomes, register: str, known: dict[str, Floats] | None) -> tuple[Floats, Floats]:
    """``(bindings, readings)``: those chances for a register, and the variance that calibration misses.

    ``known`` is that of a ``RowDecoder``. None corrects the readout alone.
    """
    if known is None:
        table = corrected(kept(outcomes, "flag_bits"), register) / outcomes.table().clip(1e-300)[:, None]
        return table, np.zeros(table.shape)
    signs = walsh_hadamard(np.eye(2 ** outcomes.registers[register]))
    parities, _, misfit = calibrated(
        outcomes,
        ["flag_bits", register],
        np.vstack([signs, 0 * signs]),
        known["kept"][:, None] * known[register] @ signs,
        likely_loss=1.0,
    )
    missed = misfit.sum(axis=1, keepdims=True) / len(signs) ** 2
    return parities @ signs / len(signs), missed.repeat(len(signs), axis=1)


def with_one_flag(outcomes: Outcomes) -> Outcomes:
    """The outcomes with one bit in ``flag_bits``, which is 0 in kept shots. Probes show its misreading."""
    others = {name: bits for name, bits in outcomes.registers.items() if name != "flag_bits"}

    def flagged(part: Outcomes, flag: Integers | None = None) -> Outcomes:
        if flag is None:
            flag = part.read("flag_bits").clip(max=1) if "flag_bits" in part.registers else 0 * part.outcome
        cells = part.binding
        for name in reversed(others):
            cells = cells << others[name] | part.read(name)
        cells, entry = np.unique(cells << 1 | flag, return_inverse=True)
        binding, outcome = np.divmod(cells, 2 << sum(others.values()))
        weight = np.bincount(entry, part.weight).astype(part.weight.dtype)
        return Outcomes({"flag_bits": 1, **others}, part.bindings, binding, outcome, weight, part.copy)

    return replace(
        flagged(outcomes),
        probes=tuple(map(flagged, outcomes.probes)),
        readout=tuple(flagged(part, part.binding) for part in outcomes.readout),
    )
