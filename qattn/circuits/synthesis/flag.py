"""The gates that hold the singular values: the rotation of the ancilla, and one change of sign."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from qattn._util.arrays import Floats
from qattn.circuits.synthesis.steps import Step, cx_count, inverse, multiplexed, multiplexed_ry, prepared
from qattn.circuits.tree import pad


def flag_steps(amplitudes: Floats, ancilla: int, controls: Sequence[int]) -> list[Step]:
    """Leave a fresh ancilla in 0 with ``amplitudes[c]`` when the controls read ``c``, up to a global phase.

    It takes at most ``2^controls - 1`` CX. If only the first ``2^k`` amplitudes are not zero, it takes
    at most ``2^(k+1) + 2^(controls-k) - 2``. Values past the last amplitude are taken never to occur.
    """
    return min(_forms(amplitudes, ancilla, controls), key=cx_count)


def flag_states(amplitudes: Floats) -> Floats:
    """The real state of the ancilla for each amplitude."""
    return np.stack([amplitudes, np.sqrt(1 - amplitudes**2)], axis=-1)


def sign_steps(test: int, controls: Sequence[int]) -> list[Step]:
    """Flip the outcome of the test qubit, which is read in the X basis, when the controls read 0.

    That is a controlled Z, up to phases of the controls and X gates on the test qubit, neither of which
    shows. It takes 1, 3, 6, 10, 14 and 22 CX for one to six controls.
    """
    forms = [_at_zero("rz", np.pi, test, controls)[:-1]]
    for low in range(1, len(controls)):
        turn = _at_zero("rz", np.pi / 2, test, controls[:low])[:-1]
        forms.append([*turn, *_at_zero("rx", np.pi, test, controls[low:]), *inverse(turn)])
    return min(forms, key=cx_count)


def _forms(amplitudes: Floats, ancilla: int, controls: Sequence[int]) -> Iterator[list[Step]]:
    yield prepared(flag_states(amplitudes), ancilla, controls)
    amplitudes = pad(amplitudes, 2 ** len(controls))
    for low in range(len(controls) - 1):
        if not amplitudes[2**low :].any():
            # A rotation and its inverse cancel, except where the high controls put a Z between them.
            turn, _ = multiplexed_ry(np.arcsin(amplitudes[: 2**low]), ancilla, controls[:low], loose=-1)
            between = _at_zero("rz", np.pi, ancilla, controls[low:])
            yield [*turn, *between, *inverse(turn), Step("ry", (ancilla,), np.pi)]


def _at_zero(name: str, angle: float, target: int, controls: Sequence[int]) -> list[Step]:
    """A rotation that acts only when the controls read 0. Its last step is a two-qubit gate."""
    return multiplexed(name, pad(np.array([angle]), 2 ** len(controls)), target, controls)
