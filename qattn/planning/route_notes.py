"""What a result says of its own circuits: which were cut, and whose gate errors its error bars leave out."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from dataclasses import dataclass

from qattn._util.storage import Document
from qattn.experiments.decoders import (
    Decoder,
    LoadDecoder,
    MeanDecoder,
    PairDecoder,
    RowDecoder,
    circuit_kind,
)
from qattn.planning.settings import Settings


@dataclass(frozen=True)
class RouteNotes:
    """Notes on a head's ``"scores"`` and ``"rows"``, taken from the decoders of what has run.

    Attributes:
        qubits: The most qubits in a part, or 0 if nothing was cut.
        cut: Which of the two were cut.
        uncalibrated: Which of the two ran under noise without probes.
    """

    qubits: int = 0
    cut: frozenset[str] = frozenset()
    uncalibrated: frozenset[str] = frozenset()

    def with_round(self, decoders: Iterable[Decoder], settings: Settings) -> RouteNotes:
        """The notes after one more round."""
        qubits, cut, uncalibrated = self.qubits, set(self.cut), set(self.uncalibrated)
        for decoder in decoders:
            what = circuit_kind(decoder)
            if isinstance(decoder, MeanDecoder | LoadDecoder) and decoder.cut:
                qubits, cut = max(qubits, decoder.cut), cut | {what}
            # A mitigated load goes without probes only where it has no two-qubit gate, and a pair of states
            # only where mirrors calibrate it.
            needs_none = isinstance(decoder, PairDecoder) or (
                isinstance(decoder, LoadDecoder) and decoder.cut
            )
            probed = getattr(decoder, "known", None) is not None or (needs_none and settings.mitigated)
            if settings.capabilities.noisy and not probed:
                with_scores = isinstance(decoder, RowDecoder) and "tests" in decoder.route
                uncalibrated |= {what, "scores"} if with_scores else {what}
        return RouteNotes(qubits, frozenset(cut), frozenset(uncalibrated))

    def warn_if_uncalibrated(self, settings: Settings) -> None:
        """Say so when mitigation was wanted, and some circuits had no probes."""
        if settings.mitigated and self.uncalibrated:
            warnings.warn(
                f"the {_listed(self.uncalibrated)} of this route cannot be calibrated, so the error bars "
                "leave out their gate errors and may be far too small",
                stacklevel=2,
            )

    def to_dict(self) -> Document:
        """The entries of a result's ``route``."""
        notes: Document = {}
        if self.cut:
            notes |= {"cut": self.qubits, "cut_circuits": _listed(self.cut)}
        if self.uncalibrated:
            notes["caveat"] = f"error bars leave out gate errors in the {_listed(self.uncalibrated)}"
        return notes


def _listed(names: frozenset[str]) -> str:
    return " and ".join(sorted(names, reverse=True))
