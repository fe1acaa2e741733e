"""The experiments that measure overlaps and norms, pair by pair or in superposed tiles."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit, QuantumRegister

from qattn.circuits.amplification import amplitude_amplification
from qattn.circuits.block_score import block_hadamard_test
from qattn.circuits.encoding import amplitude_encoding, encoding_angles
from qattn.circuits.hadamard import append_weights, interference, measured
from qattn.circuits.loading import Load, append_load, control_count, target_count
from qattn.circuits.norm import norm_circuit
from qattn.circuits.superposed import branch_angles, superpose, superposed_interference
from qattn.circuits.tree import pad, tree_angles, width
from qattn.estimation.calibration import bootstrap, corrected, shares
from qattn.estimation.means import FLAGGED_TEST, RATE, TEST, Measured, Observable, read_bindings
from qattn.experiments.experiment import Outcomes
from qattn.model.problem import States
from qattn.planning.scores.encoding import Form, Weights
from qattn.planning.scores.tiles import Tiling, tile_qubits
from qattn.stages.steps import Batch, Context, Counts, Floats
from qattn.stages.sweep import Call, Each, sweep

_INDICES = ("query", "key")
_BLOCK_PROBES, _CANDIDATES = 8, 64


@dataclass(frozen=True, eq=False)
class _Family:
    """Circuits that differ in the state that they take from each axis: two axes for pairs, one for norms.

    Attributes:
        axes: The states along each axis.
        observable: What their outcomes estimate.
        single: The circuit for one load, which holds a state from each axis.
        indexed: The unmeasured circuit for one indexed load of each axis.
        probes: States for calibration, ``(probes, axes, size)``, and the observable's mean on them.
    """

    axes: tuple[States, ...]
    observable: Observable
    single: Callable[[Any], Call]
    indexed: Callable[..., Call]
    probes: Callable[[], tuple[Floats, Floats]]


def overlap_batch(name: str, form: Form, shots: Counts, context: Context, power: int = 0) -> Batch[Measured]:
    """Hadamard tests of the pairs that have shots, after ``power`` Grover iterations."""

    def single(pair: Any) -> Call:
        if form.overlap.whole:
            return Call(block_hadamard_test, pair, *form.overlap.whole)
        return Call(measured, Call(_amplified, Call(interference, pair, form.overlap.call), power))

    def indexed(queries: Any, keys: Any) -> Call:
        return Call(_amplified, Call(superposed_interference, queries, keys, form.overlap.call), power)

    observable = FLAGGED_TEST if form.norms else TEST
    family = _Family(
        (form.queries, form.keys),
        observable,
        single,
        indexed,
        partial(_overlap_probes, form, context.probe_rng()),
    )
    return _batch(name, family, shots, context)


def norm_batch(
    name: str, states: States, weights: Weights, shots: Counts, context: Context
) -> Batch[Measured]:
    """The post-selection rates of the states that have shots."""

    def probes() -> tuple[Floats, Floats]:
        rates, vectors = np.linalg.eigh(weights.matrix.real)
        chosen = np.linspace(0, len(rates) - 1, 3).round().astype(int)
        return vectors.T[chosen, None], rates[chosen]

    def single(load: Any) -> Call:
        if weights.whole:
            return Call(norm_circuit, load, *weights.whole)
        return Call(measured, Call(_weighted, Call(amplitude_encoding, load), weights.call))

    def indexed(load: Any) -> Call:
        return Call(_weighted, Call(_indexed_load, load), weights.call)

    return _batch(name, _Family((states,), RATE, single, indexed, probes), shots, context)


def _overlap_probes(form: Form, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Pairs whose overlap is known without working out any score."""
    if not form.norms:
        twins = np.array([form.queries[0], form.keys[-1]] * 2)
        known = np.array([1.0, 1.0, -1.0, -1.0])
        return np.stack([twins, twins * known[:, None]], axis=1), known
    # Noise in the weights' gates distorts the matrix, so the offset depends on where the states lie. The
    # probes are random states of the tokens' kind, spread over the range of overlaps.
    pairs = rng.normal(size=(_CANDIDATES, 2, len(form.overlap.matrix)))
    if np.min(form.queries) >= 0 and np.min(form.keys) >= 0:
        pairs = np.sqrt(rng.exponential(size=pairs.shape))
    pairs /= np.linalg.norm(pairs, axis=-1, keepdims=True)
    known = ((pairs[:, 0] @ form.overlap.matrix.real) * pairs[:, 1]).sum(axis=1)
    chosen = np.argsort(known)[np.linspace(0, _CANDIDATES - 1, _BLOCK_PROBES).astype(int)]
    return pairs[chosen], known[chosen]


def _amplified(test: QuantumCircuit, power: int) -> QuantumCircuit:
    if not power:
        return test
    controls = [register.name for register in test.qregs if register.name in _INDICES]
    return amplitude_amplification(test, "test", [(np.pi, np.pi)] * power, controls=controls)


