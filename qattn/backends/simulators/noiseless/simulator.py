"""The three jobs that need a simulator: a template's outcomes, a load's states, and gates on states.

Each is cut into stacks that stay near the processor's cache, and an executor may share the stacks out.
"""

from __future__ import annotations

import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from qattn._util.arrays import Array, Integers
from qattn.backends.simulators.noiseless.gates import Evolve, Gates, Multiplexer, States, for_states
from qattn.backends.simulators.noiseless.probabilities import probability_table, qubits_held
from qattn.circuits.angles import LoadAngles
from qattn.circuits.multiplexer import walk_matrices
from qattn.experiments.outcomes import Outcomes, draw, register_widths
from qattn.experiments.template import Template

T = TypeVar("T")

# A stack holds about as many amplitudes as a state of this many qubits.
_STACK_QUBITS = 16
# Building a circuit for one binding takes about as long as making and reading this many Parameters.
_PARAMETERS_FOR_A_BUILD = 16
# An executor gets at most this many stacks ahead of those that were read.
_IN_FLIGHT = 64


class Run(NamedTuple):
    """Some bindings of a template, and the register past whose failure no shot is followed."""

    template: Template
    bindings: int = 1
    postselect: str | None = None


class Table(NamedTuple):
    """The outcomes that some bindings can give, and ``(bindings, outcomes)`` chances or counts."""

    registers: dict[str, int]
    outcomes: Integers
    weights: Array


class Simulator:
    """Simulates with ``evolve``. What an executor loses is simulated in this process."""

    def __init__(self, evolve: Evolve, executor: Executor | None = None) -> None:
        self._evolve, self._executor = evolve, executor
        self._last_load: tuple[object, States] | None = None

    def tables(self, runs: Iterable[Run]) -> Iterator[Table]:
        """The exact chances of all bindings in order, some bindings of one run at a time."""
        return self._results(partial(_table, stack, self._evolve) for run in runs for stack in _stacks(run))

    def loaded(self, load: LoadAngles) -> States:
        """What a load prepares: a row for each binding and, within that, each value of the controls."""
        values = np.atleast_2d(load.values)
        if values.size > 2**_STACK_QUBITS:
            return self._loaded(load)
        # Queries and keys are mostly the same tokens, and are loaded one after the other.
        gates = load.controls, load.levels, values.shape, values.tobytes()
        if self._last_load is None or self._last_load[0] != gates:
            self._last_load = gates, self._loaded(load)
        return self._last_load[1]

    def _loaded(self, load: LoadAngles) -> States:
        values = np.atleast_2d(load.values)
        step = _stack_size(load.controls + load.targets)
        groups = (load.with_values(values[start : start + step]) for start in range(0, len(values), step))
        stacks = (
            task
            for group in groups
            for task in self._tasks(
                np.ones((len(group.values) << load.controls, 1)), load_gates(group), load.targets
            )
        )
        return np.concatenate([states for (states,) in self._results(stacks)])

    def evolved(self, states: States, gates: Gates, width: int) -> States:
        """What gates make of any number of states."""
        return np.concatenate([stack for (stack,) in self._results(self._tasks(states, gates, width))])

    def _tasks(self, states: States, gates: Gates, width: int) -> Iterator[Callable[[], list[States]]]:
        step = _stack_size(width)
        for start in range(0, len(states), step):
            some = slice(start, start + step)
            yield partial(self._evolve, [(states[some], for_states(gates, some))], width)

    def _results(self, tasks: Iterable[Callable[[], T]]) -> Iterator[T]:
        """What each task returns, in order."""
        waiting: deque[tuple[Callable[[], T], Future[T] | None]] = deque()
        try:
            for task in tasks:
                future = None if self._executor is None else self._unless_lost(self._executor.submit, task)
                waiting.append((task, future))
                if self._executor is None or len(waiting) > _IN_FLIGHT:
                    yield self._result(*waiting.popleft())
            while waiting:
                yield self._result(*waiting.popleft())
        finally:
            for _, future in waiting:
                if future is not None:
                    future.cancel()

    def _result(self, task: Callable[[], T], future: Future[T] | None) -> T:
        shared = None if future is None or self._executor is None else self._unless_lost(future.result)
        return task() if shared is None else shared

    def _unless_lost(self, call: Callable[..., T], *arguments: object) -> T | None:
        """The value of a call on the executor. If that has lost a worker, it is used no more."""
        try:
            return call(*arguments)
        except Exception as error:
            # Dask gives a task up if its workers die. Dask itself need not be installed.
            if (
                not isinstance(error, BrokenExecutor | CancelledError)
                and type(error).__name__ != "KilledWorker"
            ):
                raise
            message = f"the executor lost a worker ({error!r}); the rest runs in this process"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
            self._executor = None
            return None


def load_gates(load: LoadAngles) -> Gates:
    """A load's gates on its targets, for one state in each binding and each value of the controls."""
    values, start, gates = np.atleast_2d(load.values), 0, []
    for depth, (parities, final) in enumerate(load.levels):
        matrices = walk_matrices(
            values[:, start : start + len(parities)], load.controls + depth, parities, final
        )
        qubits = range(load.targets - 1 - depth, load.targets)
        gates.append((Multiplexer(matrices.reshape(-1, 2**depth, 2, 2)), qubits))
        start += len(parities)
    return gates


def counted(tables: Iterator[Table], bindings: int, done: Callable[[int], None]) -> Iterator[Table]:
    """The next tables, up to that many bindings. ``done`` is told the bindings of each."""
    while bindings:
        yield (table := next(tables))
        bindings -= len(table.weights)
        done(len(table.weights))


def sampled(tables: Iterable[Table], shots: Integers | None, rng: np.random.Generator) -> Iterator[Table]:
    """The tables with counts for their chances, where their bindings have ``shots``."""
    start = 0
    for table in tables:
        stop = start + len(table.weights)
        yield table if shots is None else table._replace(weights=draw(shots[start:stop], table.weights, rng))
        start = stop


def joined(tables: Iterable[Table]) -> Outcomes:
    """The outcomes of the tables' bindings, end to end."""
    parts, bindings = [], 0
    for registers, outcomes, weights in tables:  # noqa: B007
        binding, column = np.nonzero(weights)
        parts.append((bindings + binding, outcomes[column], weights[binding, column]))
        bindings += len(weights)
    binding, outcome, weight = (np.concatenate(column) for column in zip(*parts, strict=True))
    return Outcomes(registers, bindings, binding, outcome, weight)


def _stack_size(qubits: int) -> int:
    return 1 << max(_STACK_QUBITS - qubits, 0)


def _stacks(run: Run) -> Iterator[Run]:
    """A run as stacks of bindings that are simulated together. Large circuits go one by one."""
    template, bindings, postselect = run
    least, step = max(2, template.size // _PARAMETERS_FOR_A_BUILD), 1
    if bindings >= least:
        step = _stack_size(qubits_held(template.bound(0).circuit(), postselect))
    step = step if step >= least else 1
    for start in range(0, bindings, step):
        some = np.arange(start, min(start + step, bindings))
        yield Run(template.bound(some if len(some) > 1 else start), len(some), postselect)


def _table(run: Run, evolve: Evolve) -> Table:
    template, bindings, postselect = run
    circuit = template.circuit() if bindings == 1 else template.parameterized_circuit
    values = np.zeros((1, 0)) if bindings == 1 else template.values_of(bindings)
    return Table(register_widths(circuit), *probability_table(circuit, values, postselect, evolve))
