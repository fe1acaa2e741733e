"""A score's test as part of a row's circuit, where the source register chooses the key."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qattn._util.arrays import Floats, Integers
from qattn.circuits.sharing import without_cz
from qattn.circuits.slots import Slot, unmerged
from qattn.circuits.tree import pad, tree_angles, width
from qattn.experiments.source_tests import SharedGates, StateFidelityTest, StateOverlapTest, VectorTest
from qattn.experiments.state_templates import grouped
from qattn.experiments.template import Template
from qattn.states.prepared import States

# Angles that are closer than this differ by round-off alone.
_SAME = 1e-13


class RowTests(NamedTuple):
    """The tests of all rows. A test reads 0 with a chance that runs from 0 to 1 as the score does to 1.

    Attributes:
        template: A circuit on ``source``, ``data`` and ``test``, with a binding for each row.
        qubits: Those of ``data`` and ``test``.
        scores: The scores for planning the shots, or NaN where the host cannot know them.
        probes: Gives the same gates with a binding for each row of wanted chances, ``(probes, sources)``.
    """

    template: Template
    qubits: int
    scores: Floats
    probes: Callable[[Floats, np.random.Generator], Template]


def vector_tests(queries: Floats, keys: Floats) -> RowTests:
    """The Hadamard tests of real unit vectors, ``(sequences, tokens, d)`` each."""
    m, d = keys.shape[1], 2 ** width(keys.shape[2])

    def template(queries: Floats, keys: Floats) -> Template:
        pairs = np.stack(np.broadcast_arrays(queries[..., None, :], keys), axis=-2)
        return VectorTest(tree_angles(pairs.reshape(-1, 2 * m, d), width(m) + 1), m)

    def probes(chances: Floats, rng: np.random.Generator) -> Template:
        query, other = rng.normal(size=(len(chances), 1, d)), rng.normal(size=(len(chances), m, d))
        query /= np.linalg.norm(query, axis=-1, keepdims=True)
        other -= (other * query).sum(axis=-1, keepdims=True) * query
        other /= np.linalg.norm(other, axis=-1, keepdims=True)
        score = 2 * chances[:, :m, None] - 1
        return template(query[:, 0], score * query + np.sqrt(1 - score**2) * other)

    own = template(pad(queries, d), pad(keys, d)[:, None])
    return RowTests(own, width(d) + 1, queries @ keys.swapaxes(1, 2), probes)


def state_tests(queries: States, keys: States, *, fidelity: bool) -> RowTests:
    """The tests of states, for their fidelity or else their overlap. All states share one list of gates."""
    (sequences, n), m = queries.form.shape, keys.form.shape[1]
    gates, (of_queries, of_keys) = _one_list(queries, keys)
    # (rows, gates, sources). Sources past the last repeat the first keys, which adds no control.
    key = np.repeat(of_keys[:, np.arange(2 ** width(m)) % m], n, axis=0).swapaxes(1, 2)
    query = np.broadcast_to(of_queries.reshape(sequences * n, -1, 1), key.shape)
    varies = np.abs(key - (key[..., :1] if fidelity else query)).max(axis=(0, 2)) > _SAME
    varies[0] = True
    # The last gate is the phase, which changes no fidelity.
    varies[-1] &= not fidelity

    def template(query: Floats, key: Floats) -> Template:
        if fidelity:
            undone = SharedGates.of(gates[1:], query[:, 1:, :1], np.zeros(len(gates) - 1, dtype=bool))
            return StateFidelityTest(SharedGates.of(gates, key, varies), undone)
        pairs = np.stack([query, key], axis=-1).reshape(*key.shape[:2], -1)
        return StateOverlapTest(SharedGates.of(gates, pairs, varies))

    def probes(chances: Floats, rng: np.random.Generator) -> Template:
        # Each key is the query but for its first rotation, so its score is known without simulating it.
        some = query[rng.choice(len(query), len(chances))]
        turned = some.copy()
        turned[:, 0] = 2 * np.arccos(np.sqrt(chances) if fidelity else 2 * chances - 1)
        return template(some, turned)

    scores = np.full((sequences, n, m), np.nan)
    if queries is keys:
        scores[:, np.arange(n), np.arange(n)] = 1
    return RowTests(template(query, key), queries.qubits + 1, scores, probes)


def _one_list(*sides: States) -> tuple[list[Slot], list[Floats]]:
    """Gates that can prepare every state, and for each side their angles as ``(sequences, tokens, gates)``.

    The first is an ``ry`` by 0, for probes to turn. States with other two-qubit gates get their own part of
    the list, which angles of 0 switch off for the rest.
    """
    forms = [form for side in sides for form in side.forms]
    groups, sizes = grouped(forms), np.array([len(form.rows) for form in forms])
    starts = np.cumsum([0, *sizes])
    gates, columns = [Slot("ry", (0,))], [np.zeros(starts[-1])]
    for members, joined in groups:
        rows: Integers = np.concatenate([np.arange(starts[one], starts[one + 1]) for one in members])
        steps = unmerged(joined.slots, joined.rows)
        for name, qubits, angles in steps if len(groups) == 1 else without_cz(steps):
            gates.append(Slot(name, qubits))
            columns.append(np.zeros(starts[-1]))
            columns[-1][rows] = 0 if angles is None else angles
    # The phases commute with everything, so one gate holds them all.
    table, is_phase = np.transpose(columns), np.array([gate.name == "phase" for gate in gates])
    table = np.column_stack([table[:, ~is_phase], table[:, is_phase].sum(axis=1)])
    firsts = np.cumsum([0, *(len(side.forms) for side in sides)])
    return [*(gate for gate in gates if gate.name != "phase"), Slot("phase", ())], [
        table[starts[first + side.form] + side.row] for first, side in zip(firsts, sides, strict=False)
    ]