def _indexed_load(load: Load) -> QuantumCircuit:
    data, index = (
        QuantumRegister(target_count(load), "data"),
        QuantumRegister(control_count(load), _INDICES[0]),
    )
    circuit = QuantumCircuit(data, index)
    append_load(circuit, load, data, index)
    return circuit


def _weighted(circuit: QuantumCircuit, weights: QuantumCircuit) -> QuantumCircuit:
    append_weights(circuit, weights, circuit.qregs[0])
    circuit.name = "norm"
    return circuit


def _batch(name: str, family: _Family, shots: Counts, context: Context) -> Batch[Measured]:
    if not shots.any():
        return Batch([], lambda _: Measured(*np.zeros((3, *shots.shape))))
    return (_pairwise if context.options.tokens == "pairwise" else _superposed)(name, family, shots, context)


def _pairwise(name: str, family: _Family, shots: Counts, context: Context) -> Batch[Measured]:
    places, each, known = np.nonzero(shots), shots[shots > 0], None
    load: Any
    if isinstance(family.axes[0], tuple):
        members = [[axis[one] for one in place] for axis, place in zip(family.axes, places, strict=True)]
        load = Each(list(zip(*members, strict=True)))
    else:
        states = np.stack([np.asarray(axis)[at] for axis, at in zip(family.axes, places, strict=True)], 1)
        if context.mitigated:
            probes, known = family.probes()
            states = np.concatenate([states, probes])
        load = tree_angles(states, shots.ndim - 1, simplify=True)
    experiments = sweep(
        name,
        family.single(load),
        len(each),
        None if context.options.exact else each,
        probes=0 if known is None else len(known),
        mitigated=context.mitigated,
    )
    read = partial(read_bindings, name, observable=family.observable, known=known, context=context)
    return Batch(experiments, read).then(lambda measured: measured.placed(shots > 0))


def _superposed(name: str, family: _Family, shots: Counts, context: Context) -> Batch[Measured]:
    ideal, exact, first = context.capabilities.ideal, context.options.exact, family.axes[0]
    inner = (first[0].num_qubits if isinstance(first, tuple) else width(first.shape[1])) + shots.ndim
    spare = tile_qubits(inner, ideal) - inner
    tilings: list[Tiling] = []
    for number, axis in enumerate(family.axes):
        tilings.append(Tiling.of(axis, (spare - sum(one.bits for one in tilings)) // (shots.ndim - number)))
    grid = [size for one in tilings for size in (one.tiles, 2**one.bits)]
    order = [*range(0, len(grid), 2), *range(1, len(grid), 2)]
    by_tile = pad(shots, *(one.tiles * 2**one.bits for one in tilings)).reshape(grid).transpose(order)
    active = np.nonzero(by_tile.any(axis=tuple(range(shots.ndim, len(grid)))))
    wanted = by_tile[active].reshape(len(active[0]), -1)
    loads = [
        tiling.loads(axis, partial(_tile_angles, number if shots.ndim == 2 else None), tiles)
        for number, (tiling, axis, tiles) in enumerate(zip(tilings, family.axes, active, strict=True))
    ]
    # Aer's probabilities serve any split of the shots. A device must prepare it, and skip masked pairs.
    split = None if ideal or np.ptp(wanted) == 0 else encoding_angles(wanted, simplify=True)
    names = _INDICES[: shots.ndim]
    call = Call(measured, Call(superpose, family.indexed(*loads), names, split))
    total = None if ideal or exact else wanted.sum(axis=1)
    registers = (*(f"{one}_bits" for one in names), *family.observable.registers)

    def counts(outcomes: Sequence[Outcomes], table: Callable[..., Floats] = Outcomes.table) -> Floats:
        tiles = np.zeros((*by_tile.shape, len(family.observable.values)))
        tiles[active] = np.concatenate([table(part, *registers) for part in outcomes]).reshape(
            -1, *tiles.shape[shots.ndim :]
        )
        whole = tiles.transpose(*np.argsort(order), -1).reshape(*np.multiply(grid[::2], grid[1::2]), -1)
        return whole[tuple(map(slice, shots.shape))] * (shots > 0)[..., None]

    def read(outcomes: list[Outcomes]) -> Measured:
        table = counts(outcomes)
        if ideal and not exact:
            table[shots > 0] = context.sample(shots[shots > 0], table[shots > 0])
        raw = family.observable.of_counts(table, exact)
        if not context.mitigated:
            return raw

        def mean(parts: Sequence[Outcomes]) -> Floats:
            return shares(counts(parts, corrected)) @ family.observable.values

        shared = bootstrap(mean, outcomes, context.rng)
        return replace(
            raw, mean=mean(outcomes), own=(raw.own - (shared**2).sum(axis=0)).clip(0), shared=shared
        )

    return Batch(sweep(name, call, len(wanted), total, mitigated=context.mitigated), read)


def _tile_angles(branch: int | None, states: Floats) -> Any:
    return tree_angles(states, width(states.shape[-2])) if branch is None else branch_angles(states, branch)
