"""The row circuit and its three parts: the source register, the value channel and the residual."""

from __future__ import annotations

from dataclasses import dataclass

from qiskit.circuit import QuantumCircuit

from qattn._util.arrays import Array, Floats
from qattn.circuits.amplification import amplitude_amplification
from qattn.circuits.angles import Angles, LoadAngles
from qattn.circuits.feedforward import feedforward_register
from qattn.circuits.loading import Load
from qattn.circuits.poisson import poisson_register
from qattn.circuits.postselect import postselect_register
from qattn.circuits.qsvt import qsvt_register
from qattn.circuits.residual import gated_residual
from qattn.circuits.row import joined, read_once
from qattn.circuits.softmax import softmax_register
from qattn.circuits.values import compiled_values, feedforward_values, value_channel
from qattn.experiments.template import Template


@dataclass(frozen=True, eq=False)
class LoadedSource(Template):
    """``softmax="compiled"``: the attention row is one load."""

    row: LoadAngles

    def circuit(self) -> QuantumCircuit:
        return softmax_register(self.row)


@dataclass(frozen=True, eq=False)
class PostSelectedSource(Template):
    """``softmax="postselect"``. With ``phases`` the stages are coherent, and amplified by those."""

    start: LoadAngles
    stages: tuple[LoadAngles, ...]
    phases: tuple[tuple[float, float], ...] | None = None

    def circuit(self) -> QuantumCircuit:
        register = postselect_register(self.start, self.stages, coherent=self.phases is not None)
        return register if self.phases is None else amplitude_amplification(register, "flag", self.phases)


@dataclass(frozen=True, eq=False)
class FeedForwardSource(Template):
    """``softmax="feedforward"``."""

    start: LoadAngles
    tests: LoadAngles
    table: Floats

    def circuit(self) -> QuantumCircuit:
        return feedforward_register(self.start, self.tests, self.table)


@dataclass(frozen=True, eq=False)
class RepeatedTests(Template):
    """One term of ``softmax="poisson"``."""

    start: LoadAngles
    test: Template
    count: int
    negative: bool

    def circuit(self) -> QuantumCircuit:
        return poisson_register(self.start, self.test.circuit(), self.count, negative=self.negative)


@dataclass(frozen=True, eq=False)
class QSVTSource(Template):
    """``softmax="qsvt"``."""

    start: LoadAngles
    tests: LoadAngles
    phases: Floats

    def circuit(self) -> QuantumCircuit:
        return qsvt_register(self.start, self.tests, list(self.phases))


@dataclass(frozen=True, eq=False)
class ValueChannel(Template):
    """``values="channel"``. Without ``columns`` it is ``values="compiled"``, whose tokens are value rows."""

    tokens: Load
    columns: LoadAngles | None

    def circuit(self) -> QuantumCircuit:
        if self.columns is None:
            return compiled_values(self.tokens)
        return value_channel(self.tokens, self.columns)


@dataclass(frozen=True, eq=False)
class FeedForwardValues(Template):
    """``values="feedforward"``. Its loads stand in branches, so they are data and not angles."""

    tokens: Array
    w_v: Floats

    def circuit(self) -> QuantumCircuit:
        return feedforward_values(list(self.tokens), self.w_v)


@dataclass(frozen=True, eq=False)
class Residual(Template):
    """The row's own token, and the gate angle as a number or as one angle for each binding."""

    token: Load
    eta: float | Angles
    own_tokens = "token"

    def circuit(self) -> QuantumCircuit:
        return gated_residual(self.token, self.eta.single()[0] if isinstance(self.eta, Angles) else self.eta)


@dataclass(frozen=True, eq=False)
class RowTemplate(Template):
    """One row. ``read_feature`` also measures which column of ``w_v`` a shot went through."""

    source: Template
    values: ValueChannel | FeedForwardValues | None
    residual: Residual | None
    read_feature: bool = False

    def circuit(self) -> QuantumCircuit:
        parts = [part.circuit() for part in (self.source, self.values, self.residual) if part is not None]
        feature = ["feature"] if self.read_feature else []
        return read_once(
            joined(*parts, name="row"), "flag", "source", *feature, "value", "residual", "choice"
        )
