"""The states of many tokens, grouped by the gates that prepare them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from qattn._util.arrays import Flags, Floats, Integers
from qattn.circuits.rotations import Rotations
from qattn.experiments.state_templates import Preparation, grouped

#: Some gates with their angles: a row for each state, or one row for all.
Gates: TypeAlias = tuple[Rotations, Floats]


@dataclass(frozen=True, eq=False)
class States:
    """A state for each token of some sequences.

    Attributes:
        forms: The states, in groups that differ only in their angles. A feature map gives one group.
        form: ``(sequences, n)``: the group of each token's state.
        row: Its place in that group.
    """

    forms: list[Preparation]
    form: Integers
    row: Integers

    @classmethod
    def of(cls, tokens: Sequence[Gates], shape: tuple[int, ...], *then: Gates) -> States:
        """The gates of the tokens, for all at once or for each in turn, followed by some more."""
        prepared = [Preparation.of(token, *then) for token in tokens]
        places = np.arange(np.prod(shape))
        groups = [(places, prepared[0])] if len(prepared) == 1 else grouped(prepared)
        form, row = np.zeros((2, len(places)), dtype=np.int64)
        for number, (members, states) in enumerate(groups):
            form[members], row[members] = number, np.arange(len(members)) % len(states.rows)
        return cls([states for _, states in groups], form.reshape(shape), row.reshape(shape))

    @property
    def qubits(self) -> int:
        """The number of qubits."""
        return self.forms[0].qubits

    def repeated(self, times: int) -> States:
        """All the sequences that many times over."""
        return replace(self, form=np.tile(self.form, (times, 1)), row=np.tile(self.row, (times, 1)))

    def by_form(self, wanted: Flags) -> Iterator[tuple[Integers, Preparation]]:
        """For each form, the flat places of its wanted tokens, and their states with a binding for each."""
        for number, states in enumerate(self.forms):
            if len(places := np.flatnonzero(wanted & (self.form == number))):
                yield places, picked(states, self.row.ravel()[places])


class Pairs(NamedTuple):
    """Pairs that one circuit compares, a binding each.

    Attributes:
        places: Their places in the flattened array ``(sequences, n, m)``.
        query: The states of their queries.
        key: Those of their keys.
    """

    places: Integers
    query: Preparation
    key: Preparation


def pairs_by_form(queries: States, keys: States, wanted: Flags) -> Iterator[Pairs]:
    """The wanted pairs, in groups that share their gates."""
    places = np.flatnonzero(wanted)
    sequence, row, column = np.unravel_index(places, wanted.shape)
    forms = queries.form[sequence, row] * len(keys.forms) + keys.form[sequence, column]
    for both in np.unique(forms):
        own, (of_query, of_key) = forms == both, divmod(both, len(keys.forms))
        yield Pairs(
            places[own],
            picked(queries.forms[of_query], queries.row[sequence, row][own]),
            picked(keys.forms[of_key], keys.row[sequence, column][own]),
        )


def picked(states: Preparation, rows: Integers) -> Preparation:
    """The states with a binding for each of these rows."""
    return replace(states, picks={"turns": rows})


def extended(states: Preparation, more: Preparation) -> Preparation:
    """The same bindings, and then one for each of some more states of the same form."""
    added = len(states.rows) + np.arange(len(more.rows))
    return picked(states.joined(more), np.concatenate([states.picks["turns"], added]))
