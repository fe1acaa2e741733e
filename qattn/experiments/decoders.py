"""How to read an experiment's outcomes: which registers, where the values go, and what probes should give.

Decoders are plain data. Job records hold them, so a field keeps its meaning for ever, and a new one needs a
default under which older records read as before.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cache, partial
from typing import Annotated, ClassVar, Literal, TypeAlias

import numpy as np
from pydantic import Field, PlainSerializer, PlainValidator, TypeAdapter

from qattn._util.arrays import Floats, Integers
from qattn._util.storage import Document
from qattn.experiments.statistics import Statistic, Statistics

_AS_LISTS = PlainSerializer(np.ndarray.tolist)
StoredFloats: TypeAlias = Annotated[Floats, PlainValidator(partial(np.array, dtype=float)), _AS_LISTS]
StoredIntegers: TypeAlias = Annotated[Integers, PlainValidator(partial(np.array, dtype=np.int64)), _AS_LISTS]

#: A score is its overlap over the roots of the two squared norms. Unit vectors need only the overlap.
Quantity: TypeAlias = Literal["overlap", "query_norm", "key_norm"]


@dataclass(frozen=True)
class Observable:
    """A number for each joint reading of some registers, the first of them most significant."""

    registers: tuple[str, ...]
    values: tuple[float, ...]


TEST = Observable(("test_bits",), (1.0, -1.0))
FLAGGED_TEST = Observable(("ancilla_bits", "test_bits"), (1.0, -1.0, 0.0, 0.0))
RATE = Observable(("ancilla_bits",), (1.0, 0.0))


@dataclass(frozen=True, eq=False)
class MeanDecoder:
    """Each binding, or each reading of its index registers, gives an observable's mean for a pair or token.

    Attributes:
        head: Which of the heads that run together it belongs to.
        quantity: What ``scale`` times the mean is.
        observable: What to average.
        cells: ``(bindings, readings of the index registers)``: the place of each mean in the flattened
            array ``(sequences, n, m)`` of pairs or ``(sequences, n)`` of tokens, or -1 for none.
        index_registers: The registers that tell which pair or token of a tile a shot belongs to.
        scale: Undoes the scaling that made a contraction of the weights.
        iterations: The Grover iterations under amplitude estimation, and else None.
        known: The observable's mean on each probe without noise, where there are probes.
        weights: Where features are cut into tiles, each binding's weight in the sum that gives its cell.
        cut: The most qubits in a part, where the circuit was cut.
    """

    head: int
    quantity: Quantity
    observable: Observable
    cells: StoredIntegers
    index_registers: tuple[str, ...] = ()
    scale: float = 1.0
    iterations: int | None = None
    known: StoredFloats | None = None
    weights: StoredFloats | None = None
    cut: int | None = None
    kind: Literal["mean"] = "mean"

    @property
    def tests(self) -> int:
        """The uses of the Hadamard test and of its inverse in one shot."""
        return 2 * (self.iterations or 0) + 1 if self.quantity == "overlap" else 0


@dataclass(frozen=True, eq=False)
class RowDecoder:
    """Each binding gives an attention row and an output row.

    Attributes:
        head: Which of the heads that run together it belongs to.
        rows: The row of each binding, counted through all sequences. With no rows, the bindings are the
            probes of the next experiment, whose branches hold data and so cannot be bound anew.
        kept_share: The share of each binding's shots that was expected to pass post-selection.
        known: For each register, its probabilities in each probe without noise, where there are probes.
            ``"gate"`` has those of ``choice_bits``, where the probes differ in the residual's gate.
            ``"overlaps"`` has the overlap of each source, where the row measures its own scores.
            ``"kept"`` has the share of each probe's shots that is kept. With it, shots are calibrated
            before they are post-selected.
        tests: The uses of the Hadamard test in one shot.
        bias_bound: The bound on the route's relative bias of the attention weights.
        route: The settings that were worked out, for the result.
    """

    head: int
    rows: StoredIntegers
    kept_share: StoredFloats
    known: dict[str, StoredFloats] | None = None
    tests: int = 0
    bias_bound: float = 0.0
    route: Document = field(default_factory=dict)
    kind: Literal["row"] = "row"

    @property
    def share_of_row(self) -> float:
        """What its circuit weighs among all the circuits of its rows."""
        return 1.0


@dataclass(frozen=True, eq=False)
class TermDecoder(RowDecoder):
    """Each binding gives one term of a row, which is a mixture of circuits.

    The row is the sum over its terms of ``weight`` times the chance of a kept shot with each reading.
    ``kept_share`` is that of the whole row.
    """

    weight: float = 1.0
    kind: Literal["term"] = "term"  # type: ignore[assignment]

    @property
    def share_of_row(self) -> float:
        return self.weight


#: The probability vectors that a cut row is made of: attention rows, tokens (or their value rows), the
#: columns of ``w_v``, the residual's tokens, and the two readings of its gate.
Part: TypeAlias = Literal["source", "tokens", "columns", "residual", "gate"]


@dataclass(frozen=True, eq=False)
class LoadDecoder:
    """Each binding gives the distribution of some bits of a vector's index, given the higher bits.

    Attributes:
        head: Which of the heads that run together it belongs to.
        part: The vectors that are loaded.
        vectors: The vector of each binding, counted through all sequences.
        prefixes: The value of the higher bits in each binding.
        lower_bits: The number of bits below those that are measured.
        cut: The most qubits in a part, or 0 for a token that is a circuit and is read whole.
        known: The probabilities in each probe without noise, where there are probes.
        entries: The entry that each reading of each binding stands for, where those were shuffled.
    """

    head: int
    part: Part
    vectors: StoredIntegers
    prefixes: StoredIntegers
    lower_bits: int
    cut: int
    known: StoredFloats | None = None
    entries: StoredIntegers | None = None
    kind: Literal["load"] = "load"

    @property
    def tests(self) -> int:
        """A load holds no Hadamard test."""
        return 0


@dataclass(frozen=True, eq=False)
class PairDecoder:
    """Each binding gives the score of two states, from the mean parity of one statistic.

    Attributes:
        head: Which of the heads that run together it belongs to.
        statistic: What is kept of a shot.
        cells: For each binding, the places of its score in the flattened array of pairs, or -1 for none.
        lowest: The score where the mean parity is -1. It is 1 where that is 1.
        forms: The numbers of the query's and the key's gates. A circuit without probes is calibrated by the
            two that have the same number on both sides.
        known: The score of each probe without noise, where there are probes.
        near_misses: The score is the share of shots whose statistic is 0. Those where it is 1 are counted
            apart from the rest, since a single error can turn them into hits.
        missed: About what calibration misses in a score far from 1, as a share of the signal that noise took.
        exposure: The share of the circuit's errors that reach the score, for forecasts.
    """

    head: int
    statistic: Statistic
    cells: StoredIntegers
    lowest: float
    forms: tuple[int, int]
    known: StoredFloats | None
    near_misses: bool
    missed: float
    exposure: float
    kind: Literal["pair"] = "pair"

    tests: ClassVar[int] = 1

    @property
    def statistics(self) -> Statistics:
        """Its one statistic."""
        return (self.statistic,)


#: The states whose observables are read: after the value weights, and before them.
StatePart: TypeAlias = Literal["tokens", "residual"]


@dataclass(frozen=True, eq=False)
class ReadingDecoder:
    """Each binding gives some terms of the observables of one token's state.

    Attributes:
        head: Which of the heads that run together it belongs to.
        part: Which of the token's states is read.
        statistics: What is kept of a shot.
        tokens: The token of each binding, counted through all sequences.
        owners: The observable that each statistic belongs to.
        weights: What its mean parity is multiplied by there.
        known: ``(probes, statistics)``: the mean parities without noise, where there are probes.
        exposure: As in ``PairDecoder``.
    """

    head: int
    part: StatePart
    statistics: Statistics
    tokens: StoredIntegers
    owners: StoredIntegers
    weights: StoredFloats
    known: StoredFloats | None
    exposure: float
    kind: Literal["reading"] = "reading"

    tests: ClassVar[int] = 0


@dataclass(frozen=True, eq=False)
class SampleDecoder:
    """Each binding gives a distribution, in which misreading of the ``corrected`` bits is undone."""

    corrected: tuple[int, ...]
    kind: Literal["sample"] = "sample"

    head: ClassVar[int] = 0
    tests: ClassVar[int] = 0


Decoder: TypeAlias = (
    MeanDecoder | RowDecoder | TermDecoder | LoadDecoder | PairDecoder | ReadingDecoder | SampleDecoder
)


def circuit_kind(decoder: Decoder) -> str:
    """Whether it reads ``"scores"``, ``"values"`` of states, or ``"rows"``."""
    if isinstance(decoder, MeanDecoder | PairDecoder):
        return "scores"
    of_state = isinstance(decoder, ReadingDecoder) or (isinstance(decoder, LoadDecoder) and not decoder.cut)
    return "values" if of_state else "rows"


@cache
def _adapter() -> TypeAdapter[Decoder]:
    return TypeAdapter(Annotated[Decoder, Field(discriminator="kind")])


def decoder_to_dict(decoder: Decoder) -> Document:
    """A decoder as JSON values."""
    return _adapter().dump_python(decoder, mode="json")


def decoder_from_dict(data: Document) -> Decoder:
    """Undo :func:`decoder_to_dict`."""
    return _adapter().validate_python(data)
