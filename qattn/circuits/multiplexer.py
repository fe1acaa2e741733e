"""The multiplexed Ry gate, from which every load is made."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray
from qiskit.circuit import Gate, Parameter, QuantumCircuit
from qiskit.circuit.parameterexpression import ParameterValueType
from scipy.linalg import hadamard

from qattn._util.arrays import Array, Flags, Floats, Integers

_SIGNS = hadamard(32, dtype=float)


def walsh_hadamard(values: ArrayLike) -> Floats:
    """The unnormalised Walsh-Hadamard transform of the last axis, whose length is a power of two."""
    result = np.asarray(values, dtype=float)
    shape, done = result.shape, 1
    # A few bits at a time, as products with a small matrix, which are much quicker than passes of sums.
    while done < shape[-1]:
        size = min(shape[-1] // done, len(_SIGNS))
        signs = _SIGNS[:size, :size]
        result = result.reshape(-1, size) @ signs if done == 1 else signs @ result.reshape(-1, size, done)
        done *= size
    return result.reshape(shape) if done > 1 else result.copy()


def gray_code(bits: int) -> Integers:
    """All numbers of that many bits, ordered so that neighbours differ in one bit."""
    count = np.arange(2**bits)
    return count ^ (count >> 1)


def odd_parity(mask: int, bits: int) -> Flags:
    """For each number of that many bits, whether it shares an odd number of ones with ``mask``."""
    odd = np.zeros(2**bits, dtype=bool)
    for bit in range(bits):
        if mask >> bit & 1:
            odd.reshape(-1, 2, 2**bit)[:, 1] ^= True
    return odd


def walk_matrices(angles: Floats, controls: int, parities: Sequence[int] | Integers, final: int) -> Floats:
    """``(bindings, 2^controls, 2, 2)``: what a :class:`MultiplexedRy` does to its target.

    ``angles`` has a row of steps for each binding, and the other arguments are the gate's.
    """
    masks, spectrum = np.asarray(parities, dtype=np.int64), np.zeros((len(angles), 2**controls))
    if np.bincount(masks).max(initial=0) > 1:
        np.add.at(spectrum.T, masks, angles.T)
    else:
        spectrum[:, masks] = angles
    half = walsh_hadamard(spectrum)
    half /= 2
    # Each entry has its own block of memory, which simulators read far quicker than small matrices.
    entries = np.empty((2, 2, *half.shape))
    entries[1, 1] = np.cos(half, out=entries[0, 0])
    np.negative(np.sin(half, out=entries[1, 0]), out=entries[0, 1])
    if final:
        entries = np.where(odd_parity(final, controls), entries[::-1], entries)
    return entries.transpose(2, 3, 0, 1)


class MultiplexedRy(Gate):
    """Ry rotations of one target, with CX gates between them that flip the sign of each.

    Qubit 0 is the target and the others are the controls, least significant first. Step ``k`` rotates
    while the target carries the parity of the controls in the bit mask ``parities[k]``. When the
    controls read ``c``, the target undergoes::

        X^(final · c) Ry(sum_k (-1)^(parities[k] · c) angles[k])

    The gate costs one CX for each bit that changes along ``0, *parities, final``. A walk through the
    whole Gray code reaches any table of rotations in ``2^controls`` CX, or in one fewer if ``final``
    is its last step.

    Args:
        angles: One number or ``Parameter`` for each step.
        controls: The number of control qubits.
        parities: The bit mask of each step. The default is the whole Gray code.
        final: The parity left on the target at the end.
        label: What drawings call the gate. The builders give the name of what it loads.
    """

    def __init__(
        self,
        angles: Sequence[ParameterValueType] | Array,
        controls: int,
        parities: Sequence[int] | None = None,
        final: int = 0,
        label: str | None = None,
    ) -> None:
        if controls < 0:
            raise ValueError(f"the number of controls must not be negative, but is {controls}")
        self.parities = tuple(gray_code(controls).tolist() if parities is None else parities)
        self.final = final
        if len(angles) != len(self.parities):
            raise ValueError(f"the gate has {len(self.parities)} steps but was given {len(angles)} angles")
        if min((final, *self.parities)) < 0 or max((final, *self.parities)) >= 2**controls:
            raise ValueError(
                f"with {controls} controls a bit mask lies from 0 to {2**controls - 1}, "
                f"but parities are {list(self.parities)} and final is {final}"
            )
        params = angles.tolist() if isinstance(angles, np.ndarray) else list(angles)
        # Qiskit would check thousands of plain numbers one by one.
        plain = isinstance(angles, np.ndarray) and angles.dtype == float and angles.ndim == 1
        super().__init__("mux_ry", int(controls) + 1, [] if plain else params, label=label)
        if plain:
            self.params.extend(params)

    def _define(self) -> None:
        circuit, held = QuantumCircuit(self.num_qubits), 0
        for parity, angle in zip((*self.parities, self.final), (*self.params, None), strict=True):
            for bit in range(self.num_qubits - 1):
                if (parity ^ held) >> bit & 1:
                    circuit.cx(bit + 1, 0)
            held = parity
            if angle is not None:
                circuit.ry(angle, 0)
        self.definition = circuit

    def _qasm_decomposition(self) -> Gate:
        """The gate that Qiskit's OpenQASM exporters write in place of this one.

        Qiskit's exporter and importer each pair a gate's arguments with its Parameters by sorting
        them, and not in the same way. Names of one length keep both from mixing up the angles.
        """
        if not self.is_parameterized():
            return self
        digits = len(str(len(self.params)))
        formal = [Parameter(f"_angle_{step:0{digits}}") for step in range(len(self.params))]
        gate = Gate(self.name, self.num_qubits, self.params)
        gate.definition = MultiplexedRy(formal, self.num_qubits - 1, self.parities, self.final).definition
        return gate

    def inverse(self, annotated: bool = False) -> MultiplexedRy:
        """The inverse, as the same walk taken backwards.

        Args:
            annotated: Has no effect, since the inverse is always a ``MultiplexedRy``.

        Returns:
            A gate on the same qubits, with the same cost.
        """
        return MultiplexedRy(
            [-angle for angle in reversed(self.params)],
            self.num_qubits - 1,
            [parity ^ self.final for parity in reversed(self.parities)],
            self.final,
            self.label and (self.label[:-1] if self.label.endswith("†") else f"{self.label}†"),
        )

    def blocks(self) -> tuple[list[int], NDArray[np.complex128]]:
        """The gate's qubits that matter as controls, and the target's matrix for each of their values.

        Returns:
            The ``k`` qubits, least significant first, and matrices of shape ``(2^k, 2, 2)``.
        """
        controls, matrices = self.matrices(np.array([self.params], dtype=float))
        return controls, np.ascontiguousarray(matrices[0], dtype=complex)

    def matrices(self, angles: Floats) -> tuple[list[int], Floats]:
        """As :meth:`blocks`, for many bindings.

        Args:
            angles: A row for each binding, in place of the gate's own angles.

        Returns:
            The ``k`` qubits, and real matrices of shape ``(bindings, 2^k, 2, 2)``.
        """
        masks = np.array([*self.parities, self.final])
        used = np.bitwise_or.reduce(masks)
        bits = [bit for bit in range(self.num_qubits - 1) if used >> bit & 1]
        if len(bits) < self.num_qubits - 1:
            masks = (masks[:, None] >> np.array(bits, dtype=int) & 1) @ (1 << np.arange(len(bits)))
        return [bit + 1 for bit in bits], walk_matrices(angles, len(bits), masks[:-1], int(masks[-1]))
