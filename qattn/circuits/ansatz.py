"""The rotation-CRY ansatz: a trainable block encoding."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from qiskit.circuit import ParameterVector, QuantumCircuit, QuantumRegister, Qubit
from qiskit.circuit.parameterexpression import ParameterValueType

from qattn._util.checks import as_count, as_numbers, as_reals
from qattn.circuits.angles import Angles, as_angle
from qattn.circuits.ansatz_fit import Rotation, evolved, fitted_angles
from qattn.circuits.tree import pad, width


def ansatz_rotations(d: int, layers: int) -> list[Rotation]:
    """The gates of the ansatz in order, one for each angle."""
    b, layers = width(as_count(d, "d", 1, floats=False)), as_count(layers, "layers", 0, floats=False)
    turns = [Rotation(axis, qubit) for qubit in range(b + 1) for axis in "zyz"]
    anchors = [Rotation("y", qubit, b) for qubit in range(b)]
    bricks = [Rotation("y", qubit + 1, qubit) for qubit in range(b - 1)]
    return (turns + anchors + bricks) * layers + turns


@dataclass(frozen=True, eq=False)
class Ansatz(Angles):
    """The paper's rotation-CRY circuit, which can stand for ``w_q`` or ``w_k`` in a layer.

    On ``b`` data qubits and an ancilla, each layer turns every qubit by Rz, Ry and Rz, then applies a
    CRY from the ancilla to each data qubit and from each data qubit to the next. One more round of
    turns ends the circuit. The weights are the block in which the ancilla starts and ends in 0.

    Args:
        values: The ``layers (5b + 2) + 3 (b + 1)`` angles, in the order of the gates.
        d: The number of features.
    """

    d: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "d", as_count(self.d, "d", 1, floats=False))
        values = np.array(list(self.values) if isinstance(self.values, ParameterVector) else self.values)
        if values.dtype == object and values.ndim == 1:
            values = np.array([as_angle(value, "the ansatz") for value in values])
        else:
            values = as_reals(values, "the ansatz", 1)
        values.setflags(write=False)
        object.__setattr__(self, "values", values)
        if self.layers < 0 or self.size != len(self.rotations):
            b = width(self.d)
            raise ValueError(
                f"an ansatz for d = {self.d} has {3 * (b + 1)} angles and {5 * b + 2} more for each "
                f"layer, but these are {self.size}"
            )

    @property
    def layers(self) -> int:
        """The number of entangling layers."""
        b = width(self.d)
        return (self.size - 3 * (b + 1)) // (5 * b + 2)

    @property
    def rotations(self) -> list[Rotation]:
        """The ``(axis, target, control)`` of each angle's gate."""
        return ansatz_rotations(self.d, self.layers)

    @classmethod
    def random(cls, d: int, layers: int = 2, seed: int | np.random.Generator | None = None) -> Ansatz:
        """An ansatz with angles drawn evenly from ``[-pi, pi)``.

        Args:
            d: The number of features.
            layers: The number of entangling layers.
            seed: One seed gives one ansatz.

        Returns:
            An ansatz of numbers.
        """
        return cls(np.random.default_rng(seed).uniform(-np.pi, np.pi, len(ansatz_rotations(d, layers))), d)

    @classmethod
    def fit(
        cls,
        w: ArrayLike,
        layers: int | None = None,
        seed: int | np.random.Generator | None = 0,
        *,
        tolerance: float = 1e-6,
    ) -> Ansatz:
        """An ansatz whose matrix is the contraction ``w``, by least squares from a few random starts.

        By default it has twice as many angles as ``w`` has real numbers. It warns, and returns the
        best one found, if the error in operator norm stays above ``tolerance``.

        Args:
            w: Shape ``(r, d)`` with ``r <= 2^b``, and no singular value above 1.
            layers: The number of entangling layers.
            seed: Chooses the starts.
            tolerance: The error at which the search stops.

        Returns:
            An ansatz whose :meth:`matrix` is ``w``, filled up with rows of zeros.
        """
        if not tolerance > 0:
            raise ValueError(f"the tolerance must be above 0, but is {tolerance}")
        target = as_numbers(w, "w", 2)
        d, size = target.shape[-1], 2 ** width(target.shape[-1])
        if target.ndim != 2 or len(target) > size:
            raise ValueError(f"an ansatz for d = {d} has at most {size} rows, but w has shape {target.shape}")
        if (norm := np.linalg.norm(target, 2)) > 1 + 1e-9:
            raise ValueError(
                f"w is no contraction: its norm is {norm:.6g}. Divide by that; scores stay the same"
            )
        layers = -(-4 * size * d // (5 * width(d) + 2)) if layers is None else layers
        rotations, rng = ansatz_rotations(d, layers), np.random.default_rng(seed)
        values, error = fitted_angles(pad(target, size, d), rotations, rng, tolerance)
        if error > tolerance:
            warnings.warn(
                f"the fit with {layers} layers is off by {error:.2g}; give it more layers", stacklevel=2
            )
        return cls(values, d)

    def matrix(self) -> NDArray[np.complex128]:
        """The weights, of shape ``(2^b, d)``: square where ``d`` is a power of two above 1."""
        if self.values.dtype == object:
            raise ValueError("an ansatz of Parameters has no matrix; give it numbers with .with_values()")
        size = 2 ** width(self.d)
        return evolved(np.eye(2 * size, self.d, dtype=complex), self.rotations, self.single())[:size]


def append_rotation(
    circuit: QuantumCircuit,
    rotation: Rotation,
    angles: Sequence[ParameterValueType],
    select: Qubit | None = None,
) -> None:
    """Apply a rotation by ``angles[0]``, or by ``angles[s]`` where the qubit ``select`` reads ``s``.

    CRY is spelled out in Ry and CX, because Aer misses its angle when it binds at run time.
    """
    steps, controls = [angles[0]], []
    if select is not None:
        steps, controls = [(angles[0] + angles[1]) / 2, (angles[0] - angles[1]) / 2], [select]
    if rotation.control is not None:
        steps = [step / 2 for step in steps] + [-step / 2 for step in reversed(steps)]
        controls.append(circuit.qubits[rotation.control])
    for number, step in enumerate(steps):
        getattr(circuit, f"r{rotation.axis}")(step, rotation.target)
        if controls:
            circuit.cx(controls[number % len(controls)], rotation.target)


def ansatz_circuit(ansatz: Ansatz) -> QuantumCircuit:
    """The circuit of an ansatz, on the registers ``data`` and ``ancilla``.

    It takes ``2 (2b - 1)`` CX for each layer. For a template pass ``ansatz.parameterized(name)``.
    Paper: Construction "Hardware-efficient rotation-CRY ansatz".

    Args:
        ansatz: The angles, as numbers or as Parameters.

    Returns:
        A circuit of ``b + 1`` qubits that measures nothing. Its ``metadata["scale"]`` is 1.
    """
    if not isinstance(ansatz, Ansatz):
        raise ValueError(f"expected an Ansatz, but got {type(ansatz).__name__}; use Ansatz(values, d)")
    circuit = QuantumCircuit(QuantumRegister(width(ansatz.d), "data"), QuantumRegister(1, "ancilla"))
    for rotation, value in zip(ansatz.rotations, ansatz.single(), strict=True):
        append_rotation(circuit, rotation, [value])
    circuit.name, circuit.metadata = "ansatz", {"scale": 1.0}
    return circuit
