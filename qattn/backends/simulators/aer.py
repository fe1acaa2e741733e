"""The noiseless backend "aer": exact probabilities from Aer, and one multinomial draw for the shots."""

from __future__ import annotations

import warnings
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from typing import TypeAlias

import numpy as np

from qattn.backends.engine import Engine, Progress
from qattn.backends.simulators.exact import probabilities
from qattn.backends.simulators.rows import RowSimulator, is_wide_row
from qattn.backends.simulators.statevector import MAX_QUBITS
from qattn.experiments.capabilities import Capabilities
from qattn.experiments.experiment import Experiment
from qattn.experiments.outcomes import Outcomes, draw, register_widths
from qattn.experiments.score_templates import INDICES
from qattn.experiments.template import Template

#: A template with the angles of one binding, and the register past whose failure no shot is followed.
_Bound: TypeAlias = tuple[Template, str | None]

# An executor gets at most this many circuits ahead of those that were read.
_IN_FLIGHT = 256


class AerEngine(Engine):
    """Noiseless Aer. Nothing is transpiled, and the time does not depend on the shots.

    Args:
        executor: A ``concurrent.futures.Executor`` or a Dask client that shares out the bindings.
            Shots are drawn here afterwards, so it does not change the result.
    """

    # A tile's state should stay near the processor's cache.
    capabilities = Capabilities(
        "aer", exact=True, any_shots=True, any_unitary=True, tile_qubits=19, memory_qubits=MAX_QUBITS
    )

    def __init__(self, executor: Executor | None = None) -> None:
        if executor is not None and not callable(getattr(executor, "submit", None)):
            raise ValueError(
                f"executor must be a concurrent.futures.Executor or a Dask client, not {executor!r}"
            )
        self._executor = executor

    def execute(
        self,
        experiments: Sequence[Experiment],
        seed: np.random.SeedSequence,
        progress: Progress | None = None,
    ) -> list[Outcomes]:
        rng, results = np.random.default_rng(seed), []
        whole = [experiment for experiment in experiments if not is_wide_row(experiment)]
        exact = self._probabilities(
            [(one.template.bound(k), one.postselect) for one in whole for k in range(one.bindings)]
        )
        rows = RowSimulator(self._probabilities)
        done: Counter[str] = Counter()
        total = sum((Counter({one.name: one.bindings}) for one in experiments), Counter[str]())

        def report(name: str, bindings: int) -> None:
            done[name] += bindings
            if progress is not None:
                progress(name, done[name], total[name])

        for experiment in experiments:
            if is_wide_row(experiment):
                results.append(rows.outcomes(experiment, rng))
                report(experiment.name, experiment.bindings)
                continue
            tallies = []
            for binding in range(experiment.bindings):
                outcomes = _sampled(next(exact), experiment, binding, rng)
                tallies.append((outcomes.outcome, outcomes.weight))
                report(experiment.name, 1)
            results.append(Outcomes.stack(outcomes.registers, tallies))
        return results

    def _probabilities(self, circuits: Sequence[_Bound]) -> Iterator[Outcomes]:
        """The exact outcomes of each circuit."""
        if self._executor is None:
            return (_simulate(circuit, 0) for circuit in circuits)
        return _shared(self._executor, circuits)


def _simulate(bound: _Bound, threads: int) -> Outcomes:
    template, postselect = bound
    circuit = template.circuit()
    return Outcomes.stack(register_widths(circuit), [probabilities(circuit, postselect, threads=threads)])


def _sampled(exact: Outcomes, experiment: Experiment, binding: int, rng: np.random.Generator) -> Outcomes:
    """The counts of one binding. Each reading of its index registers gets just the shots that it is due."""
    if experiment.shots is None:
        return exact
    if experiment.index_shots is None:
        counts = draw(experiment.shots[binding], exact.weight, rng)
        return Outcomes.stack(exact.registers, [(exact.outcome[counts > 0], counts[counts > 0])])
    shots = experiment.index_shots[binding]
    indices = [f"{name}_bits" for name in INDICES[: shots.ndim]]
    order = [*indices, *(name for name in exact.registers if name not in indices)]
    chances = exact.table(*order)[0]
    counts = draw(shots, chances.reshape(*shots.shape, -1), rng).reshape(chances.shape)
    in_circuit_order = counts.transpose([order.index(name) for name in reversed(exact.registers)])
    return Outcomes.from_table(exact.registers, in_circuit_order.reshape(1, -1))


def _shared(executor: Executor, circuits: Sequence[_Bound]) -> Iterator[Outcomes]:
    """The outcomes in order, from the executor. What it loses is simulated in this process."""
    futures: deque[Future[Outcomes]] = deque()
    broken = False
    try:
        for number, circuit in enumerate(circuits):
            try:
                while not broken and len(futures) < min(_IN_FLIGHT, len(circuits) - number):
                    # One thread each: the workers are the parallelism, and OpenMP hangs after a fork.
                    futures.append(executor.submit(_simulate, circuits[number + len(futures)], 1))
                outcomes = None if broken else futures.popleft().result()
            except Exception as error:
                if not isinstance(error, BrokenExecutor | CancelledError) and not _killed(error):
                    raise
                message = f"the executor lost a worker ({error!r}); the rest runs in this process"
                warnings.warn(message, RuntimeWarning, stacklevel=2)
                broken, outcomes = True, None
            yield outcomes or _simulate(circuit, 0)
    finally:
        for future in futures:
            future.cancel()


def _killed(error: Exception) -> bool:
    """Whether Dask gave a task up because its workers died. Dask itself need not be installed."""
    return type(error).__name__ == "KilledWorker"
