"""The noise of a fake device, as its calibration states it."""

from __future__ import annotations

import math

import numpy as np
from qiskit.circuit import Gate
from qiskit.transpiler import InstructionProperties, Target

from qattn._util.arrays import Floats


class DeviceNoise:
    """What Aer's ``NoiseModel.from_backend`` makes of a target, as matrices in the Pauli basis.

    Aer takes seconds to build its errors for a large device, so they are written out here.

    Attributes:
        target: The calibration.
        idles: Whether a qubit that waits suffers even where the circuit has no delay.
        zz: For coupled qubits, the radians a second by which their state 11 turns.
    """

    idles = False

    def __init__(self, target: Target) -> None:
        self.target, self._qubits = target, target.qubit_properties
        self.zz: dict[tuple[int, int], float] = {}

    def error(self, name: str, qubits: tuple[int, ...]) -> Floats | None:
        """The channel that follows a gate: decay, and as much depolarizing as makes up its error."""
        stated = self.stated(name, qubits)
        if not (stated.error or stated.duration) or not isinstance(
            self.target.operation_from_name(name), Gate
        ):
            return None
        decay: Floats = np.ones((1, 1))
        for qubit in qubits:
            decay = np.asarray(np.kron(self.decay(qubit, stated.duration or 0.0), decay), dtype=float)
        size = 2 ** len(qubits)
        fidelity = (np.trace(decay) / size + 1) / (size + 1)
        missing = min(self.error_rate(name, qubits), size / (size + 1)) - (1 - fidelity)
        lost = min(size * missing / (size * fidelity - 1), size**2 / (size**2 - 1)) if missing > 0 else 0.0
        return decay * np.array([1.0] + [1 - lost] * (size**2 - 1))

    def idle(self, qubit: int, seconds: float) -> Floats:
        """The channel of a qubit that waits."""
        return self.decay(qubit, seconds)

    def confusion(self, qubit: int, name: str = "measure") -> Floats:
        """The chance of reading each column when the qubit holds each row."""
        stated = self.stated(name, (qubit,))
        flip = stated.error or 0.0
        up, down = getattr(stated, "prob_meas1_prep0", flip), getattr(stated, "prob_meas0_prep1", flip)
        return np.array([[1 - up, up], [down, 1 - down]])

    def reset(self, qubit: int) -> Floats:
        """The channel of a reset."""
        return np.outer([1.0, 0, 0, 1], [1.0, 0, 0, 0])

    def decay(self, qubit: int, seconds: float) -> Floats:
        """Relaxation to 0, and dephasing."""
        t1, t2 = self.coherence_times(qubit)
        excited, coherent = math.exp(-seconds / t1), math.exp(-seconds / min(t2, 2 * t1))
        matrix = np.diag([1.0, coherent, coherent, excited])
        matrix[3, 0] = 1 - excited
        return matrix

    def coherence_times(self, qubit: int) -> tuple[float, float]:
        """T1 and T2, which are infinite where the target has none."""
        known = self._qubits[qubit] if self._qubits else None
        return (known.t1 or math.inf, known.t2 or math.inf) if known else (math.inf, math.inf)

    def error_rate(self, name: str, qubits: tuple[int, ...]) -> float:
        """One minus a gate's average fidelity."""
        return self.stated(name, qubits).error or 0.0

    def stated(self, name: str, qubits: tuple[int, ...]) -> InstructionProperties:
        """What the target says of an instruction, which may be nothing."""
        return (self.target[name].get(qubits) if name in self.target else None) or InstructionProperties()
