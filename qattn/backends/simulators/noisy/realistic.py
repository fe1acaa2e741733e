"""The noise of ``realistic_*``: what a real device has and its fake lacks.

The constants here are assumptions. All else comes from the calibration file of the fake.
"""

from __future__ import annotations

import math
import zlib
from collections.abc import Sequence
from functools import cache
from itertools import pairwise

import numpy as np
from qiskit.providers import BackendV2

from qattn._util.arrays import Floats
from qattn.backends.simulators.noisy.channels import gate_matrix, phase_shifts
from qattn.backends.simulators.noisy.noise import DeviceNoise

#: Each error rate, T1 and T2 is off by a log-normal factor, of which this is one standard deviation.
DRIFT = 1.4
#: The standard deviation of a qubit's detuning, in Hz.
DETUNING = 5e3
#: The range of the sizes of a two-qubit gate's three phase errors, in radians. Each has a random sign.
PHASE_ERRORS = (0.01, 0.02)
#: The standard deviation of the share by which a qubit's pulses turn too far.
OVERROTATION = 0.005
#: How many times as often a 1 is misread as a 0 is.
READOUT_BIAS = 3.0
#: A two-qubit gate's error in a full layer over its error alone, where the file has no layer fidelity.
LAYER_FACTOR = 1.5

_PULSE_ANGLES = {"sx": math.pi / 2, "x": math.pi}


class RealisticNoise(DeviceNoise):
    """A fake device on one day, some time after its calibration.

    Args:
        device: The fake.
        entropy: That of the run's seed. It alone decides the drift, whichever qubits are used.
        factor: Multiplies every error rate. That of a coherent error is the square of its angle, so angles
            grow by the factor's root.
    """

    idles = True

    def __init__(self, device: BackendV2, entropy: int | Sequence[int] | None, factor: float = 1.0) -> None:
        super().__init__(device.target)
        self._rate_factor, self._angle_factor = factor, math.sqrt(factor)
        zz, self._layer_factor = _measured(device)
        self.zz = {pair: rate * self._angle_factor for pair, rate in zz.items() if factor}
        self._entropy = entropy
        self._draws: dict[tuple[str, tuple[int, ...]], list[float]] = {}

    def error(self, name: str, qubits: tuple[int, ...]) -> Floats | None:
        """The fake's error after drift, then the coherent errors. A qubit decays after it is measured."""
        seconds = self.stated(name, qubits).duration or 0.0
        if name.startswith("measure"):
            return self.decay(qubits[0], seconds)
        if (error := super().error(name, qubits)) is None:
            return None
        if len(qubits) == 2:
            least, most = (angle * self._angle_factor for angle in PHASE_ERRORS)
            shares = [math.erf(draw / math.sqrt(2)) for draw in self._normals("phases", qubits)]
            low, high, both = (math.copysign(least, share) + (most - least) * share for share in shares)
            low, high = low - self.detuning(qubits[0]) * seconds, high - self.detuning(qubits[1]) * seconds
            return phase_shifts(0.0, low, high, low + high + both) @ error
        excess = _PULSE_ANGLES.get(name, 0.0) * OVERROTATION * self._normals("amplitude", qubits)[0]
        return gate_matrix("rx", excess * self._angle_factor) @ error

    def idle(self, qubit: int, seconds: float) -> Floats:
        """Decay, and the phase of the qubit's detuning."""
        return phase_shifts(0.0, -self.detuning(qubit) * seconds) @ self.decay(qubit, seconds)

    def confusion(self, qubit: int, name: str = "measure") -> Floats:
        """The stated error, shared unevenly between 0 and 1. Each share drifts by itself."""
        rate = 2 * self._rate_factor * (self.stated(name, (qubit,)).error or 0.0) / (1 + READOUT_BIAS)
        first, second, _ = self._drifts(name, (qubit,))
        up, down = min(rate * first, 0.5), min(rate * second * READOUT_BIAS, 0.5)
        return np.array([[1 - up, up], [down, 1 - down]])

    def reset(self, qubit: int) -> Floats:
        """A measurement and a flip if it reads 1, so a misread qubit is left in 1."""
        (_, up), (down, _) = self.confusion(qubit)
        matrix = super().reset(qubit)
        matrix[3] = [1 - up - down, 0, 0, down - up]
        return matrix

    def coherence_times(self, qubit: int) -> tuple[float, float]:
        """T1 and T2 after drift."""
        (t1, t2), (first, second, _) = super().coherence_times(qubit), self._drifts("coherence", (qubit,))
        if not self._rate_factor:
            return math.inf, math.inf
        return t1 * first / self._rate_factor, t2 * second / self._rate_factor

    def error_rate(self, name: str, qubits: tuple[int, ...]) -> float:
        """The error after drift. Every two-qubit gate counts as one of a full layer."""
        factor = self._rate_factor * (self._layer_factor if len(qubits) == 2 else 1.0)
        return super().error_rate(name, qubits) * factor * self._drifts("gate", qubits)[0]

    def detuning(self, qubit: int) -> float:
        return 2 * math.pi * DETUNING * self._angle_factor * self._normals("detuning", (qubit,))[0]

    def _drifts(self, what: str, qubits: tuple[int, ...]) -> list[float]:
        return [DRIFT**draw for draw in self._normals(what, qubits)]

    def _normals(self, what: str, qubits: tuple[int, ...]) -> list[float]:
        """Three standard normal numbers, which are the same whenever they are asked for."""
        if (what, qubits) not in self._draws:
            seed = np.random.SeedSequence(
                self._entropy, spawn_key=(zlib.crc32(what.encode()), *sorted(qubits))
            )
            first, second, third = np.random.default_rng(seed).standard_normal(3).tolist()
            # A pair is the same pair in either order, and its first two numbers are those of its qubits.
            swapped = what == "phases" and qubits[0] > qubits[1]
            self._draws[what, qubits] = [second, first, third] if swapped else [first, second, third]
        return self._draws[what, qubits]


@cache
def _measured(device: BackendV2) -> tuple[dict[tuple[int, int], float], float]:
    """From the fake's file: each pair's ZZ in radians a second, and the factor on errors in a layer."""
    file, target = device.properties().to_dict(), device.target
    general = {entry["name"]: entry["value"] for entry in file.get("general", ())}
    errors = {
        tuple(sorted(qubits)): entry.error
        for name in ("cx", "ecr", "cz")
        if name in target
        for qubits, entry in target[name].items()
        if entry and entry.error
    }
    gigahertz = {(a, b): general.get(f"zz_{a}{b}") or general.get(f"zz_{b}{a}") for a, b in errors}
    zz = {pair: 2e9 * math.pi * value for pair, value in gigahertz.items() if value}

    chains = [one for one in file.get("general_qlists", ()) if 0 < general.get(one["name"], 0) < 1]
    if not chains:
        return zz, LAYER_FACTOR
    longest = max(chains, key=lambda chain: len(chain["qubits"]))
    chain = longest["qubits"]
    alone = [errors.get((min(pair), max(pair)), 1.0) for pair in pairwise(chain)]
    # A layer fidelity is a product of process fidelities, whose errors are 5/4 of the average ones.
    layered = 0.8 * (1 - general[longest["name"]] ** (1 / len(alone)))
    return zz, max(layered / float(np.mean(alone)), 1.0)
