"""The circuits that measure overlaps and norms."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from qiskit.circuit import QuantumCircuit, QuantumRegister

from qattn._util.arrays import Array
from qattn.circuits.amplification import amplitude_amplification
from qattn.circuits.angles import Angles, LoadAngles
from qattn.circuits.ansatz import Ansatz
from qattn.circuits.block_score import block_hadamard_test, comparison
from qattn.circuits.composed import both_encodings, encoded
from qattn.circuits.hadamard import append_weights, interference, measured
from qattn.circuits.loading import Load, append_load, control_count, target_count
from qattn.circuits.norm import attenuation, norm_circuit
from qattn.circuits.schmidt import StateAngles, append_state
from qattn.circuits.superposed import superpose, superposed_interference
from qattn.circuits.synthesis.steps import Step, append_steps
from qattn.experiments.template import Template

#: The index registers of a superposed test. A superposed norm circuit has only the first.
INDICES = ("query", "key")


@dataclass(frozen=True, eq=False)
class BlockWeights(Template):
    """One block encoding: of ``w_q† w_k`` in a Hadamard test, or of ``w† w`` in a norm circuit.

    Attributes:
        factors: ``(w_q, w_k)`` or ``(w,)``.
        matrix: Their product, scaled to a contraction.
        synthesize: False keeps the change of basis as one matrix gate.
    """

    factors: tuple[Array, ...]
    matrix: Array
    synthesize: bool

    def circuit(self) -> QuantumCircuit:
        build = comparison if len(self.factors) == 2 else attenuation
        return build(self.matrix, synthesize=self.synthesize)


@dataclass(frozen=True, eq=False)
class ComposedWeights(Template):
    """The paper's form: an encoding of each of ``(w_q, w_k)`` under the test qubit, or of ``(w,)`` alone."""

    factors: tuple[Array | Ansatz, ...]

    def circuit(self) -> QuantumCircuit:
        return both_encodings(*self.factors) if len(self.factors) == 2 else encoded(self.factors[0])


@dataclass(frozen=True, eq=False)
class TileWeights(Template):
    """The comparison of a tile of the weights. Tiles with the same gates differ only in ``turns``.

    Attributes:
        gates: The steps on ``(data, test, ancilla)``, with an angle of 0 in each rotation.
        turns: The angle of each rotation.
        qubits: The number of qubits.
    """

    gates: list[Step]
    turns: Angles
    qubits: int

    def circuit(self) -> QuantumCircuit:
        turns = iter(self.turns.single())
        steps = [step if step.angle is None else step._replace(angle=next(turns)) for step in self.gates]
        return append_steps(QuantumCircuit(self.qubits), steps)


Weights: TypeAlias = BlockWeights | ComposedWeights


@dataclass(frozen=True, eq=False)
class PairTest(Template):
    """The Hadamard test of one pair, followed by some Grover iterations."""

    pair: Load | StateAngles
    weights: Weights | TileWeights | None
    iterations: int = 0
    own_tokens = "pair"

    def circuit(self) -> QuantumCircuit:
        if isinstance(self.pair, StateAngles):
            data, test = QuantumRegister(self.pair.targets - 1, "data"), QuantumRegister(1, "test")
            circuit = QuantumCircuit(data, test, name="hadamard_test")
            append_state(circuit, self.pair, circuit.qubits)
            append_weights(circuit, self.weights and self.weights.circuit(), data, test)
            circuit.h(test)
            return measured(_amplified(circuit, self.iterations))
        if isinstance(self.weights, BlockWeights) and self.weights.synthesize:
            # This builder merges the weights' first gates into the load.
            return block_hadamard_test(self.pair, *self.weights.factors)
        circuit = interference(self.pair, self.weights and self.weights.circuit())
        return measured(_amplified(circuit, self.iterations))


@dataclass(frozen=True, eq=False)
class SuperposedTest(Template):
    """The Hadamard tests of a tile of pairs. ``shares`` loads the index registers, where that is uneven."""

    queries: Load
    keys: Load
    weights: Weights | None
    shares: LoadAngles | None = None
    iterations: int = 0

    def circuit(self) -> QuantumCircuit:
        test = superposed_interference(self.queries, self.keys, self.weights and self.weights.circuit())
        return measured(superpose(_amplified(test, self.iterations), INDICES, self.shares))


@dataclass(frozen=True, eq=False)
class TokenNorm(Template):
    """The post-selection rate of one token."""

    token: Load
    weights: Weights
    own_tokens = "token"

    def circuit(self) -> QuantumCircuit:
        if isinstance(self.weights, BlockWeights) and self.weights.synthesize:
            return norm_circuit(self.token, *self.weights.factors)
        return measured(_weighted_load(self.token, self.weights))


@dataclass(frozen=True, eq=False)
class SuperposedNorm(Template):
    """The post-selection rates of a tile of tokens."""

    tokens: Load
    weights: Weights
    shares: LoadAngles | None = None

    def circuit(self) -> QuantumCircuit:
        index = QuantumRegister(control_count(self.tokens), INDICES[0])
        return measured(superpose(_weighted_load(self.tokens, self.weights, index), INDICES[:1], self.shares))


def _amplified(test: QuantumCircuit, iterations: int) -> QuantumCircuit:
    if not iterations:
        return test
    controls = [register.name for register in test.qregs if register.name in INDICES]
    return amplitude_amplification(test, "test", [(np.pi, np.pi)] * iterations, controls=controls)


def _weighted_load(load: Load, weights: Weights, *index: QuantumRegister) -> QuantumCircuit:
    data = QuantumRegister(target_count(load), "data")
    circuit = QuantumCircuit(data, *index, name="norm")
    append_load(circuit, load, data, circuit.qubits[len(data) :])
    append_weights(circuit, weights.circuit(), data)
    return circuit
